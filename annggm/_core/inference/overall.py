"""Tests of whether a contrast moves any gene at all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, count_at_least, spans, unit_rows
from ..base.parallel import Runner
from ..base.pvalues import from_draws
from ..linear.linear_model import Hypothesis, has_intercept
from .arrangements import Arrangements
from .scheme import PermutedDirections, Scheme, departures

_TOP_SIZES = (1, 10, 100, 1000)  # one for each order of magnitude, so that any number of genes is near one
_ROUNDING = 1e-7  # of 1 - R², and of a sum of ratios to that
_BLOCK_VALUES = 2**19  # of the permuted weights in one product
_LOOKUP_COST = 12  # the root of what an entry costs to look up, in multiplications within a matrix product
_MOST_FOR_LOOKUP = 4000  # samples, since it takes two matrices of samples x samples

_Statistics = Callable[[Ints], Floats]  # T under each of some permutations


@dataclass(frozen=True, eq=False)
class Overall:
    """An overall statistic and its null draws."""

    observed: float
    null: Floats

    @property
    def pvalue(self) -> float:
        return from_draws(self.observed, self.null)


def _traces(forms: Floats, grams: Floats) -> Floats:
    """Each tr(form · gram⁻¹), without the directions that the covariates absorb entirely."""
    squared_lengths, axes = np.linalg.eigh(grams)
    along_axes = (axes * (forms @ axes)).sum(axis=1)
    return (along_axes / np.where(squared_lengths > 1e-10, squared_lengths, np.inf)).sum(axis=1)


def _by_products(residuals: Floats, weighted: Floats, scheme: Scheme) -> _Statistics:
    p, n = residuals.shape
    # RᵀΩR itself, or its two factors if they are smaller.
    left = residuals.T @ weighted if n <= p else residuals.T

    def statistics(permutations: Ints) -> Floats:
        weights = scheme.hypothesis.weights.take(permutations, axis=1).transpose(1, 0, 2)
        rows = weights.reshape(-1, n)

        def times(matrix: Floats) -> Floats:
            return (rows @ matrix).reshape(*weights.shape[:2], matrix.shape[1])

        # The residuals are orthogonal to the null model, so only the weights' lengths need the projection.
        forms = times(left) @ (weights if n <= p else times(weighted.T)).mT
        absorbed = times(scheme.nuisance.T)
        return _traces(forms, np.eye(weights.shape[1]) - absorbed @ absorbed.mT)

    return statistics


def _suits_lookup(hypothesis: Hypothesis) -> bool:
    """Whether few samples depart from the commonest weight. The null model absorbs that, so T is the same."""
    s, n = hypothesis.weights.shape
    if s > 1 or n > _MOST_FOR_LOOKUP or not has_intercept(hypothesis.null_basis):
        return False
    return bool(np.count_nonzero(departures(hypothesis.weights)) * _LOOKUP_COST <= n)


def _by_lookup(residuals: Floats, weighted: Floats, scheme: Scheme) -> _Statistics:
    """Each draw needs only the entries among the few samples on which the departures fall."""
    n = residuals.shape[1]
    null_basis = scheme.hypothesis.null_basis
    matrices = (residuals.T @ weighted, np.eye(n) - null_basis @ null_basis.T)
    [own] = departures(scheme.hypothesis.weights)
    departs = own != 0

    def statistics(permutations: Ints) -> Floats:
        entries = np.flatnonzero(departs.take(permutations)).reshape(len(permutations), -1)
        weights = own[permutations.take(entries)][:, None]
        samples = entries % n
        pairs = samples[:, :, None] * n + samples[:, None]
        return _traces(*(weights @ matrix.take(pairs) @ weights.mT for matrix in matrices))

    return statistics


def quadratic_test(
    null_residuals: Floats, precision: sparse.csr_matrix | None, scheme: Scheme, arrangements: Arrangements
) -> Overall:
    """T = tr(W RᵀΩR Wᵀ) for the residuals R (p x n) and the weights W (s x n), and for each permutation of W.

    Permuted weights overlap the covariates, where the residuals are zero, which would shrink every null T. So
    they are made orthogonal to the null model and orthonormal again. Without a network, Ω is diagonal, and T
    is the sum of the genes' squared contrasts, each in its own units.
    """
    if precision is None:
        null_residuals = unit_rows(null_residuals)
        null_residuals *= np.sqrt(null_residuals.shape[1])
        weighted = null_residuals  # one array on both sides halves the work of their product
    else:
        weighted = precision @ null_residuals
    method = _by_lookup if _suits_lookup(scheme.hypothesis) else _by_products
    statistics = method(null_residuals, weighted, scheme)
    [observed] = statistics(np.arange(weighted.shape[1])[None])
    per_block = _BLOCK_VALUES // scheme.hypothesis.weights.size
    null = [statistics(arrangements.take(*span)) for span in spans(arrangements.count, per_block)]
    return Overall(float(observed), np.concatenate(null))


def _top_sums(shared: tuple[Floats, Scheme], permutations: Ints) -> Floats:
    """Permutations x sizes: the sums of the largest F ratios, and last the sum of all."""
    unit_residuals, scheme = shared
    p = len(unit_residuals)
    s = len(scheme.hypothesis.weights)
    permuted = PermutedDirections(scheme, permutations, unit_residuals.dtype)
    room = permuted.room()
    ratios = np.empty((len(permutations), p))
    for top, bottom in spans(p, permuted.height):
        explained = np.square(permuted.products(unit_residuals[top:bottom], room))
        left = np.maximum(1 - explained.sum(axis=1), _ROUNDING)
        ratios[:, top:bottom] = (explained[:, :s].sum(axis=1) / left).T

    sizes = np.array([size for size in _TOP_SIZES if size < p], int)
    most = sizes.max(initial=1)
    ratios.partition(p - most)
    running_sums = np.cumsum(np.sort(ratios[:, p - most :])[:, ::-1], axis=1)
    return np.column_stack([running_sums[:, sizes - 1], ratios.sum(axis=1)])


def adaptive_test(
    null_residuals: Floats, scheme: Scheme, arrangements: Arrangements, runner: Runner
) -> Overall:
    """A test that sees a shift in a few genes, or in many.

    It sums the largest 1, 10, 100, 1,000 and all squared t. The statistic is -log10 of the smallest of those
    sums' p-values, and is itself compared with the permutations.
    """
    p, n = null_residuals.shape
    permutations = np.vstack([np.arange(n), arrangements.all()])  # the observed order first
    # Each task reads all the genes, so with too few rows the time would grow with their square.
    per_task = max(2**20 // p, 64) // len(scheme.directions)
    tasks = [permutations[first:last] for first, last in spans(len(permutations), per_task)]
    sums = np.vstack(list(runner.map(_top_sums, (unit_rows(null_residuals), scheme), tasks, "overall test")))
    ranks = [count_at_least(of_size, of_size * (1 - _ROUNDING)) for of_size in sums.T]
    statistics = -np.log10(np.min(ranks, axis=0) / len(permutations))
    return Overall(float(statistics[0]), statistics[1:])
