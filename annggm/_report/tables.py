"""The report's short tables, and the data of the plots beside them."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._store import slots
from .._store.rewiring import pair_samples, stored_changes
from .samples import Samples, evenly, rounded

_MOST_MODULES, _MOST_PAIRS, _MOST_POINTS = 100, 25, 300


def modules(
    adata: AnnData, keys: dict[str, str], symbols: str | None, samples: Samples
) -> dict[str, Any] | None:
    """The largest modules, and their eigengenes."""
    options: dict[str, Any] = {"gene_symbols": symbols, "diff_key": keys.get("differential", "diff")}
    summary = get.module_summary(adata, key=keys["modules"], **options)
    if summary.empty:
        return None
    shown = summary.head(_MOST_MODULES)
    columns = {"size": "Genes", "hubs": "Hubs", "de_share": "Share DE", "dc_share": "Share DC"}
    places = np.concatenate(
        [
            evenly(np.flatnonzero(samples.groups == at), _MOST_POINTS // len(samples.levels))
            for at in range(len(samples.levels))
        ]
    )
    scores = slots.read(adata, "obsm", keys["modules"], "", "tl.modules").iloc[samples.rows[places]]
    return {
        "table": _table(
            shown.filter(list(columns)).rename(columns=columns).rename_axis("Module").reset_index()
        ),
        "total": len(summary),
        "data": {
            "groups": samples.groups[places].tolist(),
            "scores": [rounded(scores[name]) for name in shown.index],
        },
    }


def rewiring(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any]:
    """The strongest pairs, and their samples."""
    pairs, stored = stored_changes(adata, key), adata.uns[key]
    ends = list(zip(pairs.rows[:_MOST_PAIRS].tolist(), pairs.columns.tolist(), strict=False))
    table = _with_labels(get.rewiring_df(adata, gene_symbols=symbols, key=key).head(_MOST_PAIRS))
    names = {
        "qval": "q",
        "called": "Called",
        "change": "Change",
        "mean_change_a": "Shift of A",
        "mean_change_b": "Shift of B",
    }
    names |= {f"corr_{level}": f"r in {level}" for level in stored["levels"]}
    found: dict[str, Any] = {"table": _table(table.drop(columns="score").rename(columns=names)), "data": None}
    try:
        groups, values = pair_samples(adata, key, ends, adjusted=True)
    except ValueError as error:  # a subset, or no pair left in it
        return found | {"note": f"The samples cannot be drawn. {error}"}
    rows = evenly(np.argsort(groups, kind="stable"), _MOST_POINTS)
    points = [[rounded(column) for column in pair[rows].T] for pair in values]
    labels = table[["Gene A", "Gene B"]].to_numpy().tolist()
    return found | {
        "data": {
            "levels": list(stored["levels"]),
            "groups": groups[rows].tolist(),
            "points": points,
            "labels": labels,
        }
    }


def correp(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any]:
    """The largest correlations, and the reliabilities."""
    axis = adata.uns[key]["params"]["axis"]
    table = get.correp_df(adata, gene_symbols=symbols if axis == "var" else None, key=key).head(100)
    names = {"rho": "ρ", "pval": "p", "padj": "Adjusted p", "ci_low": "From", "ci_high": "To"}
    reliability = slots.read(adata, axis, key, "reliability", "tl.correp").dropna()
    counts, edges = np.histogram(reliability, 30, (min(reliability.min(), 0) if len(reliability) else 0, 1))
    histogram = {"counts": counts.tolist(), "middles": rounded((edges[1:] + edges[:-1]) / 2)}
    return {
        "table": _table(_with_labels(table).rename(columns=names)),
        "data": histogram if counts.any() else None,
    }


def _with_labels(pairs: pd.DataFrame) -> pd.DataFrame:
    for end in "ab":
        if f"symbol_{end}" in pairs:
            symbols = pairs.pop(f"symbol_{end}")
            pairs[f"gene_{end}"] = symbols.where(symbols != "", pairs[f"gene_{end}"])
    return pairs.rename(columns={"gene_a": "Gene A", "gene_b": "Gene B"})


def _table(table: pd.DataFrame) -> dict[str, Any]:
    def text(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return ("" if np.isnan(value) else f"{value:.2g}") if isinstance(value, float) else str(value)

    return {
        "head": list(table.columns),
        "rows": [list(map(text, row)) for row in table.itertuples(index=False)],
    }
