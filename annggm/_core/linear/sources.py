"""Matrices of samples x genes that are read a band of rows at a time, and so need not fit in memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas

from ..base.arrays import Bools, Floats, spans
from ..base.graphs import as_dense

_BAND_VALUES = 2**22
_ENOUGH_SAMPLES = 100_000  # for a fourth moment, whose relative error is then about 1% in Gaussian data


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
        return self._every(1)

    def enough_bands(self) -> Iterator[tuple[slice, Floats]]:
        """All bands; or of very many cells, an even part that is enough for fourth moments."""
        return self._every(math.ceil(self.shape[0] / _ENOUGH_SAMPLES))

    def _every(self, step: int) -> Iterator[tuple[slice, Floats]]:
        for rows, stored in islice(self.values.bands(), 0, None, step):
            band = as_dense(stored)
            # band -= basis @ coordinates, without a second array of that size.
            blas.dgemm(-1.0, self.coordinates.T, self.basis[rows].T, beta=1.0, c=band.T, overwrite_c=1)
            band /= self.norms
            yield rows, band
