"""P-values from null draws, and corrections for multiple testing."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats, Ints

# A null draw this close to the observed statistic, in relative terms, ties with it.
TIE = 1e-9


def from_counts(at_least: Ints, n_draws: int) -> Floats:
    """(b + 1) / (B + 1): the observed arrangement is one of the draws."""
    return (at_least + 1) / (n_draws + 1)


def from_draws(observed: float, draws: Floats) -> float:
    """The upper-tail p-value of one statistic."""
    tolerance = TIE * max(abs(observed), TIE)
    at_least = int(np.count_nonzero(draws >= observed - tolerance))
    return (at_least + 1) / (draws.size + 1)


def weighted_bonferroni(pvalues: Sequence[float], weights: Sequence[float]) -> float:
    """The p-value for any of several tests, which share the level in these weights."""
    return min(1.0, *(pvalue / weight for pvalue, weight in zip(pvalues, weights, strict=True)))


def benjamini_hochberg(pvalues: Floats, n_tests: int | None = None) -> Floats:
    """Adjusted p-values. NaN is no test; tests counted in `n_tests` but not given have p = 1."""
    # scipy.stats has this too, but importing it would add half a second to a first test.
    tested = np.flatnonzero(~np.isnan(pvalues))
    largest_first = tested[np.argsort(-pvalues[tested])]
    ranks = np.arange(tested.size, 0, -1)
    scaled = pvalues[largest_first] * (n_tests or tested.size) / ranks
    adjusted = np.full(pvalues.size, np.nan)
    adjusted[largest_first] = np.minimum.accumulate(scaled)
    return np.minimum(adjusted, 1)
