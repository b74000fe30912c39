"""Read a matrix out of AnnData, whatever holds it. No other module reads `.X` or `.layers`."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints, spans
from .._core.base.resources import available_memory, require_memory
from .._core.linear.residuals import read_genes
from .._core.linear.sparse_products import MOST_DENSITY
from .._core.normalize.scale import Survey
from .._util.messages import either, listing, suggest, warn

Mask: TypeAlias = str | ArrayLike | None
_BAND_VALUES = 2**24
_LARGE_PRODUCT = 2 * 10**10  # multiplications, below which a sparse kernel is not worth compiling
_LARGEST = 1e30  # beyond this, products of values overflow float32


def check_adata(adata: Any) -> None:
    """Require an AnnData with at least one sample and one gene."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}.")
    if not (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame)):
        raise ValueError(
            "adata is lazy. X may stay on disk, but load the rest: "
            "AnnData(adata.X, obs=adata.obs.to_memory(), var=adata.var.to_memory(), "
            "layers=dict(adata.layers))."
        )
    if 0 in adata.shape:
        raise ValueError(f"adata is empty: it has {adata.n_obs} samples and {adata.n_vars} genes.")


def column(adata: AnnData, axis: str, name: Any, argument: str) -> pd.Series:
    """The column of `.obs` or `.var` that `argument` names."""
    frame = getattr(adata, axis)
    if not isinstance(name, str) or name not in frame.columns:
        raise ValueError(f"{argument}: .{axis} has no column {name!r}. {suggest(name, frame.columns)}")
    return frame[name]


def complete_column(adata: AnnData, axis: str, name: Any, argument: str) -> pd.Series:
    """Such a column, refused if any of its values is missing."""
    values = column(adata, axis, name, argument)
    if values.isna().any():
        raise ValueError(
            f"{argument}: .{axis}[{name!r}] is missing for {listing(values.index[values.isna()])}. "
            "Fill these in, or leave them out."
        )
    return values


def masked_genes(adata: AnnData, mask_var: Mask) -> Ints:
    """Positions of the genes that `mask_var` keeps."""
    if mask_var is None:
        return np.arange(adata.n_vars)
    values: Any = mask_var
    if isinstance(mask_var, str):
        values = complete_column(adata, "var", mask_var, "mask_var").tolist()
    elif isinstance(mask_var, pd.Series) and not isinstance(mask_var.index, pd.RangeIndex):
        values = aligned(mask_var, adata.var_names, "mask_var").tolist()
    mask = np.asarray(values)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"mask_var must be a boolean column of .var, or {adata.n_vars:,} booleans; "
            f"it has shape {mask.shape} and type {mask.dtype}."
        )
    if not mask.any():
        raise ValueError("mask_var keeps no gene.")
    return np.flatnonzero(mask)


def aligned(labelled: Any, names: pd.Index, argument: str) -> Any:
    """The rows of a Series or DataFrame in the order of `names`."""
    index = labelled.index.astype(str)
    if index.equals(names):
        return labelled
    if not (index.is_unique and names.is_unique):
        raise ValueError(f"{argument} cannot be matched by name, because names are repeated.")
    rows = index.get_indexer(names)
    if (rows < 0).any():
        raise ValueError(f"{argument} is matched by name, and has no row for {listing(names[rows < 0])}.")
    return labelled.iloc[rows]


def by_name(names: pd.Index, positions: Ints) -> Ints:
    """`positions` sorted by name. Working in this order, ties fall the same way in any order."""
    return positions[np.argsort(names.to_numpy(object)[positions], kind="stable")]


def layer_names(adata: AnnData) -> list[str]:
    """The layers, without the None by which newer AnnData lists X."""
    return [name for name in adata.layers if name is not None]


