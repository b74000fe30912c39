"""A report's comparisons. Each gathers the tests of one contrast, from whichever results have it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from .._inputs.lookup import Genes
from .._store.gene_tables import by_evidence, by_score, on_one_side
from .._store.results import Result, SetsResult, Test

_N_LEADING = 3


@dataclass(frozen=True)
class Chapter:
    """The tests of one comparison."""

    test: Test | None = None
    drivers: Test | None = None
    sets: Test | None = None
    types: Test | None = None  # that of the first cell type, which stands for the others
    type_sets: SetsResult | None = None  # if it has any of this comparison

    @property
    def lead(self) -> Test | None:
        """The test after which it is named."""
        return self.types or self.test or self.drivers

    @property
    def name(self) -> str:
        return "" if self.lead is None else self.lead.comparison

    @property
    def other_comparison(self) -> str | None:
        """That of the drivers, if it is not the one that was tested for DE."""
        if self.test is None or self.drivers is None or self.test.described == self.drivers.described:
            return None
        return self.drivers.described.removesuffix(".")


def _first_of_each(result: Result) -> list[Test]:
    """For each comparison, its first test that was not skipped."""
    return list({test.name: test for test in reversed(result.tests())}.values())[::-1]


def _with_sets(tests: Mapping[str, Test], sets: list[SetsResult]) -> Chapter:
    of_genes = of_types = None
    for result in sets:
        source = tests.get("types" if result.has_groups else "test")
        own = [each for each in result.tests() if source is not None and each.name == source.name]
        if own and result.has_groups:
            of_types = result
        elif own:
            of_genes = own[0]
    return Chapter(**tests, sets=of_genes, type_sets=of_types)


def gather(results: Mapping[str, Result], sets: list[SetsResult]) -> list[Chapter]:
    """From the results that fill the fields "types", "test" and "drivers". There is always one at least."""
    by_field = {field: _first_of_each(result) for field, result in results.items()}
    if all(len(tests) == 1 for tests in by_field.values()):
        return [_with_sets({field: tests[0] for field, tests in by_field.items()}, sets)]
    by_contrast: dict[tuple[str, int], dict[str, Test]] = {}
    for field, tests in by_field.items():
        seen: Counter[str] = Counter()  # two names may stand for one contrast
        for test in tests:
            seen[test.described] += 1
            by_contrast.setdefault((test.described, seen[test.described]), {})[field] = test
    return [_with_sets(tests, sets) for tests in by_contrast.values()]


def _leading(names: Genes, positions: pd.Index) -> str:
    return ", ".join(pd.unique(names.labels[positions])[:_N_LEADING])


def _overview_row(chapter: Chapter, names: Genes) -> dict[str, object]:
    row: dict[str, object] = {"Comparison": chapter.name}
    if chapter.types is not None:
        types = chapter.types.result.summary(chapter.name)
        tested = types[types["skipped"] == ""]
        row["Cell types tested"] = len(tested)
        row["Calls in all types"] = tested["n_called"].sum()
        row["Most in"] = tested["n_called"].idxmax() if tested["n_called"].any() else ""
    if chapter.test is not None:
        table = chapter.test.table
        called = table.iloc[by_evidence(table)].query("de")
        row["Changed"] = len(called)
        if chapter.test.is_signed:
            row |= {"Up": (called["effect"] > 0).sum(), "Down": (called["effect"] < 0).sum()}
        if on_one_side(table).size:
            row["On one side"] = on_one_side(table).size
        row["Leading genes"] = _leading(names, called.index)
    if chapter.sets is not None:
        row["Gene sets"] = chapter.sets.table["called"].sum()
    if chapter.drivers is not None:
        called = by_score(chapter.drivers.table).query("called")
        row |= {"Drivers": len(called), "Top driver": _leading(names, called.index[:1])}
    return row


def overview(chapters: list[Chapter], names: Genes) -> pd.DataFrame:
    """A row for each comparison, with "" where one lacks a test."""
    rows = [_overview_row(chapter, names) for chapter in chapters]
    return pd.DataFrame(rows, dtype=object).map(lambda value: "" if pd.isna(value) else value)
