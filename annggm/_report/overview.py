"""What a report says of all its comparisons or cell types together."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Ints
from .._inputs.lookup import Genes
from .._store.gene_sets import distinct_sets
from .._store.gene_tables import on_one_side
from .._store.results import Result
from .._store.side_by_side import title_of
from .._util.messages import agreeing, counted
from .chapters import Chapter
from .packing import as_table, rounded
from .words import N_NAMED, Finding, Named, by_how_much, direction_words, flag_words, named_genes

_N_LEADING = 3
_N_CHAPTERS_NAMED = 5
_N_SETS_NAMED = 4
_N_GENES_DRAWN = 30
_N_SETS_DRAWN = 20
_MOST_IN_ORDER = 20  # more rows are sorted by their calls
_MINOR = (
    "Cells",
    "Samples",
    "Genes tested",
    "Leading genes",
    "On one side",
    "Gene sets",
    "Drivers",
    "Up",
    "Down",
)


def _noun_of(chapters: Sequence[Chapter]) -> str:
    """What a chapter is."""
    return "cell type" if all(chapter.title == chapter.group for chapter in chapters) else "comparison"


def _tested(chapters: Sequence[Chapter]) -> list[Chapter]:
    return [chapter for chapter in chapters if chapter.test is not None]


def _response(chapters: Sequence[Chapter], names: Genes) -> Finding:
    """Where genes change, and which do so most often."""
    first = chapters[0].test
    assert first is not None
    noun = _noun_of(chapters)
    is_of_types = noun == "cell type"
    responding = [each for each in chapters if each.n_called > each.lists[0].expected_false]
    responding.sort(key=lambda chapter: -chapter.n_called)
    found = f"{first.result.noun.title()}s change{by_how_much(first)} in {len(responding):,} of the "
    found += f"{counted(len(chapters), noun)} tested"
    found += f" ({first.contrast})" if is_of_types else ""
    if responding:
        found += f", most in {responding[0].title} ({counted(responding[0].n_called, first.result.noun)})"
    rule = chapters[0].lists[0]
    trust = [
        direction_words(first) if is_of_types else "",
        f"{first.result.noun.title()}s are counted {rule.where}, where {rule.promise} in each {noun}.",
        f"More {'samples' if first.group is None else 'cells'} show more genes for the same response.",
    ]
    most = [chapter.title for chapter in responding[:_N_CHAPTERS_NAMED]]
    named = [Named("Most changed", most, most, "comparison")] if len(most) > 1 else []
    if responding:
        named += _most_often(responding, names, by_direction=is_of_types and first.is_signed)
    return Finding(f"{found}.", " ".join(trust).strip(), not responding, named)


def _most_often(chapters: Sequence[Chapter], names: Genes, *, by_direction: bool) -> list[Named]:
    """Up and down mean the same in all chapters only if those share their comparison."""
    called = pd.concat(
        [
            each.genes.loc[each.genes["de"], ["effect", "de_pval"]].assign(title=each.title)
            for each in chapters
        ]
    )
    parts = {"Most often called": called}
    if by_direction:
        parts = {
            "Up in most types": called.query("effect > 0"),
            "Down in most types": called.query("effect < 0"),
        }
    named = []
    for lead, part in parts.items():
        by_gene = part.sort_values("de_pval", kind="stable").groupby(level=0)
        counts = by_gene["de_pval"].agg(["size", "median"]).assign(strongest_in=by_gene["title"].first())
        counts = counts.sort_values(["size", "median"], ascending=[False, True])
        named += named_genes(lead, names, counts.index, counts["strongest_in"].to_numpy())
    return named


def _reasons_for_skipping(types: Result | None) -> dict[str, str]:
    """By the title that each skipped test would have."""
    tests = [] if types is None else types.all_tests
    return {title_of(test, tests): test.skipped for test in tests if test.skipped}


def _skipped(types: Result) -> list[Finding]:
    """Each reason once, with what it is about."""
    by_reason: dict[str, list[str]] = {}
    for title, reason in _reasons_for_skipping(types).items():
        by_reason.setdefault(reason, []).append(title)
    count = sum(map(len, by_reason.values()))
    if not count:
        return []
    is_alone = len({test.name for test in types.all_tests}) == 1
    what = counted(count, "cell type" if is_alone else "comparison")
    reasons = [f"{', '.join(titles)}: {reason}" for reason, titles in by_reason.items()]
    found = f"{what} {agreeing(count, 'was', 'were')} not tested, and may well have changed."
    return [Finding(found, "", doubtful=True, details=reasons)]


def _drivers(chapters: Sequence[Chapter], names: Genes) -> list[Finding]:
    """The strongest of each comparison's first driver."""
    tested = [chapter for chapter in chapters if chapter.drivers is not None]
    if not tested:
        return []
    first = pd.concat([each.driver_table.query("called").head(1).assign(title=each.title) for each in tested])
    found = f"There are candidate drivers in {len(first):,} of {counted(len(tested), 'comparison')}."
    trust = (
        "A driver moved in a way that the other genes cannot explain. That suggests a cause, and proves none."
    )
    first = first.sort_values("score", key=np.abs, ascending=False)
    named = named_genes("Strongest", names, first.index, first["title"].to_numpy())
    return [Finding(found, trust, named=named)]


