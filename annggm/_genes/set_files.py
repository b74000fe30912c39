"""Read a file of gene sets, in whichever of three layouts it has. docs/inputs.md says what each assumes.

- A line for each set, as in GMT: its name, a description, and its genes.
- A column for each set, as in GMX: the same, transposed.
- A long table, with a header and a row for each gene of each set.
"""

import re
from collections.abc import Callable, Iterable
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from .._inputs.lookup import plain_heading, symbols_among
from .._text.rows import Row, read_bytes
from .._text.workbook import rows_of_any_table
from .._util.messages import listing, warn
from .symbols import MOST_TITLES

IsGene: TypeAlias = Callable[[str], bool]

# The headings of a long table, without case or punctuation. The first that is there counts.
_OF_SETS = (
    *("gsname", "geneset", "set", "setname", "pathway", "pathwayname", "goname", "gotermname"),
    *("termname", "term", "goterm", "gotermaccession", "goid", "go", "source"),
)
_OF_GENES = ("gene", "geneid", "genestableid", "ensemblgene", "ensemblgeneid", "entrezgene", "entrezid")
_OF_BIOMART = ("gotermaccession", "gotermname", "name1006")
_WEIGHTED = re.compile(r"([^,]+),(-?\d*\.?\d+(?:[eE][-+]?\d+)?)")  # as Enrichr writes a member
_GO_ID = re.compile(r"GO:\d{7}")
_GAF_COLUMNS = 15  # at least
_ENOUGH_TO_JUDGE = 5000  # cells
_EXPECTED = (
    "A GMT file has a line for each set, with its name, a description and its genes between tabs. "
    "A table needs the columns 'source' for the set and 'target' for the gene."
)


class _Set(NamedTuple):
    """The cells of one line or column, from the name on."""

    where: str
    cells: list[str]


def read_set_file(path: Path, is_gene: IsGene) -> pd.DataFrame:
    """The columns `source` and `target`, and `weight` if the file has any."""
    suffixes = {suffix.lower() for suffix in path.suffixes}
    # Ragged lines give the delimiter away poorly, and descriptions are full of commas.
    has_tabs = bool(suffixes & {".gmt", ".gmx"}) or b"\t" in read_bytes(path, 2**16)
    rows = rows_of_any_table(path, "sets", "\t" if has_tabs else None)
    _refuse_gaf(rows, path)
    table = _long_table(rows, path)
    if table is not None:
        return table

    def share_of_genes(cells: Iterable[str]) -> float:
        some = list(islice(filter(None, cells), _ENOUGH_TO_JUDGE))
        return sum(is_gene(_member(cell)[0]) for cell in some) / max(len(some), 1)

    rows = _without_remarks(rows, share_of_genes)
    for row in rows:
        if any("\n" in cell for cell in row.cells):
            raise ValueError(f"{path}, line {row.line}: a quotation mark is left open.")
    layout = _Layout(path, suffixes, [row.cells[: row.width] for row in rows], share_of_genes)
    if layout.is_by_column():
        columns = zip_longest(*layout.lines, fillvalue="")
        sets = [_Set(f"column {at}", list(cells)) for at, cells in enumerate(columns, 1) if any(cells)]
        expects_description = ".gmx" in suffixes
    else:
        sets = [_Set(f"line {row.line}", cells) for row, cells in zip(rows, layout.lines, strict=True)]
        expects_description = True
    first_gene = layout.first_gene(sets, expects_description=expects_description)
    return _pairs(sets, first_gene, path)


def _only_narrowest(path: Path, what: str, terms: str, genes: str) -> ValueError:
    return ValueError(
        f"{path} {what}. It gives a gene only its narrowest terms, so the broader sets would lack most of "
        "their genes. Give 'go', or a GMT file of your organism. To use it as it is, make a table with "
        f"its {terms} as 'source' and its {genes} as 'target', without the rows marked NOT."
    )


def _refuse_gaf(rows: list[Row], path: Path) -> None:
    first = next((row for row in rows if not row.cells[0].startswith("!")), None)
    if first is not None and len(first.cells) >= _GAF_COLUMNS and _GO_ID.fullmatch(first.cells[4]):
        raise _only_narrowest(path, "is a GAF file", "fifth column", "third")


def _has_annotations(headings: list[str]) -> bool:
    """Whether a long table is GO's raw annotation: BioMart's, or one that has the evidence for each term."""
    present = set(headings)
    has_evidence = bool(present & {"goid", "go"} and present & {"evidence", "qualifier"})
    return has_evidence or not present.isdisjoint(_OF_BIOMART)


