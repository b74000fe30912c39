"""A report's chapters. Each gathers the tests of one comparison in one group, from all results."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from .._store.gene_tables import by_evidence, by_score
from .._store.results import Result, SetsResult, StoredTest
from .._store.side_by_side import SideBySide, title_of
from .lists import GeneList, gene_lists


@dataclass(frozen=True, eq=False)
class Chapter:
    """The tests of one comparison in one group. Its tables are indexed by position in `known.genes`."""

    known: SideBySide
    title: str = ""  # no other chapter has it
    test: StoredTest | None = None
    drivers: StoredTest | None = None
    sets: StoredTest | None = None

    @property
    def lead(self) -> StoredTest | None:
        """The test after which it is named."""
        return self.test or self.drivers

    @property
    def group(self) -> str | None:
        return None if self.test is None else self.test.group

    @property
    def other_comparison(self) -> str | None:
        """That of the drivers, if it is not the one that was tested for DE."""
        if self.test is None or self.drivers is None or self.test.subject == self.drivers.subject:
            return None
        return self.drivers.described.removesuffix(".")

    @cached_property
    def genes(self) -> pd.DataFrame:
        """The test of DE, with the strongest evidence first."""
        assert self.test is not None
        table = self.known.table(self.test)
        return table.iloc[by_evidence(table)]

    @property
    def has_effect(self) -> bool:
        """A test of several differences at once has none."""
        return bool(self.genes["effect"].notna().any())

    @cached_property
    def lists(self) -> list[GeneList]:
        """Over the rows of `genes`, with the one that was called first."""
        assert self.test is not None
        return gene_lists(self.genes["de_pval"], self.genes["de_padj"], self.test.result)

    @cached_property
    def driver_table(self) -> pd.DataFrame:
        """From the largest score down."""
        assert self.drivers is not None
        return by_score(self.drivers.table)

    @cached_property
    def set_table(self) -> pd.DataFrame:
        assert self.sets is not None
        return self.sets.table

    @property
    def n_called(self) -> int:
        """The genes that changed; or without that test, the drivers."""
        if self.test is not None:
            return int(self.genes["de"].sum())
        return 0 if self.drivers is None else int(self.driver_table["called"].sum())

    @property
    def drivers_lead(self) -> bool:
        """Whoever gives drivers a reference is asking which gene it was."""
        has_reference = self.drivers is not None and self.drivers.result.reference_samples is not None
        return has_reference and self.other_comparison is None and bool(self.driver_table["called"].any())


def _by_contrast(results: Mapping[str, Result]) -> list[dict[str, StoredTest]]:
    """The tests of DE and of drivers that belong together."""
    by_field = {field: result.tests() for field, result in results.items()}
    if by_field and all(len(tests) == 1 for tests in by_field.values()):
        return [{field: tests[0] for field, tests in by_field.items()}]
    together: dict[tuple[Hashable, int], dict[str, StoredTest]] = {}
    for field, tests in by_field.items():
        seen: Counter[Hashable] = Counter()  # two names may stand for one contrast
        for test in tests:
            seen[test.subject] += 1
            together.setdefault((test.subject, seen[test.subject]), {})[field] = test
    return _joined_by_level(list(together.values()))


def _joined_by_level(gathered: list[dict[str, StoredTest]]) -> list[dict[str, StoredTest]]:
    """A screen tests a level against its control, and for drivers against the rest. Those go together."""
    alone: dict[Hashable, list[dict[str, StoredTest]]] = {}
    for tests in gathered:
        test, *others = tests.values()
        if not others and test.level is not None:
            alone.setdefault((test.factor, test.level), []).append(tests)
    for parts in alone.values():
        if [list(tests) for tests in parts] == [["test"], ["drivers"]]:
            parts[0]["drivers"] = parts[1].pop("drivers")
    return [tests for tests in gathered if tests]


def _by_response(types: Result) -> list[StoredTest]:
    """Within each comparison, the cell types with the most calls first."""
    sizes = types.summary()[["n_called", "n_genes", "n_cells"]].to_numpy()
    largest_first = dict(zip(types.all_tests, (-sizes).tolist(), strict=True))
    names = list(dict.fromkeys(test.name for test in types.all_tests))
    return sorted(types.tests(), key=lambda test: (names.index(test.name), largest_first[test]))


def gather(
    known: SideBySide, types: Result | None, of_study: Mapping[str, Result], sets: Sequence[SetsResult]
) -> list[Chapter]:
    """`of_study` has the results that fill the fields "test" and "drivers". There is always a chapter."""
    gathered = [{"test": test} for test in ([] if types is None else _by_response(types))]
    gathered += _by_contrast(of_study)
    set_tests = {(test.group, test.name): test for result in sets for test in result.tests()}
    seen: Counter[str] = Counter()
    chapters = []
    for tests in gathered:
        lead = tests.get("test") or tests["drivers"]
        title = title_of(lead, lead.result.all_tests)
        seen[title] += 1
        title += f" ({seen[title]})" if seen[title] > 1 else ""
        own_sets = set_tests.get((lead.group, lead.name)) if "test" in tests else None
        chapters.append(Chapter(known, title, **tests, sets=own_sets))
    return chapters or [Chapter(known)]