def _leading_sets(chapters: Sequence[Chapter]) -> dict[str, str]:
    """Each chapter's best distinct set, then each one's second, and so on; with the chapter that gave it."""
    with_sets = sorted((each for each in chapters if each.sets is not None), key=lambda each: -each.n_called)
    ranked = [
        [
            (name, chapter.title)
            for name in distinct_sets(chapter.set_table).query("called").index[:_N_SETS_DRAWN]
        ]
        for chapter in with_sets
    ]
    leading: dict[str, str] = {}
    for of_rank in zip_longest(*ranked):
        for name, title in filter(None, of_rank):
            leading.setdefault(name, title)
    return dict(list(leading.items())[:_N_SETS_DRAWN])


def _n_called_sets(chapters: Sequence[Chapter]) -> int:
    tables = [chapter.set_table for chapter in chapters if chapter.sets is not None]
    return len({name for table in tables for name in table.index[table["called"]]})


def _sets(chapters: Sequence[Chapter]) -> list[Finding]:
    tests = [chapter.sets for chapter in chapters if chapter.sets is not None]
    if not tests:
        return []
    found = f"{counted(_n_called_sets(chapters), 'gene set')} changed in at least one {_noun_of(chapters)}."
    trust = f"In each, up to {100 * tests[0].result.alpha:g}% of the sets that pass are expected to be false."
    leading = dict(list(_leading_sets(chapters).items())[:_N_SETS_NAMED])
    named = [Named("Leading sets", list(leading), list(leading.values()), "set")] if leading else []
    return [Finding(found, trust, named=named)]


def overview_words(chapters: Sequence[Chapter], types: Result | None, names: Genes) -> list[Finding]:
    """What responded most, what was skipped, and the leading genes and sets."""
    found = [_response(tested, names)] if (tested := _tested(chapters)) else []
    if types is not None:
        found += _skipped(types)
    return found + _drivers(chapters, names) + _sets(chapters)


def type_sample_words(types: Result) -> Finding:
    """Whether any sample looks wrong in any cell type."""
    samples = types.type_samples.dropna(subset="pc1")
    by_sample: dict[str, list[str]] = {}
    for (sample, flag), groups in samples[samples["flag"] != ""].groupby(["sample", "flag"])["group"]:
        by_sample.setdefault(sample, []).append(f"{flag} (in {', '.join(groups)})")
    phrases = [f"{sample} {' and '.join(texts)}" for sample, texts in by_sample.items()]
    return flag_words(phrases, samples["sample"].nunique())


def _first_labels(names: Genes, positions: pd.Index, count: int) -> str:
    return ", ".join(pd.unique(names.labels[positions[:N_NAMED]])[:count])


