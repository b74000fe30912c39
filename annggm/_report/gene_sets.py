"""The gene sets of each chapter: all that passed, and as many of the others as fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Ints
from .._store.gene_sets import distinct_sets, most_telling
from .._store.results import SetsResult
from .chapters import Chapter
from .packing import packed, packed_positions, packed_pvalues, size_of

_N_CLOSEST = 10  # sets that are listed where none passes
_N_LEADING = 5
_MOST_OTHERS = 120_000  # rows of sets that did not pass, in all chapters; they take 1.4 MB


def _first_listed(table: pd.DataFrame) -> pd.DataFrame:
    if table["called"].any():
        return table.iloc[most_telling(table)].query("called")
    return distinct_sets(table).head(_N_CLOSEST)


class PageSets:
    """Sets and their leading genes recur in many chapters, so the page has each name once."""

    def __init__(self, chapters: Sequence[Chapter]) -> None:
        self._first = {each: _first_listed(each.set_table) for each in chapters if each.sets is not None}
        self._words = {"": 0}
        listed = [table.index for table in self._first.values()]
        tested = [chapter.set_table.index for chapter in self._first]
        self._n_listed = len({name for names in listed for name in names})
        self._names = pd.Index([name for names in listed + tested for name in names], dtype=object).unique()

    def _codes(self, words: Sequence[str]) -> dict[str, str]:
        return packed_positions([self._words.setdefault(word, len(self._words)) for word in words])

    def of_chapter(self, chapter: Chapter) -> dict[str, Any] | None:
        """The sets that are listed at first, with their leading genes; and then the others.

        A cell type's result keeps no members of sets, so all its leading genes stand in for them.
        """
        first = self._first.get(chapter)
        if first is None or first.empty:
            return None
        others = chapter.set_table.drop(first.index)
        n_kept = _MOST_OTHERS // len(self._first)
        table = pd.concat([first[others.columns], others.head(n_kept)]) if len(others) else first
        leading = [genes.split(", ") for genes in first["leading_genes"]]
        width = _N_LEADING if chapter.group is None else max(map(len, leading))
        padded = [gene for genes in leading for gene in (genes + [""] * width)[:width]]
        return {
            "passed": bool(first["called"].any()),
            "total": len(chapter.set_table),
            "sets": packed_positions(self._names.get_indexer(table.index)),
            "signs": packed(np.sign(table["effect"].fillna(0)), "int8"),
            "sizes": packed_positions(table["size"]),
            "padj": packed_pvalues(table["padj"]),
            "similar": self._codes(first["similar_to"]),
            "leading": self._codes(padded),
        }

    def shared(self, result: SetsResult | None, places: Ints) -> dict[str, Any]:
        """Call it after every `of_chapter`. The `result` may know the members."""
        members = _members(result, self._names[: self._n_listed], places)
        return {"names": self._names.tolist(), "members": members, "words": list(self._words)}

    def other_members(self, result: SetsResult | None, places: Ints, room: float) -> list[Any]:
        """Those of the sets that no chapter lists at first, as far as there is `room`."""
        members = _members(result, self._names[self._n_listed :], places)
        sizes = np.cumsum([size_of(each) + 1 for each in members])
        return members[: np.searchsorted(sizes, room)]


def _members(result: SetsResult | None, names: pd.Index, places: Ints) -> list[Any]:
    """For each set, its genes' places on the page, or None."""
    members: list[Any] = [None] * names.size
    if result is not None and not result.has_groups:
        known, matrix = result.members
        for at, row in enumerate(known.get_indexer(names)):
            if row >= 0:
                genes = places[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]]
                members[at] = packed_positions(genes[genes >= 0])
    return members
