"""Write a table as CSV (RFC 4180)."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ._cells import bands, cell_texts, remembering

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _field(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, str):
        return _quoted(f"'{value}" if _FORMULA.match(value) else value)
    return "" if pd.isna(value) else _quoted(str(value))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, with their names and without the index."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(_quoted(str(name)) for name in table.columns) + os.linesep)
        field = remembering(_field)
        for band in bands(table):
            rows = zip(*(cell_texts(column, field) for _, column in band.items()), strict=True)
            file.write(os.linesep.join(map(",".join, rows)) + os.linesep)
