"""What scale values are on, judged from the values themselves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints

BASES = (2.0, np.e, 10.0)
_LARGEST_LOG = 50  # of any count or intensity, in any of those bases
_MOST_SAMPLED = 200_000


@dataclass
class Survey:
    """The range of a matrix, and a sample of its values, gathered a band at a time."""

    low: float = np.inf
    high: float = -np.inf
    whole: bool = True
    sample: Floats = field(default_factory=lambda: np.empty(0))
    detected: list[Ints] = field(default_factory=list)  # for each band, each row's values other than zero
    depth_products: Any = 0.0  # of each gene with log(1 + detected)

    def add(self, band: Any) -> None:
        """Take in a band of rows, dense or CSR."""
        is_sparse = sparse.issparse(band)
        values = band.data if is_sparse else band.ravel()
        implicit = values.size < band.shape[0] * band.shape[1]
        self.low = np.fmin.reduce(values, initial=min(self.low, 0 if implicit else np.inf))
        self.high = np.fmax.reduce(values, initial=max(self.high, 0 if implicit else -np.inf))
        # A look at the start settles most matrices that are not whole.
        self.whole = self.whole and all(
            np.array_equal(part, np.rint(part), equal_nan=True) for part in (values[:999], values)
        )
        stored = is_sparse and values.all()
        self.detected.append(np.diff(band.indptr) if stored else np.ravel((band != 0).sum(axis=1)))
        with np.errstate(invalid="ignore", over="ignore"):
            self.depth_products = self.depth_products + band.T @ np.log1p(self.detected[-1])
        if self.sample.size < _MOST_SAMPLED:
            # An odd stride, so that it does not keep meeting the same genes.
            part = values[:: values.size // (2 * _MOST_SAMPLED) | 1]
            self.sample = np.concatenate([self.sample, part[(part != 0) & ~np.isnan(part)]])

    @property
    def skew(self) -> float:
        """Of the values other than zero, since zeros make logged cells as skewed as counts."""
        if self.sample.size < 3 or not np.ptp(self.sample):
            return 0.0
        scores = (self.sample - self.sample.mean()) / self.sample.std()
        return float((scores * scores * scores).mean())

    @property
    def are_counts(self) -> bool:
        return bool(self.whole and self.low >= 0 and self.high > 2)

    @property
    def are_unlogged(self) -> bool:
        """Too large and skewed for logarithms, or very skewed. Centred scores can be either."""
        if self.are_counts:
            return True
        if self.sample.size < 3 or (self.low < 0 and np.median(self.sample) < 5):
            return False
        # A few genes of like abundance are not skewed, but still vary by more than logarithms do.
        spread = self.skew > 1 or (self.low >= 0 and self.sample.std() > _LARGEST_LOG / 2)
        return bool(spread if self.high > _LARGEST_LOG else self.skew > 7)


def proven_base(rows: Floats) -> float | None:
    """The one base b for which b^x - 1 has equal totals, or is counts, scaled or not."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not rows.size or rows.min() < 0 or rows.max() > _LARGEST_LOG:
        return None
    unlogged = [np.expm1(rows * np.log(base)) for base in BASES]
    totals = [values.sum(axis=1) for values in unlogged]
    equal = [len(rows) > 2 and np.ptp(each) < 1e-3 * each.mean() for each in totals]
    if sum(equal) == 1 and not np.ptp(rows.sum(axis=1)) < 1e-3 * rows.sum(axis=1).mean():
        return BASES[equal.index(True)]
    whole = [_are_whole(values) for values in unlogged]
    if sum(whole) == 1:
        return BASES[whole.index(True)]
    # The values as they stand compete too: rounding puts them on a lattice of its own.
    fits = np.array([_lattice_share(values) for values in (*unlogged, rows)])
    best, runner_up = np.argsort(-fits)[:2]
    return BASES[best] if best < len(BASES) and fits[best] > 0.85 and fits[runner_up] < 0.6 else None


def _are_whole(values: Floats) -> bool:
    small = np.unique(values[(values > 0.5) & (values < 1000)])
    return bool(small.size >= 10 and np.abs(small - np.rint(small)).max() < 0.06)


def _lattice_share(rows: Floats) -> float:
    """The share of small gaps between a row's values that are multiples of its smallest."""
    ratios = []
    for row in rows:
        gaps = np.diff(np.unique(row)[:100])
        ratios.append(np.sort(gaps)[1:] / gaps.min(initial=np.inf))
    small = np.concatenate(ratios)
    small = small[small < 6.5]
    return (
        float((np.abs(small - np.rint(small)) < 0.04 * np.rint(small) ** 0.5).mean())
        if small.size >= 20
        else 0.0
    )
