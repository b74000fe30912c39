"""All pairwise products of profiles, in tiles: dense, or only the largest."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..base.graphs import symmetric
from ..base.parallel import Runner
from ..base.resources import available_memory, require_memory

_TILE = 512
Span = tuple[int, int]


def pair_products(profiles: Floats, rows: Ints, columns: Ints) -> Floats:
    """The correlations of chosen pairs."""
    out = np.empty(rows.size)
    for a, b in spans(rows.size, 2**20 // profiles.shape[1]):
        out[a:b] = np.einsum("ij,ij->i", profiles[rows[a:b]], profiles[columns[a:b]])
    return np.clip(out, -1, 1)


def _band(profiles: Floats, span: Span) -> Floats:
    band = profiles[span[0] : span[1]] @ profiles[span[0] :].T
    return np.clip(band, -1, 1, out=band)


def dense(profiles: Floats, runner: Runner, remedy: str) -> Floats:
    """The exactly symmetric matrix. A NaN profile gives a NaN row."""
    p = len(profiles)
    require_memory(8.0 * p * p, f"A dense {p:,} x {p:,} correlation matrix", remedy)
    out = np.empty((p, p))
    tasks = spans(p, 64)
    for (top, bottom), band in zip(tasks, runner.map(_band, profiles, tasks, "correlation"), strict=True):
        out[top:bottom, top:] = band
    # Mirrored a square at a time, which keeps both reads and writes in the cache.
    for top, bottom in spans(p, _TILE // 2):
        for left, right in spans(top, _TILE // 2):
            out[top:bottom, left:right] = out[left:right, top:bottom].T
        square = out[top:bottom, top:bottom]
        square[:] = np.triu(square) + np.triu(square, 1).T
    np.fill_diagonal(out, np.where(np.isnan(profiles[:, 0]), np.nan, 1))
    return out


def _largest(shared: tuple[Floats, int | None, float], span: Span) -> Ints:
    """The kept pairs of some rows, each coded as smaller * p + larger."""
    profiles, top_k, min_abs = shared
    p, genes = len(profiles), np.arange(*span)
    sizes = np.abs(profiles[span[0] : span[1]] @ profiles.T)
    sizes[genes - span[0], genes] = -1
    if top_k is not None and top_k < p - 1:
        columns = np.argpartition(sizes, p - top_k, axis=1)[:, p - top_k :]
        rows, places = np.nonzero(np.take_along_axis(sizes, columns, axis=1) >= min_abs)
        columns = columns[rows, places]
    else:
        rows, columns = np.nonzero(sizes >= min_abs)
    rows = genes[rows]
    return np.minimum(rows, columns) * p + np.maximum(rows, columns)


def largest(profiles: Floats, top_k: int | None, min_abs: float | None, runner: Runner) -> sparse.csr_matrix:
    """Pairs among either gene's `top_k` in size that reach `min_abs`, with no diagonal."""
    p = len(profiles)
    found: list[Ints] = [np.empty(0, np.int64)]
    count, room = 0, available_memory()
    for codes in runner.map(
        _largest, (profiles, top_k, min_abs or 0.0), spans(p, 2**21 // max(p, 1)), "correlation"
    ):
        found.append(codes)
        count += codes.size
        if 80.0 * count > room:
            require_memory(80.0 * count, f"Keeping over {count:,} pairs", "Raise min_abs, or lower top_k.")
    rows, columns = np.divmod(np.unique(np.concatenate(found)), max(p, 1))
    return symmetric(rows, columns, pair_products(profiles, rows, columns), p)
