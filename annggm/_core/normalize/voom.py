"""A weight for each logged count, from the variance that genes have at its fitted count (Law et al. 2014).

The tests compare the weights with those of limma's `voom`.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, row_squares, spans
from ..linear.linear_model import LinearModel
from .counts import log_cpm

_MILLION = 1e6
_BAND_VALUES = 2**16  # few enough to stay in the cache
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
            scale = _MILLION / (1 + 2 * prior)
            for top, bottom in spans(len(values), _BAND_VALUES // self.sizes.size):
                expected = np.log2((shares[top:bottom] + prior) * scale)
                is_close = np.abs(values[top:bottom] - expected) <= _ROUNDING
                if not is_close.all():
                    return False
        return True

    def with_zeros(self) -> tuple[Bools, Floats]:
        """The genes that have both zeros and counts; and their log2 CPM, in which all zeros are equal."""
        genes = (self.counts.min(axis=1) == 0) & (self.counts.max(axis=1) > 0)
        return genes, log_cpm(self.counts[genes], self.sizes, _PRIOR_COUNT)

    def voom(self, design: Floats) -> tuple[Floats, Floats]:
        """Log2 counts per million, which are NaN for a gene without counts; and their weights."""
        from statsmodels.nonparametric.smoothers_lowess import lowess  # slow to import

        log_sizes = np.log2((self.sizes + 1) / _MILLION)
        values = np.log2(self.counts + _PRIOR_COUNT)
        values -= log_sizes
        model = LinearModel(design)
        coordinates = values @ model.basis
        fitted = coordinates @ model.basis.T
        is_seen = self.counts.any(axis=1)
        residuals = np.subtract(values, fitted, out=fitted)
        variances = row_squares(residuals) / (len(design) - model.rank)
        roots = variances[is_seen] ** 0.25
        levels = values.mean(axis=1)[is_seen] + log_sizes.mean()
        trend = lowess(roots, levels, frac=_SPAN, it=3, delta=_RESOLUTION * np.ptp(levels))

        # Interpolation starts each search where the last ended, so it is quickest in the order of the sizes.
        by_size = np.argsort(log_sizes)
        log_counts = np.matmul(coordinates, model.basis[by_size].T, out=residuals)  # it reuses their room
        log_counts += log_sizes[by_size]
        expected = np.interp(log_counts, *_corners(trend))
        expected = expected.take(np.argsort(by_size), axis=1)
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
