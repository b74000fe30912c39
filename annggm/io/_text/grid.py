"""Read rows of cells as a header, row names, annotation columns and a block of numbers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd

from ..._core.base.arrays import Floats
from ..._util.messages import listing, warn
from ..._util.names import safe_name
from .cells import clean, decimal_mark, is_missing, is_number, to_number
from .rows import DateText, Row

GENE_LABEL = re.compile(
    r"(?i)#?\s*(gene|probe(.?set)?|feature|transcript|protein|symbol|ensembl\w*|id.ref)s?(.?(id|name|symbol))?"
)
SAMPLE_LABEL = re.compile(r"(?i)#?\s*(sample|array|cell|patient|subject|barcode|library)s?(.?(id|name))?")
_PLAIN_LABEL = re.compile(r"(?i)#?\s*(id|name|index|x|row.?names?|unnamed: 0)?")
_PREVIEW_CELLS = 100_000


def labels_names(cell: str) -> bool:
    """Whether a header cell is one that people put above a column of names."""
    return any(pattern.fullmatch(cell) for pattern in (GENE_LABEL, SAMPLE_LABEL, _PLAIN_LABEL))


@dataclass(frozen=True)
class Layout:
    """A table's header, and its rows with as many cells each."""

    path: Path
    separator: str
    preamble: list[Row]
    header: list[str]
    preview: list[Row]  # the first rows
    rest: Iterator[Row]

    def rows(self) -> Iterator[Row]:
        """All rows, once. Notes below the table are skipped."""
        size, notes = len(self.header), []
        for row in chain(self.preview, self.rest):
            if size > 2 and row.width == 1 and (" " in row.cells[0].strip() or row.cells[0].startswith("#")):
                notes.append(row)
                continue
            if notes and (inside := [note for note in notes if not note.cells[0].startswith("#")]):
                raise ValueError(
                    f"{self.path}, line {inside[0].line}: {listing(inside[0].cells[:1])} has no values."
                )
            # A workbook does not store the empty cells at the end of a row.
            if row.width > size or (len(row.cells) < size and self.separator):
                raise ValueError(
                    f"{self.path}, line {row.line}: there are {row.width} cells, and the header has {size}. "
                    "Is the file cut short, or does a name hold the delimiter?"
                )
            notes = []
            yield Row(row.line, row.cells[:size] + [""] * (size - len(row.cells)))
        if notes:
            warn(
                f"{self.path}: the text below the table is ignored: "
                f"{listing(note.cells[0] for note in notes)}."
            )


def _without_margin(rows: Iterator[Row], path: Path) -> Iterator[Row]:
    """The rows without the empty columns that spreadsheets often have left of a table."""
    start = list(islice(rows, 30))
    margin = min((next(at for at, cell in enumerate(row.cells) if cell.strip()) for row in start), default=0)
    # Without text in the column after the margin, it is the names that are missing.
    if not margin or all(is_number(row.cells[margin]) for row in start[1:]):
        yield from chain(start, rows)
        return
    for row in chain(start, rows):
        if any(cell.strip() for cell in row.cells[:margin]):
            raise ValueError(f"{path}, line {row.line}: the row starts further left than those above it.")
        yield Row(row.line, row.cells[margin:])


def find_layout(rows: Iterable[Row], path: Path, separator: str) -> Layout:
    """Skip titles and comments, and line the header up with the rows."""
    rest = _without_margin(iter(rows), path)
    start = list(islice(rest, 30))
    while start and start[-1].cells[0].startswith("#") and (more := list(islice(rest, 30))):
        start += more
    start += islice(rest, _PREVIEW_CELLS // max([1, *(len(row.cells) for row in start)]))
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in start]
    typical = Counter(row.width for row in start if row.width > 1).most_common(1)

    def is_preamble(at: int) -> bool:
        row, comment = start[at], start[at].cells[0].startswith("#")
        if at and start[0].cells[0].strip() in ("#1.2", "#1.3") and at == 1:
            return True  # the dimensions of a GCT file
        if comment and at + 1 < len(start) and not any(map(is_number, start[at + 1].cells[1:])):
            return True
        return row.width < 2 or (filled[at] < typical[0][0] / 2 and row.width < typical[0][0] - 1)

    at = next((at for at in range(len(start)) if not is_preamble(at)), len(start))
    if at + 1 >= len(start):
        raise ValueError(
            f"{path} has no table: it needs a header and at least one row, in two or more columns."
        )
    header, preview = start[at].cells[: start[at].width], start[at + 1 :]
    for cell in header:
        _refuse_date(cell, path, start[at].line)
    header = [clean(cell) for cell in header]
    # R writes no cell above the row names.
    if sum(row.width == len(header) + 1 for row in preview) > len(preview) / 2:
        if labels_names(header[0]) and preview and is_number(preview[0].cells[1]):
            raise ValueError(f"{path}, line {start[at].line}: the last column has no name.")
        header = ["", *header]
    return Layout(path, separator, start[:at], header, preview, rest)


