"""Find a table's header among rows of cells, and line the rows up with it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from pathlib import Path

from ..._util.messages import listing, warn
from .cells import clean, is_number
from .rows import Row
from .workbook import DateText

GENE_LABEL = re.compile(
    r"(?i)#?\s*(gene|probe(.?set)?|feature|transcript|protein|symbol|ensembl\w*|id.ref)s?(.?(id|name|symbol))?"
)
SAMPLE_LABEL = re.compile(r"(?i)#?\s*(sample|array|cell|patient|subject|barcode|library)s?(.?(id|name))?")
_PLAIN_LABEL = re.compile(r"(?i)#?\s*(id|name|index|x|row.?names?|unnamed: 0)?")
GCT_MARKS = ("#1.2", "#1.3")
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
    has_notes: bool = True  # False for a format that allows nothing but rows

    def column(self, at: int, most: int | None = None) -> list[str]:
        """The first cells of a column."""
        return [row.cells[at] if at < len(row.cells) else "" for row in self.preview[:most]]

    def rows(self) -> Iterator[Row]:
        """All rows, once. Notes below the table are skipped."""
        size, notes = len(self.header), []
        for row in chain(self.preview, self.rest):
            prose = " " in row.cells[0].strip() or row.cells[0].startswith("#")
            if self.has_notes and size > 2 and row.width == 1 and prose:
                notes.append(row)
                continue
            for note in notes:
                # Inside the table after all: an empty row, unless it is a comment or lacks its delimiters.
                if note.cells[0].startswith("#"):
                    continue
                if len(note.cells) < size and self.separator:
                    raise ValueError(
                        f"{self.path}, line {note.line}: {listing(note.cells[:1])} has no values."
                    )
                yield Row(note.line, note.cells[:1] + [""] * (size - 1))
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


def _header(rows: list[Row], candidates: list[int]) -> int:
    """The first row that is no comment, unless it holds data and the header is commented out."""
    comments = list(takewhile(lambda at: rows[at].cells[0].startswith("#"), candidates))
    if not comments or len(comments) == len(candidates):
        return candidates[0]
    first = candidates[len(comments)]
    if any(labels_names(cell) for cell in map(clean, rows[first].cells) if cell):
        return first
    labelled = [
        at for at in comments if labels_names(rows[at].cells[0]) and rows[at].width >= rows[first].width
    ]
    return labelled[0] if labelled else comments[-1] if any(map(is_number, rows[first].cells[1:])) else first


def find_layout(rows: Iterable[Row], path: Path, separator: str) -> Layout:
    """Skip titles and comments, and line the header up with the rows."""
    rest = _without_margin(iter(rows), path)
    start = list(islice(rest, 30))
    while start and start[-1].cells[0].startswith("#") and (more := list(islice(rest, 30))):
        start += more
    start += islice(rest, _PREVIEW_CELLS // max([1, *(len(row.cells) for row in start)]))
    filled = [sum(bool(cell.strip()) for cell in row.cells) for row in start]
    typical = Counter(row.width for row in start if row.width > 1).most_common(1)

    def is_title(at: int) -> bool:
        if at == 1 and start[0].cells[0].strip() in GCT_MARKS:
            return True  # the dimensions
        width = start[at].width
        return width < 2 or (filled[at] < typical[0][0] / 2 and width < typical[0][0] - 1)

    candidates = [at for at in range(len(start)) if not is_title(at)]
    at = _header(start, candidates) if candidates else len(start)
    if at + 1 >= len(start):
        raise ValueError(
            f"{path} has no table: it needs a header and at least one row, in two or more columns."
        )
    header, preview = start[at].cells[: start[at].width], start[at + 1 :]
    for cell in header:
        refuse_date(cell, path, start[at].line)
    header = [clean(cell) for cell in header]
    # R writes no cell above the row names.
    if sum(row.width == len(header) + 1 for row in preview) > len(preview) / 2:
        if labels_names(header[0]) and preview and is_number(preview[0].cells[1]):
            raise ValueError(f"{path}, line {start[at].line}: the last column has no name.")
        header = ["", *header]
    return Layout(path, separator, start[:at], header, preview, rest)


def refuse_date(cell: str, path: Path, line: int) -> None:
    """Refuse a name that a workbook holds as a date."""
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
