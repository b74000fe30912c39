"""Tests of whether a contrast moves any gene at all."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..base.parallel import Runner
from .arrangements import Arrangements
from .permutation import Scheme, unit_rows
from .pvalues import from_draws


@dataclass(frozen=True)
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
    """T, and its value under each permutation.

    Permuted weights overlap the covariates, where the residuals are zero, which would shrink
    every null T. So they are made orthogonal to the null model and orthonormal again.
    """
    p, n = null_residuals.shape
    weighted = precision @ null_residuals
    kernel = null_residuals.T @ weighted if n <= p else None

    def statistic(weights: Floats) -> Floats:
        weights = weights - (weights @ scheme.nuisance.T) @ scheme.nuisance
        flat = weights.reshape(-1, n)
        if kernel is not None:
            left, right = flat @ kernel, flat
        else:
            left, right = flat @ null_residuals.T, flat @ weighted.T
        shape = (*weights.shape[:2], -1)
        quadratic = left.reshape(shape) @ right.reshape(shape).transpose(0, 2, 1)
        lengths, axes = np.linalg.eigh(weights @ weights.transpose(0, 2, 1))
        along = (axes * (quadratic @ axes)).sum(axis=1)
        return (along / np.where(lengths > 1e-10, lengths, np.inf)).sum(axis=1)

    weights = scheme.hypothesis.weights
    draws = [
        statistic(weights[:, arrangements.take(*span)].transpose(1, 0, 2))
        for span in spans(arrangements.count, scheme.block_size())
    ]
    return Overall(float(statistic(weights[None])[0]), np.concatenate(draws))


def _top_sums(shared: tuple[Floats, Floats, int], permutations: Ints) -> Floats:
    unit, directions, s = shared
    p = len(unit)
    sizes = np.array([size for size in (1, 10, 100, 1000) if size < p], int)
    squares = np.square(directions[:, permutations] @ unit.T)
    ratios = squares[:s].sum(axis=0) / np.maximum(1 - squares.sum(axis=0), 1e-7)
    most = sizes.max(initial=1)
    largest = np.sort(np.partition(ratios, p - most)[:, p - most :])[:, ::-1]
    return np.column_stack([np.cumsum(largest, axis=1)[:, sizes - 1], ratios.sum(axis=1)])


def adaptive_test(
    null_residuals: Floats, scheme: Scheme, arrangements: Arrangements, runner: Runner
) -> Overall:
    """A test that sees a shift in a few genes, or in many.

    It sums the largest 1, 10, 100, 1,000 and all squared t. The statistic is -log10 of the smallest of those
    sums' p-values, and is itself compared with the permutations.
    """
    (p, n), weights = null_residuals.shape, scheme.hypothesis.weights
    directions = np.vstack([weights, scheme.nuisance])
    permutations = np.vstack([np.arange(n), arrangements.take(0, arrangements.count)])
    parts = [permutations[a:b] for a, b in spans(len(permutations), 2**20 // (p * len(directions)))]
    sums = np.vstack(
        list(runner.map(_top_sums, (unit_rows(null_residuals), directions, len(weights)), parts))
    )
    at_least = [len(each) - np.searchsorted(np.sort(each), each * (1 - 1e-7)) for each in sums.T]
    statistic = -np.log10(np.min(at_least, axis=0) / len(permutations))
    return Overall(float(statistic[0]), statistic[1:])
