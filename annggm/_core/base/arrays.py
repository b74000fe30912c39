"""Array types, and the smallest operations on arrays."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .compiled import simd_kernel

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


@simd_kernel
def dot(a: Floats, b: Floats) -> float:
    """Inner product in the arrays' own precision, without the overhead of a BLAS call."""
    total: Any = a.dtype.type(0)
    for k in range(a.size):
        total += a[k] * b[k]
    return total


@simd_kernel
def add_scaled(target: Floats, weight: float, source: Floats) -> None:
    """Add `weight * source` to `target`, in the precision of `target`."""
    factor = target.dtype.type(weight)
    for k in range(target.size):
        target[k] += factor * source[k]


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """Zeros that start on a cache line. Wide vector instructions are a third slower on others."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def spans(total: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(total)` into (start, stop) pieces of at most `size`."""
    size = max(1, size)
    return [(start, min(start + size, total)) for start in range(0, total, size)]