def _refuse_date(cell: str, path: Path, line: int) -> None:
    if isinstance(cell, DateText):
        raise ValueError(
            f"{path}, line {line}: the name {str(cell)!r} is stored as a date. A spreadsheet has probably "
            "converted a name such as MARCH1 or SEPT2. Restore it, and format the cells as text."
        )


def check_header(layout: Layout) -> None:
    """Refuse columns without a name, and a first row that looks like values."""
    names = layout.header[1:]
    if "" in names:
        raise ValueError(f"{layout.path}: column {names.index('') + 2} has no name in the header.")
    if all(is_number(name) and not re.match(r"0\d", name) for name in names) and not labels_names(
        layout.header[0]
    ):
        raise ValueError(
            f"{layout.path}: the first row, {listing(layout.header)}, may be a header or values. "
            "If it is the header, call its first cell 'gene' or 'sample'; if not, add a header."
        )


def unique_keys(names: Iterable[str]) -> list[str]:
    """Column names that h5ad can store."""
    keys: dict[str, None] = {}
    for name in map(safe_name, names):
        keys[
            next(key for k in range(len(keys) + 1) if (key := f"{name}_{k + 1}" if k else name) not in keys)
        ] = None
    return list(keys)


@dataclass(frozen=True)
class Grid:
    """A table as it lies in the file, whichever way round that is."""

    corner: str
    row_names: list[str]
    column_names: list[str]
    values: Floats
    annotation: dict[str, list[str]]


def text_columns(layout: Layout) -> list[int]:
    """The columns whose first rows hold more text than numbers."""
    found = []
    for at in range(1, len(layout.header)):
        cells = [
            row.cells[at]
            for row in layout.preview[:200]
            if at < len(row.cells) and not is_missing(row.cells[at])
        ]
        if sum(map(is_number, cells)) < len(cells) / 2:
            found.append(at)
    return found


def read_grid(layout: Layout, annotated: Iterable[int], decimal: str | None) -> Grid:
    """Read every row. The columns `annotated` stay text, and all others must be numbers."""
    path, header, notes = layout.path, layout.header, {at: list[str]() for at in sorted(annotated)}
    numeric = [at for at in range(1, len(header)) if at not in notes]
    if not numeric:
        example = listing(layout.preview[0].cells)
        raise ValueError(f"{path} has no column of numbers: line {layout.preview[0].line} has {example}.")
    pick: Callable[[list[str]], Iterable[str]] = (
        itemgetter(*numeric) if len(numeric) > 1 else lambda c: [c[numeric[0]]]
    )
    preview = (row.cells[at] for row in layout.preview for at in numeric if at < len(row.cells))
    decimal = decimal or decimal_mark(preview, layout.separator, str(path))
    names, values = [], []
    for row in layout.rows():
        _refuse_date(row.cells[0], path, row.line)
        names.append(clean(row.cells[0]))
        if not names[-1] or "\n" in names[-1]:
            raise ValueError(
                f"{path}, line {row.line}: the row has no name, or a quotation mark is left open."
            )
        for at, cells in notes.items():
            cells.append(clean(row.cells[at]))
        numbers = _plain_numbers(list(pick(row.cells)), decimal)
        if numbers is None:
            parsed = [to_number(cell, decimal) for cell in pick(row.cells)]
            if None in parsed:
                at = numeric[parsed.index(None)]
                raise ValueError(
                    f"{path}, line {row.line}: {listing([row.cells[at]])} in column {header[at]!r} is not "
                    f"a number with the decimal mark {decimal!r}. Correct it, or leave the cell empty."
                )
            numbers = np.array(parsed, dtype=float)
        values.append(numbers)
    if not values:
        raise ValueError(f"{path} has a header but no rows of values.")
    annotation = dict(zip(unique_keys(header[at] for at in notes), notes.values(), strict=True))
    return Grid(header[0], names, [header[at] for at in numeric], np.array(values), annotation)


def _plain_numbers(cells: list[str], decimal: str) -> Floats | None:
    """The fast path, for a row with nothing missing and no grouped digits."""
    joined = "\0".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):  # Python would read 1_0 as 10
        return None
    try:
        return np.array(joined.replace(",", ".").split("\0") if decimal == "," else cells, dtype=np.float64)
    except ValueError:
        return None


def require_unique_samples(names: Iterable[str], path: Path | str) -> pd.Index:
    """The samples' names as an index."""
    index = pd.Index(list(names))
    if not index.is_unique:
        raise ValueError(
            f"{path} has samples that share a name: {listing(index[index.duplicated()].unique())}."
        )
    return index