def _row(chapter: Chapter, names: Genes) -> dict[str, object]:
    row: dict[str, object] = {}
    test = chapter.test
    if test is not None and test.group is not None:
        summary = test.result.summary(test.comparison, test.group).iloc[0]
        row |= {
            "Cells": summary["n_cells"],
            "Samples": summary["n_samples"],
            "Genes tested": summary["n_genes"],
        }
    if test is not None:
        called = chapter.genes.query("de")
        row["Changed"] = len(called)
        if test.is_signed:
            row |= {"Up": (called["effect"] > 0).sum(), "Down": (called["effect"] < 0).sum()}
        if n_one_sided := on_one_side(chapter.genes).size:
            row["On one side"] = n_one_sided
        row["Leading genes"] = _first_labels(names, called.index, _N_LEADING)
    if chapter.sets is not None:
        row["Gene sets"] = chapter.set_table["called"].sum()
    if chapter.drivers is not None:
        called = chapter.driver_table.query("called")
        row |= {"Drivers": len(called), "Top driver": _first_labels(names, called.index, 1)}
    return row


def _or_blank(value: Any) -> Any:
    return "" if pd.isna(value) else value


def overview_table(chapters: Sequence[Chapter], names: Genes) -> pd.DataFrame:
    """A row for each chapter, with "" where one lacks a test."""
    if len(chapters) > _MOST_IN_ORDER:
        chapters = sorted(chapters, key=lambda chapter: -chapter.n_called)
    heading = _noun_of(chapters).capitalize()
    rows = [{heading: chapter.title} | _row(chapter, names) for chapter in chapters]
    return pd.DataFrame(rows, dtype=object).map(_or_blank)


def _leading_genes(chapters: Sequence[Chapter]) -> Ints:
    """Those that the overview draws in every chapter."""
    return chapters[0].known.leading([chapter.genes for chapter in _tested(chapters)], _N_GENES_DRAWN)


def _bars(table: pd.DataFrame) -> list[list[float]] | None:
    """Each row's genes down and up, in percent of the largest count."""
    if "Up" not in table:
        return None
    counts = table[["Down", "Up"]].map(lambda count: count or 0).to_numpy(float)
    return np.round(100 * counts / max(counts.max(), 1), 1).tolist()


def _set_scores(chapters: Sequence[Chapter]) -> dict[str, Any] | None:
    names = list(_leading_sets(chapters))
    if not names:
        return None
    tables = {each.title: each.set_table.reindex(names) for each in chapters if each.sets is not None}
    return {
        "names": names,
        "total": _n_called_sets(chapters),
        "titles": list(tables),
        "scores": [rounded(table["score"].to_numpy(float)) for table in tables.values()],
        "called": [table["called"].eq(True).tolist() for table in tables.values()],
    }


def overview_section(
    table: pd.DataFrame, shown: Sequence[Chapter], types: Result | None, places: Ints
) -> dict[str, Any]:
    """The `table` has all chapters, of which the page may hold only some. Skipped types are added to it."""
    skipped = _reasons_for_skipping(types)
    n_chapters = len(table)
    titles = {chapter.title for chapter in shown} | set(skipped)
    rows = [{table.columns[0]: title, "Changed": "not tested"} for title in skipped]
    table = pd.DataFrame([*table.to_dict("records"), *rows], dtype=object).map(_or_blank)
    links = [{"comparison": title} if title in titles else {} for title in table.iloc[:, 0]]
    called = {gene for chapter in _tested(shown) for gene in chapter.genes.index[chapter.genes["de"]]}
    return {
        "table": as_table(table, links, _MINOR) | {"bars": _bars(table)},
        "total": n_chapters,
        "noun": _noun_of(shown),
        "data": {
            "genes": places[_leading_genes(shown)].tolist(),
            "nCalled": len(called),
            "sets": _set_scores(shown),
            "skipped": list(skipped.items()),
        },
    }


def cell_counts(types: Result) -> dict[str, Any]:
    """The cells of each type in each sample, also of the skipped types."""
    samples = types.type_samples
    by_level = samples.sort_values("level", kind="stable")["sample"].unique()
    cells = samples.pivot_table("n_cells", "group", "sample", "sum", fill_value=0)[by_level]
    cells = cells.loc[cells.sum(axis=1).sort_values(ascending=False, kind="stable").index]
    return {
        "min_cells": types.min_cells,
        "n_cells": int(samples["n_cells"].sum()),
        "data": {
            "types": cells.index.tolist(),
            "samples": by_level.tolist(),
            "counts": cells.to_numpy().tolist(),
        },
    }
