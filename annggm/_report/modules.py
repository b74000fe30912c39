"""The report's modules: their names, their scores, and how their genes changed in each chapter."""

from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._core.base.arrays import Ints
from .._genes.sets import GeneSets
from .._inputs.lookup import Genes, symbol_parts
from .._store import slots
from .._store.modules import stored_members
from .._store.results import SetsResult
from .._util.messages import counted
from .._util.names import strings
from .chapters import Chapter
from .packing import packed, packed_positions, packed_rows
from .samples import evenly_by_group
from .story import Story

_FDR = 0.05
_MOST_SCORES = 200_000


def _tested_sets(result: SetsResult, names: Genes) -> GeneSets:
    """Those of a stored test, under the names by which it matched them."""
    set_names, members = result.members
    used = np.unique(members.indices)
    labels = [min(symbol_parts(str(label)), default="") for label in names.labels[used]]
    return GeneSets(strings(set_names), strings(labels), members[:, used].astype(float), result.sets_origin)


def _described(row: pd.Series) -> str:
    overlap = counted(row["overlap"], "gene")
    if row["padj"] <= _FDR:
        return f"{row['set']} ({overlap})"
    return f"None passes. Closest: {row['set']} ({overlap}, FDR {row['padj']:.2g})"


def _best_sets(story: Story, sets: GeneSets | None) -> tuple[dict[str, str], str | None]:
    """Each module's best set, and where the sets are from."""
    tested = story.records.get("gene_sets")
    if sets is None and (tested is None or tested.has_groups):
        return {}, None
    given = sets or _tested_sets(story.records["gene_sets"], Genes(story.adata, story.symbols))
    try:
        found = get.module_enrichment_df(
            story.adata, given, gene_symbols=story.symbols, organism=story.organism, key=story.keys["modules"]
        )
    except ValueError:
        if sets is not None:
            raise
        return {}, None  # the test's sets have too few of the network's genes
    origin = given.origin
    if (share := found.attrs["orthologue_share"]) is not None:
        origin += f", through the human orthologues that {share:.0%} of the genes have"
    return {row["module"]: _described(row) for _, row in found.drop_duplicates("module").iterrows()}, origin


def _changes(chapter: Chapter, modules: pd.Series, names: pd.Index) -> dict[str, Any] | None:
    """Each module's mean effect, and the share of its tested genes that passed. `modules` is by gene."""
    if chapter.test is None:
        return None
    tested = chapter.genes.dropna(subset="de_pval")
    means = (
        tested[["effect", "de"]].astype(float).groupby(modules.reindex(tested.index)).mean().reindex(names)
    )
    return {"effects": packed(means["effect"], "float32"), "shares": packed(means["de"], "float32")}


def module_section(story: Story, chapters: list[Chapter], sets: GeneSets | None) -> dict[str, Any] | None:
    """All modules. They are named by the `sets`, or else by those that were tested."""
    adata = story.adata
    samples = story.samples
    assert samples is not None
    key = story.keys["modules"]
    summary = get.module_summary(adata, gene_symbols=story.symbols, key=key, diff_key=None)
    if summary.empty:
        return None
    best_sets, origin = _best_sets(story, sets)
    modules = stored_members(adata, key).set_index("gene")["module"].astype(str)
    most_rows = _MOST_SCORES // len(summary)
    drawn: Ints = np.arange(samples.rows.size)
    if drawn.size > most_rows:
        drawn = evenly_by_group(samples.groups, most_rows // len(samples.levels))
    scores = slots.read(adata, "obsm", key, "", "tl.modules").iloc[samples.rows[drawn]]
    data = {
        "names": summary.index.tolist(),
        "sizes": summary["size"].tolist(),
        "hubs": summary["hubs"].tolist(),
        "sets": origin and [best_sets.get(name, "") for name in summary.index],
        "carrying": summary["n_carrying"].tolist() if "n_carrying" in summary else None,
        "changes": [_changes(chapter, modules, summary.index) for chapter in chapters],
        "samples": packed_positions(drawn),
        "scores": packed_rows(scores[summary.index].to_numpy().T),
    }
    return {"named_by": origin, "data": data}
