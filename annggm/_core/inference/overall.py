"""Tests of whether a contrast moves any gene at all."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, count_at_least, spans, unit_rows
from ..base.parallel import Runner
from ..base.pvalues import from_draws
from .arrangements import Arrangements
from .scheme import PermutedDirections, Scheme

_TOP_SIZES = (1, 10, 100, 1000)  # one for each order of magnitude, so that any number of genes is near one
_ROUNDING = 1e-7  # of 1 - R², and of a sum of ratios to that


@dataclass(frozen=True, eq=False)
class Overall:
    """An overall statistic and its null draws."""

    observed: float
    null: Floats

    @property
    def pvalue(self) -> float:
        return from_draws(self.observed, self.null)


def quadratic_test(
    null_residuals: Floats, precision: sparse.csr_matrix, scheme: Scheme, arrangements: Arrangements
) -> Overall:
    """T = tr(W RᵀΩR Wᵀ) for the residuals R (p x n) and the weights W (s x n), and for each permutation of W.

    Permuted weights overlap the covariates, where the residuals are zero, which would shrink every null T. So
    they are made orthogonal to the null model and orthonormal again.
    """
    p, n = null_residuals.shape
    weighted = precision @ null_residuals
    # RᵀΩR, as two factors of the smaller of the two sizes.
    if n <= p:
        left, right = null_residuals.T @ weighted, np.eye(n)
    else:
        left, right = null_residuals.T, weighted.T

    def statistics(weights: Floats) -> Floats:
        """From draws x s x n."""
        weights = weights - (weights @ scheme.nuisance.T) @ scheme.nuisance
        rows = weights.reshape(-1, n)
        shape = (*weights.shape[:2], -1)
        forms = (rows @ left).reshape(shape) @ (rows @ right).reshape(shape).mT
        # tr(form · (WWᵀ)⁻¹), without the directions that the covariates absorb entirely.
        squared_lengths, axes = np.linalg.eigh(weights @ weights.mT)
        along_axes = (axes * (forms @ axes)).sum(axis=1)
        return (along_axes / np.where(squared_lengths > 1e-10, squared_lengths, np.inf)).sum(axis=1)

    weights = scheme.hypothesis.weights
    [observed] = statistics(weights[None])
    null = [
        statistics(weights[:, arrangements.take(*span)].transpose(1, 0, 2))
        for span in spans(arrangements.count, scheme.block_size())
    ]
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
    largest = np.partition(ratios, p - most)[:, p - most :]
    running_sums = np.cumsum(np.sort(largest)[:, ::-1], axis=1)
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
