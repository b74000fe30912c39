"""Values for networks of cells, in which a strong programme does not tie unrelated genes together.

A cell's total rises with such a programme, so dividing by it lowers every other gene in step. Here each
gene's mean μ is a power of a size factor s, and has the overdispersion φ. Then s is the sum of the counts,
each weighted by 1 / (1 + φ × its mean), so that the steady genes decide. The two are fitted in turn.

A count x becomes log((1 + kx) / (1 + kμ)): the log of its posterior mean over μ, under a gamma prior with the
variance k.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints
from ..base.graphs import row_numbers

_ROUNDS = 4
_LEAST_VARIANCE = 0.05  # k less φ, so that a gene which looks like pure counting noise still varies
_POWERS = np.linspace(-1, 3, 81)  # of the size factor; a gene's own is interpolated, and nearly always near 1


@dataclass(frozen=True)
class CellModel:
    """Each gene's log mean is `intercepts + powers * log_sizes`."""

    log_sizes: Floats  # of the cells, with a mean of zero
    intercepts: Floats
    powers: Floats
    dispersions: Floats

    @classmethod
    def of(cls, bands: Sequence[sparse.csr_matrix]) -> "CellModel":
        """Fit the counts, given as bands of cells x genes. Every cell and every gene must have one."""
        n_cells = sum(band.shape[0] for band in bands)
        totals = _column_sums(bands, [band.data for band in bands])
        squares = _column_sums(bands, (np.square(band.data, dtype=float) for band in bands))
        weights = np.ones(totals.size)
        for _ in range(_ROUNDS):
            log_sizes = np.log(np.concatenate([band @ weights for band in bands]))
            model = _given_sizes(bands, log_sizes - log_sizes.mean(), totals, squares)
            weights = 1 / (1 + model.dispersions * totals / n_cells)
        return model

    def values(self, counts: Floats, cells: slice, genes: Ints) -> Floats:
        """The values of some cells x genes, from their `counts`, in single precision."""
        variances = (self.dispersions[genes] + _LEAST_VARIANCE).astype(np.float32)
        log_means = np.outer(self.log_sizes[cells], self.powers[genes]) + self.intercepts[genes]
        return np.log1p(variances * counts) - np.log1p(variances * np.exp(log_means, dtype=np.float32))


def _column_sums(bands: Sequence[sparse.csr_matrix], entries: Iterable[Floats]) -> Floats:
    """Each gene's sum of some numbers, of which there is one for each stored count."""
    pairs = zip(bands, entries, strict=True)
    return np.sum([np.bincount(band.indices, own, band.shape[1]) for band, own in pairs], axis=0)


def _given_sizes(
    bands: Sequence[sparse.csr_matrix], log_sizes: Floats, totals: Floats, squares: Floats
) -> CellModel:
    """Poisson regressions, and the dispersions by moments. Zeros enter only through sums over the cells."""
    from scipy.interpolate import CubicSpline  # slow to import

    by_band = np.split(log_sizes, np.cumsum([band.shape[0] for band in bands])[:-1])
    # The power of largest likelihood gives the counts the mean log size that they have.
    mean_log_sizes = np.sum([own @ band for own, band in zip(by_band, bands, strict=True)], axis=0) / totals
    expected = [np.average(log_sizes, weights=np.exp(power * log_sizes)) for power in _POWERS]
    powers = np.interp(mean_log_sizes, np.maximum.accumulate(expected), _POWERS)

    def log_sums(factor: int) -> Floats:
        """For each gene, the log of the sum of s to this multiple of its power."""
        on_grid = [np.log(np.exp(factor * power * log_sizes).sum()) for power in _POWERS]
        return CubicSpline(_POWERS, on_grid)(powers)

    intercepts = np.log(totals) - log_sums(1)
    entries = (
        band.data * np.exp(own[row_numbers(band)] * powers[band.indices])
        for own, band in zip(by_band, bands, strict=True)
    )
    products = np.exp(intercepts) * _column_sums(bands, entries)
    squared_means = np.exp(2 * intercepts + log_sums(2))
    beyond_counting = squares - 2 * products + squared_means - totals
    return CellModel(log_sizes, intercepts, powers, np.maximum(beyond_counting / squared_means, 0))
