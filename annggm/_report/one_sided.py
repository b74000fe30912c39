"""The genes, usually proteins, that one side of a comparison lacks entirely. No test can judge them."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, Ints
from .._inputs.lookup import Genes
from .._store.differential import PRESENT
from .._store.gene_tables import on_one_side
from .._store.results import StoredTest
from .._util.messages import agreeing, counted
from .packing import as_table
from .words import Finding, named_genes

_MOST_LISTED = 2000


def one_sided(test: StoredTest, means: Floats) -> pd.DataFrame:
    """By their position in `.var`: the level's first, and then those in the most samples, and the highest."""
    tests = test.table
    rows = on_one_side(tests)
    counts = tests.reindex(columns=PRESENT, fill_value=0).to_numpy()[rows]
    table = pd.DataFrame(
        {"at_level": counts[:, 0] > 0, "samples": counts.sum(axis=1), "mean": means[rows]}, rows
    )
    return table.sort_values(list(table), ascending=False, kind="stable")


def one_sided_words(test: StoredTest, table: pd.DataFrame, names: Genes) -> list[Finding]:
    """How many each side has, and how many of those in all its samples."""
    if table.empty:
        return []
    sides = (test.level, test.reference)
    tables = (table[table["at_level"]], table[~table["at_level"]])
    parts = []
    named = []
    for side, column, own in zip(sides, PRESENT, tables, strict=True):
        if own.empty:
            continue
        most = test.table[column].max()
        n_throughout = (own["samples"] == most).sum()
        parts.append(f"{len(own):,} only in {side} ({n_throughout:,} of them in {counted(most, 'sample')})")
        named += named_genes(f"Only in {side}", names, own.index)
    subject = f"{counted(len(table), 'gene')} {agreeing(len(table), 'has', 'have')}"
    found = f"{subject} values on one side alone: {' and '.join(parts)}."
    trust = "These have no effect and no p-value. One that is in few samples may be missing by chance."
    return [Finding(found, trust, named=named)]


def one_sided_section(
    test: StoredTest, table: pd.DataFrame, names: Genes, places: Ints
) -> dict[str, Any] | None:
    """Their table."""
    if table.empty:
        return None
    shown = table[table["samples"].rank(method="first", ascending=False) <= _MOST_LISTED]
    columns = {
        "Gene": names.labels[shown.index],
        "Only in": np.where(shown["at_level"], str(test.level), str(test.reference)),
        "Samples with a value": shown["samples"],
        "Mean value": shown["mean"],
    }
    links = [{"gene": place} for place in places[shown.index]]
    return {"table": as_table(pd.DataFrame(columns), links), "total": len(table)}
