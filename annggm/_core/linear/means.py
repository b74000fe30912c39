"""Fit a design to every gene of a matrix that is read in bands."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import blas

from ..base.arrays import Floats, row_squares, spans
from ..base.resources import require_memory
from ..base.wording import fewer_genes
from .residuals import ResidualGram, Residuals, reciprocal, residual_norms, residualize
from .sources import Source, dense_bands, read_genes
from .sparse_products import ResidualBand, add_product, fill_upper

Watch: TypeAlias = Callable[[ResidualBand], None]

# Subtracting the fit from the values' products loses four digits where it leaves this share of them.
_LEAST_SHARE_LEFT = 1e-4


class _Moments(NamedTuple):
    gram: Floats  # the lower triangle of the residuals' inner products
    coordinates: Floats  # rank x genes
    sums: Floats  # of each gene's values
    squares: Floats  # likewise


def _dense_moments(source: Source, basis: Floats, watchers: Sequence[Watch]) -> _Moments:
    """One pass finds the fit, and a second multiplies the residuals."""
    p = source.shape[1]
    coordinates = np.zeros((basis.shape[1], p))
    sums = np.zeros(p)
    squares = np.zeros(p)
    for rows, band in dense_bands(source):
        coordinates += basis[rows].T @ band
        sums += band.sum(axis=0)
        squares += row_squares(band.T)

    gram = np.zeros((p, p))
    for rows, band in dense_bands(source):
        for watch in watchers:
            watch(ResidualBand(band, basis[rows], coordinates))
        band -= basis[rows] @ coordinates
        blas.dsyrk(1.0, band.T, beta=1.0, c=gram.T, overwrite_c=1)  # gram += bandᵀ band
    return _Moments(gram, coordinates, sums, squares)


def _sparse_moments(source: Source, basis: Floats, watchers: Sequence[Watch]) -> _Moments | None:
    """RᵀR = XᵀX - CᵀC for the coordinates C, which keeps X sparse. None if that would lose digits."""
    p = source.shape[1]
    gram = np.zeros((p, p))
    coordinates = np.zeros((basis.shape[1], p))
    sums = np.zeros(p)
    for rows, band in source.bands():
        coordinates += basis[rows].T @ band
        sums += np.ravel(band.sum(axis=0))
        add_product(gram, band)
    squares = gram.diagonal().copy()
    blas.dsyrk(-1.0, coordinates.T, beta=1.0, c=gram.T, overwrite_c=1)  # gram -= CᵀC
    if (gram.diagonal() < _LEAST_SHARE_LEFT * squares).any():
        return None
    for rows, band in source.bands() if watchers else ():
        for watch in watchers:
            watch(ResidualBand(band, basis[rows], coordinates))
    return _Moments(gram, coordinates, sums, squares)


def fit_means(source: Source, basis: Floats, watchers: Sequence[Watch] = ()) -> tuple[Residuals, Floats]:
    """The residuals, and each gene's coordinates in the orthonormal `basis` (rank x genes).

    With more samples than genes the matrix is never held whole. The `watchers` then see its residuals.
    """
    n, p = source.shape
    require_memory(
        20.0 * p * min(n, p), f"Holding the residuals of {p:,} genes in {n:,} samples", fewer_genes()
    )
    if n <= p:
        values = read_genes(source)
        return residualize(values, basis), (values @ basis).T

    moments = _sparse_moments(source, basis, watchers) if source.is_thin else None
    if moments is None:
        moments = _dense_moments(source, basis, watchers)
    gram = moments.gram
    norms = residual_norms(gram.diagonal(), moments.sums, moments.squares, n)
    fill_upper(gram)
    scale = reciprocal(norms)
    for top, bottom in spans(p, 256):
        gram[top:bottom] *= np.outer(scale[top:bottom], scale)
    return ResidualGram(gram, norms, n, dof=n - basis.shape[1]), moments.coordinates
