"""Each gene's regression on its neighbours: the regression estimator, pruning and DC scores."""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Span, spans
from ..base.compiled import kernel
from ..base.graphs import adjacency, mirrored, row_numbers, with_values
from ..base.parallel import Runner
from ..linear.least_squares import GeneSpace, Neighborhoods, inverse_column, regress, solve_upper
from ..linear.residuals import Residuals, reciprocal

# Raised in steps, so that of two stand-ins for each other the weaker goes and the other stays.
_PRUNING_THRESHOLDS = (1.0, 1.5, 2.0, 2.5, 3.0)
_GENES_PER_TASK = 2000


class _Regressions(NamedTuple):
    """With N a gene's neighbours, LLᵀ their inner products and γ the contrasts, W is L⁻¹γ_N."""

    coefficients: Floats  # laid out as the graph's entries
    whitened: Floats  # each gene's Wᵀ, in the span of its entries but in the order of its regression
    rss: Floats  # of each gene
    dof: Floats  # likewise


@kernel
def _fill_regressions(
    space: GeneSpace, graph: Neighborhoods, dof: int, contrasts: Floats, out: _Regressions, genes: Span
) -> None:
    coefficients, whitened, rss, dof_left = out
    for gene in range(genes[0], genes[1]):
        first = graph.indptr[gene]
        fit, entries = regress(space, graph, gene, dof)
        k = entries.size
        beta = solve_upper(fit.cholesky, fit.rotated, k)
        rss[gene] = fit.rss[k]
        dof_left[gene] = dof - k
        for step in range(k):
            coefficients[entries[step]] = beta[step]
            # This is `solve_lower`, a step at a time, so that each gene needs no arrays of its own.
            for row in range(len(whitened)):
                entry = contrasts[fit.predictors[step], row]
                for earlier in range(step):
                    entry -= fit.cholesky[step, earlier] * whitened[row, first + earlier]
                whitened[row, first + step] = entry / fit.cholesky[step, step]


def _regressions(
    residuals: Residuals, graph: sparse.csr_matrix, contrasts: Floats, n_jobs: int
) -> _Regressions:
    whitened = np.zeros((contrasts.shape[1], graph.nnz))
    found = _Regressions(np.zeros(graph.nnz), whitened, np.empty(residuals.p), np.empty(residuals.p))
    contrasts = np.ascontiguousarray(contrasts)
    fill = partial(
        _fill_regressions, residuals.space, residuals.neighborhoods(graph), residuals.dof, contrasts
    )
    Runner(n_jobs).run(fill, found, spans(residuals.p, _GENES_PER_TASK))
    return found


def regression_rows(residuals: Residuals, graph: sparse.csr_matrix, n_jobs: int = 1) -> sparse.csr_matrix:
    """Rows of a precision matrix on the correlation scale: ω_ii = 1 / RSS_i, and ω_ij = -β_ij ω_ii.

    `graph` must have sorted indices.
    """
    found = _regressions(residuals, graph, np.empty((residuals.p, 0)), n_jobs)
    diagonal = sparse.diags(1 / found.rss)
    return sparse.csr_matrix(diagonal - diagonal @ with_values(graph, found.coefficients))


def regression_precision(
    residuals: Residuals, graph: sparse.csr_matrix, n_jobs: int = 1
) -> sparse.csr_matrix:
    """The regression estimator: those rows, averaged with their transpose."""
    rows = regression_rows(residuals, graph, n_jobs)
    return sparse.csr_matrix((rows + rows.T) / 2)


@kernel
def _fill_t_values(space: GeneSpace, graph: Neighborhoods, dof: int, t_values: Floats) -> None:
    for gene in range(len(space.rows)):
        fit, entries = regress(space, graph, gene, dof)
        k = entries.size
        beta = solve_upper(fit.cholesky, fit.rotated, k)
        for step in range(k):
            variance = inverse_column(fit.cholesky, step, k)[step] * fit.rss[k] / (dof - k)
            t_values[entries[step]] = beta[step] / np.sqrt(variance)


def prune(residuals: Residuals, graph: sparse.csr_matrix) -> sparse.csr_matrix:
    """Drop edges with |t| < 3 in either gene's regression on its neighbours."""
    for threshold in _PRUNING_THRESHOLDS:
        t_values = np.zeros(graph.nnz)
        _fill_t_values(residuals.space, residuals.neighborhoods(graph), residuals.dof, t_values)
        sizes = np.abs(t_values)
        at_weaker_end = np.minimum(sizes, mirrored(graph, sizes))
        graph = adjacency(with_values(graph, at_weaker_end) >= threshold)
    return graph


def _gaps(
    residuals: Residuals, contrasts: Floats, graph: sparse.csr_matrix, n_jobs: int
) -> tuple[Floats, Floats]:
    """Each gene's γ_i - βᵀγ_N in residual SDs (p x s), and the Wᵀ of `_Regressions`.

    The gaps' covariance is I + WᵀW, where the second term is from the error in β.
    """
    scaled = contrasts / np.where(residuals.norms > 0, residuals.norms, 1)[:, None]
    found = _regressions(residuals, graph, scaled, n_jobs)
    gaps = scaled - with_values(graph, found.coefficients) @ scaled
    sd = np.sqrt(found.rss / found.dof)
    gaps *= reciprocal(sd)[:, None]
    return gaps, found.whitened


def separate_scores(
    residuals: Residuals, contrasts: Floats, graph: sparse.csr_matrix, n_jobs: int = 1
) -> Floats:
    """Contrasts x genes: the t of each column of `contrasts` on its own, as `connection_scores` has it."""
    gaps, whitened = _gaps(residuals, contrasts, graph, n_jobs)
    genes = row_numbers(graph)
    variances = 1 + np.array([np.bincount(genes, row * row, residuals.p) for row in whitened])
    return np.where(residuals.norms > 0, gaps.T / np.sqrt(variances), np.inf)


def connection_scores(
    residuals: Residuals, contrasts: Floats, graph: sparse.csr_matrix, n_jobs: int = 1
) -> Floats:
    """The contrast's t (F if s > 1) in each gene's regression on the design and its neighbours.

    `contrasts` is genes x s, whitened. A gene with no residual left scores infinity.
    """
    p, s = contrasts.shape
    if s == 1:
        return separate_scores(residuals, contrasts, graph, n_jobs)[0]
    gaps, whitened = _gaps(residuals, contrasts, graph, n_jobs)
    genes = row_numbers(graph)
    covariances = np.empty((p, s, s))
    for row, column in combinations_with_replacement(range(s), 2):
        from_beta = np.bincount(genes, whitened[row] * whitened[column], p)
        covariances[:, row, column] = covariances[:, column, row] = (row == column) + from_beta
    weighted = np.linalg.solve(covariances, gaps[..., None])[..., 0]
    return np.where(residuals.norms > 0, np.einsum("ij,ij->i", gaps, weighted) / s, np.inf)
