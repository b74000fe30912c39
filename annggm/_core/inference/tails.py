"""P-values beyond the largest null draw, from a fit to the null's tail (Knijnenburg et al. 2009).

The excesses of the largest draws over a threshold have nearly a generalised Pareto law. Its shape is kept at
zero or above. A negative one would give the null an end, beyond which every p-value is zero; so tails that
fall as fast as the normal one get p-values that are too large, and never too small.
"""

import numpy as np

from ..base.arrays import Floats

TAIL_SIZE = 250  # draws; Knijnenburg's start, which fixes the shape to about 0.07
_LARGEST_SHARE = 0.1  # of all draws, beyond which they are no tail
_FEWEST = 5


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
