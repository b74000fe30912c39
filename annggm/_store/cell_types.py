"""The stored tests of each cell type.

They are tables in `.uns`, since each type keeps other genes, and those of `.raw` need not be in `.var`.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from anndata import AnnData

from .._core.base.wording import setting
from . import slots

slots.declare("pseudobulk_de", "tl.pseudobulk_de")
SKIPPED = "Skipped"  # starts the warning that repeats the reasons in the table "groups"
_TEXT = ("group", "gene", "symbol", "set", "similar_to", "sample", "level", "flag")


def _packed(table: pd.DataFrame) -> pd.DataFrame:
    """Names recur in each type, so they are stored as categories."""
    return table.astype({name: "category" for name in _TEXT if name in table})


def _unpacked(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype({name: str for name in _TEXT if name in table}).reset_index(drop=True)


def store_cell_types(
    update: slots.Update, tables: Mapping[str, pd.DataFrame], params: Mapping[str, Any]
) -> None:
    """Replace the stored tests. The `tables` are "genes", "groups", "samples" and perhaps "sets"."""
    update.start_afresh()
    packed = {name: _packed(table) for name, table in tables.items()}
    update.set_record(slots.new_record("pseudobulk_de", params, **packed))


def stored_table(adata: AnnData, key: str, name: str) -> pd.DataFrame:
    """One of those tables."""
    return _unpacked(slots.record(adata, key, "pseudobulk_de")[name])


def stored_sets_by_type(adata: AnnData, key: str) -> pd.DataFrame:
    """The tests of gene sets, indexed by set."""
    if "sets" not in slots.record(adata, key, "pseudobulk_de"):
        raise ValueError(
            f"{key!r} has no tests of gene sets. Run tl.pseudobulk_de with {setting('gene_sets')}."
        )
    return stored_table(adata, key, "sets").set_index("set")
