"""Read a table's rows as names, columns of text and a block of numbers."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd

from ..._core.base.arrays import Floats
from ..._util.messages import listing
from ..._util.names import unique_keys
from .cells import clean, decimal_mark, to_number
from .layout import Layout, refuse_date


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
    options: bool = True,
) -> Grid:
    """Read every row. The columns `numeric` must hold numbers or `missing` marks, and the others stay text.

    Without `options` the caller takes none that would help, so an error offers none.
    """
    path, header = layout.path, layout.header
    if not numeric:
        example = listing(layout.preview[0].cells)
        raise ValueError(f"{path} has no column of numbers: line {layout.preview[0].line} has {example}.")
    notes = {at: list[str]() for at in sorted(set(range(1, len(header))) - set(numeric))}
    pick: Callable[[list[str]], Iterable[str]] = (
        itemgetter(*numeric) if len(numeric) > 1 else lambda cells: [cells[numeric[0]]]
    )
    preview = (cell for at in numeric for cell in layout.column(at) if cell.strip() not in missing)
    decimal = decimal or decimal_mark(preview, layout.separator, str(path))
    names, lines, values = [], [], []
    for row in layout.rows():
        refuse_date(row.cells[0], path, row.line)
        names.append(clean(row.cells[0]))
        lines.append(row.line)
        if "\n" in names[-1]:
            raise ValueError(f"{path}, line {row.line}: a quotation mark is left open.")
        for at, cells in notes.items():
            cells.append(clean(row.cells[at]))
        numbers = _plain_numbers(list(pick(row.cells)), decimal)
        if numbers is None:
            parsed = [
                np.nan if cell.strip() in missing else to_number(cell, decimal) for cell in pick(row.cells)
            ]
            if None in parsed:
                at = numeric[parsed.index(None)]
                raise ValueError(
                    f"{path}, line {row.line}: {listing([row.cells[at]])} in column {header[at]!r} is not "
                    f"a number with the decimal mark {decimal!r}. "
                    + options
                    * (
                        "If it marks a missing value, pass it as missing=. If the column is not expression, "
                        "name it in annotation_columns=. "
                    )
                    + "Otherwise correct the file."
                )
            numbers = np.array(parsed, dtype=float)
        values.append(numbers)
    if not values:
        raise ValueError(f"{path} has a header but no rows of values.")
    block = np.array(values)
    for mark in missing:
        if (number := to_number(mark, ".")) is not None:
            block[block == number] = np.nan
    annotation = dict(zip(unique_keys(header[at] for at in notes), notes.values(), strict=True))
    return Grid(header[0], names, lines, [header[at] for at in numeric], block, annotation)


def require_names(grid: Grid, path: Path) -> None:
    """Refuse a row without a name."""
    if "" in grid.row_names:
        raise ValueError(f"{path}, line {grid.lines[grid.row_names.index('')]}: the row has no name.")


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
