"""Read what scanpy and anndata have readers for, and make sure that an AnnData can be written back."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mminfo, mmread

from .._core.base.resources import require_memory
from .._text.rows import opened, read_bytes
from .._util.messages import agreeing, counted, listing, warn
from .._util.names import unique_keys

_MATRIX = re.compile(r"(.*)matrix\.mtx(\.gz)?")
_BYTES_PER_ENTRY = 32  # as it is read, and then by rows


def is_store(path: Path) -> bool:
    """Whether `path` is for `read_store`, and not a table."""
    if not path.is_file():
        return path.is_dir()
    return path.suffix in (".h5ad", ".h5") or bool(_MATRIX.fullmatch(path.name)) or h5py.is_hdf5(path)


def read_store(path: Path) -> AnnData:
    """An h5ad file, a zarr store, or 10x Genomics' output as a folder or an HDF5 file."""
    if path.is_dir() and any((path / name).exists() for name in (".zgroup", "zarr.json")):
        kind = "a zarr store of AnnData"
        read = anndata.read_zarr
    elif path.is_dir() or _MATRIX.fullmatch(path.name):
        kind = "10x Genomics' output"
        read = _read_10x_folder
    else:
        kind = "an h5ad or 10x HDF5 file"
        read = _read_hdf5
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", anndata.OldFormatWarning)  # nothing that a user could mend
            return read(path)
    except (MemoryError, FileNotFoundError):
        raise
    except Exception as error:  # The readers let through whatever a foreign file happens to cause.
        raise ValueError(f"{path} is not {kind}, or is damaged: {error}") from None


def _scanpy_io() -> Any:
    import scanpy as sc

    return getattr(sc, "io", sc)  # the readers moved there in scanpy 1.13


def _read_hdf5(path: Path) -> AnnData:
    with h5py.File(path) as file:
        is_10x = "obs" not in file and any(
            isinstance(group, h5py.Group) and "barcodes" in group for group in file.values()
        )
    if not is_10x:
        return anndata.read_h5ad(path)
    return _genes_of(_scanpy_io().read_10x_h5(path, gex_only=False), path)


def _genes_of(adata: AnnData, path: Path) -> AnnData:
    """Without antibodies, guides and peaks, which are on scales of their own."""
    if "feature_types" not in adata.var:
        return adata
    others = adata.var["feature_types"].to_numpy() != "Gene Expression"
    if others.all() or not others.any():
        return adata
    verb = agreeing(others.sum(), "is", "are")
    warn(
        f"{path}: {counted(others.sum(), 'feature')} {verb} not gene expression, and {verb} left out: "
        f"{listing(adata.var_names[others])}."
    )
    return adata[:, ~others].copy()


def _beside(matrix: Path, *stems: str) -> Path:
    """The file that goes with a matrix, under the first of these names that exists."""
    prefix, _, _ = matrix.name.rpartition("matrix")
    for stem in stems:
        for ending in (".tsv.gz", ".tsv"):
            path = matrix.with_name(prefix + stem + ending)
            if path.exists():
                return path
    raise FileNotFoundError(f"There is no file {prefix}{stems[0]}.tsv beside {matrix}.")


def _read_10x_folder(path: Path) -> AnnData:
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    matrices = [file for file in files if _MATRIX.fullmatch(file.name)]
    if len(matrices) != 1:
        raise FileNotFoundError(
            f"{path} has {len(matrices)} files named *matrix.mtx, and is no zarr store. "
            "Give the path of one matrix, or of a table."
        )
    [matrix] = matrices
    genes = _beside(matrix, "features", "genes")
    barcodes = _beside(matrix, "barcodes")
    # scanpy's reader wants the files of one Cell Ranger version, and takes names such as nan for numbers.
    features = _names_in(genes)
    cells = _names_in(barcodes)[0]
    values = _cells_by_genes(matrix)
    if values.shape != (len(cells), len(features)):
        raise ValueError(
            f"its matrix is of {values.shape[1]:,} features × {values.shape[0]:,} cells, "
            f"and its lists name {len(features):,} × {len(cells):,}"
        )
    symbols = pd.Index(features[min(1, features.shape[1] - 1)].tolist())
    var = pd.DataFrame({"gene_ids": features[0].tolist()}, index=anndata.utils.make_index_unique(symbols))
    if features.shape[1] > 2:
        var["feature_types"] = features[2].tolist()
    return _genes_of(AnnData(values, obs=pd.DataFrame(index=cells.tolist()), var=var), path)


def _names_in(path: Path) -> pd.DataFrame:
    content = io.BytesIO(read_bytes(path))
    return pd.read_csv(content, sep="\t", header=None, dtype=str, na_filter=False, quoting=csv.QUOTE_NONE)


def _cells_by_genes(path: Path) -> sparse.csr_matrix:
    """The header's number of entries is checked first, since the reader makes room for as many."""
    with opened(path) as file:
        n_entries = mminfo(file)[2]
    require_memory(
        _BYTES_PER_ENTRY * n_entries, f"Reading {path}", "Convert it to h5ad, which can stay on disk."
    )
    with opened(path) as file:
        return sparse.csr_matrix(mmread(file, spmatrix=False).T, dtype=np.float32)


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.set_axis(unique_keys(map(str, frame.columns)), axis=1)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name], skipna=False) != "string":
            frame[name] = frame[name].map(str, na_action="ignore").astype("category")
    label = None if frame.index.name in (*frame, "_index") else frame.index.name
    frame.index = pd.Index([str(name) for name in frame.index], name=label)
    return frame


def _require_writable(adata: AnnData) -> None:
    """Write all but the matrices to a file in memory."""
    parts: dict[str, Any] = {"obs": adata.obs, "var": adata.var, "uns": dict(adata.uns)}
    for slot in ("obsm", "varm", "obsp", "varp", "layers"):
        parts[slot] = {
            key: value if isinstance(value, pd.DataFrame) else 0  # of a matrix, only the key can be at fault
            for key, value in getattr(adata, slot).items()
            if key is not None
        }
    with h5py.File(io.BytesIO(), "w") as file, anndata.settings.override(allow_write_nullable_strings=True):
        for slot, part in parts.items():
            try:
                anndata.io.write_elem(file, slot, part)
            except Exception as error:  # as in `read_store`
                raise ValueError(
                    f"The input's .{slot} could not be written back to an h5ad: {error}. Remove that entry."
                ) from None


def make_storable(adata: AnnData) -> None:
    """Mend what other programs leave in an h5ad and anndata will not write; refuse what remains."""
    for axis in ("obs", "var"):
        frame = _storable(getattr(adata, axis))
        setattr(adata, f"{axis}_names", frame.index)
        setattr(adata, axis, frame)
    if adata.raw is not None:
        var = adata.raw.var
        if "_index" in var:  # SeuratDisk leaves the genes' names in a column of this name
            var = var.set_index("_index").rename_axis(None)
        adata.raw = AnnData(adata.raw.X, var=_storable(var), varm=dict(adata.raw.varm))
    _require_writable(adata)


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write an AnnData, with the nullable strings that it came with."""
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(path)
