"""The report's short tables, and the data of the plots beside them."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._core.base.arrays import Ints
from .._inputs.lookup import Genes
from .._store import slots
from .._store.records import CorrepRecord, RewiringRecord
from .._store.rewiring import pair_samples, stored_changes
from .chapters import Chapter
from .packing import as_table, rounded
from .samples import evenly

_MOST_DRIVERS = 100
_MOST_PAIRS = 25
_MOST_CORRELATIONS = 100
_MOST_POINTS = 300

_DRIVER_HEADINGS = {"shift": "Shift", "predicted": "Predicted", "score": "Score", "padj": "FDR"}
_REWIRING_HEADINGS = {
    "qval": "q",
    "change": "Change",
    "mean_change_a": "Shift of A",
    "mean_change_b": "Shift of B",
}
_CORREP_HEADINGS = {"rho": "ρ", "pval": "p", "padj": "Adjusted p", "ci_low": "From", "ci_high": "To"}


def drivers(chapter: Chapter, names: Genes, places: Ints) -> dict[str, Any] | None:
    """The called drivers."""
    called = chapter.driver_table.query("called")
    if called.empty:
        return None
    shown = called.head(_MOST_DRIVERS)
    table = shown[list(_DRIVER_HEADINGS)].rename(columns=_DRIVER_HEADINGS)
    table.insert(0, "Gene", names.labels[shown.index])
    links = [{"gene": place} for place in places[shown.index]]
    return {"table": as_table(table, links, ["Predicted"]), "total": len(called)}


def rewiring(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any] | None:
    """The strongest of the called pairs, and their samples."""
    levels = RewiringRecord.load(adata, key).levels
    called = get.rewiring_df(adata, gene_symbols=symbols, key=key).query("called")
    shown = _with_labels(called.head(_MOST_PAIRS))
    if shown.empty:
        return None
    headings = _REWIRING_HEADINGS | {f"corr_{level}": f"r in {level}" for level in levels}
    columns = shown.drop(columns=["score", "called"]).round(2).rename(columns=headings)
    links = [{"pair": row} for row in range(len(shown))]
    section = {
        "table": as_table(columns, links, ["Change", "Shift of A", "Shift of B"]),
        "total": len(called),
    }

    changes = stored_changes(adata, key)
    pairs = list(zip(changes.rows.tolist(), changes.columns.tolist(), strict=True))[: len(shown)]
    try:
        groups, values = pair_samples(adata, key, pairs, adjusted=True)
    except ValueError as error:  # a subset, or no pair left in it
        return section | {"data": None, "note": f"The samples cannot be drawn. {error}"}
    drawn = evenly(np.argsort(groups, kind="stable"), _MOST_POINTS)
    data = {
        "levels": levels,
        "total": groups.size,
        "groups": groups[drawn].tolist(),
        "points": [[rounded(of_gene) for of_gene in of_pair[drawn].T] for of_pair in values],
        "labels": shown[["Gene A", "Gene B"]].to_numpy().tolist(),
    }
    return section | {"data": data}


def correp(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any]:
    """The largest correlations, and the reliabilities."""
    axis = CorrepRecord.load(adata, key).axis
    pairs = get.correp_df(adata, gene_symbols=symbols if axis == "var" else None, key=key)
    shown = _with_labels(pairs.head(_MOST_CORRELATIONS)).rename(columns=_CORREP_HEADINGS)
    reliability = slots.read(adata, axis, key, "reliability", "tl.correp").dropna().to_numpy()
    counts, edges = np.histogram(reliability, 30, (reliability.min(initial=0), 1))
    histogram = {"counts": counts.tolist(), "middles": rounded((edges[1:] + edges[:-1]) / 2)}
    return {"table": as_table(shown, minor=["p", "From", "To"]), "data": histogram if counts.any() else None}


def _with_labels(pairs: pd.DataFrame) -> pd.DataFrame:
    """With one column for each gene of a pair: its symbol, or else its name."""
    pairs = pairs.copy()
    for end in "ab":
        if f"symbol_{end}" in pairs:
            symbols = pairs.pop(f"symbol_{end}")
            pairs[f"gene_{end}"] = symbols.where(symbols != "", pairs[f"gene_{end}"])
    return pairs.rename(columns={"gene_a": "Gene A", "gene_b": "Gene B"})
