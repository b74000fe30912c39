"""Read a table's rows as names, columns of text and a block of numbers."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats
from .._core.base.wording import setting
from .._util.messages import listing
from .._util.names import unique_keys
from .cells import clean, decimal_mark, to_number
from .layout import Layout, refuse_date
from .rows import Row


@dataclass(frozen=True)
class Grid:
    """A table as it lies in the file, whichever way round that is."""

    corner: str
    row_names: list[str]
    lines: list[int]
    column_names: list[str]
    values: Floats
    annotation: dict[str, list[str]]


def read_grid(
    layout: Layout,
    numeric: Sequence[int],
    decimal: str | None,
    missing: Collection[str] = (),
    *,
    offer_options: bool = True,
) -> Grid:
    """Read every row. The columns `numeric` must hold numbers or `missing` marks, and the others stay text.

    An error offers the options of `read_table` that would help, unless `offer_options` is off.
    """
    path = layout.path
    header = layout.header
    if not numeric:
        example = layout.preview[0]
        raise ValueError(
            f"{path} has no column of numbers: line {example.line} has {listing(example.cells)}."
        )
    if decimal is None:
        preview = (cell for at in numeric for cell in layout.column(at) if cell.strip() not in missing)
        decimal = decimal_mark(preview, layout.separator, str(path))

    texts: dict[int, list[str]] = {at: [] for at in sorted(set(range(1, len(header))) - set(numeric))}
    names = []
    lines = []
    rows = []
    for row in layout.rows():
        names.append(_row_name(row, path))
        lines.append(row.line)
        for at, cells in texts.items():
            cells.append(clean(row.cells[at]))
        cells = [row.cells[at] for at in numeric]
        numbers = _plain_numbers(cells, decimal)
        if numbers is None:
            parsed = [np.nan if cell.strip() in missing else to_number(cell, decimal) for cell in cells]
            if None in parsed:
                raise _not_a_number(layout, row, numeric[parsed.index(None)], decimal, offer_options)
            numbers = np.array(parsed, dtype=float)
        rows.append(numbers)
    if not rows:
        raise ValueError(f"{path} has a header but no rows of values.")

    values = np.array(rows)
    for mark in missing:
        number = to_number(mark, ".")
        if number is not None:  # a mark such as 0, in any spelling
            values[values == number] = np.nan
    annotation = dict(zip(unique_keys(header[at] for at in texts), texts.values(), strict=True))
    return Grid(header[0], names, lines, [header[at] for at in numeric], values, annotation)


def _row_name(row: Row, path: Path) -> str:
    refuse_date(row.cells[0], path, row.line)
    name = clean(row.cells[0])
    if "\n" in name:
        raise ValueError(f"{path}, line {row.line}: a quotation mark is left open.")
    return name


def _not_a_number(layout: Layout, row: Row, at: int, decimal: str, offer_options: bool) -> ValueError:
    fault = (
        f"{layout.path}, line {row.line}: {listing([row.cells[at]])} in column {layout.header[at]!r} "
        f"is not a number with the decimal mark {decimal!r}."
    )
    if not offer_options:
        return ValueError(f"{fault} Correct the file.")
    return ValueError(
        f"{fault} If it marks a missing value, pass it as {setting('missing')}. "
        f"If the column is not expression, name it in {setting('annotation_columns')}. "
        "Otherwise correct the file."
    )


def require_names(grid: Grid, path: Path) -> None:
    """Refuse a row without a name."""
    if "" in grid.row_names:
        line = grid.lines[grid.row_names.index("")]
        raise ValueError(f"{path}, line {line}: the row has no name.")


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
