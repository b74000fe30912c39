"""The report's short tables, and the data of the plots beside them."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._core.base.arrays import Ints
from .._genes.sets import GeneSets
from .._inputs.lookup import Genes, symbol_parts
from .._store import slots
from .._store.records import CorrepRecord, RewiringRecord
from .._store.results import SetsResult
from .._store.rewiring import pair_samples, stored_changes
from .._util.names import strings
from .chapters import Chapter
from .packing import as_table, rounded
from .samples import evenly, evenly_by_group
from .story import Story

_MOST_MODULES = 100
_MOST_DRIVERS = 100
_MODULE_FDR = 0.05
_MOST_PAIRS = 25
_MOST_CORRELATIONS = 100
_MOST_POINTS = 300

_MODULE_HEADINGS = {
    "set": "Best gene set",
    "size": "Genes",
    "de_share": "Changed",
    "hubs": "Most central genes",
}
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
    return {"table": as_table(table, ("gene", places[shown.index]), ["Predicted"]), "total": len(called)}


def _tested_sets(result: SetsResult, names: Genes) -> GeneSets:
    """Those of a stored test, under the names by which it matched them."""
    set_names, members = result.members
    used = np.unique(members.indices)
    labels = [min(symbol_parts(str(label)), default="") for label in names.labels[used]]
    return GeneSets(strings(set_names), strings(labels), members[:, used].astype(float), result.sets_origin)


def _module_names(story: Story, sets: GeneSets | None) -> tuple[pd.Series, str] | None:
    """Each module's best set if any passes, and where the sets are from."""
    tested = story.records.get("gene_sets")
    if sets is None and (tested is None or tested.has_groups):
        return None
    given = sets or _tested_sets(story.records["gene_sets"], Genes(story.adata, story.symbols))
    try:
        found = get.module_enrichment_df(
            story.adata, given, gene_symbols=story.symbols, organism=story.organism, key=story.keys["modules"]
        )
    except ValueError:
        if sets is not None:
            raise
        return None  # the test's sets have too few of the network's genes
    origin = given.origin
    if (share := found.attrs["orthologue_share"]) is not None:
        origin += f", through the human orthologues that {share:.0%} of the genes have"
    best = found[found["padj"] <= _MODULE_FDR].drop_duplicates("module").set_index("module")
    return best["set"] + " (" + best["overlap"].astype(str) + " genes)", origin


def modules(story: Story, sets: GeneSets | None) -> dict[str, Any] | None:
    """The largest modules, named by their gene sets; and their eigengenes."""
    adata = story.adata
    samples = story.samples
    assert samples is not None
    key = story.keys["modules"]
    diff_key = None if story.has_overview else story.keys.get("differential")
    summary = get.module_summary(adata, gene_symbols=story.symbols, key=key, diff_key=diff_key)
    if summary.empty:
        return None
    named = _module_names(story, sets)
    if named is not None:
        summary["set"] = named[0]
    if "de_share" in summary:
        summary["de_share"] = summary["de_share"].map("{:.0%}".format)
    shown = summary.head(_MOST_MODULES).filter(list(_MODULE_HEADINGS)).rename(columns=_MODULE_HEADINGS)
    drawn = evenly_by_group(samples.groups, _MOST_POINTS // len(samples.levels))
    scores = slots.read(adata, "obsm", key, "", "tl.modules").iloc[samples.rows[drawn]]
    return {
        "table": as_table(shown.rename_axis("Module").reset_index(), ("module", shown.index), ["Changed"]),
        "total": len(summary),
        "named_by": named and named[1],
        "data": {
            "names": shown.index.tolist(),
            "groups": samples.groups[drawn].tolist(),
            "scores": [rounded(scores[name]) for name in shown.index],
        },
    }


def rewiring(adata: AnnData, key: str, symbols: str | None) -> dict[str, Any] | None:
    """The strongest of the called pairs, and their samples."""
    levels = RewiringRecord.load(adata, key).levels
    shown = _with_labels(
        get.rewiring_df(adata, gene_symbols=symbols, key=key).query("called").head(_MOST_PAIRS)
    )
    if shown.empty:
        return None
    headings = _REWIRING_HEADINGS | {f"corr_{level}": f"r in {level}" for level in levels}
    columns = shown.drop(columns=["score", "called"]).round(2).rename(columns=headings)
    table = as_table(columns, ("pair", range(len(shown))), ["Change", "Shift of A", "Shift of B"])

    changes = stored_changes(adata, key)
    pairs = list(zip(changes.rows.tolist(), changes.columns.tolist(), strict=True))[: len(shown)]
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