def _stored(adata: AnnData, layer: str | None) -> Any:
    if layer is not None and layer not in layer_names(adata):
        raise ValueError(f"layer: there is no layer {layer!r}. {suggest(layer, layer_names(adata))}")
    stored = adata.X if layer is None else adata.layers[layer]
    if stored is None:
        raise ValueError(f"adata.X is empty. Pass layer=. {suggest('', layer_names(adata))}")
    if np.dtype(stored.dtype).kind not in "biuf":
        raise ValueError(f"The matrix must hold real numbers, not {stored.dtype}.")
    if getattr(stored, "format", None) == "csc":
        # Rows of a CSC matrix cannot be read without reading all of it.
        return (stored if sparse.issparse(stored) else stored.to_memory()).tocsr()
    return stored


def stored_bytes(adata: AnnData) -> int:
    """The size of X and the layers."""
    held = [adata.X, *(adata.layers[name] for name in layer_names(adata))]
    parts = (
        part for each in held for part in ((each.data, each.indices) if sparse.issparse(each) else (each,))
    )
    return sum(getattr(part, "nbytes", 0) for part in parts)


def _warn_of_scale(survey: Survey) -> None:
    if survey.are_counts:
        found, remedy = (
            "raw counts",
            either(
                "with pp.normalize_counts, or for cells with sc.pp.normalize_total and sc.pp.log1p",
                "with --normalize tmm, or for cells with --pseudobulk",
            ),
        )
    else:
        found = (
            f"raw counts, TPM or intensities that are not logged (they reach {survey.high:,.6g}, with a "
            f"skew of {survey.skew:.1f})"
        )
        remedy = either(
            "with pp.normalize_counts if they are estimated counts, and otherwise with sc.pp.log1p",
            "with --normalize tmm if they are estimated counts, and otherwise with --normalize log2",
        )
    warn(f"The values look like {found}, and the model is Gaussian. Log them first: {remedy}.")


def _dense(band: Any) -> Floats:
    return band.toarray() if sparse.issparse(band) else band


def _computed(lazy: Any, bands: list[tuple[int, int]]) -> Iterator[Any]:
    """The bands of a Dask array. A row of chunks is held until it is used up, so each is computed once."""
    ends, start, stop, held = np.cumsum(lazy.chunks[0]), 0, 0, None
    if (
        not sparse.issparse(lazy._meta)
        and lazy.nbytes * max(lazy.chunks[0]) / len(lazy) > available_memory() / 3
    ):
        warn(
            "A row of the matrix's Dask chunks does not fit in memory, so each is read many times. Use "
            "shorter chunks."
        )
        ends = np.array([bottom for _, bottom in bands])
    for top, bottom in bands:
        if bottom > stop:
            end = int(ends[np.searchsorted(ends, bottom)])
            left, held = None if held is None or top == stop else held[top - start :].copy(), None
            held = lazy[stop:end].compute()
            held = sparse.csr_matrix(held) if sparse.issparse(held) else held
            if left is not None:
                join = (
                    sparse.vstack
                    if sparse.issparse(held)
                    else np.ma.vstack
                    if np.ma.isMA(held)
                    else np.vstack
                )
                held = join([left, held])
            start, stop = top, end
        yield held[top - start : bottom - start]  # type: ignore[index]


