"""A precision matrix in the data's units, by any estimator, with a record of the fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from ..base.graphs import rescale
from ..base.parallel import Runner, blas_threads
from ..linear.residuals import Residuals
from .cholesky import factorize
from .mle import Plan, maximize_likelihood, sample
from .nodewise import regression_precision

_MOST_TO_FACTORIZE = 5000  # genes; beyond that, the factor can take gigabytes
_SWEEPS = 64  # twice as many take only a quarter off the error


@dataclass(frozen=True)
class Fit:
    """What `.uns` records of an estimate. Entries that do not apply are NaN."""

    converged: bool
    max_error: float
    n_iter: int
    log_likelihood: float
    positive_definite: bool
    approximate: bool = False


def _log_likelihood(
    residuals: Residuals, correlations: sparse.csr_matrix, scaled: sparse.csr_matrix, log_determinant: float
) -> float:
    """(n / 2)(log det Ω - tr ΩS - p log 2π), from the matrix `scaled` to the correlation scale."""
    trace = scaled.diagonal().sum() + scaled.multiply(correlations).sum()
    constant = residuals.p * np.log(2 * np.pi) + 2 * np.log(residuals.sd).sum()
    return float(residuals.n / 2 * (log_determinant - trace - constant))


def by_likelihood(
    residuals: Residuals,
    correlations: sparse.csr_matrix,
    plan: Plan,
    *,
    tol: float,
    max_iter: int,
    runner: Runner,
    report: Callable[[float], None],
) -> tuple[sparse.csr_matrix, Fit, bool]:
    """The maximum-likelihood estimate, given the correlation on each edge; and whether the search stalled."""
    found = maximize_likelihood(plan, tol=tol, max_iter=max_iter, runner=runner, report=report)
    value = _log_likelihood(residuals, correlations, found.precision, found.log_determinant)
    fit = Fit(found.converged, found.max_error, found.n_iter, value, positive_definite=True)
    return rescale(found.precision, 1 / residuals.sd), fit, found.has_stalled


def by_sampling(
    residuals: Residuals, plan: Plan, seed: int, runner: Runner
) -> tuple[sparse.csr_matrix, Fit, bool]:
    """Nearly that estimate, with no certificate; and whether the sampler settled."""
    fit = Fit(False, np.nan, 0, np.nan, positive_definite=True, approximate=True)
    if not plan.genes.size:
        return rescale(plan.solved, 1 / residuals.sd), fit, True
    with blas_threads(1):  # so that rounding does not depend on the number of cores
        sampled = sample(plan.correlations, _SWEEPS, np.random.default_rng(seed), runner)
    return rescale(plan.with_trees(sampled.precision), 1 / residuals.sd), fit, sampled.is_settled


def by_regression(residuals: Residuals, graph: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Fit]:
    """The regression estimator. It has a likelihood only if it is positive definite."""
    scaled = regression_precision(residuals, graph)
    definite, log_determinant = definiteness(scaled)
    value = _log_likelihood(residuals, residuals.on_edges(graph), scaled, log_determinant)
    return rescale(scaled, 1 / residuals.sd), Fit(True, np.nan, 0, value, definite)


def definiteness(matrix: sparse.csr_matrix) -> tuple[bool, float]:
    """Whether a symmetric matrix with a positive diagonal is positive definite, and its log det.

    For many genes, the smallest eigenvalue decides, and the log det is NaN.
    """
    p = matrix.shape[0]
    if p > _MOST_TO_FACTORIZE and matrix.nnz > p:
        unit = rescale(matrix, 1 / np.sqrt(matrix.diagonal()))
        start = np.random.default_rng(0).standard_normal(p)
        try:
            [smallest], _ = eigsh(unit, 1, which="SA", v0=start, tol=1e-3, maxiter=300)
            return bool(smallest > 0), np.nan
        except ArpackNoConvergence:
            pass  # Nearly singular: only the factor can tell.
    log_determinant = factorize(matrix).log_determinant
    if log_determinant is None:
        return False, np.nan
    return True, log_determinant
