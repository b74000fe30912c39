"""Read a Dask array in bands of rows, computing each chunk only once."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._core.base.arrays import Ints, Span
from .._core.base.resources import available_memory
from .._util.messages import warn


def _stacked(upper: Any, lower: Any) -> Any:
    if sparse.issparse(lower):
        return sparse.vstack([upper, lower])
    return np.ma.vstack([upper, lower]) if np.ma.isMA(lower) else np.vstack([upper, lower])


def _stops(lazy: Any, bands: list[Span]) -> Ints:
    """The rows at which a computation may end: those of the chunks, if a row of them fits in memory."""
    heights = lazy.chunks[0]
    tallest_bytes = lazy.nbytes * max(heights) / len(lazy)
    if sparse.issparse(lazy._meta) or tallest_bytes <= available_memory() / 3:
        return np.cumsum(heights)
    warn(
        "A row of the matrix's Dask chunks does not fit in memory, so each is read many times. "
        "Use shorter chunks."
    )
    return np.array([bottom for _, bottom in bands])


def computed_bands(lazy: Any, bands: list[Span]) -> Iterator[Any]:
    """The consecutive `bands`. Computed rows are held until they are used up."""
    stops = _stops(lazy, bands)
    held: Any = None
    held_top = held_bottom = 0
    for top, bottom in bands:
        if bottom > held_bottom:
            unused = held[top - held_top :].copy() if top < held_bottom else None
            held = None  # frees the memory for the next rows
            stop = int(stops[np.searchsorted(stops, bottom)])
            held = lazy[held_bottom:stop].compute()
            if sparse.issparse(held):
                held = sparse.csr_matrix(held)
            if unused is not None:
                held = _stacked(unused, held)
            held_top = top
            held_bottom = stop
        yield held[top - held_top : bottom - held_top]
