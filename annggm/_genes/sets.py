"""Gene sets, from a GMT file, a long table or a dict."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Ints
from .._text.rows import Row
from .._text.workbook import rows_of_any_table
from .._util.messages import listing, warn
from .._util.names import strings
from .shipped import human_processes
from .symbols import MOST_TITLES, as_texts

Sets: TypeAlias = "str | Path | pd.DataFrame | Mapping[Any, Iterable[Any]] | GeneSets"
_COLUMNS = ["source", "target"]


@dataclass(frozen=True)
class GeneSets:
    """Sets, before they meet a study."""

    names: Any
    genes: Any  # each once
    members: sparse.csr_matrix  # sets x genes, of ones
    origin: str


def read_sets(sets: Sets) -> GeneSets:
    """The word "go" stands for the shipped sets."""
    if isinstance(sets, GeneSets):
        return sets
    if isinstance(sets, str) and sets == "go":
        sets = human_processes()
    if isinstance(sets, str | Path):
        return _from_file(Path(sets))
    if isinstance(sets, pd.DataFrame):
        return _from_table(sets, str(sets.attrs.get("credit", "a table")))
    if isinstance(sets, Mapping):
        return _from_dict(sets, "a dict")
    raise TypeError(
        f"sets must be a GMT file's path, a dict of lists of genes or a DataFrame, not {type(sets).__name__}."
    )


def _numbered(values: pd.Series) -> tuple[Ints, Any]:
    """A code for each value, with -1 for a missing one; and the distinct values as text."""
    codes, distinct = pd.factorize(values)
    texts = pd.Series([*as_texts(distinct), ""], dtype=object)  # the last is for the code -1
    merged, names = pd.factorize(texts.where(texts != ""))
    return merged[codes], strings(names)


def _from_pairs(sources: pd.Series, targets: pd.Series, origin: str) -> GeneSets:
    rows, names = _numbered(sources)
    columns, genes = _numbered(targets)
    whole = (rows >= 0) & (columns >= 0)
    if not whole.any():
        raise ValueError(f"There are no gene sets in {origin}.")
    members = sparse.csr_matrix(
        (np.ones(whole.sum()), (rows[whole], columns[whole])), (names.size, genes.size)
    )
    return GeneSets(names, genes, members.sign(), origin)


def _from_table(table: pd.DataFrame, origin: str) -> GeneSets:
    if not set(_COLUMNS) <= set(table.columns):
        raise ValueError(
            "A table of gene sets needs the columns 'source' for the set and 'target' for the gene. "
            f"This one has {listing(table.columns, 8)}."
        )
    if "weight" in table and (pd.to_numeric(table["weight"], errors="coerce") < 0).any():
        warn(
            "The sets have negative weights, and weights are not used: genes that go up and down cancel. "
            "Give the genes of each sign as a set of their own."
        )
    return _from_pairs(table["source"], table["target"], origin)


def _from_dict(sets: Mapping[Any, Any], origin: str) -> GeneSets:
    sources: list[Any] = []
    targets: list[Any] = []
    for name, genes in sets.items():
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise TypeError(f"sets: {name!r} must be a list of genes, not {type(genes).__name__}.")
        listed = list(genes)
        sources += [name] * len(listed)
        targets += listed
    return _from_pairs(pd.Series(sources, dtype=object), pd.Series(targets, dtype=object), origin)


def _from_file(path: Path) -> GeneSets:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. For the shipped sets, give 'go'.")
    is_named_gmt = ".gmt" in [suffix.lower() for suffix in path.suffixes]
    rows = rows_of_any_table(path, "sets", "\t" if is_named_gmt else None)
    rows = [row for row in rows if not row.is_comment]
    for at, header in enumerate(rows[:MOST_TITLES]):
        headings = [cell.casefold() for cell in header.cells]
        if set(_COLUMNS) <= set(headings):
            body = [row.padded(len(headings)) for row in rows[at + 1 :]]
            return _from_table(pd.DataFrame(body, columns=headings, dtype=object), path.name)
    return _from_dict(_gmt_sets(rows, path), path.name)


def _gmt_sets(rows: list[Row], path: Path) -> dict[str, list[str]]:
    """Each line has a set's name, its description and then its genes."""
    expected = (
        "A GMT file has a line for each set, with its name, a description and its genes between tabs. "
        "A table needs the columns 'source' and 'target'."
    )
    if not any(row.width > 2 for row in rows):
        raise ValueError(f"{path} has no gene sets. {expected}")
    sets: dict[str, list[str]] = {}
    for row in rows:
        name = row.cells[0]
        genes = row.cells[2 : row.width]
        if any("\n" in cell for cell in row.cells):
            raise ValueError(f"{path}, line {row.line}: a quotation mark is left open.")
        if not name:
            raise ValueError(f"{path}, line {row.line}: the set has no name.")
        if set(sets.setdefault(name, genes)) != set(genes):
            raise ValueError(f"{path}, line {row.line}: {name!r} names a second set. {expected}")
    return sets
