"""A weight for each logged count, from the variance that genes have at its fitted count (Law et al. 2014).

The tests compare the weights with those of limma's `voom`.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, row_squares
from ..linear.linear_model import LinearModel
from .counts import log_cpm

_MILLION = 1e6
_PRIOR_COUNT = 0.5
_SPAN = 0.5  # of the genes, in each local regression of the trend
_RESOLUTION = 0.01  # of the range of mean counts; the trend is interpolated within this
_LEAST_ROOT = 0.1  # of the median root SD; a local line can fall to zero at the edge
_STRAIGHT = 1e-15  # a point that is off its neighbours' line by this share is off by rounding alone
_ROUNDING = 1e-4  # in log2, as from single precision


@dataclass(frozen=True)
class Counts:
    """Genes x samples, and the samples' library sizes after scaling."""

    counts: Floats
    sizes: Floats

    def are_behind(self, values: Floats) -> bool:
        """Whether `values` are their `log_cpm`, with any prior count. Samples may have been dropped since."""
        shares = self.counts / self.sizes
        lowest = np.unravel_index(shares.argmin(), shares.shape)
        with np.errstate(all="ignore"):
            smoothed = np.exp2(values[lowest]) / _MILLION
            prior = (smoothed - shares[lowest]) / (1 - 2 * smoothed)
            expected = np.log2((shares + prior) / (1 + 2 * prior) * _MILLION)
            return bool((np.abs(values - expected) <= _ROUNDING).all())

    def with_zeros(self) -> tuple[Bools, Floats]:
        """The genes that have both zeros and counts; and their log2 CPM, in which all zeros are equal."""
        genes = (self.counts.min(axis=1) == 0) & (self.counts.max(axis=1) > 0)
        return genes, log_cpm(self.counts[genes], self.sizes, _PRIOR_COUNT)

    def voom(self, design: Floats) -> tuple[Floats, Floats]:
        """Log2 counts per million, which are NaN for a gene without counts; and their weights."""
        from statsmodels.nonparametric.smoothers_lowess import lowess  # slow to import

        log_sizes = np.log2((self.sizes + 1) / _MILLION)
        values = np.log2(self.counts + _PRIOR_COUNT) - log_sizes
        model = LinearModel(design)
        fitted = values @ model.basis @ model.basis.T
        is_seen = self.counts.any(axis=1)
        variances = row_squares((values - fitted)[is_seen]) / (len(design) - model.rank)
        roots = variances**0.25
        levels = values[is_seen].mean(axis=1) + log_sizes.mean()
        trend = lowess(roots, levels, frac=_SPAN, it=3, delta=_RESOLUTION * np.ptp(levels))
        fitted += log_sizes
        expected = np.interp(fitted, *_corners(trend))
        values[~is_seen] = np.nan
        expected.clip(min=_LEAST_ROOT * np.median(roots), out=expected)
        for step in (np.square, np.square, np.reciprocal):  # the power of -4, without a copy
            step(expected, out=expected)
        return values, expected


def _corners(trend: Floats) -> tuple[Floats, Floats]:
    """The points at which a line of (x, y) rows bends. Of lowess's, most lie on straight stretches."""
    x, firsts = np.unique(trend[:, 0], return_index=True)
    y = trend[firsts, 1]
    shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    is_corner = np.ones(x.size, bool)
    is_corner[1:-1] = np.abs(y[:-2] + shares * (y[2:] - y[:-2]) - y[1:-1]) > _STRAIGHT * np.abs(y).max()
    return x[is_corner], y[is_corner]
