"""Least-squares residuals of every gene, held as vectors or as their Gram matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ..base.arrays import Bools, Floats, Ints, spans
from ..base.compiled import kernel
from ..base.graphs import row_numbers, with_values
from ..base.resources import require_memory
from .least_squares import COLLINEAR, inner
from .sparse_products import Band, add_product, fill_upper

Watch: TypeAlias = Callable[[slice, Band], None]
_ENOUGH_SAMPLES = 100_000


class Source(Protocol):
    """A samples x genes matrix that can be read a band of rows at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def bands(self) -> Iterator[tuple[slice, Floats]]: ...


@runtime_checkable
class Sparse(Source, Protocol):
    """A source that can also give its bands as they are stored."""

    @property
    def is_thin(self) -> bool:
        """Whether they are CSR, and sparse enough for that to be quicker."""

    def native_bands(self) -> Iterator[tuple[slice, Any]]: ...


@dataclass(frozen=True)
class Residuals:
    """Residuals scaled to unit length. A gene that the design explains entirely is all zeros."""

    data: Floats  # genes x samples, or genes x genes if `is_gram`
    is_gram: bool
    norms: Floats  # lengths before scaling
    n: int
    dof: int

    @property
    def p(self) -> int:
        return self.norms.size

    @property
    def sd(self) -> Floats:
        """The maximum-likelihood standard deviations."""
        return self.norms / np.sqrt(self.n)

    def subset(self, keep: Bools) -> "Residuals":
        if keep.all():
            return self
        data = self.data[np.ix_(keep, keep)] if self.is_gram else self.data[keep]
        return replace(self, data=data, norms=self.norms[keep])

    def on_edges(self, graph: sparse.csr_matrix) -> sparse.csr_matrix:
        """The correlation on each edge of `graph`."""
        columns = graph.indices.astype(np.int64)
        return with_values(graph, _inner_products(self.data, self.is_gram, row_numbers(graph), columns))


@kernel
def _inner_products(data: Floats, is_gram: bool, rows: Ints, columns: Ints) -> Floats:
    out = np.empty(rows.size)
    for k in range(rows.size):
        out[k] = inner(data, is_gram, rows[k], columns[k])
    return out


def row_squares(rows: Floats) -> Floats:
    """The sum of squares of each row."""
    return np.einsum("ij,ij->i", rows, rows)


def _norms(rss: Floats, sums: Floats, squares: Floats, n: int) -> tuple[Floats, Floats]:
    """Residual lengths and their reciprocals, both zero where only rounding error is left."""
    about_mean = np.maximum(squares - sums**2 / n, 0)
    norms = np.where(rss > 1e-10 * about_mean + 1e-24 * squares, np.sqrt(rss), 0.0)
    return norms, np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)


def residualize(values: Floats, basis: Floats) -> Residuals:
    """Remove the span of the orthonormal `basis` from `values`, which has a gene in each row."""
    n = values.shape[1]
    data = (values @ basis) @ basis.T
    np.subtract(values, data, out=data)
    norms, scale = _norms(row_squares(data), values.sum(axis=1), row_squares(values), n)
    data *= scale[:, None]
    return Residuals(data, False, norms, n, n - basis.shape[1])


def read_genes(source: Source) -> Floats:
    """The whole matrix in float64, a gene in each row."""
    n, p = source.shape
    values = np.empty((p, n))
    for rows, band in source.bands():
        values[:, rows] = band.T
    return values


def _dense_gram(source: Source, basis: Floats, watch: Watch | None) -> tuple[Floats, Floats, Floats, Floats]:
    """The lower triangle of the residuals' products; the coordinates; and the values' sums and squares."""
    p = source.shape[1]
    gram, coordinates, sums, squares = (
        np.zeros((p, p)),
        np.zeros((basis.shape[1], p)),
        np.zeros(p),
        np.zeros(p),
    )
    for rows, band in source.bands():
        coordinates += basis[rows].T @ band
        sums += band.sum(axis=0)
        squares += row_squares(band.T)
    for rows, band in source.bands():
        if watch is not None:
            watch(rows, Band(band, basis[rows], coordinates))
        band -= basis[rows] @ coordinates
        blas.dsyrk(1.0, band.T, beta=1.0, c=gram.T, overwrite_c=1)
    return gram, coordinates, sums, squares


