"""Weighted sums of rows of 16-bit integers, with the largest size in each part of the result.

The innermost loop is written in LLVM's vector operations, which are valid on any processor. numba's own
vectoriser would keep the sums in memory, and cannot fetch a row ahead.
"""

import math
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..base.arrays import CACHE_LINE, Floats, Ints, aligned
from ..base.compiled import helper
from .rough_products import fill_integers

Rows: TypeAlias = NDArray[Any]  # of int16

PART = 128  # entries that are summed together, and share one maximum
_AHEAD = 8 * PART  # entries that are fetched before their turn, to hide the wait for memory

_SHORT = ir.IntType(16)
_SHORTS = ir.VectorType(_SHORT, PART)
_WIDENED = ir.VectorType(ir.IntType(32), PART)


def room_for_rows(count: int, length: int) -> Rows:
    """Zeros for rows that are to be summed. Each is filled up to whole parts."""
    rows: Rows = aligned((count, math.ceil(length / PART) * PART), np.int16)
    return rows


def as_rows(values: Floats) -> Rows:
    """Numbers from -1 to 1, as such rows."""
    rows = room_for_rows(*values.shape)
    fill_integers(values, rows)
    return rows


@helper
def sum_rows(first: Ints, rows: Ints, chosen: Ints, weights: Ints, out: Ints, maxima: Ints) -> None:
    """Set `out` to the weighted sum of `first` and some `chosen` rows, over 2¹⁶.

    There is a term for each weight, off by up to a half. A sum that overflows on the way wraps back.
    """
    for number in range(maxima.size):
        maxima[number] = _sum_part(first, rows, chosen, weights, out, number * PART)  # type: ignore[call-arg]


def _in_every_lane(builder: Any, value: Any) -> Any:
    single = builder.insert_element(_SHORTS(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, _WIDENED(None))


def _upper_halves(builder: Any, first: Any, second: Any) -> Any:
    """Of the lanes' products. LLVM makes one instruction of it for each register."""
    products = builder.mul(builder.sext(first, _WIDENED), builder.sext(second, _WIDENED))
    return builder.trunc(builder.lshr(products, _WIDENED([16] * PART)), _SHORTS)


def _largest_size(builder: Any, values: Any) -> Any:
    sizes = builder.select(builder.icmp_signed("<", values, _SHORTS(None)), builder.neg(values), values)
    name = f"llvm.vector.reduce.smax.v{PART}i16"
    largest = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_SHORT, [_SHORTS]), name)
    return builder.call(largest, [sizes])


def _fetch(builder: Any, part: Any) -> None:
    """Ask for a part to be brought into the cache. An address beyond the array does no harm."""
    number = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    start = builder.bitcast(part, cgutils.voidptr_t)
    for offset in range(0, 2 * PART, CACHE_LINE):
        builder.call(prefetch, [builder.gep(start, [number(offset)]), number(0), number(3), number(1)])


def _build_part(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The code of `_sum_part`."""
    first, rows, chosen, weights, out = (
        context.make_array(signature.args[at])(context, builder, arguments[at]) for at in range(5)
    )
    left = arguments[5]
    width = builder.extract_value(rows.shape, 1)
    one = left.type(1)

    def part_at(array: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(array.data, [builder.add(offset, left)]), _SHORTS.as_pointer())

    def term(number: Any, array: Any, offset: Any) -> Any:
        weight = _in_every_lane(builder, builder.load(builder.gep(weights.data, [number])))
        return _upper_halves(builder, weight, builder.load(part_at(array, offset), align=2))

    zero = left.type(0)
    # Each product is rounded down, by a half on average.
    lost = _in_every_lane(builder, builder.trunc(builder.lshr(weights.nitems, one), _SHORT))
    total = cgutils.alloca_once_value(builder, builder.add(lost, term(zero, first, zero)))
    with cgutils.for_range(builder, builder.sub(weights.nitems, one)) as loop:
        row = builder.load(builder.gep(chosen.data, [loop.index]))
        of_row = term(builder.add(loop.index, one), rows, builder.mul(row, width))
        builder.store(builder.add(builder.load(total), of_row), total)
    # The last row is new to the sum, and the others are still in the cache from the sum before.
    with builder.if_then(builder.icmp_signed(">", weights.nitems, one)):
        last = builder.load(builder.gep(chosen.data, [builder.sub(weights.nitems, left.type(2))]))
        _fetch(builder, part_at(rows, builder.add(builder.mul(last, width), left.type(_AHEAD))))
    sums = builder.load(total)
    builder.store(sums, part_at(out, zero), align=2)
    return _largest_size(builder, sums)


@intrinsic
def _sum_part(
    _context: Any, _first: Any, _rows: Any, _chosen: Any, _weights: Any, _out: Any, _left: Any
) -> Any:
    """Fill one part of `out`, with its sums in registers throughout, and return its largest size."""
    row = numba.int16[::1].copy(readonly=True)
    rows = numba.int16[:, ::1].copy(readonly=True)
    return numba.int16(row, rows, numba.int64[::1], row, numba.int16[::1], numba.intp), _build_part
