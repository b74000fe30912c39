"""Find the IDs and the symbols among the columns of a table, and refuse a column that holds neither."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from .._inputs.lookup import NO_SYMBOL, plain_heading, symbols_among
from .._text.cells import is_number
from .._util.messages import listing
from .identifiers import IDS_OF, NAMES, OTHER_SPECIES, kind_of, without_version

# What is left of a heading without these says whose gene it is, as in "Mouse gene name" or "Gene.name.1".
_GENERAL = {"gene", "stable", "id", "name", "symbol", "ensembl", "associated", "external", "version"}
_BIOTYPE = re.compile(r"protein.coding|.*pseudo.*|(l|linc|lnc|mi|misc_|nc|r|sn|sno|t|m)RNA|antisense")
_PLACE = re.compile(r"chr\w{1,2}(:.*)?|[-+XY]|MT")
_MOST_IDS_PER_SYMBOL = 20  # on average. The transcripts of a gene are about five.
_ENOUGH_TO_JUDGE = 2000


def symbol_headings(header: Sequence[Any]) -> list[int]:
    """The columns whose headings say that they hold symbols, with the likeliest first."""
    usual = symbols_among(header)
    of_a_species = [at for at, name in enumerate(header) if plain_heading(name).endswith("genename")]
    plain = [at for at, name in enumerate(header) if symbols_among([name]) is not None]
    first = [] if usual is None else [list(header).index(usual)]
    return list(dict.fromkeys(first + plain + of_a_species))


def _owner(heading: Any) -> set[str]:
    return set(re.findall(r"[a-z]+|\d+", str(heading).lower())) - _GENERAL


def _what_else(cells: Sequence[str]) -> str | None:
    """What a column without a telling heading holds, if it cannot be symbols."""
    filled = [cell for cell in cells if cell not in NO_SYMBOL]
    some = filled[:: len(filled) // _ENOUGH_TO_JUDGE + 1]
    tests: dict[str, Callable[[str], object]] = {
        "numbers": is_number,
        "biotypes": _BIOTYPE.fullmatch,
        "places in the genome": _PLACE.fullmatch,
        "descriptions": lambda cell: " " in cell and "///" not in cell,
    }
    for what, test in tests.items():
        if sum(bool(test(cell)) for cell in some) >= len(some) / 2 > 0:
            return what
    if kind_of(some) not in (NAMES, IDS_OF["yeast"]):
        return kind_of(some)
    return "a few classes" if len(filled) > _MOST_IDS_PER_SYMBOL * len(set(filled)) else None


def _beside(header: Sequence[Any], columns: Sequence[list[str]], of_ids: int, subject: str) -> int:
    """The symbols of the species whose IDs matched. BioMart writes those of two side by side."""
    candidates = symbol_headings(header)
    owner = _owner(header[of_ids]) if of_ids < len(header) else set()
    alike = [at for at in candidates if _owner(header[at]) == owner]
    species = {kind_of(cells_of) for cells in columns if (cells_of := list(filter(None, cells)))}
    if len(species & {*IDS_OF.values(), OTHER_SPECIES}) < 2:
        return alike[0] if owner and alike else candidates[0]
    if not alike:
        raise ValueError(
            f"{subject} has the IDs of several species, and no heading says which symbols belong to "
            f"{header[of_ids]!r}. Keep only that column and its symbols. Its columns are "
            f"{listing(header, 8)}."
        )
    return next((at for at in sorted(alike) if at > of_ids), alike[0])


def choose_columns(
    header: Sequence[Any], columns: Sequence[list[str]], names: Sequence[str], subject: str
) -> tuple[int, int]:
    """The IDs are the column that holds most of `names`. The symbols go by their heading."""
    headed = symbol_headings(header)
    is_10x = len(columns) == 3 and "Gene Expression" in columns[2]
    expected = f"{subject} needs a column of IDs and one with a name such as 'symbol' or 'gene_name'."
    if len(columns) < 2 or (not headed and len(columns) > 2 and not is_10x):
        raise ValueError(f"{expected} Its columns are {listing(header, 8)}.")
    wanted = set(map(without_version, names))
    n_found = [len(wanted.intersection(map(without_version, cells))) for cells in columns]
    if headed:
        of_ids = max((at for at in range(len(columns)) if at != headed[0]), key=lambda at: n_found[at])
        return of_ids, _beside(header, columns, of_ids, subject)
    if is_10x:
        return 0, 1
    of_ids = int(n_found[1] > n_found[0])
    others = columns[1 - of_ids]
    # A gene without a symbol often has its ID again.
    what = _what_else([cell for cell, name in zip(others, columns[of_ids], strict=True) if cell != name])
    if what is not None:
        raise ValueError(f"{expected} Beside the IDs it has {what}, such as {listing(others[-3:])}.")
    return of_ids, 1 - of_ids
