"""A sparse factor of the inverse Hessian (FSAI, or Vecchia's approximation).

The Hessian is the covariance of the statistics x_i x_j: Cov(x_i x_j, x_k x_l) = Σ_ik Σ_jl + Σ_il Σ_jk. The
same expression in Γ, the part of Σ that a few global modes explain, is taken off, since the preconditioner
adds it separately. Each statistic is then regressed on a few earlier ones nearby in the graph, its parents,
which are chosen greedily. The scaled residuals are nearly uncorrelated.

The constants trade the factor's cost against the solver's iterations. They cannot change the estimate.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints, add_scaled, dot
from ...base.compiled import helper, inlined, kernel
from ...linear.least_squares import solve_upper

N_PARENTS = 24
_N_GENES = 26  # around a statistic, whose own statistics are candidates
_MAX_CANDIDATES = 192
_LEAST_GAIN = 1e-4  # the share of a statistic's remaining variance that a parent must explain
_ROUNDING = 1e-13  # the share of a variance below which nothing is left of it


class Statistics(NamedTuple):
    """The statistics' genes, and the graph in CSR form. Statistic i < p is x_i²."""

    rows: Ints
    columns: Ints
    indptr: Ints
    indices: Ints  # each gene's neighbours, the strongest first
    of_edges: Ints  # the statistic of each of those entries


class _Candidates(NamedTuple):
    """Work space: the target statistic, followed by its possible parents."""

    statistics: Ints
    left: Ints  # the number of each one's first gene among the nearby genes
    right: Ints  # and of its second
    covariances: Floats  # Σ and Γ among the nearby genes


