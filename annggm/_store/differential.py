"""The results of a test, on their way into and out of AnnData."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Ints, spread
from .._core.base.graphs import degrees
from .._core.inference.differential import Tests
from .._core.inference.overall import Overall
from .._core.inference.permutation import QUANTILES
from .._inputs.study import Study
from . import slots
from .samples import study_entries

CLASSES = ("none", "DE", "DC", "both")
COLUMNS = (
    *("effect", "de_stat", "de_score", "de_pval", "de_padj", "de"),
    *("dc_stat", "dc_score", "dc_pval", "dc_pval_conditional", "dc_padj", "dc"),
    *("t_component", "t_component_pval_conditional", "class", "n_neighbors"),
)
# The first needs a reference, and formats 1 and 2 lack the others.
_OPTIONAL = ("effect_per_sd", "de_pval_extended", "dc_pval_extended")
# Where no arrangement can give an overall p-value this small, the test is not reported.
OVERALL_LEVEL = 0.05
slots.declare(
    "differential",
    "tl.differential",
    var=(*COLUMNS, *_OPTIONAL),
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
    stored = slots.record(adata, key, "differential")
    optional = [name for name in _OPTIONAL if slots.name(key, name) in adata.var]
    columns = {}
    for name in (*COLUMNS, *optional):
        if name == "n_neighbors" and stored["format_version"] == 1:
            columns[name] = neighbor_counts(tested_precision(adata, key))
        else:
            columns[name] = slots.read(adata, "var", key, name, "tl.differential").array
    return pd.DataFrame(columns)


def optional_columns(adata: AnnData, key: str) -> pd.DataFrame | None:
    """The same, or None without a test. Only the default key may be absent."""
    absent = key == "diff" and key not in slots.keys_of(adata, "differential")
    return None if absent else differential_columns(adata, key)


def were_called(adata: AnnData, genes: Ints) -> bool:
    """Whether a stored test called all of these genes DE, and tested others too."""
    for key in slots.keys_of(adata, "differential"):
        called = adata.var.get(slots.name(key, "de"))
        if called is not None and called.iloc[genes].all() and len(adata.uns[key]["names"]) > genes.size:
            return True
    return False


def by_evidence(columns: pd.DataFrame) -> Ints:
    """The order of those rows by their evidence of DE."""
    return np.lexsort((-columns["de_score"].abs(), columns["de_pval"]))


def has_one_effect(stored: Mapping[str, Any]) -> bool:
    """Whether the contrast has one degree of freedom, so that each gene has an effect and a sign."""
    return not np.isnan(stored["effect_scale"])


def directions(tests: pd.DataFrame, test: str = "de") -> Any:
    """For each row of those columns: "up" or "down" if it is called, else "none"."""
    return np.select([~tests[test], tests["effect"] < 0], ["none", "down"], "up")


def is_in_log2(stored: Mapping[str, Any]) -> bool:
    """Whether a test's effects are known to be in log2."""
    params = stored["params"]
    return bool(params.get("log_base") == 2 and params["log_base_source"] not in ("assumed", "none"))


def described_contrast(stored: Mapping[str, Any]) -> str:
    """A test's contrast, with its direction where the label does not show that."""
    params = stored["params"]
    shows_direction = " vs " in params["contrast"] or "direction" not in params
    return params["contrast"] if shows_direction else f"{params['contrast']}. {params['direction']}"


def effect_name(stored: Mapping[str, Any]) -> str:
    """What a test's effects are."""
    return "Effect (log2)" if is_in_log2(stored) else "Effect, in the data's units"


def tested_precision(adata: AnnData, key: str) -> sparse.csr_matrix:
    """The matrix whose rows a test's DC statistics used."""
    network = adata.uns[key]["params"].get("network")
    if network is None:
        return sparse.csr_matrix(slots.read(adata, "varp", key, "given_precision", "tl.precision"))
    return sparse.csr_matrix(slots.read(adata, "varp", network, "precision", "tl.precision"))


