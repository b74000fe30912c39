"""The gene sets of each chapter, packed so that all called ones fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Ints
from .._store.gene_sets import distinct_sets, most_telling
from .._store.results import SetsResult
from .chapters import Chapter
from .packing import packed, packed_positions, packed_pvalues

_N_CLOSEST = 10  # sets that are listed where none passes
_N_LEADING = 5


def _listed(table: pd.DataFrame) -> pd.DataFrame:
    if table["called"].any():
        return table.iloc[most_telling(table)].query("called")
    return distinct_sets(table).head(_N_CLOSEST)


class PageSets:
    """Sets and their leading genes recur in many chapters, so the page has each name once."""

    def __init__(self, chapters: Sequence[Chapter]) -> None:
        self._tables = {each: _listed(each.set_table) for each in chapters if each.sets is not None}
        self._words = {"": 0}
        names = [name for table in self._tables.values() for name in table.index]
        self._names = pd.Index(list(dict.fromkeys(names)), dtype=object)

    def _codes(self, words: Sequence[str]) -> dict[str, str]:
        return packed_positions([self._words.setdefault(word, len(self._words)) for word in words])

    def of_chapter(self, chapter: Chapter) -> dict[str, Any] | None:
        """A cell type's result keeps no members of sets, so all its leading genes stand in for them."""
        table = self._tables.get(chapter)
        if table is None or table.empty:
            return None
        leading = [genes.split(", ") for genes in table["leading_genes"]]
        width = _N_LEADING if chapter.group is None else max(map(len, leading))
        padded = [gene for genes in leading for gene in (genes + [""] * width)[:width]]
        return {
            "passed": bool(table["called"].any()),
            "sets": packed_positions(self._names.get_indexer(table.index)),
            "signs": packed(np.sign(table["effect"].fillna(0)), "int8"),
            "sizes": packed_positions(table["size"]),
            "padj": packed_pvalues(table["padj"]),
            "similar": self._codes(table["similar_to"]),
            "leading": self._codes(padded),
        }

    def shared(self, result: SetsResult | None, places: Ints) -> dict[str, Any]:
        """Call it after every `of_chapter`. The `result` may know the members."""
        members: list[Any] = [None] * self._names.size
        if result is not None and not result.has_groups:
            known, matrix = result.members
            for at, row in enumerate(known.get_indexer(self._names)):
                if row >= 0:
                    genes = places[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]]
                    members[at] = packed_positions(genes[genes >= 0])
        return {"names": self._names.tolist(), "members": members, "words": list(self._words)}
