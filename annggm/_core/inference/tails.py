"""P-values below the floor that a limited number of null draws sets. Those above it are never changed.

Where each gene has its own draws, the other genes' largest draws extend them (`among_maxima`).

Where all genes share a pool of draws, a fit to its tail does (`PooledNull`; Knijnenburg et al. 2009). The
excesses of the largest draws over a threshold have nearly a generalised Pareto law. Its shape is kept at zero
or above. A negative one would give the null an end, beyond which every p-value is zero; so tails that fall as
fast as the normal one get p-values that are too large, and never too small.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Ints, count_at_least
from ..base.pvalues import TIE, from_counts
from .empirical_null import medians

TAIL_SIZE = 250  # draws; Knijnenburg's start, which fixes the shape to about 0.07
_LARGEST_SHARE = 0.1  # of all draws, beyond which they are no tail
_FEWEST = 5


class Pvalues(NamedTuple):
    """P-values, and which of them were extended below the floor."""

    values: Floats
    extended: Bools
    inflation: float | None = None  # if they have an empirical null


class Floor(NamedTuple):
    """A gene's number of draws, and those among them that a large shift cannot be expected to beat."""

    n_draws: int
    n_repeats: int  # of the observed contrast
    n_alike: int  # those, and the ones that nearly repeat it

    @property
    def pvalue(self) -> float:
        return (self.n_repeats + 1) / (self.n_draws + 1)


def among_maxima(counts: Ints, thresholds: Floats, maxima: Floats, floor: Floor) -> Pvalues:
    """From each gene's draws that reach its threshold, and its largest statistic, the observed one included.

    A null gene tops its own draws with the floor's probability, and its statistic is then its maximum. So the
    chance that a null gene tops them with at least t is the floor times the share of genes whose maximum
    reaches t. That assumes no distribution, and genes that did change can only raise it.
    """
    own = from_counts(counts, floor.n_draws)
    tested = maxima[maxima > 0]
    shares = count_at_least(tested, thresholds) / max(tested.size, 1)
    pooled = shares * (floor.n_alike + 1) / (floor.n_draws + 1)
    extended = (counts <= floor.n_alike) & (maxima > 0) & (pooled < floor.pvalue)
    return Pvalues(np.where(extended, pooled, own), extended)


class Observed(NamedTuple):
    """The genes' |t| or √F, as a `PooledNull` ranks them. With `is_scaled`, the null is empirical."""

    sizes: Floats  # over `median`
    median: float
    is_scaled: bool
    order: Ints  # of the sizes
    thresholds: Floats  # in that order: the sizes less the tolerance for ties

    @classmethod
    def of(cls, sizes: Floats, *, is_scaled: bool) -> "Observed":
        median = medians(sizes).item() if is_scaled else 1.0
        scaled = sizes / median
        order = np.argsort(scaled)
        return cls(scaled, median, is_scaled, order, scaled[order] * (1 - TIE) - TIE)


class PooledNull(NamedTuple):
    """What the p-values need of some draws from a null that all genes share."""

    n_draws: int
    counts: Ints  # of the draws that reach each gene's threshold
    top_draws: Floats
    medians: Floats  # of each data set, by which its draws were divided; or ones

    @classmethod
    def of(cls, draws: Floats, observed: Observed) -> "PooledNull":
        """From data sets x genes."""
        divisors = medians(draws) if observed.is_scaled else np.ones((len(draws), 1))
        ordered = np.sort(draws / divisors, axis=None)
        counts = np.empty(observed.order.size, np.int64)
        # A search for rising values stays in the cache.
        counts[observed.order] = ordered.size - np.searchsorted(ordered, observed.thresholds)
        return cls(ordered.size, counts, ordered[-TAIL_SIZE - 1 :].copy(), divisors.ravel())

    def joined(self, other: "PooledNull") -> "PooledNull":
        top_draws = largest(np.concatenate([self.top_draws, other.top_draws]))
        divisors = np.concatenate([self.medians, other.medians])
        return PooledNull(self.n_draws + other.n_draws, self.counts + other.counts, top_draws, divisors)

    def pvalues(self, observed: Observed) -> Pvalues:
        below_floor = beyond_floor(observed.sizes, self.top_draws, self.n_draws)
        factors = np.where(self.counts == 0, below_floor, 1)
        inflation = observed.median / float(self.medians.mean()) if observed.is_scaled else None
        return Pvalues(from_counts(self.counts, self.n_draws) * factors, factors < 1, inflation)


def pvalues_from_parts(parts: Iterable[list[PooledNull]], observed: Sequence[Observed]) -> list[Pvalues]:
    """The p-values of several tests. Each of the `parts` has some null draws of every test."""
    remaining = iter(parts)
    nulls = next(remaining)
    for part in remaining:
        nulls = [null.joined(other) for null, other in zip(nulls, part, strict=True)]
    return [null.pvalues(each) for null, each in zip(nulls, observed, strict=True)]


def largest(draws: Floats) -> Floats:
    """The draws that a fit can use, in rising order."""
    return np.sort(draws, axis=None)[-TAIL_SIZE - 1 :]


def _pareto_fit(excesses: Floats) -> tuple[float, float]:
    """The shape and the scale, by the probability-weighted moments of Hosking and Wallis (1987)."""
    mean = excesses.mean()
    share_above = np.linspace(1, 0, excesses.size)
    weighted_mean = (excesses * share_above).mean()
    spread = mean - 2 * weighted_mean
    if spread <= mean / 2:  # the shape is not positive
        return 0.0, float(mean)
    return float(2 - mean / spread), float(2 * mean * weighted_mean / spread)


def beyond_floor(observed: Floats, top_draws: Floats, n_draws: int) -> Floats:
    """The factor by which each p-value lies below the floor: 1, unless its statistic exceeds all draws.

    `top_draws` are the `largest` of the `n_draws`.
    """
    tail = top_draws[-1 - int(_LARGEST_SHARE * n_draws) :]
    excesses = tail[1:] - tail[0]
    if excesses.size < _FEWEST or not excesses.any():
        return np.ones(observed.size)
    shape, scale = _pareto_fit(excesses)
    # Beyond any point the law is of the same kind, with a scale that has grown by the shape.
    beyond = np.maximum(observed - tail[-1], 0) / (scale + shape * excesses[-1])
    log_factors = -np.log1p(shape * beyond) / shape if shape else -beyond
    return np.exp(np.maximum(log_factors, -600))  # a p-value of zero would have no logarithm