@dataclass
class Matrix:
    """Some genes of X or a layer, read as fresh float64 arrays and checked on the way."""

    adata: AnnData
    layer: str | None
    genes: Ints
    allow_nan: bool = False
    expect_logs: bool = False  # warn, once, about values that are not logged
    zero_nan: bool = False  # give 0 for NaN, to a caller that will leave out the `incomplete` genes

    def __post_init__(self) -> None:
        self._stored = _stored(self.adata, self.layer)
        # These describe the values once they have been read.
        self.survey, self.incomplete = Survey(), np.zeros(self.genes.size, bool)

    @property
    def shape(self) -> tuple[int, int]:
        return self.adata.n_obs, self.genes.size

    @cached_property
    def is_thin(self) -> bool:
        """Whether the matrix is sparse and large, and its first rows are mostly zeros."""
        if self.adata.n_obs * self.genes.size**2 < _LARGE_PRODUCT:
            return False
        head = next(self._read(1000))[1]
        return bool(sparse.issparse(head) and head.nnz < MOST_DENSITY * np.prod(head.shape))

    def subset(self, keep: Bools) -> "Matrix":
        """Some of the genes, which need no second check."""
        part = replace(self, genes=self.genes[keep])
        part.survey, part.incomplete = self.survey, self.incomplete[keep]
        return part

    def _read(self, size: int | None = None) -> Iterator[tuple[slice, Any]]:
        bands = spans(self.adata.n_obs, size or _BAND_VALUES // self.adata.n_vars)
        lazy = hasattr(self._stored, "compute")
        stored = (
            _computed(self._stored, bands) if lazy else (self._stored[top:bottom] for top, bottom in bands)
        )
        for (top, bottom), band in zip(bands, stored, strict=True):
            if sparse.issparse(band):
                # Converted first: once the columns are reordered, that would sort every row again.
                band = sparse.csr_matrix(band).astype(np.float64)[:, self.genes]
            elif isinstance(band, np.ma.MaskedArray):
                band = np.ascontiguousarray(np.ma.filled(band[:, self.genes].astype(np.float64), np.nan))
            else:
                band = np.ascontiguousarray(np.take(np.asarray(band), self.genes, axis=1), dtype=np.float64)
            yield slice(top, bottom), band

    def _refuse(self) -> None:
        counts = np.zeros(self.genes.size, np.int64)
        samples: list[str] = []
        for rows, band in self._read():
            size = np.abs(_dense(band))
            unusable = size > _LARGEST if self.allow_nan else ~(size <= _LARGEST)
            counts += unusable.sum(axis=0)
            samples.extend(self.adata.obs_names[rows][unusable.any(axis=1)])
        where = "X" if self.layer is None else f"Layer {self.layer!r}"
        raise ValueError(
            f"{where} has {counts.sum():,} {'' if self.allow_nan else 'NaN or '}infinite values "
            f"(or values beyond ±{_LARGEST:g}), in genes "
            f"{listing(self.adata.var_names[self.genes[counts > 0]])} "
            f"and samples {listing(samples)}. Leave those genes out, or "
            + ("make the values missing." if self.allow_nan else "impute the values.")
        )

    def native_bands(self) -> Iterator[tuple[slice, Any]]:
        """Bands of rows, CSR if the matrix is sparse, which the caller may overwrite."""
        survey = None if self.survey.detected else Survey()
        for rows, band in self._read():
            values = band.data if sparse.issparse(band) else band
            if survey is not None:
                survey.add(band)
                gaps = np.isnan(values.sum())
                if max(-survey.low, survey.high) > _LARGEST or (gaps and not self.allow_nan):
                    self._refuse()
                if gaps:
                    self.incomplete |= np.isnan(np.ravel(band.sum(axis=0)))
            if self.zero_nan and self.incomplete.any():
                values[np.isnan(values)] = 0
            yield rows, band
        if survey is not None:
            self.survey = survey
            if self.expect_logs and survey.are_unlogged:
                _warn_of_scale(survey)

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        """The same, dense."""
        return ((rows, _dense(band)) for rows, band in self.native_bands())

    def surveyed(self) -> Survey:
        """The survey, for a caller that needs nothing else of the values."""
        if not self.survey.detected:
            deque(self.native_bands(), maxlen=0)
        return self.survey

    def head(self, count: int) -> Floats:
        """The first rows."""
        return _dense(next(self._read(count))[1])

    def by_gene(self, copies: int = 2, remedy: str = "Choose fewer genes.") -> Floats:
        """All values, a gene in each row, for a caller that needs room for `copies` of them."""
        n, p = self.shape
        require_memory(8.0 * copies * n * p, f"Working on {n:,} samples of {p:,} genes", remedy)
        return read_genes(self)
