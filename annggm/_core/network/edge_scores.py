"""Score edges so that one which a few samples carry scores low, however high its t.

For two vectors u and e of unit length with the correlation r, z = |r| sqrt(dof / v). Here v is 1 + 2r²,
the value of nΣu²e² for Gaussian data, or that sum itself where it is larger. So z cannot much exceed the
root of the number of samples that carry r.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, add_scaled, spans
from ..base.compiled import kernel, simd_kernel
from ..base.graphs import csr_arrays, mirrored, with_values
from ..base.parallel import Runner
from ..linear.least_squares import regress, solve_lower, solve_upper
from ..linear.residuals import Residuals

# The rest of the weight goes to the plain correlation, which is steadier where neighbours stand in for each
# other.
_PARTIAL_WEIGHT = 0.75


@simd_kernel
def _fourth_moment(u: Floats, rest: Floats, slope: float) -> float:
    """Σu²e², with e = rest + slope u. Its sign does not matter."""
    total: Any = u.dtype.type(0)
    factor = u.dtype.type(slope)
    for k in range(u.size):
        total += (u[k] * (rest[k] + factor * u[k])) ** 2
    return total


class _Fits(NamedTuple):
    """Each gene's regression on k of its neighbours. Per-edge arrays are laid out as the graph's entries."""

    indptr: Ints
    indices: Ints
    counts: Ints  # k
    used: Ints  # from the gene's first entry on: the entries of those neighbours
    offsets: Ints  # of each gene's (k + 1) x k block of `weights`
    weights: Floats  # row a gives neighbour a's residual on the others, and the last row the gene's fit
    edges: Floats  # 4 x edges: partial r², its dof, the coefficient, and the two residuals' squared lengths


@kernel
def _fit(data: Floats, is_gram: bool, dof: int, fits: _Fits) -> None:
    for gene in range(fits.counts.size):
        first = fits.indptr[gene]
        fit, k = regress(data, is_gram, gene, fits.indices[first : fits.indptr[gene + 1]], dof)
        beta, unit, fits.counts[gene] = solve_upper(fit.cholesky, fit.rotated, k), np.empty(k), k
        weights = fits.weights[fits.offsets[gene] :]
        for a in range(k):
            for b in range(k):
                unit[b] = a == b
            inverse, at = solve_upper(fit.cholesky, solve_lower(fit.cholesky, unit, k), k), first
            for b in range(k):
                weights[a * k + b] = inverse[b] / inverse[a]
            while fits.indices[at] != fit.predictors[a]:
                at += 1
            total, weights[k * k + a], fits.used[first + a] = (
                fit.rss[k] + beta[a] ** 2 / inverse[a],
                beta[a],
                at,
            )
            fits.edges[0, at], fits.edges[1, at] = 1 - fit.rss[k] / total, dof - k
            fits.edges[2, at], fits.edges[3, at] = beta[a], total / inverse[a]


@kernel
def _add_moments(fits: _Fits, piece: Floats, moments: Floats, first: int, last: int, room: Floats) -> None:
    """Add this piece's Σu²e², partial and plain, on the edges of some genes."""
    values, combined = room[0], room[1]
    for gene in range(first, last):
        k, used, offset = fits.counts[gene], fits.used[fits.indptr[gene] :], fits.offsets[gene]
        if not k:
            continue
        for a in range(k):
            source, target = piece[fits.indices[used[a]]], values[a]
            for s in range(source.size):
                target[s] = source[s]
        np.dot(fits.weights[offset : offset + (k + 1) * k].reshape(k + 1, k), values[:k], combined[: k + 1])
        own, rest = piece[gene], combined[k]
        add_scaled(rest, -1.0, own)
        for a in range(k):
            moments[0, used[a]] += _fourth_moment(combined[a], rest, -fits.edges[2, used[a]])
            moments[1, used[a]] += _fourth_moment(values[a], own, 0.0)


def _fits(residuals: Residuals, graph: sparse.csr_matrix) -> _Fits:
    most = np.minimum(np.diff(graph.indptr), residuals.dof).astype(np.int64)
    offsets, edges = np.r_[0, np.cumsum(most * (most + 1))], np.zeros((4, graph.nnz))
    edges[3] = 1
    weights = np.empty(offsets[-1], np.float32 if residuals.is_gram else float)
    fits = _Fits(*csr_arrays(graph), most.copy(), np.empty(graph.nnz, np.int64), offsets, weights, edges)
    _fit(residuals.data, residuals.is_gram, residuals.dof, fits)
    return fits


def _block(shared: tuple[_Fits, Floats, Floats], span: tuple[int, int]) -> None:
    fits, piece, moments = shared
    room = np.empty((2, fits.counts[slice(*span)].max() + 1, piece.shape[1]), piece.dtype)
    _add_moments(fits, piece, moments, *span, room)


def edge_scores(
    residuals: Residuals, graphs: list[sparse.csr_matrix], pieces: Iterable[Floats], n_jobs: int = 1
) -> list[sparse.csr_matrix]:
    """The scores of each graph's upper triangle.

    `pieces` are the residuals, as genes x some samples: in float32 if they are held as a Gram matrix. If they
    hold only a part of the samples, that stands for all.
    """
    work, seen = [(_fits(residuals, graph), np.zeros((2, graph.nnz))) for graph in graphs], 0
    for piece in pieces:
        seen += piece.shape[1]
        for fits, moments in work:
            list(Runner(n_jobs).map(_block, (fits, piece, moments), spans(residuals.p, 256)))

    def z(r2: Floats, dof: Floats | int, fourth: Floats) -> Floats:
        return np.sqrt(np.maximum(r2, 0) * dof / np.maximum(1 + 2 * r2, residuals.n**2 / seen * fourth))

    scores = []
    for graph, (fits, moments) in zip(graphs, work, strict=True):
        r2, dof, _, lengths = fits.edges
        partial = z(r2, dof, moments[0] / lengths)
        plain = z(residuals.on_edges(graph).data ** 2, residuals.dof, moments[1])
        one_sided = partial**_PARTIAL_WEIGHT * plain ** (1 - _PARTIAL_WEIGHT)
        both = np.minimum(one_sided, mirrored(graph, one_sided))
        scores.append(sparse.triu(with_values(graph, both), format="csr"))
    return scores
