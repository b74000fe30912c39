"""The stored test of drivers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints, spread
from . import slots

_COLUMNS = ("score", "effect", "shift", "predicted", "pval", "padj", "called", "pval_extended")
slots.declare("drivers", "tl.drivers", var=_COLUMNS)


def store_drivers(
    update: slots.Update,
    columns: Mapping[str, Any],
    genes: Ints,
    params: Mapping[str, Any],
    **entries: Any,
) -> None:
    """Replace the stored test. `columns` are of the `genes` that were tested."""
    update.start_afresh()
    for name in _COLUMNS:
        untested = False if columns[name].dtype == bool else np.nan
        update.set("var", name, spread(columns[name], genes, update.adata.n_vars, untested))
    update.set_record(slots.new_record("drivers", params, **entries))


def ranked_drivers(adata: AnnData, key: str) -> pd.DataFrame:
    """The columns of `.var` without their prefix, indexed by position, from the largest score down."""
    slots.record(adata, key, "drivers")
    table = pd.DataFrame({name: slots.read(adata, "var", key, name, "tl.drivers").array for name in _COLUMNS})
    return table.sort_values("score", key=abs, ascending=False, kind="stable")
