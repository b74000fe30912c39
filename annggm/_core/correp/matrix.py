"""All pairwise products of profiles, in tiles: dense, or only the largest."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, Span, paired_rows, spans
from ..base.graphs import symmetric
from ..base.parallel import Runner
from ..base.resources import available_memory, require_memory
from ..base.wording import option

_TILE = 256
_BYTES_PER_PAIR = 80.0  # at the peak, while the sparse matrix is built


def pair_products(profiles: Floats, rows: Ints, columns: Ints) -> Floats:
    """The correlations of chosen pairs."""
    return paired_rows(profiles, rows, columns).clip(-1, 1)


def _band(profiles: Floats, span: Span) -> Floats:
    """Some rows of the matrix, from the diagonal on."""
    top, bottom = span
    band = profiles[top:bottom] @ profiles[top:].T
    return np.clip(band, -1, 1, out=band)


def dense(profiles: Floats, runner: Runner, remedy: str) -> Floats:
    """The exactly symmetric matrix. A NaN profile gives a NaN row."""
    p = len(profiles)
    require_memory(8.0 * p * p, f"A dense {p:,} x {p:,} correlation matrix", remedy)
    matrix = np.empty((p, p))
    tasks = spans(p, 64)
    for (top, bottom), band in zip(tasks, runner.map(_band, profiles, tasks, "correlation"), strict=True):
        matrix[top:bottom, top:] = band
    # Mirrored a square at a time, which keeps both reads and writes in the cache.
    for top, bottom in spans(p, _TILE):
        for left, right in spans(top, _TILE):
            matrix[top:bottom, left:right] = matrix[left:right, top:bottom].T
        square = matrix[top:bottom, top:bottom]
        square[:] = np.triu(square) + np.triu(square, 1).T
    np.fill_diagonal(matrix, np.where(np.isnan(profiles[:, 0]), np.nan, 1))
    return matrix


def _largest(shared: tuple[Floats, int | None, float], span: Span) -> Ints:
    """The kept pairs of some rows, each coded as smaller * p + larger."""
    profiles, top_k, min_abs = shared
    top, bottom = span
    p = len(profiles)
    sizes = np.abs(profiles[top:bottom] @ profiles.T)
    np.fill_diagonal(sizes[:, top:], -1)  # no gene is its own partner
    if top_k is not None and top_k < p - 1:
        best = np.argpartition(sizes, p - top_k, axis=1)[:, p - top_k :]
        rows, places = np.nonzero(np.take_along_axis(sizes, best, axis=1) >= min_abs)
        columns = best[rows, places]
    else:
        rows, columns = np.nonzero(sizes >= min_abs)
    rows = rows + top
    return np.minimum(rows, columns) * p + np.maximum(rows, columns)


def largest(profiles: Floats, top_k: int | None, min_abs: float | None, runner: Runner) -> sparse.csr_matrix:
    """Pairs among either gene's `top_k` in size that reach `min_abs`, with no diagonal."""
    p = len(profiles)
    if not p:
        return sparse.csr_matrix((0, 0))
    found = []
    n_pairs = 0
    room = available_memory()
    for codes in runner.map(_largest, (profiles, top_k, min_abs or 0.0), spans(p, 2**21 // p), "correlation"):
        found.append(codes)
        n_pairs += codes.size
        if _BYTES_PER_PAIR * n_pairs > room:
            remedy = f"Raise {option('min_abs')}, or lower {option('top_k')}."
            require_memory(_BYTES_PER_PAIR * n_pairs, f"Keeping over {n_pairs:,} pairs", remedy)
    rows, columns = np.divmod(np.unique(np.concatenate(found)), p)
    return symmetric(rows, columns, pair_products(profiles, rows, columns), p)
