"""A test's table of genes, read from its columns; and the orders of its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Ints
from .._core.base.graphs import degrees
from . import differential, drivers, slots
from .comparisons import blank_column, stored_columns

# The stored name of each column that a type shares with `tl.differential`.
GENE_COLUMNS = {"effect": "effect", "de_score": "score", "de_pval": "pval", "de_padj": "padj", "de": "called"}
GENE_COLUMNS |= {name: name for name in differential.DESCRIPTIONS}
_MANY_AT_FLOOR = 10  # genes at the smallest p-value that the permutations can give


def _require(adata: AnnData, key: str, names: Any, number: int | None, step: str) -> None:
    for name in names:
        slots.read(adata, "var" if number is None else "varm", key, name, step)


def _completed(found: Mapping[str, Any], count: int, absent: tuple[str, ...]) -> pd.DataFrame:
    """All columns of DE and DC in their order, but for the `absent` ones."""
    names = [name for name in differential.COLUMNS if name in found or name not in absent]
    columns = {
        name: found[name] if name in found else blank_column(count, differential.COLUMNS[name])
        for name in names
    }
    if "class" not in found:
        columns["class"] = differential.classes_of(columns["de"], columns["dc"])
    return pd.DataFrame(columns)


def differential_table(
    adata: AnnData, key: str, number: int | None, precision: sparse.csr_matrix | None
) -> pd.DataFrame:
    """The table of a lone comparison, or of one by its `number`. Format 1 needs its `precision`."""
    found = stored_columns(adata, key, differential.COLUMNS, number)
    _require(adata, key, {"de_pval"} - found.keys(), number, "tl.differential")
    if number is not None:
        if not any(np.any(found.get(name, 0)) for name in differential.PRESENT):  # it has no two sides
            found = {name: values for name, values in found.items() if name not in differential.PRESENT}
        return _completed(found, adata.n_vars, differential.OPTIONAL)
    if precision is not None:
        found["n_neighbors"] = neighbor_counts(precision)
    absent = differential.OPTIONAL + differential.EXTENDED
    _require(
        adata,
        key,
        differential.COLUMNS.keys() - {*found, *absent, *differential.DESCRIPTIONS},
        number,
        "tl.differential",
    )
    return _completed(found, adata.n_vars, absent)


def type_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The same table for a cell type, from its rows of the stored long table."""
    found = {ours: rows[stored].to_numpy() for ours, stored in GENE_COLUMNS.items() if stored in rows}
    return _completed(found, len(rows), differential.OPTIONAL + differential.EXTENDED)


def drivers_table(adata: AnnData, key: str, number: int | None) -> pd.DataFrame:
    """The drivers of a lone comparison, or of one by its `number`."""
    found = stored_columns(adata, key, drivers.COLUMNS, number)
    _require(adata, key, [name for name in drivers.COLUMNS if name not in found], number, "tl.drivers")
    return pd.DataFrame(found)


def neighbor_counts(precision: sparse.csr_matrix) -> Ints:
    """The entries of each row beside the diagonal."""
    return np.maximum(degrees(precision != 0) - 1, 0)


def by_evidence(table: pd.DataFrame) -> Ints:
    """The order of a test's rows by their evidence of DE."""
    return np.lexsort((-table["de_score"].abs(), table["de_pval"]))


def by_score(table: pd.DataFrame) -> pd.DataFrame:
    """A table of drivers, from the largest score down."""
    return table.sort_values("score", key=abs, ascending=False, kind="stable")


def directions(table: pd.DataFrame, test: str = "de") -> Any:
    """For each of a test's rows: "up" or "down" if it is called, else "none"."""
    return np.select([~table[test], table["effect"] < 0], ["none", "down"], "up")


def on_one_side(table: pd.DataFrame) -> Ints:
    """The rows of a test whose values are all on one side of the contrast."""
    if differential.PRESENT[0] not in table:
        return np.empty(0, int)
    at_level, at_reference = (table[name].to_numpy() > 0 for name in differential.PRESENT)
    return np.flatnonzero(at_level != at_reference)


def has_floor(table: pd.DataFrame, test: str = "de") -> bool:
    """Whether many genes are beyond all their permutations, so that p-values hardly tell them apart."""
    pvalues = table[f"{test}_pval"]
    is_beyond = table.get(f"{test}_pval_extended", False) | (pvalues == pvalues.min())
    return bool(is_beyond.sum() >= _MANY_AT_FLOOR)
