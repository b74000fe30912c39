"""Read a matrix out of AnnData, whatever holds it. No other module reads `.X` or `.layers`."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints, spans
from .._core.base.graphs import as_dense
from .._core.base.resources import require_memory
from .._core.base.wording import option, setting
from .._core.linear.sources import read_genes
from .._core.linear.sparse_products import MOST_DENSITY
from .._core.normalize.survey import Survey, Surveyor
from .._util.messages import listing, suggest, valid_names
from .._util.progress import progress
from .chunks import computed_bands
from .lookup import SYMBOL_SOURCE, symbol_column

_BAND_VALUES = 2**24
_LARGE_PRODUCT = 2 * 10**10  # multiplications, below which a sparse kernel is not worth compiling
_LARGEST = 1e30  # beyond this, products of values overflow float32


def layer_names(adata: AnnData) -> list[str]:
    """The layers, without the None by which newer AnnData lists X."""
    return [name for name in adata.layers if name is not None]


def means_raw(adata: AnnData, layer: str | None) -> bool:
    """Whether `layer` stands for `.raw`."""
    return layer == "raw" and adata.raw is not None and "raw" not in layer_names(adata)


def from_raw(adata: AnnData) -> AnnData:
    """The samples with all the genes of `.raw`, whose values are not copied."""
    var = adata.raw.var.copy()
    for name in (symbol_column(adata), SYMBOL_SOURCE):
        if name in adata.var and name not in var and adata.var_names.is_unique:
            var[name] = adata.var[name].reindex(var.index).array
    return AnnData(adata.raw.X, obs=adata.obs.copy(), var=var)


def _raw_values(adata: AnnData) -> Any:
    """The columns of `.raw` that are the genes of `.var`."""
    names = adata.raw.var_names
    if names.equals(adata.var_names):
        return adata.raw.X
    if not (names.is_unique and adata.var_names.isin(names).all()):
        raise ValueError("The genes of .raw cannot be matched to those of .var. Use adata.raw.to_adata().")
    return adata.raw.X[:, names.get_indexer(adata.var_names)]


def as_stored(adata: AnnData, layer: str | None) -> Any:
    """X, a layer or `.raw` as it is, for a step that only moves it."""
    if means_raw(adata, layer):
        return _raw_values(adata)
    return adata.X if layer is None else adata.layers[layer]


def has_values(adata: AnnData, layer: str | None) -> bool:
    """Whether X, or the layer, is there."""
    return adata.X is not None if layer is None else layer in layer_names(adata) or means_raw(adata, layer)


def _stored(adata: AnnData, layer: str | None) -> Any:
    layers = layer_names(adata)
    if means_raw(adata, layer):
        stored = _raw_values(adata)
    elif layer is not None and layer not in layers:
        raise ValueError(f"{option('layer')}: there is no layer {layer!r}. {suggest(layer, layers)}")
    else:
        stored = as_stored(adata, layer)
    if stored is None:
        raise ValueError(f"adata.X is empty. Pass {setting('layer')}. {valid_names(layers)}")
    if np.dtype(stored.dtype).kind not in "biuf":
        raise ValueError(f"The matrix must hold real numbers, not {stored.dtype}.")
    if getattr(stored, "format", None) == "csc":
        # Rows of a CSC matrix cannot be read without reading all of it.
        in_memory = stored if sparse.issparse(stored) else stored.to_memory()
        return in_memory.tocsr()
    return stored


def stored_bytes(adata: AnnData) -> int:
    """The size of X and the layers."""
    total = 0
    for matrix in [adata.X, *(adata.layers[name] for name in layer_names(adata))]:
        if sparse.issparse(matrix):
            total += matrix.data.nbytes + matrix.indices.nbytes
        else:
            total += getattr(matrix, "nbytes", 0)
    return total


def _float_columns(band: Any, genes: Ints) -> Any:
    """Some columns of a band, as a fresh float64 array or CSR matrix."""
    if sparse.issparse(band):
        # Converted first: once the columns are reordered, that would sort every row again.
        return sparse.csr_matrix(band).astype(np.float64)[:, genes]
    if isinstance(band, np.ma.MaskedArray):
        return np.ascontiguousarray(np.ma.filled(band[:, genes].astype(np.float64), np.nan))
    return np.ascontiguousarray(np.take(np.asarray(band), genes, axis=1), dtype=np.float64)


class Matrix:
    """Some genes of X or a layer, by default all, as a `Source`. The first pass checks the values.

    `missing` says what becomes of NaN: it is refused, kept, or given as zero to a caller that will leave the
    incomplete genes out.
    """

    def __init__(
        self,
        adata: AnnData,
        layer: str | None,
        genes: Ints | None = None,
        *,
        missing: Literal["refuse", "keep", "zero"] = "refuse",
    ) -> None:
        self.adata = adata
        self.layer = layer
        self.genes = np.arange(adata.n_vars) if genes is None else genes
        self._missing = missing
        self._stored = _stored(adata, layer)
        self._survey: Survey | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.adata.n_obs, self.genes.size

    @property
    def gene_names(self) -> pd.Index:
        return self.adata.var_names[self.genes]

    @property
    def is_thin(self) -> bool:
        """Whether the matrix is sparse and large, and its first rows are mostly zeros."""
        n, p = self.shape
        if n * p**2 < _LARGE_PRODUCT:
            return False
        _, head = next(self._read(1000))
        return bool(sparse.issparse(head) and head.nnz < MOST_DENSITY * np.prod(head.shape))

    def survey(self) -> Survey:
        """A summary of the values. It takes a pass over them, unless one has been made."""
        if self._survey is None:
            for _ in self.bands():
                pass
        assert self._survey is not None
        return self._survey

    def subset(self, keep: Bools) -> "Matrix":
        """Some of the genes. They share this matrix's survey, and so need no second check."""
        part = copy(self)
        part.genes = self.genes[keep]
        part._survey = self.survey().of_genes(keep)
        return part

    def bands(self) -> Iterator[tuple[slice, Any]]:
        """Bands of rows, CSR if the matrix is sparse, which the caller may overwrite."""
        if self._survey is not None:
            for rows, band in self._read():
                yield rows, self._with_gaps_treated(band, self._survey.incomplete)
            return
        surveyor = Surveyor(self.genes.size)
        for rows, band in self._read():
            surveyor.add(band)
            too_large = max(-surveyor.low, surveyor.high) > _LARGEST
            if too_large or (self._missing == "refuse" and surveyor.incomplete.any()):
                raise self._unusable_values()
            yield rows, self._with_gaps_treated(band, surveyor.incomplete)
        self._survey = surveyor.result()

    def head(self, count: int) -> Floats:
        """The first rows, unchecked."""
        _, band = next(self._read(count))
        return as_dense(band)

    def by_gene(self, copies: int = 2, remedy: str = "Choose fewer genes.") -> Floats:
        """All values, a gene in each row, for a caller that needs room for `copies` of them."""
        n, p = self.shape
        require_memory(8.0 * copies * n * p, f"Working on {n:,} samples of {p:,} genes", remedy)
        return read_genes(self)

    def _read(self, height: int | None = None) -> Iterator[tuple[slice, Any]]:
        bands = spans(self.adata.n_obs, height or _BAND_VALUES // self.adata.n_vars)
        if hasattr(self._stored, "compute"):
            stored = computed_bands(self._stored, bands)
        else:
            stored = (self._stored[top:bottom] for top, bottom in bands)
        for span, band in progress(zip(bands, stored, strict=True), len(bands), "a pass over the samples"):
            yield slice(*span), _float_columns(band, self.genes)

    def _with_gaps_treated(self, band: Any, incomplete: Bools) -> Any:
        if self._missing == "zero" and incomplete.any():
            values = band.data if sparse.issparse(band) else band
            values[np.isnan(values)] = 0
        return band

    def _unusable_values(self) -> ValueError:
        """The error that names them all."""
        refuses_nan = self._missing == "refuse"
        counts = np.zeros(self.genes.size, np.int64)
        samples: list[str] = []
        for rows, band in self._read():
            values = as_dense(band)
            unusable = (np.abs(values) > _LARGEST) | (np.isnan(values) & refuses_nan)
            counts += unusable.sum(axis=0)
            samples.extend(self.adata.obs_names[rows][unusable.any(axis=1)])
        where = "X" if self.layer is None else f"Layer {self.layer!r}"
        what = "NaN or infinite" if refuses_nan else "infinite"
        remedy = "impute the values" if refuses_nan else "make the values missing"
        return ValueError(
            f"{where} has {counts.sum():,} {what} values (or values beyond ±{_LARGEST:g}), "
            f"in genes {listing(self.gene_names[counts > 0])} and samples {listing(samples)}. "
            f"Leave those genes out, or {remedy}."
        )
