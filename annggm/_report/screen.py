"""What a report shows of a screen: what became of each target, and which perturbations act alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._core.base.arrays import Ints
from .._de.similarity import is_screen, likeness_order, similarity_of
from .chapters import Chapter
from .packing import as_table, packed
from .story import Story

_HEADINGS = {
    "target": "Target",
    "effect": "Its effect",
    "de_padj": "FDR",
    "de_rank": "Rank",
    "driver_rank": "Rank as driver",
    "top_driver": "Top driver",
}


def _targets(story: Story, titles: dict[str, str], places: Ints) -> dict[str, Any]:
    """A click on a row opens its comparison, and its target if that has a result."""
    keys = {"key": story.keys["differential"], "drivers_key": story.keys.get("drivers", "drivers")}
    found = get.targets_df(story.adata, gene_symbols=story.symbols, **keys)
    found = found[found.index.isin(titles)].sort_values(["de_rank", "measured"], ascending=[True, False])
    table = found[list(_HEADINGS)].astype(object)
    table.loc[~found["measured"], "effect"] = "not measured"
    table = table.dropna(axis=1, how="all").rename(columns=_HEADINGS)
    if found["target"].duplicated().any():
        table.insert(0, "Comparison", found.index)
    links: list[dict[str, Any]] = []
    for comparison, target in found["target"].items():
        listed = [place for place in places[story.names.matches(target)] if place >= 0]
        links.append({"comparison": titles[str(comparison)]} | ({"gene": min(listed)} if listed else {}))
    return as_table(table, links, minor=["FDR", "Rank"])


def _similarity(story: Story, titles: dict[str, str]) -> dict[str, Any] | None:
    """In percent, with those that act alike side by side."""
    try:
        table = similarity_of(story.study)
    except ValueError:  # too few genes, or data that have changed, of which the page warns
        return None
    shown = table.index[table.index.isin(titles)]
    ordered = shown[likeness_order(table.loc[shown, shown])]
    percents = np.rint(100 * table.loc[ordered, ordered].to_numpy())
    return {"titles": pd.Series(titles)[ordered].tolist(), "percents": packed(percents, "int8")}


def screen_section(story: Story, chapters: Sequence[Chapter], places: Ints) -> dict[str, Any] | None:
    """None unless several comparisons are named after measured genes."""
    tests = {each.title: each.test for each in chapters if each.test is not None and each.group is None}
    if not is_screen(list(tests.values()), story.names):
        return None
    titles = {test.comparison: title for title, test in tests.items()}
    return {"table": _targets(story, titles, places), "data": _similarity(story, titles)}
