"""Read a command's input, in whatever format it is."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp
from .._genes.organisms import checked_organism, find_organism, organism_of_ids
from .._inputs.annotation import check_adata, column
from .._inputs.groups import level_members
from .._inputs.lookup import ORIGINAL_NAME, is_annotated, symbol_column
from .._inputs.matrix import from_raw, means_raw
from .._util.messages import info, listing
from ..io import read_geo, read_table
from ..io._geo import looks_like_geo
from ..io._samples import SampleSheet
from ..io._stores import is_store, make_storable
from . import _flags

_TABLE_OPTIONS = ("genes_in", "annotation_columns", "sample_columns", "missing", "sep", "sheet")
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False, "": False}


def _require_files(args: Namespace) -> None:
    if not args.input.exists():  # it may be a folder
        raise FileNotFoundError(f"There is no file {args.input}.")
    for path in (args.samples, args.platform, args.annotation):
        if path is not None and not path.is_file():
            raise FileNotFoundError(f"There is no file {path}.")


def _table_options(args: Namespace) -> dict[str, Any]:
    """Those of `read_table` that were given."""
    given = {name: getattr(args, name) for name in _TABLE_OPTIONS if getattr(args, name) is not None}
    if args.sep == r"\t":
        given["sep"] = "\t"
    if len(args.sample_columns or ()) == 1:  # one word is a regular expression
        given["sample_columns"] = args.sample_columns[0]
    return given


def _read(args: Namespace) -> AnnData:
    _require_files(args)
    is_geo = not is_store(args.input) and looks_like_geo(args.input)
    is_table = not (is_geo or is_store(args.input))
    if args.platform is not None and not is_geo:
        raise ValueError("--platform applies only to GEO files.")
    if not is_table and (args.sample_columns is not None or args.missing is not None):
        raise ValueError("--sample-columns and --missing apply only to tables.")
    if not is_table:
        _flags.refuse_unused(args, _TABLE_OPTIONS, "unless the input is a table")
    if not is_table and args.samples is None:
        _flags.refuse_unused(args, ["encoding", "decimal"], "without a table or --samples")
    if is_geo:
        adata = read_geo(args.input, platform=args.platform)
        if args.samples is not None:
            SampleSheet(args.samples, args.samples_sheet, args.encoding, args.decimal).annotate(adata)
        return adata
    return read_table(
        args.input,
        args.samples,
        samples_sheet=args.samples_sheet,
        encoding=args.encoding,
        decimal=args.decimal,
        **_table_options(args),
    )


def _as_mask(values: pd.Series) -> pd.Series:
    """A table's annotation is text, so its mask is too."""
    words = values.astype(str).str.lower()
    others = words[~words.isin(_TRUTH)].unique()
    if len(others):
        raise ValueError(f"--mask-var: {values.name!r} must hold TRUE or FALSE, and has {listing(others)}.")
    return words.map(_TRUTH).astype(bool)


def _subset(adata: AnnData, name: str, levels: list[str]) -> AnnData:
    values = column(adata, "obs", name, "subset")
    if not levels:
        raise ValueError(
            f"--subset takes a column and the values to keep, such as {listing(values.unique())}."
        )
    keep = np.any([level_members(values, level, "subset") for level in levels], axis=0)
    return adata[keep].copy()


def _symbols(adata: AnnData, args: Namespace) -> str | None:
    if args.annotation is not None:
        pp.annotate_genes(adata, args.annotation)
    if args.gene_symbols is not None:
        return str(column(adata, "var", args.gene_symbols, "gene_symbols").name)
    if symbol_column(adata) is None and organism_of_ids(list(adata.var_names)) is not None:
        find_organism([list(adata.var_names)], args.organism)  # refuses another organism than the IDs show
        try:
            pp.annotate_genes(adata)
        except ValueError as error:  # nobody asked for this, so it must not stop the run
            info(str(error))
    elif getattr(args, "gene_sets", None) is None:
        _flags.warn_of_unused(args, ["organism"], "without --gene-sets, or IDs that lack their symbols")
    return None if is_annotated(adata) else symbol_column(adata)


def load(args: Namespace) -> tuple[AnnData, str | None]:
    """The data; and the column of symbols, unless functions find it without being told."""
    args.organism = checked_organism(args.organism)
    adata = _read(args)
    check_adata(adata)
    if means_raw(adata, args.layer):
        make_storable(adata)  # which finds the names of its genes
        adata = from_raw(adata)
        args.layer = None
    for name, *levels in args.subset or ():
        adata = _subset(adata, name, levels)
    make_storable(adata)
    symbols = _symbols(adata, args)
    if args.mask_var is not None:
        adata.var[args.mask_var] = _as_mask(column(adata, "var", args.mask_var, "mask_var"))
    if not adata.var_names.is_unique:
        # GraphML and the figures address genes by name.
        adata.var[ORIGINAL_NAME] = adata.var_names.to_numpy()
        adata.var_names_make_unique()
        adata.var_names.name = None
    return adata, symbols
