"""The results of a test, on their way into and out of AnnData."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Ints
from .._core.inference.overall import Overall
from .._inputs.contrast import Contrast
from . import slots

CLASSES = ("none", "DE", "DC", "both")
COLUMNS = (
    *("effect", "de_stat", "de_score", "de_pval", "de_padj", "de"),
    *("dc_stat", "dc_score", "dc_pval", "dc_pval_conditional", "dc_padj", "dc"),
    *("t_component", "t_component_pval_conditional", "class", "n_neighbors"),
)
WITH_REFERENCE = ("effect_per_sd",)
# Where no arrangement can give an overall p-value this small, the test is not reported.
OVERALL_LEVEL = 0.05
slots.declare(
    "differential",
    "tl.differential",
    var=(*COLUMNS, *WITH_REFERENCE),
    varm=("null_quantiles",),
    varp=("given_precision",),
)

# The names in `.uns` of each overall test's statistic, null draws and p-value.
OVERALL = {
    "conditional": ("T", "null_conditional", "pval_conditional"),
    "calibrated": ("T_calibrated", "null", "pval"),
    "adaptive": ("T_adaptive", "null_adaptive", "pval_adaptive"),
}


def differential_columns(adata: AnnData, key: str) -> pd.DataFrame:
    """A test's columns of `.var`, without their prefix."""
    stored, columns = slots.record(adata, key, "differential"), {}
    for name in (*COLUMNS, *(name for name in WITH_REFERENCE if slots.name(key, name) in adata.var)):
        if name == "n_neighbors" and stored["format_version"] == 1:
            columns[name] = neighbor_counts(tested_precision(adata, key))
        else:
            columns[name] = slots.read(adata, "var", key, name, "tl.differential").array
    return pd.DataFrame(columns)


def optional_columns(adata: AnnData, key: str) -> pd.DataFrame | None:
    """The same, or None without a test. Only the default key may be absent."""
    absent = key == "diff" and key not in slots.keys_of(adata, "differential")
    return None if absent else differential_columns(adata, key)


def directions(tests: pd.DataFrame, test: str = "de") -> Any:
    """For each row of those columns: "up" or "down" if it is called, else "none"."""
    return np.where(tests[test], np.where(tests["effect"] < 0, "down", "up"), "none")


def effect_name(stored: Mapping[str, Any]) -> str:
    """What a test's effects are."""
    params = stored["params"]
    in_log2 = params.get("log_base") == 2 and params["log_base_source"] != "assumed"
    return "Effect (log2)" if in_log2 else "Effect, in the data's units"


def tested_precision(adata: AnnData, key: str) -> sparse.csr_matrix:
    """The matrix whose rows a test's DC statistics used."""
    network = adata.uns[key]["params"].get("network")
    owner, suffix = (key, "given_precision") if network is None else (network, "precision")
    return sparse.csr_matrix(slots.read(adata, "varp", owner, suffix, "tl.precision"))


def neighbor_counts(precision: sparse.csr_matrix) -> Ints:
    """The entries of each row beside the diagonal."""
    return np.maximum(np.diff((precision != 0).indptr) - 1, 0).astype(np.int64)


def overall_entries(tests: Mapping[str, Overall], smallest: float, *, moderated: bool) -> dict[str, Any]:
    """The overall tests, as entries of the record. `smallest` is the p-value that the design allows."""
    entries: dict[str, Any] = {"smallest_pval": smallest}
    for name, slot_names in OVERALL.items():
        test = tests.get(name)
        # A permutation test has always stored its T tests, whatever they could reach.
        testable = smallest <= OVERALL_LEVEL or not (moderated or name == "adaptive")
        found = (
            (np.nan, np.empty(0), np.nan)
            if test is None
            else (test.observed, test.null, test.pvalue if testable else np.nan)
        )
        entries |= zip(slot_names, found, strict=True)
    return entries


def overall_verdict(stored: Mapping[str, Any]) -> str:
    """The overall tests in words."""
    if (smallest := stored.get("smallest_pval", 0)) > OVERALL_LEVEL:
        return (
            f"the overall difference cannot be tested, since with so few samples no p-value is below "
            f"{smallest:.2g}"
        )
    if np.isnan(stored["pval"]):
        return "the overall difference cannot be tested, since no gene has all its values"
    adaptive = f"; {stored['pval_adaptive']:.2g} by the adaptive test" if "pval_adaptive" in stored else ""
    return f"overall p = {stored['pval']:.2g}{adaptive}"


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
