"""Each gene's regression on its neighbours: the regression estimator, pruning and DC scores."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, dot
from ..base.compiled import kernel
from ..base.graphs import adjacency, csr_arrays, mirrored, with_values
from ..linear.least_squares import coefficients, regress, solve_lower
from ..linear.residuals import Residuals

# Raised in steps, so that of two stand-ins for each other the weaker goes and the other stays.
_PRUNING_THRESHOLDS = (1.0, 1.5, 2.0, 2.5, 3.0)


@kernel
def _regressions(
    data: Floats, is_gram: bool, indptr: Ints, indices: Ints, dof: int
) -> tuple[Floats, Floats, Floats]:
    betas, t_values, rss = np.zeros(indices.size), np.zeros(indices.size), np.empty(indptr.size - 1)
    for gene in range(rss.size):
        neighbors = indices[indptr[gene] : indptr[gene + 1]]
        fit, k = regress(data, is_gram, gene, neighbors, dof)
        beta, rss[gene] = coefficients(fit, k), fit.rss[k]
        for a in range(k):
            unit = np.zeros(k)
            unit[a] = 1
            column = solve_lower(fit.cholesky, unit, k)
            at = indptr[gene] + np.searchsorted(neighbors, fit.predictors[a])
            betas[at] = beta[a]
            t_values[at] = beta[a] / np.sqrt(dot(column, column) * fit.rss[k] / (dof - k))
    return betas, t_values, rss


def regression_rows(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Each gene's row of the precision matrix, on the correlation scale. `graph` has sorted indices."""
    betas, _, rss = _regressions(residuals.data, residuals.is_gram, *csr_arrays(graph), residuals.dof)
    diagonal = sparse.diags(1 / rss)
    return sparse.csr_matrix(diagonal - diagonal @ with_values(graph, betas))


def regression_precision(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """The regression estimator: those rows, averaged with their transpose."""
    rows = regression_rows(residuals, graph)
    return sparse.csr_matrix((rows + rows.T) / 2)


def prune(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Drop edges with |t| < 3 in either gene's regression on its neighbours."""
    for threshold in _PRUNING_THRESHOLDS:
        t_values = np.abs(
            _regressions(residuals.data, residuals.is_gram, *csr_arrays(graph), residuals.dof)[1]
        )
        graph = adjacency(with_values(graph, np.minimum(t_values, mirrored(graph, t_values))) >= threshold)
    return graph


@kernel
def _scores(data: Floats, contrasts: Floats, indptr: Ints, indices: Ints, dof: int) -> Floats:
    p, s = contrasts.shape
    scores = np.empty(p)
    for gene in range(p):
        fit, k = regress(data, False, gene, indices[indptr[gene] : indptr[gene + 1]], dof)
        # The contrast that the neighbours leave unexplained, and its covariance over sigma².
        rotated, gap, spread = np.empty((s, k)), np.empty(s), np.zeros((s, s))
        for a in range(s):
            for b in range(k):
                rotated[a, b] = contrasts[fit.predictors[b], a]
            for b, value in enumerate(solve_lower(fit.cholesky, rotated[a], k)):
                rotated[a, b] = value
            gap[a] = contrasts[gene, a] - dot(rotated[a], fit.rotated[:k])
            for b in range(a + 1):
                value = (a == b) + dot(rotated[a], rotated[b]) - dot(spread[a, :b], spread[b, :b])
                spread[a, b] = np.sqrt(value) if a == b else value / spread[b, b]
        white = solve_lower(spread, gap, s) / np.sqrt(fit.rss[k] / (dof - k))
        scores[gene] = white[0] if s == 1 else dot(white, white) / s
    return scores


def connection_scores(residuals: Residuals, contrasts: Floats, graph: sparse.csr_matrix) -> Floats:
    """The contrast's t (F if s > 1) in each gene's regression on the design and its neighbours.

    `contrasts` is genes x s, whitened. A gene with no residual left scores infinity.
    """
    varies = residuals.norms > 0
    scaled = contrasts / np.where(varies, residuals.norms, 1)[:, None]
    scores = _scores(residuals.data, scaled, *csr_arrays(graph), residuals.dof)
    return np.where(varies, scores, np.inf)