def _long_table(rows: list[Row], path: Path) -> pd.DataFrame | None:
    """If one of the first rows names a column of sets and one of genes."""
    candidates = [(at, row) for at, row in enumerate(rows) if not row.is_comment or row.width > 1]
    for at, header in candidates[:MOST_TITLES]:
        headings = [plain_heading(cell) for cell in header.cells]
        # Without "target" beside it, "source" more often names a database.
        sets = ("source", *_OF_SETS) if "target" in headings else _OF_SETS
        of_sets = next((name for name in sets if name in headings), None)
        genes = ("target", symbols_among(headings), *_OF_GENES)
        of_genes = next((name for name in genes if name in headings), None)
        body = [row for row in rows[at + 1 :] if row.width > 1]
        # A header over a GMT's lines is narrower than they are.
        is_table = all(row.width <= len(headings) + 1 for row in body)
        if of_sets and of_genes and is_table:
            if of_genes != "target" and _has_annotations(headings):
                raise _only_narrowest(
                    path, "holds GO's annotations, as gene2go and BioMart give them", "terms", "genes"
                )
            if body and all(len(row.cells) > len(headings) for row in body):
                headings.insert(0, "")  # R writes no heading over the row names
            table = pd.DataFrame([row.padded(len(headings)) for row in body], columns=headings, dtype=object)
            table = table.loc[:, ~table.columns.duplicated()]
            return table.filter(["weight"]).assign(source=table[of_sets], target=table[of_genes])
    return None


def _without_remarks(rows: list[Row], share_of_genes: Callable[[Iterable[str]], float]) -> list[Row]:
    """A set's name may begin with "#" too. Its line has genes, or spans the other columns as their header."""
    widest = max((row.width for row in rows if not row.is_comment), default=0)
    return [
        row
        for row in rows
        if not row.is_comment or (row.width > 1 and (row.width == widest or share_of_genes(row.cells[1:])))
    ]


def _member(cell: str) -> tuple[str, str]:
    """A gene, and its weight or nothing."""
    weighted = "," in cell and _WEIGHTED.fullmatch(cell)
    return (weighted[1], weighted[2]) if weighted else (cell, "")


class _Layout:
    """Judges a part of the file to hold genes if it has at least half the share of known ones of the body."""

    def __init__(
        self,
        path: Path,
        suffixes: set[str],
        lines: list[list[str]],
        share_of_genes: Callable[[Iterable[str]], float],
    ) -> None:
        self.lines = lines
        self._path = path
        self._suffixes = suffixes
        self._share = share_of_genes
        self._width = max(map(len, lines), default=0)
        body = [cell for cells in lines[1:] for cell in cells[1:]]
        self._of_body = share_of_genes(body or [cell for cells in lines for cell in cells])

    def _are_genes(self, cells: Iterable[str]) -> bool:
        return 0 < self._of_body / 2 <= self._share(cells)

    def _refuse_long(self) -> None:
        """In a long table the names of the sets recur, or stand beside a first column of genes."""
        columns = [list(filter(None, cells)) for cells in islice(zip_longest(*self.lines), 3)]
        recur = [len(set(cells)) < len(cells) / 2 for cells in columns]
        has_only_first_genes = not self._of_body and bool(columns) and self._share(columns[0]) > 0.5
        if self._width > 1 and (recur[0] or (self._width <= 3 and any(recur)) or has_only_first_genes):
            raise ValueError(
                f"{self._path} looks like a long table, with a row for each gene of each set, and starts "
                f"with {listing(self.lines[0], 8)}. Name its columns 'source' for the set and 'target' for "
                "the gene."
            )

    def is_by_column(self) -> bool:
        """The names of sets are no genes; or the file's name or its gaps decide."""
        self._refuse_long()
        if len(self.lines) < 2:
            return False
        first_row = self._are_genes(self.lines[0][1:] or self.lines[0])
        first_column = self._are_genes(cells[0] for cells in self.lines[1:])
        if first_row != first_column:
            return first_column
        if self._suffixes & {".gmt", ".gmx"}:
            return ".gmx" in self._suffixes
        # A short column leaves gaps within the lines, and a line that is longer than the first has no
        # heading.
        if any("" in cells[2:] or not cells[0] for cells in self.lines):
            return True
        if not first_row or self._width > len(self.lines[0]):
            return False
        raise ValueError(
            f"In {self._path}, the first line and the first column both hold genes, so either could name the "
            "sets. Save it with tabs, as .gmt for a set in each line or as .gmx for one in each column."
        )

    def first_gene(self, sets: list[_Set], *, expects_description: bool) -> int:
        """Its place in a set's cells. The one after the name is a description, unless those hold genes."""
        seconds = [cells[1] for _, cells in sets if len(cells) > 1 and cells[1] != cells[0]]
        if not self._are_genes(seconds):
            return 2
        if expects_description:
            warn(
                f"{self._path} has genes where the descriptions should be, such as {listing(seconds[:3])}. "
                "They are taken as members of their sets."
            )
        return 1


def _pairs(sets: list[_Set], first_gene: int, path: Path) -> pd.DataFrame:
    by_name: dict[str, list[str]] = {}
    repeated = []
    for where, (name, *cells) in sets:
        genes = list(filter(None, cells[first_gene - 1 :]))
        if not name:
            raise ValueError(f"{path}, {where}: the set has no name. Remove any title above the sets.")
        free_name = name
        count = 1
        while set(by_name.setdefault(free_name, genes)) != set(genes):
            count += 1
            free_name = f"{name} ({count})"
        if count > 1:
            repeated.append(free_name)
    if not any(by_name.values()):
        raise ValueError(f"{path} has no gene sets. {_EXPECTED}")
    if repeated:
        warn(f"{path} gives one name to different sets. The later ones are called {listing(repeated)}.")
    pairs = [(name, *_member(cell)) for name, cells in by_name.items() for cell in cells]
    return pd.DataFrame(pairs, columns=["source", "target", "weight"], dtype=object)
