"""Gene sets, from a GMT file, a long table or a dict."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Ints
from .._util.messages import listing, warn
from .._util.names import strings
from .set_files import IsGene, read_set_file
from .shipped import GO_CREDIT, human_processes
from .symbols import as_texts

Sets: TypeAlias = "str | Path | pd.DataFrame | Mapping[Any, Iterable[Any]] | GeneSets"
_COLUMNS = ["source", "target"]


@dataclass(frozen=True)
class GeneSets:
    """Sets, before they meet a study."""

    names: Any
    genes: Any  # each once
    members: sparse.csr_matrix  # sets x genes, of ones
    origin: str


def require_sets(sets: str | Path) -> None:
    """Refuse the name of a file that is not there."""
    if sets != "go" and not Path(sets).is_file():
        raise FileNotFoundError(f"There is no file {sets}. For the shipped sets, give 'go'.")


def read_sets(sets: Sets, is_gene: IsGene = lambda _: False) -> GeneSets:
    """The word "go" stands for the shipped sets. A file's layout shows in which of its cells are genes."""
    if isinstance(sets, GeneSets):
        return sets
    if isinstance(sets, str) and sets == "go":
        names, _, genes, members = human_processes()
        return GeneSets(names, genes, members, GO_CREDIT)
    if isinstance(sets, str | Path):
        require_sets(sets)
        return _from_table(read_set_file(Path(sets), is_gene), Path(sets).name)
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
