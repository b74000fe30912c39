"""Each gene's regression on its neighbours: the regression estimator, pruning and DC scores."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, dot
from ..base.compiled import kernel
from ..base.graphs import adjacency, csr_arrays, mirrored, with_values
from ..linear.least_squares import GeneSpace, inverse_column, position_of, regress, solve_lower, solve_upper
from ..linear.residuals import Residuals

# Raised in steps, so that of two stand-ins for each other the weaker goes and the other stays.
_PRUNING_THRESHOLDS = (1.0, 1.5, 2.0, 2.5, 3.0)


class _Regressions(NamedTuple):
    coefficients: Floats  # laid out as the graph's entries
    t_values: Floats  # likewise
    rss: Floats  # of each gene


@kernel
def _fill_regressions(space: GeneSpace, indptr: Ints, indices: Ints, dof: int, out: _Regressions) -> None:
    for gene in range(out.rss.size):
        neighbors = indices[indptr[gene] : indptr[gene + 1]]
        fit, k = regress(space, gene, neighbors, dof)
        beta = solve_upper(fit.cholesky, fit.rotated, k)
        out.rss[gene] = fit.rss[k]
        for step in range(k):
            entry = indptr[gene] + position_of(neighbors, fit.predictors[step])
            variance = inverse_column(fit.cholesky, step, k)[step] * fit.rss[k] / (dof - k)
            out.coefficients[entry] = beta[step]
            out.t_values[entry] = beta[step] / np.sqrt(variance)


def _regressions(residuals: Residuals, graph: sparse.csr_matrix) -> _Regressions:
    found = _Regressions(np.zeros(graph.nnz), np.zeros(graph.nnz), np.empty(residuals.p))
    _fill_regressions(residuals.space, *csr_arrays(graph), residuals.dof, found)
    return found


def regression_rows(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Rows of a precision matrix on the correlation scale: ω_ii = 1 / RSS_i, and ω_ij = -β_ij ω_ii.

    `graph` must have sorted indices.
    """
    found = _regressions(residuals, graph)
    diagonal = sparse.diags(1 / found.rss)
    return sparse.csr_matrix(diagonal - diagonal @ with_values(graph, found.coefficients))


def regression_precision(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """The regression estimator: those rows, averaged with their transpose."""
    rows = regression_rows(residuals, graph)
    return sparse.csr_matrix((rows + rows.T) / 2)


def prune(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Drop edges with |t| < 3 in either gene's regression on its neighbours."""
    for threshold in _PRUNING_THRESHOLDS:
        sizes = np.abs(_regressions(residuals, graph).t_values)
        at_weaker_end = np.minimum(sizes, mirrored(graph, sizes))
        graph = adjacency(with_values(graph, at_weaker_end) >= threshold)
    return graph


@kernel
def _fill_gaps(
    space: GeneSpace,
    indptr: Ints,
    indices: Ints,
    dof: int,
    contrasts: Floats,
    gaps: Floats,
    covariances: Floats,
) -> None:
    """Each gene's γ_i - βᵀγ_N in residual SDs (p x s), and its covariance (p x s x s).

    With N the neighbours and LLᵀ their inner products, let W = L⁻¹γ_N. The covariance is I + WᵀW, where the
    second term is from the error in β.
    """
    p, s = contrasts.shape
    for gene in range(p):
        fit, k = regress(space, gene, indices[indptr[gene] : indptr[gene + 1]], dof)
        sd = np.sqrt(fit.rss[k] / (dof - k))
        of_neighbors = np.empty(k)
        whitened = np.empty((s, k))  # Wᵀ
        for row in range(s):
            for step in range(k):
                of_neighbors[step] = contrasts[fit.predictors[step], row]
            solved = solve_lower(fit.cholesky, of_neighbors, k)
            for step in range(k):
                whitened[row, step] = solved[step]
            gaps[gene, row] = (contrasts[gene, row] - dot(solved, fit.rotated)) / sd
            for column in range(row + 1):
                covariance = (row == column) + dot(solved, whitened[column])
                covariances[gene, row, column] = covariance
                covariances[gene, column, row] = covariance


def connection_scores(residuals: Residuals, contrasts: Floats, graph: sparse.csr_matrix) -> Floats:
    """The contrast's t (F if s > 1) in each gene's regression on the design and its neighbours.

    `contrasts` is genes x s, whitened. A gene with no residual left scores infinity.
    """
    p, s = contrasts.shape
    varies = residuals.norms > 0
    scaled = contrasts / np.where(varies, residuals.norms, 1)[:, None]
    gaps = np.empty((p, s))
    covariances = np.empty((p, s, s))
    _fill_gaps(residuals.space, *csr_arrays(graph), residuals.dof, scaled, gaps, covariances)
    gaps[~varies] = 0
    if s == 1:
        scores = gaps[:, 0] / np.sqrt(covariances[:, 0, 0])
    else:
        weighted = np.linalg.solve(covariances, gaps[..., None])[..., 0]
        scores = np.einsum("ij,ij->i", gaps, weighted) / s
    return np.where(varies, scores, np.inf)