def neighbor_counts(precision: sparse.csr_matrix) -> Ints:
    """The entries of each row beside the diagonal."""
    return np.maximum(degrees(precision != 0) - 1, 0)


def overall_verdict(stored: Mapping[str, Any]) -> str:
    """The overall tests in words."""
    untestable = "the overall difference cannot be tested"
    smallest = stored.get("smallest_pval", 0)
    if smallest > OVERALL_LEVEL:
        return f"{untestable}, since with so few samples no p-value is below {smallest:.2g}"
    if np.isnan(stored["pval"]):
        return f"{untestable}, since no gene has all its values"
    verdict = f"overall p = {stored['pval']:.2g}"
    if "pval_adaptive" in stored:
        verdict += f"; {stored['pval_adaptive']:.2g} by the adaptive test"
    return verdict


def _overall_entries(tests: Mapping[str, Overall], smallest: float, *, is_small: bool) -> dict[str, Any]:
    """The overall tests, as entries of the record. `smallest` is the p-value that the design allows."""
    entries: dict[str, Any] = {"smallest_pval": smallest}
    for name, (statistic_slot, null_slot, pvalue_slot) in OVERALL.items():
        test = tests.get(name, Overall(np.nan, np.empty(0)))
        # A study that is permuted stores the p-values of T whatever they could reach, as programs expect.
        always_stored = not is_small and name != "adaptive"
        has_pvalue = name in tests and (always_stored or smallest <= OVERALL_LEVEL)
        entries[statistic_slot] = test.observed
        entries[null_slot] = test.null
        # Covariates can split a tie with an arrangement that all but repeats the labels.
        pvalue = test.pvalue if always_stored else max(test.pvalue, smallest)
        entries[pvalue_slot] = pvalue if has_pvalue else np.nan
    return entries


def _ranked_entries(names: pd.Index, columns: Mapping[str, Any], group: str) -> dict[str, Any]:
    """The DE results as the record arrays of `scanpy.tl.rank_genes_groups`, with fold changes in log2."""
    scores = columns["de_score"]
    n_tested = np.count_nonzero(~np.isnan(scores))
    order = np.argsort(-scores, kind="stable")[:n_tested]  # NaN sorts last
    tables = {
        "names": names.to_numpy(object),
        "scores": scores,
        "logfoldchanges": columns["fold_change"],
        "pvals": columns["de_pval"],
        "pvals_adj": columns["de_padj"],
    }
    return {name: np.rec.fromarrays([table[order]], [(group, table.dtype)]) for name, table in tables.items()}


def store_differential(
    update: slots.Update,
    study: Study,
    tests: Tests,
    columns: Mapping[str, Any],
    params: Mapping[str, Any],
    smallest_overall: float,
    *,
    is_small: bool,
    given_precision: sparse.csr_matrix | None,
    reference_overlap: Mapping[str, int] | None,
) -> None:
    """Replace the stored test. `columns` and `given_precision` are over all genes of `.var`."""
    adata = update.adata
    update.start_afresh()
    for name in (*COLUMNS, *_OPTIONAL):
        update.set("var", name, columns.get(name))
    update.set("varm", "null_quantiles", spread(tests.null_quantiles, study.inputs.genes, adata.n_vars))
    update.set("varp", "given_precision", given_precision)

    draws = {"n_perms": tests.n_perms, "n_refits": tests.n_refits, "exact": tests.exact}
    for_scanpy = {"method": "annggm", "use_raw": False}
    record = slots.new_record(
        "differential",
        {**study.params(), **params, **draws, **for_scanpy},
        contrast=study.contrast.matrix,
        effect_scale=study.scheme.hypothesis.effect_scale,
        quantiles=np.array(QUANTILES),
        prior_dof=tests.prior_dof,
        dc_inflation=tests.dc_inflation,
        reference_overlap=reference_overlap,
        **study_entries(study),
        **_overall_entries(tests.overall, smallest_overall, is_small=is_small),
        **_ranked_entries(adata.var_names, columns, study.contrast.group or "contrast"),
    )
    update.set_record(record)
