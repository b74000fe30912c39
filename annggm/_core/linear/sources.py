"""Matrices of samples x genes that are read a band of rows at a time, and so need not fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas

from ..base.arrays import Bools, Floats, spans
from ..base.graphs import as_dense

_BAND_VALUES = 2**22
_PIECE = 256  # samples, which are few enough for all genes to stay in the cache


class Source(Protocol):
    """Such a matrix. Each band is a fresh float64 array, which its reader may overwrite."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def is_thin(self) -> bool:
        """Whether the bands are CSR, and sparse enough for sparse products to be the quicker."""

    def bands(self) -> Iterator[tuple[slice, Any]]:
        """Each band's rows, and its values: dense or CSR."""


def dense_bands(source: Source) -> Iterator[tuple[slice, Floats]]:
    """The bands as arrays."""
    for rows, band in source.bands():
        yield rows, as_dense(band)


def read_genes(source: Source) -> Floats:
    """The whole matrix, a gene in each row."""
    n, p = source.shape
    values = np.empty((p, n))
    for rows, band in dense_bands(source):
        values[:, rows] = band.T
    return values


@dataclass(frozen=True)
class InMemory:
    """An array as a source."""

    values: Floats
    is_thin = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.values.shape[1]

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        n, p = self.shape
        for top, bottom in spans(n, _BAND_VALUES // p):
            yield slice(top, bottom), np.array(self.values[top:bottom], float, order="C")


@dataclass(frozen=True)
class SomeSamples:
    """The samples `keep` of a source."""

    source: Source
    keep: Bools
    is_thin = False

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.keep.sum()), self.source.shape[1]

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        top = 0
        for rows, band in dense_bands(self.source):
            kept = band[self.keep[rows]]
            if len(kept):
                yield slice(top, top + len(kept)), kept
            top += len(kept)


@dataclass(frozen=True)
class ResidualStream:
    """The unit residuals (values - basis @ coordinates) / norms, computed as they are read."""

    values: Source
    basis: Floats  # samples x rank
    coordinates: Floats  # rank x genes
    norms: Floats
    is_thin = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        for rows, stored in self.values.bands():
            band = as_dense(stored)
            # band -= basis @ coordinates, without a second array of that size.
            blas.dgemm(-1.0, self.coordinates.T, self.basis[rows].T, beta=1.0, c=band.T, overwrite_c=1)
            band /= self.norms
            yield rows, band

    def pieces(self) -> Iterator[Floats]:
        """Genes x a few samples at a time, in single precision."""
        for _, band in self.bands():
            for top, bottom in spans(len(band), _PIECE):
                yield np.ascontiguousarray(band[top:bottom].T, np.float32)
