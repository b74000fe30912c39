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

from ..._core.base.resources import require_memory
from ..._util.messages import listing, suggest
from .rows import Row


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime | datetime.date | datetime.time | datetime.timedelta):
        return DateText(str(value).removesuffix(" 00:00:00"))
    if (
        isinstance(value, int)
        and not isinstance(value, bool)
        and re.fullmatch("0+", cell.number_format or "")
    ):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


class DateText(str):
    """A cell that the workbook holds as a date. As a name, it has probably been mangled."""


def is_workbook(content: bytes) -> bool:
    """Whether the bytes start as an xlsx file does."""
    return content.startswith(b"PK\x03\x04")


class Workbook:
    """A workbook, and the titles of its sheets that have content."""

    def __init__(self, content: bytes, path: Path) -> None:
        self._content, self._path = content, path
        with self._reading():
            archive = zipfile.ZipFile(io.BytesIO(content))
            require_memory(
                2 * sum(entry.file_size for entry in archive.infolist()),
                f"Reading {path}",
                "Save it as text or h5ad.",
            )
            self._has_formulas = any(
                re.search(rb"<(\w+:)?f[ >]", archive.read(name))
                for name in archive.namelist()
                if "worksheets/" in name
            )
            self._book = self._load(data_only=True)
            self.titles = [
                page.title
                for page in self._book.worksheets
                if any(any(row) for row in islice(page.values, 1000))
            ]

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
        if title is None and len(self.titles) != 1:
            raise ValueError(
                f"{self._path} has {len(self.titles)} sheets with content. Pass {argument}=, one of "
                f"{listing(self.titles, 10)}."
            )
        if title is not None and title not in self.titles:
            raise ValueError(
                f"{argument}: {self._path} has no sheet {title!r} with content. {suggest(title, self.titles)}"
            )
        with self._reading():
            if self._has_formulas:
                self._require_results(title or self.titles[0])
            for line, cells in enumerate(self._book[title or self.titles[0]].iter_rows(), start=1):
                texts = [_cell_text(cell) for cell in cells]
                if any(text.strip() for text in texts):
                    yield Row(line, texts)

    def _require_results(self, title: str) -> None:
        """A program that writes formulas without computing them stores no result, or a zero for each."""
        zeros, computed = [], False
        for row, results in zip(
            self._load(data_only=False)[title].iter_rows(), self._book[title].iter_rows(), strict=True
        ):
            for cell, result in zip(row, results, strict=True):
                if cell.data_type != "f":
                    continue
                if result.value is None and result.data_type == "n":
                    raise self._not_computed(cell.coordinate)
                computed = computed or result.value != 0
                zeros += [cell.coordinate] * (not computed)
        if len(zeros) > 2 and not computed:
            raise self._not_computed(zeros[0])

    def _not_computed(self, cell: str) -> ValueError:
        return ValueError(
            f"{self._path}: cell {cell} holds a formula without a stored value. Open the file in a "
            f"spreadsheet, "
            "recalculate and save it; or paste the values in."
        )
