"""The results of a test, on their way into and out of AnnData."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.inference.overall import Overall
from .._inputs.contrast import Contrast
from . import slots

CLASSES = ("none", "DE", "DC", "both")
COLUMNS = (
    *("effect", "de_stat", "de_score", "de_pval", "de_padj", "de"),
    *("dc_stat", "dc_score", "dc_pval", "dc_pval_conditional", "dc_padj", "dc"),
    *("t_component", "t_component_pval_conditional", "class"),
)
slots.declare(
    "differential", "tl.differential", var=COLUMNS, varm=("null_quantiles",), varp=("given_precision",)
)

# The names in `.uns` of each overall test's statistic, null draws and p-value.
OVERALL = {
    "conditional": ("T", "null_conditional", "pval_conditional"),
    "calibrated": ("T_calibrated", "null", "pval"),
}


def differential_columns(adata: AnnData, key: str) -> pd.DataFrame:
    """A test's columns of `.var`, without their prefix."""
    slots.record(adata, key, "differential")
    return pd.DataFrame(
        {name: slots.read(adata, "var", key, name, "tl.differential").array for name in COLUMNS}
    )


def overall_entries(tests: Mapping[str, Overall]) -> dict[str, Any]:
    """The overall tests, as entries of the record."""
    entries: dict[str, Any] = {}
    for name, test in tests.items():
        entries |= zip(OVERALL[name], (test.observed, test.null, test.pvalue), strict=True)
    return entries


def ranked_entries(adata: AnnData, columns: dict[str, Any], contrast: Contrast) -> dict[str, Any]:
    """The DE results as the record arrays of `scanpy.tl.rank_genes_groups`, with fold changes in log2."""
    scores = columns["de_score"]
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(~np.isnan(scores))]
    tables = {
        "names": adata.var_names.to_numpy(object),
        "scores": scores,
        "logfoldchanges": columns["fold_change"],
        "pvals": columns["de_pval"],
        "pvals_adj": columns["de_padj"],
    }
    field = contrast.group or "contrast"
    return {name: np.rec.fromarrays([table[order]], [(field, table.dtype)]) for name, table in tables.items()}
