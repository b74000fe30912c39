"""A precision matrix in the data's units, by any estimator, with a record of the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.graphs import rescale, smallest_eigenvalue
from ..base.parallel import Runner, blas_threads
from ..linear.residuals import Residuals
from .cholesky import factorize
from .mle import BreakdownError, Plan, has_spare_draws, maximize_likelihood, sample
from .nodewise import regression_precision

_MOST_TO_FACTORIZE = 5000  # genes; beyond that, the factor can take gigabytes
_SWEEPS = 64  # twice as many take only a quarter off the error
# A test keeps its size with any matrix that owes nothing to the labels, so a rough one will do.
_SWEEPS_FOR_TEST = 16
_EIGENVALUE_ERROR = 1e-4


@dataclass(frozen=True)
class Fit:
    """What `.uns` records of an estimate. Entries that do not apply are NaN."""

    converged: bool
    max_error: float
    n_iter: int
    log_likelihood: float
    positive_definite: bool
    approximate: bool = False
    settled: bool = False  # the sampler's stand-in for convergence
    shrinkage: float = 0.0

    @property
    def has_succeeded(self) -> bool:
        return self.converged or self.settled


class Estimate(NamedTuple):
    """A precision matrix, and how it was found."""

    estimator: str
    precision: sparse.csr_matrix
    fit: Fit
    has_stalled: bool = False


@dataclass(frozen=True)
class Target:
    """What an estimate is to match on a graph: (1 - s)S + sI, for the correlations S and the shrinkage s.

    That matrix is positive definite for any s > 0, so an estimate then exists on every graph.
    """

    residuals: Residuals
    correlations: sparse.csr_matrix  # of S, on each edge
    shrinkage: float

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.correlations, self.shrinkage)


def usual_shrinkage(residuals: Residuals) -> float:
    """The weight of one imaginary sample in which the genes are independent."""
    return 1 / residuals.n


def _log_likelihood(
    residuals: Residuals, correlations: sparse.csr_matrix, scaled: sparse.csr_matrix, log_determinant: float
) -> float:
    """(n / 2)(log det Ω - tr ΩS - p log 2π), from the matrix `scaled` to the correlation scale."""
    trace = scaled.diagonal().sum() + scaled.multiply(correlations).sum()
    constant = residuals.p * np.log(2 * np.pi) + 2 * np.log(residuals.sd).sum()
    return float(residuals.n / 2 * (log_determinant - trace - constant))


def by_likelihood(
    target: Target,
    *,
    tol: float,
    max_iter: int,
    runner: Runner,
    report: Callable[[float], None],
    is_trial: bool,
) -> Estimate:
    """The maximum-likelihood estimate. A trial raises `OutOfReachError` in place of a long search."""
    found = maximize_likelihood(
        target.plan, tol=tol, max_iter=max_iter, runner=runner, report=report, is_trial=is_trial
    )
    value = _log_likelihood(target.residuals, target.correlations, found.precision, found.log_determinant)
    fit = Fit(
        found.converged,
        found.max_error,
        found.n_iter,
        value,
        positive_definite=True,
        shrinkage=target.shrinkage,
    )
    return Estimate("mle", rescale(found.precision, 1 / target.residuals.sd), fit, found.has_stalled)


def _sweeps_for(plan: Plan) -> int:
    """The error falls with the draws times the sweeps, so a dense graph's many draws need fewer sweeps.

    A shrunken target needs them all, to be neared gradually.
    """
    return _SWEEPS // 2 if has_spare_draws(plan.correlations) and not plan.shrinkage else _SWEEPS


def by_sampling(
    target: Target, seed: int, runner: Runner, *, is_trial: bool = False, n_sweeps: int | None = None
) -> Estimate:
    """Nearly that estimate, with no certificate."""
    plan = target.plan
    scaled = plan.solved
    is_settled = True
    if plan.genes.size:
        rng = np.random.default_rng(seed)
        n_sweeps = n_sweeps or _sweeps_for(plan)
        with blas_threads(1):  # so that rounding does not depend on the number of cores
            sampled = sample(
                plan.correlations, n_sweeps, rng, runner, shrinkage=plan.shrinkage, is_trial=is_trial
            )
        scaled = plan.with_trees(sampled.precision)
        is_settled = sampled.is_settled
    fit = Fit(
        converged=False,
        max_error=np.nan,
        n_iter=0,
        log_likelihood=np.nan,
        positive_definite=True,
        approximate=True,
        settled=is_settled,
        shrinkage=target.shrinkage,
    )
    return Estimate("sampler", rescale(scaled, 1 / target.residuals.sd), fit)


def by_regression(residuals: Residuals, graph: sparse.csr_matrix) -> Estimate:
    """The regression estimator. It has a likelihood only if it is positive definite."""
    scaled = regression_precision(residuals, graph)
    definite, log_determinant = definiteness(scaled)
    value = _log_likelihood(residuals, residuals.on_edges(graph), scaled, log_determinant)
    return Estimate("regression", rescale(scaled, 1 / residuals.sd), Fit(True, np.nan, 0, value, definite))


def quick_definite_precision(
    residuals: Residuals, graph: sparse.csr_matrix, runner: Runner
) -> sparse.csr_matrix:
    """The regression estimator if it is positive definite, and otherwise a short run of the sampler."""
    regressed = rescale(regression_precision(residuals, graph, runner.n_jobs), 1 / residuals.sd)
    if _smallest_eigenvalue(regressed) > _EIGENVALUE_ERROR:
        return regressed
    target = Target(residuals, residuals.on_edges(graph), usual_shrinkage(residuals))
    try:
        return by_sampling(target, 0, runner, n_sweeps=_SWEEPS_FOR_TEST).precision
    except BreakdownError:
        return made_definite(regressed)


def made_definite(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """The matrix itself if its quadratic form is positive, and otherwise with a larger diagonal.

    The smallest eigenvalue becomes as positive as it was negative. Its direction is that in which the genes
    vary most, and at zero a test would be blind to it.
    """
    smallest = _smallest_eigenvalue((matrix + matrix.T) / 2)
    if smallest >= 0:
        return matrix
    return sparse.csr_matrix(matrix + sparse.diags(-2 * smallest * matrix.diagonal()))


def _smallest_eigenvalue(matrix: sparse.csr_matrix) -> float:
    with blas_threads(1):  # so that rounding does not depend on the number of cores
        return smallest_eigenvalue(matrix, np.random.default_rng(0), _EIGENVALUE_ERROR)


def definiteness(matrix: sparse.csr_matrix) -> tuple[bool, float]:
    """Whether a symmetric matrix with a positive diagonal is positive definite, and its log det.

    For many genes the smallest eigenvalue decides, unless it is too near zero, and the log det is NaN.
    """
    p = matrix.shape[0]
    if p > _MOST_TO_FACTORIZE and matrix.nnz > p:
        smallest = _smallest_eigenvalue(matrix)
        if abs(smallest) > _EIGENVALUE_ERROR:
            return smallest > 0, np.nan
    log_determinant = factorize(matrix).log_determinant
    if log_determinant is None:
        return False, np.nan
    return True, log_determinant
