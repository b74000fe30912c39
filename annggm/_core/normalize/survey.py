"""What one pass over a matrix shows of its values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats, Ints

_MOST_SAMPLED = 200_000  # values, which give a skewness to about 0.01 if they are Gaussian
_ROWS_FOR_COVERAGE = 1000


@dataclass(frozen=True)
class Survey:
    """A summary of a matrix of samples x genes."""

    n_genes: int
    low: float
    high: float
    whole: bool  # whether all values are whole numbers
    sample: Floats  # of the values other than zero
    detected: Ints  # each row's number of values other than zero
    incomplete: Bools  # whether each gene has a NaN
    depth_products: Floats  # each gene's inner product with log(1 + detected)
    coverage: float  # see `coverage_of`; from the first rows

    def of_genes(self, keep: Bools) -> "Survey":
        """With the arrays of genes cut to some genes. The rest still describes the whole matrix."""
        return replace(self, incomplete=self.incomplete[keep], depth_products=self.depth_products[keep])

    @property
    def density(self) -> float:
        """The share of values that are not zero."""
        return float(self.detected.mean() / self.n_genes)

    @property
    def skew(self) -> float:
        """Of the values other than zero, since zeros make logged cells as skewed as counts."""
        if self.sample.size < 3 or not np.ptp(self.sample):
            return 0.0
        scores = (self.sample - self.sample.mean()) / self.sample.std()
        return float((scores * scores * scores).mean())


def coverage_of(shares: Floats) -> float:
    """The share of rows that show the gene of a typical detected value, from each gene's such share.

    Unlike the density, it does not fall with the number of genes that no row expresses.
    """
    return float((shares**2).sum() / shares.sum()) if shares.any() else 0.0


def _are_whole(values: Floats) -> bool:
    differing = values[values != np.rint(values)]
    return bool(np.isnan(differing).all())


class Surveyor:
    """Gathers a `Survey`, a band of rows at a time."""

    def __init__(self, n_genes: int) -> None:
        self.low = np.inf
        self.high = -np.inf
        self.incomplete = np.zeros(n_genes, bool)
        self._whole = True
        self._sample: Floats = np.empty(0)
        self._detected: list[Ints] = []
        self._depth_products = np.zeros(n_genes)
        self._n_rows_covered = 0
        self._rows_showing = np.zeros(n_genes)

    def add(self, band: Any) -> None:
        """Take in a band, dense or CSR."""
        is_sparse = sparse.issparse(band)
        values = band.data if is_sparse else band.ravel()
        self.low = np.fmin.reduce(values, initial=self.low)
        self.high = np.fmax.reduce(values, initial=self.high)
        if values.size < band.shape[0] * band.shape[1]:  # zeros that are not stored
            self.low = min(self.low, 0)
            self.high = max(self.high, 0)
        # A look at the start settles most matrices that are not whole.
        self._whole = self._whole and _are_whole(values[:1000]) and _are_whole(values)

        only_non_zeros = is_sparse and values.all()
        detected = np.diff(band.indptr) if only_non_zeros else np.ravel((band != 0).sum(axis=1))
        self._detected.append(detected)
        with np.errstate(invalid="ignore", over="ignore"):  # infinite values are refused afterwards
            self._depth_products += band.T @ np.log1p(detected)
            if np.isnan(values.sum()):
                self.incomplete |= np.isnan(np.ravel(band.sum(axis=0)))

        if self._n_rows_covered < _ROWS_FOR_COVERAGE:
            some_rows = band[:: max(1, band.shape[0] // _ROWS_FOR_COVERAGE)]
            self._rows_showing += np.ravel((some_rows != 0).sum(axis=0))
            self._n_rows_covered += some_rows.shape[0]

        if self._sample.size < _MOST_SAMPLED:
            stride = values.size // (2 * _MOST_SAMPLED) | 1  # odd, so as not to keep meeting the same genes
            some = values[::stride]
            self._sample = np.concatenate([self._sample, some[(some != 0) & ~np.isnan(some)]])

    def result(self) -> Survey:
        return Survey(
            n_genes=self.incomplete.size,
            low=self.low,
            high=self.high,
            whole=self._whole,
            sample=self._sample,
            detected=np.concatenate(self._detected),
            incomplete=self.incomplete,
            depth_products=self._depth_products,
            coverage=coverage_of(self._rows_showing / self._n_rows_covered),
        )
