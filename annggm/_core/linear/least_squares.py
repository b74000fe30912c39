"""One gene's regression on a few others, grown a predictor at a time by Cholesky updates.

Genes are seen only through their inner products. `data` holds either unit-length residual
vectors, one gene a row, or (when `is_gram`) the matrix of their inner products.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, dot
from ..base.compiled import kernel

# Below this share of unexplained variance a gene counts as a linear function of others.
COLLINEAR = 1e-8


class Regression(NamedTuple):
    """Work space of one regression. Only the first k entries are in use after k steps."""

    predictors: Ints
    cholesky: Floats  # of the predictors' inner products
    rotated: Floats  # the response's coordinates in the predictors' orthonormal basis
    rss: Floats  # after 0, 1, 2, ... steps


@kernel
def inner(data: Floats, is_gram: bool, i: int, j: int) -> float:
    """Inner product of genes i and j."""
    return data[i, j] if is_gram else dot(data[i], data[j])


@kernel
def start(data: Floats, is_gram: bool, gene: int, capacity: int) -> Regression:
    """The regression of `gene` on nothing, with room for `capacity` predictors."""
    rss = np.empty(capacity + 1)
    # A row beyond the Gram matrix's columns is an extra response, of unit length.
    rss[0] = 1.0 if is_gram and gene >= data.shape[1] else inner(data, is_gram, gene, gene)
    return Regression(np.empty(capacity, np.int64), np.empty((capacity, capacity)), np.empty(capacity), rss)


@kernel
def try_add(data: Floats, is_gram: bool, gene: int, fit: Regression, k: Any, new: int) -> bool:
    """Make `new` predictor number k, unless it is collinear with the others or fits exactly."""
    pivot = inner(data, is_gram, new, new)
    overlap = inner(data, is_gram, gene, new)
    for a in range(k):
        value = inner(data, is_gram, fit.predictors[a], new)
        for b in range(a):
            value -= fit.cholesky[a, b] * fit.cholesky[k, b]
        value /= fit.cholesky[a, a]
        fit.cholesky[k, a] = value
        pivot -= value * value
        overlap -= value * fit.rotated[a]
    if pivot < COLLINEAR or fit.rss[k] - overlap * overlap / pivot < COLLINEAR:
        return False
    fit.predictors[k] = new
    fit.cholesky[k, k] = np.sqrt(pivot)
    fit.rotated[k] = overlap / fit.cholesky[k, k]
    fit.rss[k + 1] = fit.rss[k] - fit.rotated[k] ** 2
    return True


@kernel
def solve_lower(cholesky: Floats, vector: Floats, k: int) -> Floats:
    """Solve L x = vector on the leading k rows."""
    x = np.empty(k)
    for a in range(k):
        x[a] = vector[a]
        for b in range(a):
            x[a] -= cholesky[a, b] * x[b]
        x[a] /= cholesky[a, a]
    return x


@kernel
def solve_upper(cholesky: Floats, vector: Floats, k: int) -> Floats:
    """Solve L' x = vector on the leading k rows."""
    x = np.empty(k)
    for a in range(k - 1, -1, -1):
        x[a] = vector[a]
        for b in range(a + 1, k):
            x[a] -= cholesky[b, a] * x[b]
        x[a] /= cholesky[a, a]
    return x


@kernel
def regress(data: Floats, is_gram: bool, gene: int, candidates: Ints, dof: int) -> tuple[Regression, Any]:
    """Regress `gene` on `candidates`, and return the fit and how many of them it uses.

    With `dof` or more candidates no residual would be left, so the most correlated `dof // 2`
    are used.
    """
    size, crowded = candidates.size, candidates.size >= dof
    capacity, strengths = dof // 2 if crowded else size, np.empty(size)
    for a in range(size if crowded else 0):
        strengths[a] = abs(inner(data, is_gram, gene, candidates[a]))
    fit, k = start(data, is_gram, gene, capacity), np.int64(0)
    for turn in range(size):
        if k == capacity:
            break
        at = turn
        for a in range(size if crowded else 0):
            if strengths[a] > strengths[at] or (strengths[a] == strengths[at] and a < at):
                at = a
        strengths[at] = -1
        k += try_add(data, is_gram, gene, fit, k, candidates[at])
    return fit, k
