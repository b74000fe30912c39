"""Each chapter's results for its genes, packed so that a screen of many comparisons fits on the page."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Ints
from .._store.gene_tables import has_floor, on_one_side
from .chapters import Chapter
from .lists import effect_heading
from .packing import BASE64_GROWTH, histogram, packed, packed_positions, packed_pvalues

_PVALUES = ("pval", "padj", "dcPval")
_BYTES_PER_ROW = 3  # beside its numbers: two for the gene's place, and one for its lists
_BYTES_PER_NUMBER = 4


def _test_columns(chapter: Chapter) -> pd.DataFrame:
    """Of the genes that were tested, or that one side lacks."""
    assert chapter.test is not None
    genes = chapter.genes
    columns = {
        "effect": genes["effect" if chapter.has_effect else "de_score"],
        "margin": genes["ci_high"] - genes["effect"],
        "pval": genes["de_pval"],
        "padj": genes["de_padj"],
        "dcPval": genes["dc_pval"],
    }
    if chapter.has_effect and has_floor(genes):  # the volcano then shows the scores
        columns["score"] = genes["de_score"]
    main, *others = chapter.lists
    lists = {main.name: genes["de"]} | {other.name: other.members for other in others}
    if genes["dc_pval"].notna().any():
        lists["Differentially connected"] = genes["dc"]
    has_result = genes["de_pval"].notna().to_numpy(copy=True)
    has_result[on_one_side(genes)] = True
    return pd.DataFrame(columns).dropna(axis=1, how="all").assign(**lists)[has_result]


def _driver_columns(chapter: Chapter) -> pd.DataFrame:
    table = chapter.driver_table.dropna(subset="score")
    name = "Drivers" if chapter.other_comparison is None else f"Drivers ({chapter.other_comparison})"
    return pd.DataFrame({"driverShift": table["shift"], "driverScore": table["score"], name: table["called"]})


def gene_rows(chapter: Chapter) -> pd.DataFrame:
    """The genes that have a result, the strongest first. Each list of genes is a Boolean column."""
    parts = [] if chapter.test is None else [_test_columns(chapter)]
    if chapter.drivers is not None:
        parts.append(_driver_columns(chapter))
    if not parts:
        return pd.DataFrame(index=pd.Index([], dtype=np.int64))
    lists = [name for part in parts for name in part.select_dtypes(bool)]
    rows = pd.concat(parts, axis=1, sort=False)
    return rows.assign(**{name: rows[name].eq(True) for name in lists})


def that_fit(tables: Sequence[pd.DataFrame], always: Ints, room: float) -> list[pd.DataFrame]:
    """The tables without their weakest genes, if they would take more bytes than there is `room` for.

    Genes on a list go last, and the genes `always` stay.
    """
    longest = max(map(len, tables))
    priorities = []
    costs = []
    for table in tables:
        is_listed = table.select_dtypes(bool).any(axis=1).to_numpy()
        priority = np.arange(len(table)) + longest * ~is_listed
        priorities.append(np.where(table.index.isin(always), -1, priority))
        row_bytes = _BYTES_PER_ROW + _BYTES_PER_NUMBER * table.select_dtypes("number").shape[1]
        costs.append(np.full(len(table), row_bytes * BASE64_GROWTH))
    totals = np.bincount(np.concatenate(priorities) + 1, np.concatenate(costs)).cumsum()
    first_dropped = max(np.searchsorted(totals, room, side="right") - 1, 1)
    return [table[priority < first_dropped] for table, priority in zip(tables, priorities, strict=True)]


def chapter_data(chapter: Chapter, rows: pd.DataFrame, kept: pd.DataFrame, places: Ints) -> dict[str, Any]:
    """What the page knows of a chapter. It holds the `kept` of its `rows`."""
    lists = kept.select_dtypes(bool)
    left_out = rows.drop(kept.index)
    numbers = {
        name: packed_pvalues(values) if name in _PVALUES else packed(values, "float32")
        for name, values in kept.select_dtypes("number").items()
    }
    data: dict[str, Any] = {
        "title": chapter.title,
        "group": chapter.group,
        "genes": packed_positions(places[kept.index]),
        "columns": numbers,
        "lists": lists.columns.tolist(),
        "marks": packed(lists.to_numpy() @ 2 ** np.arange(lists.shape[1]), "uint8"),  # a bit for each list
        "leftOut": _bits(places[left_out.index], places.max() + 1),
        "cutsLists": bool(left_out.select_dtypes(bool).to_numpy().any()),
        "leastFdrLeftOut": float(left_out.filter(["padj"]).fillna(2).to_numpy().min(initial=2)),
        "otherComparison": chapter.other_comparison,
        "driversLead": chapter.drivers_lead,
    }
    test = chapter.test
    if test is None:
        return data
    return data | {
        "level": test.level,
        "reference": test.reference,
        "signed": chapter.has_effect,
        "isLog2": test.result.is_in_log2,
        "effectName": effect_heading(test) if chapter.has_effect else "F",
        "histogram": histogram(chapter.genes["de_pval"].to_numpy()),
    }


def _bits(genes: Ints, n_genes: int) -> dict[str, str] | None:
    """A bit for each of the page's genes, set for these."""
    if not genes.size:
        return None
    return packed(np.packbits(np.isin(np.arange(n_genes), genes), bitorder="little"), "uint8")
