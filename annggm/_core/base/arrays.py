"""Array types, and the smallest operations on arrays."""

import math
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .compiled import simd_helper, simd_kernel

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Span: TypeAlias = tuple[int, int]  # start and stop
Array = TypeVar("Array", bound=NDArray[Any])

CACHE_LINE = 64  # bytes
_GATHERED_VALUES = 2**15  # so few that they stay in the cache


@simd_kernel
def dot(a: Floats, b: Floats) -> float:
    """Inner product in the arrays' own precision, without the overhead of a BLAS call."""
    total: Any = a.dtype.type(0)
    for k in range(a.size):
        total += a[k] * b[k]
    return total


@simd_helper
def add_scaled(target: Floats, weight: float, source: Floats) -> None:
    """Add `weight * source` to `target`, in the precision of `target`."""
    factor = target.dtype.type(weight)
    for k in range(target.size):
        target[k] += factor * source[k]


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """Zeros that start on a cache line. Wide vector instructions are a third slower on others."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def spans(total: int, size: int) -> list[Span]:
    """Cut `range(total)` into (start, stop) pieces of at most `size`."""
    size = max(1, size)
    return [(start, min(start + size, total)) for start in range(0, total, size)]


def thinned(rows: Array, most: int) -> Array:
    """At most this many rows, evenly spaced."""
    return cast(Array, rows[:: max(1, math.ceil(len(rows) / most))])


def row_squares(rows: Floats) -> Floats:
    """The sum of squares of each row."""
    return np.einsum("ij,ij->i", rows, rows)


def paired_rows(rows: Floats, first: Ints, second: Ints, others: Floats | None = None) -> Floats:
    """The inner product of each row in `first` with its partner in `second`, which may be of `others`."""
    others = rows if others is None else others
    products = np.empty(first.size)
    for start, stop in spans(first.size, _GATHERED_VALUES // rows.shape[1]):
        pairs = slice(start, stop)
        products[pairs] = np.vecdot(rows[first[pairs]], others[second[pairs]])
    return products


def unit_rows(rows: Floats) -> Floats:
    """The rows at unit length. A row of zeros stays as it is."""
    lengths = np.sqrt(row_squares(rows))
    return rows / np.where(lengths > 0, lengths, 1)[:, None]


def indicators(codes: Ints) -> Floats:
    """Items x levels: 1 where the item has that code."""
    return np.eye(codes.max() + 1)[codes]


def members_of(codes: Ints) -> list[Ints]:
    """The positions of each distinct code, in order of the codes."""
    if not codes.size:
        return []
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order])) + 1
    return np.split(order, starts)


def count_at_least(values: Floats, thresholds: Floats) -> Ints:
    """For each threshold, the number of `values` that reach it."""
    return values.size - np.searchsorted(np.sort(values, axis=None), thresholds)


def spread(values: Any, positions: Ints, size: int, fill: Any = np.nan) -> Any:
    """An array of `size` rows, with `values` at `positions` and `fill` elsewhere."""
    full = np.full((size, *values.shape[1:]), fill, dtype=values.dtype)
    full[positions] = values
    return full


def mean_ranks(values: Floats) -> Floats:
    """From 1, along the last axis. Ties share their mean rank, and NaN has none.

    scipy.stats has this too, but importing it would add half a second to every command.
    """
    order = np.argsort(values)
    ordered = np.take_along_axis(values, order, -1)
    places = np.arange(values.shape[-1])
    starts_tie = np.ones(values.shape, bool)
    starts_tie[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    ends_tie = np.roll(starts_tie, -1, axis=-1)
    first = np.maximum.accumulate(np.where(starts_tie, places, 0), axis=-1)
    last = np.minimum.accumulate(np.where(ends_tie, places, places.size)[..., ::-1], axis=-1)[..., ::-1]
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, (first + last) / 2 + 1, -1)
    ranks[np.isnan(values)] = np.nan
    return ranks
