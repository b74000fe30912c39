"""Turn a sheet of an xlsx workbook into rows of text cells."""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from .._core.base.resources import require_memory
from .._core.base.wording import option, setting
from .._util.messages import listing, suggest
from .cells import clean
from .rows import Row, read_bytes, read_rows


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime | datetime.date | datetime.time | datetime.timedelta):
        return DateText(str(value).removesuffix(" 00:00:00"))
    shown_with_zeros = type(value) is int and re.fullmatch("0+", cell.number_format or "")
    return str(value).zfill(len(cell.number_format)) if shown_with_zeros else str(value)


class DateText(str):
    """A cell that the workbook holds as a date. As a name, it has probably been mangled."""


def is_workbook(content: bytes) -> bool:
    """Whether the bytes start as an xlsx file does."""
    return content.startswith(b"PK\x03\x04")


class Workbook:
    """A workbook, and the titles of its sheets that have content."""

    def __init__(self, content: bytes, path: Path) -> None:
        self._content = content
        self._path = path
        with self._reading():
            archive = zipfile.ZipFile(io.BytesIO(content))
            unpacked_bytes = sum(entry.file_size for entry in archive.infolist())
            require_memory(2 * unpacked_bytes, f"Reading {path}", "Save it as text or h5ad.")
            sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            self._has_formulas = any(re.search(rb"<(\w+:)?f[ >]", xml) for xml in sheets)
            self._book = self._load(data_only=True)
            self.titles = [page.title for page in self._book.worksheets if _has_content(page)]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, OSError, EOFError) as error:
            raise ValueError(f"{self._path} is not an xlsx workbook, or is damaged ({error}).") from None

    def _load(self, *, data_only: bool) -> Any:
        import openpyxl

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(self._content), read_only=True, data_only=data_only)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record them wrongly
        return book

    def rows(self, title: str | None, argument: str) -> Iterator[Row]:
        """The rows of the sheet that `argument` names, or of the only one."""
        if title is None:
            if len(self.titles) != 1:
                raise ValueError(
                    f"{self._path} has {len(self.titles)} sheets with content. "
                    f"Pass {setting(argument)}, one of {listing(self.titles, 10)}."
                )
            [title] = self.titles
        if title not in self.titles:
            raise ValueError(
                f"{option(argument)}: {self._path} has no sheet {title!r} with content. "
                f"{suggest(title, self.titles)}"
            )
        with self._reading():
            if self._has_formulas:
                self._require_results(title)
            for line, cells in enumerate(self._book[title].iter_rows(), start=1):
                texts = [_cell_text(cell) for cell in cells]
                if any(text.strip() for text in texts):
                    yield Row(line, texts)

    def _formula_results(self, title: str) -> Iterator[tuple[str, Any]]:
        """The address of each formula, and the cell of its stored result."""
        formulas = self._load(data_only=False)[title].iter_rows()
        for row, results in zip(formulas, self._book[title].iter_rows(), strict=True):
            for cell, result in zip(row, results, strict=True):
                if cell.data_type == "f":
                    yield cell.coordinate, result

    def _require_results(self, title: str) -> None:
        """A program that writes formulas without computing them stores no result, or a zero for each."""
        addresses = []
        all_zero = True
        for address, result in self._formula_results(title):
            if result.value is None and result.data_type == "n":
                raise self._not_computed(address)
            addresses.append(address)
            all_zero = all_zero and result.value == 0
        if all_zero and len(addresses) > 2:
            raise self._not_computed(addresses[0])

    def _not_computed(self, cell: str) -> ValueError:
        return ValueError(
            f"{self._path}: cell {cell} holds a formula without a stored value. "
            "Open the file in a spreadsheet, recalculate and save it; or paste the values in."
        )


def _has_content(page: Any) -> bool:
    return any(any(row) for row in islice(page.values, 1000))


def rows_of_any_table(path: Path, argument: str, separator: str | None = None) -> list[Row]:
    """The rows of a delimited file or of a workbook's first sheet, with their cells cleaned."""
    content = read_bytes(path)
    if is_workbook(content):
        book = Workbook(content, path)
        rows = book.rows(next(iter(book.titles), None), argument)
    else:
        rows, _ = read_rows(content, path, separator, None)
    return [Row(row.line, [clean(cell) for cell in row.cells]) for row in rows]
