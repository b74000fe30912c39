"""Score edges so that one which a few samples carry scores low, however high its t.

For two vectors u and e of unit length with the correlation r, z = |r| sqrt(dof / v). Here v is 1 + 2r²,
the value of nΣu²e² for Gaussian data, or that sum itself where it is larger. So z cannot much exceed the
root of the number of samples that carry r.
"""

from collections.abc import Iterable
from typing import Any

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
_CHUNK = 256  # samples in one product, so that it stays in the cache


@simd_kernel
def _fourth_moment(u: Floats, rest: Floats, slope: float) -> float:
    """Σu²e², with e = rest + slope u. Its sign does not matter."""
    total: Any = u.dtype.type(0)
    factor = u.dtype.type(slope)
    for k in range(u.size):
        total += (u[k] * (rest[k] + factor * u[k])) ** 2
    return total


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for s in range(source.size):
        target[s] = source[s]
    for s in range(source.size, target.size):
        target[s] = 0


@kernel
def _moments(
    data: Floats, is_gram: bool, dof: int, indptr: Ints, indices: Ints, piece: Floats, first: int, last: int
) -> Floats:
    """For the edges of some genes: partial r², its dof, and this piece's Σu²e², partial and plain."""
    out = np.zeros((4, indptr[last] - indptr[first]))
    for gene in range(first, last):
        neighbors = indices[indptr[gene] : indptr[gene + 1]]
        fit, k = regress(data, is_gram, gene, neighbors, dof)
        if not k:
            continue
        # Row a of `weights` gives neighbour a's residual on the others, and the last row the gene's fit.
        beta, lengths, unit = solve_upper(fit.cholesky, fit.rotated, k), np.empty(k), np.empty(k)
        weights, places = np.empty((k + 1, k), piece.dtype), np.empty(k, np.int64)
        for a in range(k):
            for b in range(k):
                unit[b] = a == b
            inverse = solve_upper(fit.cholesky, solve_lower(fit.cholesky, unit, k), k)
            lengths[a], weights[k, a], at = 1 / inverse[a], beta[a], indptr[gene]
            for b in range(k):
                weights[a, b] = inverse[b] * lengths[a]
            while indices[at] != fit.predictors[a]:
                at += 1
            places[a] = at = at - indptr[first]
            out[0, at], out[1, at] = 1 - fit.rss[k] / (fit.rss[k] + beta[a] ** 2 * lengths[a]), dof - k
        width = min(piece.shape[1], _CHUNK)
        values, combined = np.empty((k + 1, width), piece.dtype), np.empty((k + 1, width), piece.dtype)
        for left in range(0, piece.shape[1], width):
            for a in range(k + 1):
                _copy(piece[fit.predictors[a] if a < k else gene, left : left + width], values[a])
            np.dot(weights, values[:k], combined)
            add_scaled(combined[k], -1.0, values[k])
            for a in range(k):
                total = fit.rss[k] + beta[a] ** 2 * lengths[a]
                out[2, places[a]] += _fourth_moment(combined[a], combined[k], -beta[a]) / (lengths[a] * total)
                out[3, places[a]] += _fourth_moment(values[a], values[k], 0.0)
    return out


def _block(shared: tuple[Residuals, Ints, Ints, Floats], span: tuple[int, int]) -> Floats:
    residuals, indptr, indices, piece = shared
    return _moments(residuals.data, residuals.is_gram, residuals.dof, indptr, indices, piece, *span)


def edge_scores(
    residuals: Residuals, graphs: list[sparse.csr_matrix], pieces: Iterable[Floats], n_jobs: int = 1
) -> list[sparse.csr_matrix]:
    """The scores of each graph's upper triangle. `pieces` are the residuals, genes x some samples each.

    If they hold only a part of the samples, that stands for all.
    """
    runner, moments = Runner(n_jobs), [np.zeros((4, graph.nnz)) for graph in graphs]
    seen = 0
    for piece in pieces:
        seen += piece.shape[1]
        for graph, total in zip(graphs, moments, strict=True):
            found = np.hstack(
                list(runner.map(_block, (residuals, *csr_arrays(graph), piece), spans(residuals.p, 512)))
            )
            total[:2] = found[:2]
            total[2:] += found[2:]

    def z(r2: Floats, dof: Floats | int, fourth: Floats) -> Floats:
        return np.sqrt(np.maximum(r2, 0) * dof / np.maximum(1 + 2 * r2, residuals.n**2 / seen * fourth))

    scores = []
    for graph, (r2, dof, partial, plain) in zip(graphs, moments, strict=True):
        one_sided = z(r2, dof, partial) ** _PARTIAL_WEIGHT * z(
            residuals.on_edges(graph).data ** 2, residuals.dof, plain
        ) ** (1 - _PARTIAL_WEIGHT)
        scores.append(
            sparse.triu(with_values(graph, np.minimum(one_sided, mirrored(graph, one_sided))), format="csr")
        )
    return scores