@inlined
def _find_nearby(graph: Statistics, target: int, genes: Ints, numbers: Ints) -> int:
    """Fill `genes` breadth first from the target's, and `numbers` with their places. Return their count."""
    first = graph.rows[target]
    second = graph.columns[target]
    count = 1 + (second != first)  # a statistic x_i² has only one gene
    genes[0] = first
    numbers[first] = 0
    genes[count - 1] = second
    numbers[second] = count - 1
    head: Any = np.int64(0)
    while head < count < genes.size:
        # No one hub may take every place.
        stop = min(genes.size, count + genes.size // 2 - 1)
        for entry in range(graph.indptr[genes[head]], graph.indptr[genes[head] + 1]):
            neighbor = graph.indices[entry]
            if count < stop and numbers[neighbor] < 0:
                genes[count] = neighbor
                numbers[neighbor] = count
                count += 1
        head += 1
    return count


@inlined
def _list_candidates(graph: Statistics, target: int, genes: Ints, numbers: Ints, out: _Candidates) -> int:
    """List the target, and the earlier statistics among the nearby `genes`. Return their count."""
    out.statistics[0] = target
    out.left[0] = 0
    out.right[0] = numbers[graph.columns[target]]
    count: Any = np.int64(1)
    for number in range(genes.size):
        gene = genes[number]
        if gene < target and count < _MAX_CANDIDATES:
            out.statistics[count] = gene
            out.left[count] = number
            out.right[count] = number
            count += 1
        for entry in range(graph.indptr[gene], graph.indptr[gene + 1]):
            other = numbers[graph.indices[entry]]
            if 0 <= other < number and graph.of_edges[entry] < target and count < _MAX_CANDIDATES:
                out.statistics[count] = graph.of_edges[entry]
                out.left[count] = number
                out.right[count] = other
                count += 1
    return count


@helper
def _hessian(covariances: Floats, left: Ints, right: Ints, one: Any, other: Any) -> float:
    """The covariance of two candidates, less the global modes' part."""
    i = left[one]
    j = right[one]
    k = left[other]
    m = right[other]
    whole = covariances[0, i, k] * covariances[0, j, m] + covariances[0, i, m] * covariances[0, j, k]
    of_modes = covariances[1, i, k] * covariances[1, j, m] + covariances[1, i, m] * covariances[1, j, k]
    return whole - of_modes


@inlined
def _regress_greedily(candidates: _Candidates, count: int, parents: Ints, weights: Floats) -> None:
    """Choose the parents of candidate 0, and write its row of the factor."""
    statistics, left, right, covariances = candidates
    # These two become the variance, and the covariance with the target, given the parents so far.
    variance = np.empty(count)
    overlap = np.empty(count)
    floor = np.empty(count)
    for at in range(count):
        overlap[at] = _hessian(covariances, left, right, np.int64(0), at)
        variance[at] = _hessian(covariances, left, right, at, at)
        floor[at] = _ROUNDING * variance[at]

    coordinates = np.empty((N_PARENTS, count))  # of all candidates, in the parents' orthonormal basis
    cholesky = np.empty((N_PARENTS, N_PARENTS))
    rotated = np.empty(N_PARENTS)
    k: Any = np.int64(0)
    while k < N_PARENTS:
        best = np.int64(0)
        gain = _LEAST_GAIN * variance[0]
        for at in range(1, count):
            square = overlap[at] * overlap[at]
            if variance[at] > floor[at] and square > gain * variance[at]:
                best = np.int64(at)
                gain = square / variance[at]
        if best == 0:
            break
        row = coordinates[k]
        for at in range(count):
            row[at] = _hessian(covariances, left, right, best, at)
        for earlier in range(k):
            cholesky[k, earlier] = coordinates[earlier, best]
            add_scaled(row, -coordinates[earlier, best], coordinates[earlier])
        length = np.sqrt(variance[best])
        of_target = row[0] / length
        for at in range(count):
            coordinate = row[at] / length
            row[at] = coordinate
            variance[at] -= coordinate * coordinate
            overlap[at] -= coordinate * of_target
        cholesky[k, k] = length
        rotated[k] = of_target
        variance[best] = 0
        k += 1
        parents[k] = statistics[best]

    # The objective's Hessian is half the statistics' covariance.
    scale = np.sqrt(2 / max(variance[0], floor[0]))
    beta = solve_upper(cholesky, rotated, k)
    parents[0] = statistics[0]
    weights[0] = scale
    for step in range(k):
        weights[step + 1] = -scale * beta[step]


def factor_rows(
    graph: Statistics, draws: Floats, modes: Floats, ridge: float, first: int, parents: Ints, weights: Floats
) -> None:
    """Fill in the parents and weights of the statistics from `first` on; column 0 is the statistic itself.

    Σ is estimated by the inner products of `draws` (genes x draws), with the diagonal raised by `ridge`,
    and Γ by those of `modes` (genes x modes).
    """
    statistics, left, right = np.empty((3, _MAX_CANDIDATES), np.int64)
    candidates = _Candidates(statistics, left, right, covariances=np.empty((2, _N_GENES, _N_GENES)))
    numbers = np.full(len(draws), -1)
    _fill_rows(graph, draws, modes, ridge, first, numbers, candidates, parents, weights)


@kernel
def _fill_rows(
    graph: Statistics,
    draws: Floats,
    modes: Floats,
    ridge: float,
    first: int,
    numbers: Ints,
    candidates: _Candidates,
    parents: Ints,
    weights: Floats,
) -> None:
    """The loop of `factor_rows`, with `numbers` and `candidates` as its work space.

    `numbers` holds each gene's place among those near the current statistic, and -1 for any other gene.
    """
    genes = np.empty(_N_GENES, np.int64)
    covariances = candidates.covariances
    for row in range(len(parents)):
        n_nearby = _find_nearby(graph, first + row, genes, numbers)
        count = _list_candidates(graph, first + row, genes[:n_nearby], numbers, candidates)
        for i in range(n_nearby):
            numbers[genes[i]] = -1
            for j in range(i + 1):
                covariances[0, i, j] = covariances[0, j, i] = dot(draws[genes[i]], draws[genes[j]])
                covariances[1, i, j] = covariances[1, j, i] = dot(modes[genes[i]], modes[genes[j]])
            covariances[0, i, i] *= 1 + ridge
        _regress_greedily(candidates, count, parents[row], weights[row])
