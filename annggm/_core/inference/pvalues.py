"""P-values from null draws, and corrections for multiple testing."""

import numpy as np

from ..base.arrays import Floats, Ints

# A null draw this close to the observed statistic, in relative terms, ties with it.
TIE = 1e-9


def from_counts(at_least: Ints, n_draws: int) -> Floats:
    """(b + 1) / (B + 1): the observed arrangement is one of the draws."""
    return (at_least + 1) / (n_draws + 1)


def from_draws(observed: float, draws: Floats) -> float:
    """The upper-tail p-value of one statistic."""
    count = np.count_nonzero(draws >= observed - TIE * max(abs(observed), 1e-9))
    return (int(count) + 1) / (draws.size + 1)


def benjamini_hochberg(pvalues: Floats, n_tests: int | None = None) -> Floats:
    """Adjusted p-values. NaN is no test; tests counted in `n_tests` but not given have p = 1."""
    tested = np.flatnonzero(~np.isnan(pvalues))
    order = tested[np.argsort(pvalues[tested])]
    scaled = pvalues[order] * (n_tests or order.size) / np.arange(1, order.size + 1)
    adjusted = np.full(pvalues.size, np.nan)
    adjusted[order] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1)
    return adjusted
