"""Each gene's regression on its neighbours: the regression estimator, pruning and DC scores."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, dot
from ..base.compiled import kernel
from ..base.graphs import adjacency, csr_arrays, mirrored, with_values
from ..linear.least_squares import regress, solve_lower, solve_upper
from ..linear.residuals import Residuals

# Raised in steps, so that of two stand-ins for each other the weaker goes and the other stays.
_PRUNING_THRESHOLDS = (1.0, 1.5, 2.0, 2.5, 3.0)


@kernel
def _fill_regressions(
    data: Floats,
    is_gram: bool,
    indptr: Ints,
    indices: Ints,
    dof: int,
    betas: Floats,
    t_values: Floats,
    rss: Floats,
) -> None:
    for gene in range(rss.size):
        fit, k = regress(data, is_gram, gene, indices[indptr[gene] : indptr[gene + 1]], dof)
        beta, rss[gene], unit = solve_upper(fit.cholesky, fit.rotated, k), fit.rss[k], np.empty(k)
        for a in range(k):
            for b in range(k):
                unit[b] = a == b
            column, at = solve_lower(fit.cholesky, unit, k), indptr[gene]
            while indices[at] != fit.predictors[a]:
                at += 1
            betas[at] = beta[a]
            t_values[at] = beta[a] / np.sqrt(dot(column, column) * fit.rss[k] / (dof - k))


def _regressions(residuals: Residuals, graph: sparse.csr_matrix) -> tuple[Floats, Floats, Floats]:
    """Each edge's coefficient and t, and each gene's residual sum of squares."""
    found = np.zeros(graph.nnz), np.zeros(graph.nnz), np.empty(graph.shape[0])
    _fill_regressions(residuals.data, residuals.is_gram, *csr_arrays(graph), residuals.dof, *found)
    return found


def regression_rows(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Each gene's row of the precision matrix, on the correlation scale. `graph` has sorted indices."""
    betas, _, rss = _regressions(residuals, graph)
    diagonal = sparse.diags(1 / rss)
    return sparse.csr_matrix(diagonal - diagonal @ with_values(graph, betas))


def regression_precision(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """The regression estimator: those rows, averaged with their transpose."""
    rows = regression_rows(residuals, graph)
    return sparse.csr_matrix((rows + rows.T) / 2)


def prune(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Drop edges with |t| < 3 in either gene's regression on its neighbours."""
    for threshold in _PRUNING_THRESHOLDS:
        t_values = np.abs(_regressions(residuals, graph)[1])
        graph = adjacency(with_values(graph, np.minimum(t_values, mirrored(graph, t_values))) >= threshold)
    return graph


@kernel
def _gaps(
    data: Floats,
    is_gram: bool,
    indptr: Ints,
    indices: Ints,
    dof: int,
    contrasts: Floats,
    gaps: Floats,
    spreads: Floats,
) -> None:
    """The contrast that the neighbours leave unexplained, in residual SDs, and its covariance."""
    p, s = contrasts.shape
    for gene in range(p):
        fit, k = regress(data, is_gram, gene, indices[indptr[gene] : indptr[gene + 1]], dof)
        rotated, sd = np.empty((s, k)), np.sqrt(fit.rss[k] / (dof - k))
        for a in range(s):
            for b in range(k):
                rotated[a, b] = contrasts[fit.predictors[b], a]
            solved = solve_lower(fit.cholesky, rotated[a], k)
            for b in range(k):
                rotated[a, b] = solved[b]
            gaps[gene, a] = (contrasts[gene, a] - dot(solved, fit.rotated)) / sd
            for b in range(a + 1):
                spreads[gene, a, b] = spreads[gene, b, a] = (a == b) + dot(solved, rotated[b])


def connection_scores(residuals: Residuals, contrasts: Floats, graph: sparse.csr_matrix) -> Floats:
    """The contrast's t (F if s > 1) in each gene's regression on the design and its neighbours.

    `contrasts` is genes x s, whitened. A gene with no residual left scores infinity.
    """
    varies = residuals.norms > 0
    scaled = contrasts / np.where(varies, residuals.norms, 1)[:, None]
    (p, s), gaps = scaled.shape, np.empty(scaled.shape)
    spreads = np.empty((p, s, s))
    _gaps(residuals.data, residuals.is_gram, *csr_arrays(graph), residuals.dof, scaled, gaps, spreads)
    gaps[~varies] = 0
    if s == 1:
        scores = gaps[:, 0] / np.sqrt(spreads[:, 0, 0])
    else:
        scores = np.einsum("ij,ij->i", gaps, np.linalg.solve(spreads, gaps[..., None])[..., 0]) / s
    return np.where(varies, scores, np.inf)
