"""A table's values as text, a column at a time, since cell by cell would be most of a command's time."""

import operator
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np
import orjson
import pandas as pd

from .._core.base.arrays import spans

_BAND_ROWS = 5000  # a large table's text would not fit in memory at once


def bands(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The table, some rows at a time."""
    for top, bottom in spans(len(table), _BAND_ROWS):
        yield table.iloc[top:bottom]


def remembering(of_value: Callable[[Any], str]) -> Callable[[Any], str]:
    """The same function, which works out the text of each distinct value once."""
    return lru_cache(maxsize=None, typed=True)(of_value)


def cell_texts(column: pd.Series, of_value: Callable[[Any], str], around: str = "{}") -> list[str]:
    """`of_value` of each value. For a finite number, that must be `around` with the digits in its braces."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return _number_texts(np.ascontiguousarray(column.to_numpy()), of_value, around)
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        codes, distinct = column.factorize(use_na_sentinel=False)
        texts: list[str] = np.array(list(map(of_value, distinct)), object)[codes].tolist()
        return texts
    values = column.tolist()
    is_constant = all(map(operator.is_, values, repeat(values[0])))  # by identity, since 1 == True
    if is_constant:
        return [of_value(values[0])] * len(values)
    return list(map(of_value, values))


def _number_texts(values: Any, of_value: Callable[[Any], str], around: str) -> list[str]:
    is_finite = np.isfinite(values)
    if is_finite.all():
        # orjson finds the shortest digits that read back as the same number, for a whole array in one call.
        numbers = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY).decode()[1:-1]
        before, after = around.split("{}")
        return (before + numbers.replace(",", f"{after}\0{before}") + after).split("\0")
    texts = np.empty(values.size, object)
    texts.fill(of_value(np.nan))
    for infinity in (np.inf, -np.inf):
        texts[values == infinity] = of_value(infinity)
    if is_finite.any():
        texts[is_finite] = _number_texts(values[is_finite], of_value, around)
    return texts.tolist()


def woven(pieces: list[str | list[str]], n_rows: int) -> str:
    """Each row's pieces in turn. A piece is a text for each row, or one text for all."""
    flat = [""] * (n_rows * len(pieces))
    for at, piece in enumerate(pieces):
        flat[at :: len(pieces)] = [piece] * n_rows if isinstance(piece, str) else piece
    return "".join(flat)
