"""One response's regression on a few genes, grown a predictor at a time by Cholesky updates.

With X the k predictors and y the response, LLᵀ = XᵀX and z = L⁻¹Xᵀy. The coefficients are then L⁻ᵀz, and the
residual sum of squares (RSS) is yᵀy - zᵀz. So genes are needed only through their inner products.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, dot
from ..base.compiled import helper, inlined, kernel

# Below this share of unexplained variance a gene counts as a linear function of others. It is the root of
# double precision's rounding error, since inner products square a matrix's condition number.
COLLINEAR = 1e-8


class GeneSpace(NamedTuple):
    """Genes of unit length, each held as a row: its values, or its inner products with all genes.

    Either way, a weighted sum of rows stands for the same sum of genes. The three helpers below are the only
    code that needs to know which way it is.
    """

    rows: Floats  # genes x samples, or genes x genes
    is_gram: bool


@helper
def product(space: GeneSpace, row: Floats, gene: int) -> float:
    """The inner product of what `row` stands for with a gene."""
    return row[gene] if space.is_gram else dot(row, space.rows[gene])


@helper
def products(space: GeneSpace, rows: Floats) -> Floats:
    """The same for several rows and all genes."""
    return rows.copy() if space.is_gram else np.dot(rows, space.rows.T)


@helper
def inner(space: GeneSpace, first: int, second: int) -> float:
    """The inner product of two genes."""
    return space.rows[first, second] if space.is_gram else dot(space.rows[first], space.rows[second])


class Responses(NamedTuple):
    """What is regressed on the genes of a space: those genes themselves, or others."""

    rows: Floats  # laid out as the space's
    squares: Floats  # their squared lengths: 1, or 0 for a gene that does not vary
    genes: Ints  # each one's number in the space, since it must not predict itself; -1 for an outsider


class Neighborhoods(NamedTuple):
    """A graph in CSR form, and the order in which each gene's regression tries its neighbours."""

    indptr: Ints
    indices: Ints
    turns: Ints  # the numbers of the entries, reordered within each row


class Regression(NamedTuple):
    """The work space of one regression. After k steps, only the first k entries are in use."""

    response: Floats  # y, as a row of the space
    predictors: Ints
    cholesky: Floats  # L
    rotated: Floats  # z
    rss: Floats  # after 0, 1, 2, ... steps


@kernel  # as a helper, it would compile its own copies of `np.empty`
def start(response: Floats, square: float, capacity: int) -> Regression:
    """The regression on nothing of a response with this squared length, with room for `capacity` steps."""
    predictors = np.empty(capacity, np.int64)
    cholesky = np.empty((capacity, capacity))
    rotated = np.empty(capacity)
    rss = np.empty(capacity + 1)
    rss[0] = square
    return Regression(response, predictors, cholesky, rotated, rss)


@helper
def try_add(space: GeneSpace, fit: Regression, k: Any, gene: int) -> bool:
    """Make `gene` predictor number k, unless it is collinear with the earlier ones or fits exactly."""
    # Both become those of the gene's residual on the earlier predictors.
    square = inner(space, gene, gene)
    overlap = product(space, fit.response, gene)
    for row in range(k):
        entry = inner(space, fit.predictors[row], gene)
        for column in range(row):
            entry -= fit.cholesky[row, column] * fit.cholesky[k, column]
        entry /= fit.cholesky[row, row]
        fit.cholesky[k, row] = entry
        square -= entry * entry
        overlap -= entry * fit.rotated[row]
    if square < COLLINEAR:
        return False
    length = np.sqrt(square)
    rotated = overlap / length
    rss = fit.rss[k] - rotated * rotated
    if rss < COLLINEAR:
        return False
    fit.predictors[k] = gene
    fit.cholesky[k, k] = length
    fit.rotated[k] = rotated
    fit.rss[k + 1] = rss
    return True


@helper
def solve_lower(cholesky: Floats, vector: Floats, k: int) -> Floats:
    """Solve Lx = vector on the leading k rows."""
    x = np.empty(k)
    for row in range(k):
        x[row] = vector[row]
        for column in range(row):
            x[row] -= cholesky[row, column] * x[column]
        x[row] /= cholesky[row, row]
    return x


@helper
def solve_upper(cholesky: Floats, vector: Floats, k: int) -> Floats:
    """Solve Lᵀx = vector on the leading k rows."""
    x = np.empty(k)
    for row in range(k - 1, -1, -1):
        x[row] = vector[row]
        for column in range(row + 1, k):
            x[row] -= cholesky[column, row] * x[column]
        x[row] /= cholesky[row, row]
    return x


@inlined
def solve(cholesky: Floats, vector: Floats, k: int) -> Floats:
    """Solve LLᵀx = vector on the leading k rows."""
    return solve_upper(cholesky, solve_lower(cholesky, vector, k), k)


@inlined
def inverse_column(cholesky: Floats, column: int, k: int) -> Floats:
    """One column of (LLᵀ)⁻¹, for k predictors."""
    unit = np.empty(k)
    for row in range(k):
        unit[row] = row == column
    return solve(cholesky, unit, k)


@inlined
def regress(space: GeneSpace, graph: Neighborhoods, gene: int, dof: int) -> tuple[Regression, Ints]:
    """Regress `gene` on its neighbours. Return the fit, and the graph's entries of those that it uses.

    With `dof` or more neighbours no residual would be left, so only the first `dof // 2` are used.
    """
    first = graph.indptr[gene]
    count = graph.indptr[gene + 1] - first
    capacity = dof // 2 if count >= dof else count
    fit = start(space.rows[gene], inner(space, gene, gene), capacity)
    used = np.empty(capacity, np.int64)
    k = np.int64(0)
    for turn in range(first, first + count):
        entry = graph.turns[turn]
        if k < capacity and try_add(space, fit, k, graph.indices[entry]):
            used[k] = entry
            k += 1
    return fit, used[:k]
