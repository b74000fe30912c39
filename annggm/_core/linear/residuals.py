"""Least-squares residuals of every gene, held as vectors or as their Gram matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ..base.arrays import Bools, Floats, Ints, spans
from ..base.compiled import kernel
from ..base.graphs import row_numbers, with_values
from ..base.resources import require_memory
from .least_squares import COLLINEAR, inner


class Source(Protocol):
    """A samples x genes matrix that can be read a band of rows at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def bands(self) -> Iterator[tuple[slice, Floats]]: ...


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


def fit_means(
    source: Source, basis: Floats, watch: Callable[[slice, Floats], None] | None = None
) -> tuple[Residuals, Floats]:
    """The residuals, and each gene's coordinates in `basis` (rank x genes).

    With more samples than genes the matrix is streamed twice and never held whole; `watch` then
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
    coordinates, sums, squares = np.zeros((basis.shape[1], p)), np.zeros(p), np.zeros(p)
    for rows, band in source.bands():
        coordinates += basis[rows].T @ band
        sums += band.sum(axis=0)
        squares += row_squares(band.T)
    gram = np.zeros((p, p))
    for rows, band in source.bands():
        band -= basis[rows] @ coordinates
        if watch is not None:
            watch(rows, band)
        blas.dsyrk(1.0, band.T, beta=1.0, c=gram.T, overwrite_c=1)
    norms, scale = _norms(gram.diagonal(), sums, squares, n)
    for top, bottom in spans(p, 256):
        gram[top:bottom, top:] += np.triu(gram[top:, top:bottom].T, k=1)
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

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        for rows, band in self.source.bands():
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
def _first_copies(data: Floats, is_gram: bool, keys: Floats, window: float) -> Ints:
    original = np.arange(keys.size)
    order = np.argsort(keys)
    ordered = keys[order]
    for gene in range(keys.size):
        if original[gene] != gene or keys[gene] == 0:
            continue
        at = np.searchsorted(ordered, keys[gene] - window)
        while at < keys.size and ordered[at] <= keys[gene] + window:
            other = order[at]
            unclaimed = other > gene and original[other] == other
            if unclaimed and 1 - inner(data, is_gram, gene, other) ** 2 < COLLINEAR:
                original[other] = gene
            at += 1
    return original


def first_copies(residuals: Residuals) -> Ints:
    """For each gene, the first one whose residuals are proportional to its own: often itself."""
    # Proportional genes have almost the same |projection| on any unit vector, so sorting by
    # one finds them without comparing all pairs.
    probe = np.random.default_rng(0).standard_normal(residuals.data.shape[1])
    keys = residuals.data @ probe
    length = np.sqrt(abs(np.dot(probe, keys if residuals.is_gram else probe)))
    keys = np.abs(keys) / max(float(length), 1e-300)
    return _first_copies(residuals.data, residuals.is_gram, keys, 1.01 * np.sqrt(COLLINEAR))
