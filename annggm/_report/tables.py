"""The report's short tables, and the data of the plots beside them."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._store import slots
from .._store.rewiring import pair_samples, stored_changes
from .samples import Samples, evenly, evenly_by_group, rounded

_MOST_MODULES = 100
_MOST_PAIRS = 25
_MOST_CORRELATIONS = 100
_MOST_POINTS = 300

_MODULE_HEADINGS = {"size": "Genes", "hubs": "Hubs", "de_share": "Share DE", "dc_share": "Share DC"}
_REWIRING_HEADINGS = {
    "qval": "q",
    "called": "Called",
    "change": "Change",
    "mean_change_a": "Shift of A",
    "mean_change_b": "Shift of B",
}
_CORREP_HEADINGS = {"rho": "ρ", "pval": "p", "padj": "Adjusted p", "ci_low": "From", "ci_high": "To"}


def modules(
    adata: AnnData, keys: dict[str, str], symbols: str | None, samples: Samples
) -> dict[str, Any] | None:
    """The largest modules, and their eigengenes."""
    diff_key = keys.get("differential", "diff")
    summary = get.module_summary(adata, gene_symbols=symbols, key=keys["modules"], diff_key=diff_key)
    if summary.empty:
        return None
    shown = summary.head(_MOST_MODULES).filter(list(_MODULE_HEADINGS)).rename(columns=_MODULE_HEADINGS)
    drawn = evenly_by_group(samples.groups, _MOST_POINTS // len(samples.levels))
    scores = slots.read(adata, "obsm", keys["modules"], "", "tl.modules").iloc[samples.rows[drawn]]
    return {
        "table": _table(shown.rename_axis("Module").reset_index()),
        "total": len(summary),
        "data": {
            "groups": samples.groups[drawn].tolist(),
            "scores": [rounded(scores[name]) for name in shown.index],
        },
    }


def rewiring(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any]:
    """The strongest pairs, and their samples."""
    levels = list(adata.uns[key]["levels"])
    shown = _with_labels(get.rewiring_df(adata, gene_symbols=symbols, key=key).head(_MOST_PAIRS))
    headings = _REWIRING_HEADINGS | {f"corr_{level}": f"r in {level}" for level in levels}
    table = _table(shown.drop(columns="score").rename(columns=headings))

    changes = stored_changes(adata, key)
    pairs = list(zip(changes.rows.tolist(), changes.columns.tolist(), strict=True))[:_MOST_PAIRS]
    try:
        groups, values = pair_samples(adata, key, pairs, adjusted=True)
    except ValueError as error:  # a subset, or no pair left in it
        return {"table": table, "data": None, "note": f"The samples cannot be drawn. {error}"}
    drawn = evenly(np.argsort(groups, kind="stable"), _MOST_POINTS)
    data = {
        "levels": levels,
        "groups": groups[drawn].tolist(),
        "points": [[rounded(of_gene) for of_gene in of_pair[drawn].T] for of_pair in values],
        "labels": shown[["Gene A", "Gene B"]].to_numpy().tolist(),
    }
    return {"table": table, "data": data}


def correp(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any]:
    """The largest correlations, and the reliabilities."""
    axis = adata.uns[key]["params"]["axis"]
    pairs = get.correp_df(adata, gene_symbols=symbols if axis == "var" else None, key=key)
    shown = _with_labels(pairs.head(_MOST_CORRELATIONS)).rename(columns=_CORREP_HEADINGS)
    reliability = slots.read(adata, axis, key, "reliability", "tl.correp").dropna().to_numpy()
    counts, edges = np.histogram(reliability, 30, (reliability.min(initial=0), 1))
    histogram = {"counts": counts.tolist(), "middles": rounded((edges[1:] + edges[:-1]) / 2)}
    return {"table": _table(shown), "data": histogram if counts.any() else None}


def _with_labels(pairs: pd.DataFrame) -> pd.DataFrame:
    """With one column for each gene of a pair: its symbol, or else its name."""
    pairs = pairs.copy()
    for end in "ab":
        if f"symbol_{end}" in pairs:
            symbols = pairs.pop(f"symbol_{end}")
            pairs[f"gene_{end}"] = symbols.where(symbols != "", pairs[f"gene_{end}"])
    return pairs.rename(columns={"gene_a": "Gene A", "gene_b": "Gene B"})


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.2g}"
    return str(value)


def _table(table: pd.DataFrame) -> dict[str, Any]:
    rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
    return {"head": list(table.columns), "rows": rows}
