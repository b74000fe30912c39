"""The tables of a sample sheet, as they are read from a file."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.base.wording import option, setting
from .._text.cells import clean
from .._text.layout import Layout, find_layout
from .._text.rows import read_bytes, read_rows
from .._text.workbook import Workbook, is_workbook
from .._util.names import unique_keys
from ._geo import looks_like_geo, series_samples

_NO_NAME = re.compile(r"(?i)name|x|#|no?\.?|nr\.?|row|index|unnamed: 0|\.\.\.1")  # a blank is read as "name"


@dataclass(frozen=True)
class Page:
    """One table of a sheet, before it is known which of its columns names the samples."""

    source: str
    table: pd.DataFrame  # of text, unless `separator` is None
    separator: str | None
    only_index: bool = False

    @classmethod
    def of(cls, layout: Layout, source: str) -> "Page":
        cells = [[clean(cell) for cell in row.cells] for row in layout.rows()]
        columns = unique_keys(name or "name" for name in layout.header)
        return cls(source, pd.DataFrame(cells, columns=columns, dtype=object), layout.separator)

    def transposed(self) -> "Page":
        """As a sheet that has a column for each sample, so that only its header can name them."""
        table = self.table.set_index(self.table.columns[0]).T
        return replace(self, table=table.set_axis(unique_keys(table.columns), axis=1), only_index=True)

    def may_count_rows(self, column: int) -> bool:
        """Whether a column is whole numbers under no real name, as R and pandas write before each row."""
        has_name = column < self.table.shape[1] and not _NO_NAME.fullmatch(self.table.columns[column])
        texts = self.texts[column]
        return not has_name and sum(map(str.isdecimal, texts)) > len(texts) / 2

    @cached_property
    def texts(self) -> list[list[str]]:
        """Every column that could name the samples; last the index, if it has labels."""
        columns: list[Any] = [[] if self.only_index else self.table[name] for name in self.table]
        if not isinstance(self.table.index, pd.RangeIndex):
            columns.append(self.table.index)
        return [[clean(str(cell)) for cell in values] for values in columns]


def read_pages(path: Path, title: str | None, encoding: str | None) -> list[Page]:
    """One, or one for each sheet of a workbook that has no `title`."""
    content = read_bytes(path)
    if is_workbook(content):
        return _workbook_pages(Workbook(content, path), path, title)
    if title is not None:
        raise ValueError(f"{option('samples_sheet')}: {path} is not a workbook.")
    if looks_like_geo(path):
        columns = series_samples(path)
        table = pd.DataFrame(columns, dtype=object).set_axis(unique_keys(columns), axis=1)
        return [Page(str(path), table, "\t")]
    rows, separator = read_rows(content, path, None, encoding)
    return [Page.of(find_layout(rows, path, separator), str(path))]


def _workbook_pages(book: Workbook, path: Path, title: str | None) -> list[Page]:
    def page(title: str | None, source: str) -> Page:
        return Page.of(find_layout(book.rows(title, "samples_sheet"), path, ""), source)

    if title is not None or len(book.titles) < 2:
        return [page(title, str(path))]
    pages = []
    for each in book.titles:
        with suppress(ValueError):  # a sheet of notes is no table
            pages.append(page(each, f"{path}, sheet {each!r}"))
    if not pages:
        raise ValueError(
            f"No sheet of {path} could be read as a table. "
            f"Name one with {setting('samples_sheet')} to see why."
        )
    return pages
