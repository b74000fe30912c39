"""A sparse factor of the inverse Hessian (FSAI, or Vecchia's approximation).

The Hessian is the covariance of the statistics x_i x_j. Each statistic is regressed on a few
earlier ones nearby in the graph, chosen greedily; the scaled residuals are nearly uncorrelated.
"""

from typing import Any

import numpy as np

from ...base.arrays import Floats, Ints, add_scaled, dot
from ...base.compiled import kernel
from ...linear.least_squares import solve_upper

N_GENES = 24  # genes around a statistic whose own statistics are candidates
N_PARENTS = 20
_MAX_CANDIDATES = 128


@kernel
def _nearby(indptr: Ints, indices: Ints, i: int, j: int, genes: Ints, local: Ints) -> int:
    """Fill `genes` breadth first from i and j, and `local` with their numbers there."""
    genes[0], local[i], size = i, 0, 1
    if j != i:
        genes[1], local[j], size = j, 1, 2
    head = 0
    while head < size < genes.size:
        # No one hub may take every place.
        stop = min(genes.size, size + genes.size // 2 - 1)
        for a in range(indptr[genes[head]], indptr[genes[head] + 1]):
            if size < stop and local[indices[a]] < 0:
                genes[size], local[indices[a]] = indices[a], size
                size += 1
        head += 1
    return size


@kernel
def factor_rows(
    graph: tuple[Ints, Ints, Ints],
    rows: Ints,
    columns: Ints,
    draws: Floats,
    ridge: float,
    first: int,
    parents: Ints,
    weights: Floats,
) -> None:
    """Fill in the parents and weights of the statistics from `first` on; column 0 is the statistic itself.

    `graph` is a CSR pattern with the number of each edge's statistic. Statistic i < p is x_i².
    """
    indptr, indices, statistic = graph
    genes, local = np.empty(N_GENES, np.int64), np.empty(len(draws), np.int64)
    for a in range(local.size):
        local[a] = -1
    cov = np.empty((N_GENES, N_GENES))
    ids = np.empty(_MAX_CANDIDATES, np.int64)
    left, right = np.empty(ids.size, np.int64), np.empty(ids.size, np.int64)
    basis, cholesky = np.empty((N_PARENTS + 1, _MAX_CANDIDATES)), np.empty((N_PARENTS, N_PARENTS))
    variance, overlap, floor = np.empty(ids.size), np.empty(ids.size), np.empty(ids.size)
    picked, rotated = np.empty(N_PARENTS, np.int64), np.empty(N_PARENTS)
    for target in range(first, first + len(parents)):
        size = _nearby(indptr, indices, rows[target], columns[target], genes, local)
        ids[0], left[0], right[0], count = target, 0, local[columns[target]], 1
        for a in range(size):
            for b in range(a + 1):
                cov[a, b] = cov[b, a] = dot(draws[genes[a]], draws[genes[b]])
            cov[a, a] *= 1 + ridge
            if genes[a] < target and count < _MAX_CANDIDATES:
                ids[count], left[count], right[count] = genes[a], a, a
                count += 1
            for at in range(indptr[genes[a]], indptr[genes[a] + 1]):
                b = local[indices[at]]
                if 0 <= b < a and statistic[at] < target and count < _MAX_CANDIDATES:
                    ids[count], left[count], right[count] = statistic[at], a, b
                    count += 1
        for a in range(size):
            local[genes[a]] = -1

        _hessian_row(cov, left, right, np.int64(0), overlap[:count])
        for c in range(count):
            variance[c] = cov[left[c], left[c]] * cov[right[c], right[c]] + cov[left[c], right[c]] ** 2
            floor[c] = 1e-13 * variance[c]
        k: Any = np.int64(0)
        while k < N_PARENTS:
            best, gain = np.int64(0), 1e-4 * variance[0]
            for c in range(1, count):
                if variance[c] > floor[c] and overlap[c] ** 2 > gain * variance[c]:
                    best, gain = np.int64(c), overlap[c] ** 2 / variance[c]
            if best == 0:
                break
            row = basis[k, :count]
            _hessian_row(cov, left, right, best, row)
            for a in range(k):
                cholesky[k, a] = basis[a, best]
                add_scaled(row, -basis[a, best], basis[a, :count])
            cholesky[k, k] = np.sqrt(variance[best])
            for c in range(count):
                row[c] /= cholesky[k, k]
                variance[c] -= row[c] ** 2
                overlap[c] -= row[c] * row[0]
            picked[k], rotated[k], variance[best] = ids[best], row[0], 0
            k += 1
        scale = np.sqrt(2 / max(variance[0], floor[0]))
        beta = solve_upper(cholesky, rotated, k)
        parents[target - first, 0], weights[target - first, 0] = target, scale
        for a in range(k):
            parents[target - first, a + 1] = picked[a]
            weights[target - first, a + 1] = -scale * beta[a]


@kernel
def _hessian_row(cov: Floats, left: Ints, right: Ints, of: Any, out: Floats) -> None:
    i, j = cov[left[of]], cov[right[of]]
    for c in range(out.size):
        out[c] = i[left[c]] * j[right[c]] + i[right[c]] * j[left[c]]
