"""Inner products of unit vectors to about four decimals, which is enough to screen them.

A processor with AVX2 multiplies pairs of 16-bit integers about twice as fast as BLAS multiplies float32. BLAS
has no such product, and numba's own vectoriser does not find the instruction, so the innermost loop is
written in LLVM's vector operations. They are valid on any processor, but the others are better off with BLAS.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from ..base.arrays import Floats, aligned, spans
from ..base.compiled import kernel

# A vector in each row, as float32, or as int32 that each hold two entries of 16 bits.
Rough: TypeAlias = NDArray[Any]

ONE = 32_000  # as an integer of 16 bits, with room for rounding error
_SINGLE_ROUNDING = 2.0**-23
_BAND_VALUES = 2**16  # converted at a time, so that they stay in the cache
_WIDTH = 16  # columns in one vector of sums

_PAIR = ir.IntType(32)
_PAIRS = ir.VectorType(_PAIR, _WIDTH)
_SINGLES = ir.VectorType(ir.FloatType(), _WIDTH)


def _processor_has(feature: str) -> bool:
    try:
        return bool(llvmlite.binding.get_host_cpu_features().get(feature))
    except RuntimeError:  # LLVM cannot tell on some systems
        return False


_IN_PAIRS = _processor_has("avx2")
_HEIGHT = 12 if _processor_has("avx512bw") else 6  # rows whose sums fit in the registers


def fill_integers(values: Floats, out: NDArray[np.int16]) -> None:
    """Put rows of numbers from -1 to 1 at the left of `out`, in units of 1 / `ONE`."""
    width = values.shape[1]
    for top, bottom in spans(len(values), _BAND_VALUES // width):
        out[top:bottom, :width] = np.rint(np.multiply(values[top:bottom], ONE, dtype=np.float32))


def as_rough(vectors: Floats) -> Rough:
    """The left side of `multiply`. No vector may be longer than one."""
    if not _IN_PAIRS:
        return vectors.astype(np.float32)
    pairs = np.zeros((len(vectors), math.ceil(vectors.shape[1] / 2)), np.int32)
    fill_integers(vectors, pairs.view(np.int16))
    return pairs


def as_columns(rough: Rough) -> Rough:
    """The right side of `multiply`. Columns of zeros fill it up to whole vectors."""
    columns = aligned((rough.shape[1], math.ceil(len(rough) / _WIDTH) * _WIDTH), rough.dtype)
    columns[:, : len(rough)] = rough.T
    return columns


def largest_error(rough: Rough) -> float:
    """How far a product of such vectors can be from the exact one."""
    if rough.dtype == np.float32:
        return _SINGLE_ROUNDING * (rough.shape[1] + 2)
    # Each entry is off by half a unit, and a little more for having been scaled in float32.
    off = math.sqrt(2 * rough.shape[1]) * 0.51 / ONE
    return 2 * off + off**2 + 2 * _SINGLE_ROUNDING


@kernel
def multiply(rows: Rough, columns: Rough, out: Floats) -> None:
    """Set `out`, of float32, to the products. All three must be contiguous, and their shapes must fit."""
    _multiply(rows, columns, out)


def _multiply(rows: Any, columns: Any, out: Any) -> None:
    """The version for float32. numba chooses by the type of the arrays."""
    np.dot(rows, columns, out)


@overload(_multiply)
def _version_for(rows: Any, columns: Any, out: Any) -> Callable[..., None]:
    def in_pairs(rows: Any, columns: Any, out: Any) -> None:
        for left in range(0, columns.shape[1], _WIDTH):
            for top in range(0, len(rows), _HEIGHT):
                _fill_tile(rows, columns, out, top, left)  # type: ignore[call-arg]

    return in_pairs if rows.dtype == numba.int32 else _multiply


def _sums_of_pairs(builder: Any, first: Any, second: Any) -> Any:
    """In each lane, the products of the two pairs' halves, added. LLVM makes one instruction of it."""
    halves = ir.VectorType(ir.IntType(16), 2 * _WIDTH)
    widened = ir.VectorType(_PAIR, 2 * _WIDTH)
    factors = [builder.sext(builder.bitcast(pairs, halves), widened) for pairs in (first, second)]
    products = builder.mul(*factors)
    even = builder.shuffle_vector(products, products, _PAIRS(list(range(0, 2 * _WIDTH, 2))))
    odd = builder.shuffle_vector(products, products, _PAIRS(list(range(1, 2 * _WIDTH, 2))))
    return builder.add(even, odd)


def _in_every_lane(builder: Any, pair: Any) -> Any:
    zeros = _PAIRS(None)
    return builder.shuffle_vector(builder.insert_element(zeros, pair, _PAIR(0)), zeros, zeros)


def _build_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """The code of `_fill_tile`. Where the rows run out, the last is done again."""
    rows, columns, out = (
        context.make_array(signature.args[at])(context, builder, arguments[at]) for at in range(3)
    )
    top, left = arguments[3:]
    n_rows, n_pairs = cgutils.unpack_tuple(builder, rows.shape)
    last = builder.sub(n_rows, n_rows.type(1))

    def address(array: Any, row: Any, column: Any, kind: Any) -> Any:
        offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

    wanted = [builder.add(top, top.type(below)) for below in range(_HEIGHT)]
    places = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in wanted]
    totals = [cgutils.alloca_once_value(builder, _PAIRS(None)) for _ in places]
    with cgutils.for_range(builder, n_pairs) as loop:
        of_columns = builder.load(address(columns, loop.index, left, _PAIRS), align=4)
        for row, total in zip(places, totals, strict=True):
            of_row = _in_every_lane(builder, builder.load(address(rows, row, loop.index, _PAIR)))
            sums = _sums_of_pairs(builder, of_row, of_columns)
            builder.store(builder.add(builder.load(total), sums), total)

    unit = _SINGLES([1 / ONE**2] * _WIDTH)
    for row, total in zip(places, totals, strict=True):
        products = builder.fmul(builder.sitofp(builder.load(total), _SINGLES), unit)
        builder.store(products, address(out, row, left, _SINGLES), align=4)


@intrinsic
def _fill_tile(_context: Any, _rows: Any, _columns: Any, _out: Any, _top: Any, _left: Any) -> Any:
    """Fill `_HEIGHT` rows and `_WIDTH` columns of `out`, with their sums in registers throughout."""
    pairs = numba.int32[:, ::1].copy(readonly=True)
    return numba.void(pairs, pairs, numba.float32[:, ::1], numba.intp, numba.intp), _build_tile
