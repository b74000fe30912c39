"""The modules' scores in any samples."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, row_squares
from ..base.graphs import as_dense
from ..linear.sources import Source


def _sd(source: Source) -> Floats:
    """Of each gene, in one pass."""
    n, p = source.shape
    sums = np.zeros(p)
    squares = np.zeros(p)
    origin = None
    for _, band in source.bands():
        if sparse.issparse(band):
            squares += np.bincount(band.indices, band.data**2, p)
        else:
            # Measured from the first sample, so that a large mean cancels early.
            origin = band[0].copy() if origin is None else origin
            band -= origin
            squares += row_squares(band.T)
        sums += np.ravel(band.sum(axis=0))
    return np.sqrt(np.maximum(squares / n - (sums / n) ** 2, 0))


def eigengenes(source: Source, modules: Ints, weights: Floats, n_modules: int) -> Floats:
    """Samples x modules: the weighted mean of their genes' standard scores; NaN for one with no usable gene.

    The values are as they stand, not residuals, so the scores keep every effect of the design.
    """
    n, p = source.shape
    sd = _sd(source)
    genes = np.flatnonzero(sd > 0)  # NaN, from a missing value, is not
    totals = np.bincount(modules[genes], weights[genes], n_modules)
    entries = weights[genes] / totals[modules[genes]] / sd[genes]
    loadings = sparse.csr_matrix((entries, (genes, modules[genes])), (p, n_modules))
    scores = np.empty((n, n_modules))
    for rows, band in source.bands():
        scores[rows] = as_dense(band @ loadings)
    scores -= np.where(totals > 0, scores.mean(axis=0), np.nan)
    return scores
