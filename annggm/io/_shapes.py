"""Tables that are not one header over one block: with rows of labels, or with a row for each value."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import pandas as pd

from .._core.base.wording import setting
from .._text.cells import is_missing, is_number
from .._text.grid import Grid
from .._text.layout import Layout
from .._text.rows import Row
from .._util.messages import listing, warn
from ._aside import COVARIATE
from ._columns import NO_VALUE, name_form

_MOST_LABEL_ROWS = 10
_ROWS_TO_JUDGE = 50
_FEWEST_ALIKE = 3  # columns that are named alike, as the samples of a wide table are


def _holds_labels(row: Row, columns: list[int], marks: Collection[str]) -> bool:
    """Whether words fill most of the columns that hold numbers below, and no number does."""
    cells = [cell.strip() for at, cell in enumerate(row.cells) if at in columns]
    present = [cell for cell in cells if not (is_missing(cell) or cell in marks or NO_VALUE.fullmatch(cell))]
    return len(present) > len(columns) / 2 and not any(map(is_number, present))


def split_label_rows(layout: Layout, marks: Collection[str]) -> tuple[Layout, list[Row]]:
    """The table without the rows of labels under its header, as MetaboAnalyst has them; and those rows."""
    later = replace(layout, preview=layout.preview[:_ROWS_TO_JUDGE])
    numeric = [
        at
        for at in range(1, len(layout.header))
        if sum(map(is_number, later.column(at))) > len(later.preview) / 2
    ]
    if len(numeric) < 2:
        return layout, []
    count = 0
    while count < _MOST_LABEL_ROWS and _holds_labels(layout.preview[count], numeric, marks):
        count += 1
    return replace(layout, preview=layout.preview[count:]), layout.preview[:count]


def warn_of_constant_labels(labels: pd.DataFrame, path: Path) -> None:
    """One word throughout may be a unit, but also a gene that was never measured."""
    constant = labels.columns[labels.nunique() == 1]
    if len(constant):
        warn(
            f"{path}: the rows {listing(constant)} hold one word and no numbers, and are taken as labels. "
            f"If that word marks a missing value, pass it as {setting('missing')}."
        )


def describe_samples(labels: pd.DataFrame, grid: Grid) -> bool:
    """Whether rows of labels show that the columns are samples: they are named like groups, or repeat so."""
    if any(COVARIATE.fullmatch(str(name).removesuffix("s")) for name in labels):
        return True
    are_groups = labels.nunique().between(2, len(labels) / 2).any()
    return bool(are_groups and len(labels) < len(grid.row_names))


def refuse_long(grid: Grid, path: Path) -> None:
    """Refuse a table in which the first column and another together name each row."""
    n_rows = len(grid.row_names)
    n_names = len(set(grid.row_names))
    [(_, n_alike)] = Counter(map(name_form, grid.column_names)).most_common(1)
    if not 1 < n_names <= n_rows / 2 or n_alike >= _FEWEST_ALIKE:
        return
    others = pd.DataFrame(grid.annotation, index=range(n_rows))
    if len(grid.column_names) > 1:
        numbers = pd.DataFrame(grid.values, columns=grid.column_names)
        others = pd.concat([others, numbers], axis=1)
    for name, cells in others.items():
        n_levels = cells.nunique()
        # A long table has most combinations of the two, and each of them once.
        is_crossed = 1 < n_levels <= n_rows / 2 and n_names * n_levels <= 4 * n_rows
        if is_crossed and len(set(zip(grid.row_names, cells, strict=True))) == n_rows:
            raise ValueError(
                f"{path} is a long table, with one row for each {grid.corner!r} and {name!r}. "
                "Export or pivot it to one row for each gene or protein, and one column for each sample. "
                f"If it is that already, name its samples with {setting('sample_columns')}."
            )
