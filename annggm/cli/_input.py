"""Read a command's input, in whatever format it is."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
from anndata import AnnData

from .._core.normalize import ranks
from .._inputs.matrix import Matrix, check_adata, column
from ..io import read_geo, read_table
from ..io._geo import looks_like_geo
from ..io._samples import SampleSheet, annotate

_TABLE_OPTIONS = ("genes_in", "annotation_columns", "sep", "decimal", "encoding", "sheet")
_NORMALIZED = "normalized"


def _read_h5ad(path: Path) -> AnnData:
    try:
        return anndata.read_h5ad(path)
    except MemoryError:
        raise
    except Exception as error:  # AnnData lets through whatever a foreign file happens to cause.
        raise ValueError(f"{path} is not an h5ad file, or is damaged: {error}") from None


def _read(args: Namespace) -> AnnData:
    for path in (args.input, args.samples, args.platform):
        if path is not None and not path.is_file():
            raise FileNotFoundError(f"There is no file {path}.")
    is_h5ad = args.input.suffix == ".h5ad" or h5py.is_hdf5(args.input)
    is_geo = not is_h5ad and looks_like_geo(args.input)
    if args.platform is not None and not is_geo:
        raise ValueError("--platform applies only to GEO files.")
    options: dict[str, Any] = {name: getattr(args, name) for name in _TABLE_OPTIONS}
    if not (is_h5ad or is_geo):
        options["sep"] = "\t" if args.sep == r"\t" else args.sep
        return read_table(args.input, args.samples, **options)
    adata = _read_h5ad(args.input) if is_h5ad else read_geo(args.input, platform=args.platform)
    if args.samples is not None:
        sheet = SampleSheet.read(args.samples, args.encoding, args.decimal)
        adata.obs = annotate(adata.obs, sheet.match(list(adata.obs_names)))
    return adata


def _normalized(adata: AnnData, layer: str | None, method: str) -> np.ndarray:
    values = Matrix(adata, layer, np.arange(adata.n_vars), allow_nan=method == "log2").by_gene(8)
    if (values < 0).any():
        raise ValueError("--normalize takes logs, and some values are negative. Are they logged already?")
    if method == "logcpm":
        if not (totals := values.sum(axis=0)).all():
            raise ValueError(f"--normalize: sample {adata.obs_names[totals.argmin()]!r} has no counts.")
        values *= 1e6 / totals
    values = np.log2(values + 1)
    return np.ascontiguousarray((ranks.quantile_normalize(values) if method == "quantile" else values).T)


def load(args: Namespace) -> tuple[AnnData, str | None, str | None]:
    """The data, the layer to analyse and the column of symbols."""
    adata, layer, symbols = _read(args), args.layer, args.gene_symbols
    check_adata(adata)
    if symbols is not None:
        column(adata, "var", symbols, "--gene-symbols")
    elif "symbol" in adata.var:
        symbols = "symbol"
    if not adata.var_names.is_unique:
        # GraphML and the figures address genes by name.
        adata.var["original_name"] = adata.var_names.to_numpy()
        adata.var_names_make_unique()
        adata.var_names.name = None
    if args.normalize is not None:
        adata.layers[_NORMALIZED], layer = _normalized(adata, layer, args.normalize), _NORMALIZED
    return adata, layer, symbols
