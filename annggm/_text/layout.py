"""Find a table's header among rows of cells, and line the rows up with it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, takewhile
from pathlib import Path

from .._util.messages import listing, warn
from .cells import clean, is_number
from .rows import Row
from .workbook import DateText

GENE_LABEL = re.compile(
    r"(?i)#?\s*(gene|probe(.?set)?|feature|transcript|protein|symbol|ensembl\w*|id.ref)s?(.?(id|name|symbol))?"
)
SAMPLE_LABEL = re.compile(r"(?i)#?\s*(sample|array|cell|patient|subject|barcode|library)s?(.?(id|name))?")
_PLAIN_LABEL = re.compile(r"(?i)#?\s*(id|name|index|x|row.?names?|unnamed: 0)?")
_GCT_MARKS = ("#1.2", "#1.3")
_FIRST_ROWS = 30  # which hold any title and the header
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

    def starting_with(self, at: int) -> "Layout":
        """The same with one column moved to the front. Its rows are checked as they were written."""

        def moved(cells: list[str]) -> list[str]:
            return [cells[at], *cells[:at], *cells[at + 1 :]]

        rows = (Row(row.line, moved(row.cells)) for row in self.rows())
        preview = list(islice(rows, len(self.preview)))
        return replace(self, header=moved(self.header), preview=preview, rest=rows, has_notes=False)

    @property
    def is_gct(self) -> bool:
        return bool(self.preamble) and _is_gct_mark(self.preamble[0])

    def rows(self) -> Iterator[Row]:
        """All rows, once. Notes below the table are skipped."""
        size = len(self.header)
        if self.is_trimmed:
            warn(f"{self.path}: some rows end early. Their last values are taken as missing.")
        notes = []
        for row in chain(self.preview, self.rest):
            if self._may_be_note(row):
                notes.append(row)
                continue
            yield from self._as_empty_rows(notes)  # they were inside the table after all
            notes = []
            if row.width > size or self._lacks_cells(row):
                raise ValueError(
                    f"{self.path}, line {row.line}: there are {row.width} cells, and the header has {size}. "
                    "Is the file cut short, or does a name hold the delimiter?"
                )
            yield Row(row.line, row.padded(size))
        if notes:
            ignored = listing(note.cells[0] for note in notes)
            warn(f"{self.path}: the text below the table is ignored: {ignored}.")

    def _may_be_note(self, row: Row) -> bool:
        is_prose = " " in row.cells[0].strip() or row.is_comment
        return self.has_notes and len(self.header) > 2 and is_prose and row.width == 1

    def _lacks_cells(self, row: Row) -> bool:
        """A workbook, which has no separator, does not store the empty cells at the end of a row."""
        return bool(self.separator) and len(row.cells) < len(self.header) and not self.is_trimmed

    @cached_property
    def is_trimmed(self) -> bool:
        """Whether the tabs at the ends of the lines were cut off. One short row is more likely damage."""
        n_short = sum(1 < len(row.cells) < len(self.header) for row in self.preview)
        has_empty_end = any(len(row.cells) > row.width for row in self.preview)
        return self.has_notes and self.separator == "\t" and n_short > 1 and not has_empty_end

    def _as_empty_rows(self, notes: list[Row]) -> Iterator[Row]:
        for note in notes:
            if note.is_comment:
                continue
            if self._lacks_cells(note):
                raise ValueError(f"{self.path}, line {note.line}: {listing(note.cells[:1])} has no values.")
            yield Row(note.line, note.padded(len(self.header)))


def _is_gct_mark(row: Row) -> bool:
    return row.cells[0].strip() in _GCT_MARKS


def _indent(row: Row) -> int:
    return next(at for at, cell in enumerate(row.cells) if cell.strip())


def _without_margin(rows: Iterator[Row], path: Path) -> Iterator[Row]:
    """The rows without the empty columns that spreadsheets often have left of a table."""
    start = list(islice(rows, _FIRST_ROWS))
    margin = min(map(_indent, start), default=0)
    # Without text in the column after the margin, it is the names that are missing.
    if not margin or all(is_number(row.cells[margin]) for row in start[1:]):
        yield from chain(start, rows)
        return
    for row in chain(start, rows):
        if _indent(row) < margin:
            raise ValueError(f"{path}, line {row.line}: the row starts further left than those above it.")
        yield Row(row.line, row.cells[margin:])


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    """All leading comments, and enough rows after them to judge the columns by."""
    start = list(islice(rows, _FIRST_ROWS))
    while start and start[-1].is_comment:
        more = list(islice(rows, _FIRST_ROWS))
        if not more:
            break
        start += more
    widest = max((len(row.cells) for row in start), default=1)
    return start + list(islice(rows, _PREVIEW_CELLS // widest))


def _not_titles(rows: list[Row]) -> list[int]:
    """The rows that are about as wide as most, or are at least half full."""
    widths = Counter(row.width for row in rows if row.width > 1)
    if not widths:
        return []
    [(usual_width, _)] = widths.most_common(1)
    found = []
    for at, row in enumerate(rows):
        is_gct_dimensions = at == 1 and _is_gct_mark(rows[0])
        n_filled = sum(bool(cell.strip()) for cell in row.cells)
        is_short = n_filled < usual_width / 2 and row.width < usual_width - 1
        if row.width > 1 and not (is_short or is_gct_dimensions):
            found.append(at)
    return found


def _header(rows: list[Row], candidates: list[int]) -> int:
    """The first row that is no comment, unless it holds data and the header is commented out."""
    comments = list(takewhile(lambda at: rows[at].is_comment, candidates))
    if not comments or len(comments) == len(candidates):
        return candidates[0]
    first = candidates[len(comments)]
    if any(labels_names(cell) for cell in map(clean, rows[first].cells) if cell):
        return first
    for at in comments:
        if labels_names(rows[at].cells[0]) and rows[at].width >= rows[first].width:
            return at
    holds_data = any(map(is_number, rows[first].cells[1:]))
    return comments[-1] if holds_data else first


def find_layout(rows: Iterable[Row], path: Path, separator: str) -> Layout:
    """Skip titles and comments, and line the header up with the rows."""
    rest = _without_margin(iter(rows), path)
    start = _first_rows(rest)
    candidates = _not_titles(start)
    at = _header(start, candidates) if candidates else len(start)
    preview = start[at + 1 :]
    if not preview:
        raise ValueError(
            f"{path} has no table: it needs a header and at least one row, in two or more columns."
        )
    line, cells = start[at]
    header = []
    for cell in cells[: start[at].width]:
        refuse_date(cell, path, line)
        header.append(clean(cell))

    # R writes no cell above the row names.
    n_one_wider = sum(row.width == len(header) + 1 for row in preview)
    if n_one_wider > len(preview) / 2:
        if labels_names(header[0]) and is_number(preview[0].cells[1]):
            raise ValueError(f"{path}, line {line}: the last column has no name.")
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
    corner, *names = layout.header
    if "" in names:
        raise ValueError(f"{layout.path}: column {names.index('') + 2} has no name in the header.")
    look_like_values = all(is_number(name) and not re.match(r"0\d", name) for name in names)
    if look_like_values and not labels_names(corner):
        raise ValueError(
            f"{layout.path}: the first row, {listing(layout.header)}, may be a header or values. "
            "If it is the header, call its first cell 'gene' or 'sample'; if not, add a header."
        )