def _sparse_gram(
    source: Sparse, basis: Floats, watch: Watch | None
) -> tuple[Floats, Floats, Floats, Floats] | None:
    """The same, by subtracting the fit afterwards; or None if that would lose digits."""
    p = source.shape[1]
    gram, coordinates, sums = np.zeros((p, p)), np.zeros((basis.shape[1], p)), np.zeros(p)
    for rows, band in source.native_bands():
        coordinates += basis[rows].T @ band
        sums += np.ravel(band.sum(axis=0))
        add_product(gram, band)
    squares = gram.diagonal().copy()
    blas.dsyrk(-1.0, coordinates.T, beta=1.0, c=gram.T, overwrite_c=1)
    if (gram.diagonal() < 1e-4 * squares).any():
        return None
    if watch is not None:
        for rows, band in source.native_bands():
            watch(rows, Band(band, basis[rows], coordinates))
    return gram, coordinates, sums, squares


def fit_means(source: Source, basis: Floats, watch: Watch | None = None) -> tuple[Residuals, Floats]:
    """The residuals, and each gene's coordinates in `basis` (rank x genes).

    With more samples than genes the matrix is streamed and never held whole; `watch` then
    sees each band of residuals.
    """
    n, p = source.shape
    require_memory(
        20.0 * p * min(n, p),
        f"Holding the residuals of {p:,} genes in {n:,} samples",
        "Choose fewer genes with mask_var.",
    )
    if n <= p:
        values = read_genes(source)
        return residualize(values, basis), (values @ basis).T
    found = _sparse_gram(source, basis, watch) if isinstance(source, Sparse) and source.is_thin else None
    gram, coordinates, sums, squares = found or _dense_gram(source, basis, watch)
    norms, scale = _norms(gram.diagonal(), sums, squares, n)
    fill_upper(gram)
    for top, bottom in spans(p, 256):
        gram[top:bottom] *= np.outer(scale[top:bottom], scale)
    return Residuals(gram, True, norms, n, n - basis.shape[1]), coordinates


@dataclass(frozen=True)
class Stream:
    """The residuals of some genes, scaled to unit length, as a source that is computed on the way."""

    source: Source
    basis: Floats
    coordinates: Floats
    norms: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def bands(self, *, part: bool = False) -> Iterator[tuple[slice, Floats]]:
        """All bands; or an even `part` of very many cells, which is enough for fourth moments."""
        source, every = self.source, -(-self.shape[0] // _ENOUGH_SAMPLES) if part else 1
        stored: Any = source.native_bands() if isinstance(source, Sparse) else source.bands()
        for rows, band in islice(stored, 0, None, every):
            band = band.toarray() if sparse.issparse(band) else band
            blas.dgemm(-1.0, self.coordinates.T, self.basis[rows].T, beta=1.0, c=band.T, overwrite_c=1)
            band /= self.norms
            yield rows, band


@dataclass(frozen=True)
class Held:
    """An array as a source."""

    values: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.values.shape[1]

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        for top, bottom in spans(len(self.values), 2**22 // self.values.shape[1]):
            yield slice(top, bottom), np.array(self.values[top:bottom], float, order="C")


@dataclass(frozen=True)
class Rows:
    """Some samples of a source."""

    source: Source
    keep: Bools

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.keep.sum()), self.source.shape[1]

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        top = 0
        for rows, band in self.source.bands():
            if len(part := band[self.keep[rows]]):
                yield slice(top, top := top + len(part)), part


@kernel
def _first_copies(
    data: Floats, is_gram: bool, order: Ints, starts: Ints, stops: Ints, original: Ints
) -> None:
    for gene in range(original.size):
        for at in range(starts[gene], stops[gene] if original[gene] == gene else 0):
            other = order[at]
            unclaimed = other > gene and original[other] == other
            if unclaimed and 1 - inner(data, is_gram, gene, other) ** 2 < COLLINEAR:
                original[other] = gene


def first_copies(residuals: Residuals) -> Ints:
    """For each gene, the first one whose residuals are proportional to its own: often itself."""
    # Proportional genes have almost the same |projection| on any unit vector, so sorting by
    # one finds them without comparing all pairs.
    probe = np.random.default_rng(0).standard_normal(residuals.data.shape[1])
    keys = residuals.data @ probe
    length = np.sqrt(abs(np.dot(probe, keys if residuals.is_gram else probe)))
    keys = np.abs(keys) / max(float(length), 1e-300)
    order, original, window = np.argsort(keys), np.arange(keys.size), 1.01 * np.sqrt(COLLINEAR)
    starts, stops = np.searchsorted(keys[order], [keys - window, keys + window])
    _first_copies(residuals.data, residuals.is_gram, order, starts, stops * (keys > 0), original)
    return original
