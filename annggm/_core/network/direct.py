"""P-values for "other genes explain the link between these two".

An edge is direct only if it survives two attempts to explain it away. Its genes' other neighbours catch a
common cause that the graph has found. All genes together, under a ridge, catch one that it has missed, as
most are in a small study.
"""

import numpy as np
from scipy import linalg, sparse

from ..base.arrays import Floats, Ints, paired_rows, row_squares
from ..base.graphs import degrees, n_edges
from ..base.resources import require_memory
from ..base.wording import fewer_genes
from ..linear.residuals import Residuals, ResidualVectors
from ..linear.spectrum import Spectrum, without_pair
from .links import Pairs, t_pvalues

# As a share of the correlation matrix's mean eigenvalue. benchmarks/constants.md shows other values.
_RIDGE = 0.25


def _leverages(residuals: Residuals, first: Ints, second: Ints) -> tuple[Floats, Floats]:
    """Of H = C(C + λI)⁻¹, for the genes' correlations C: the diagonal, and the entries of some pairs."""
    ridge = _RIDGE * max(residuals.p / residuals.dof, 1)
    if isinstance(residuals, ResidualVectors):
        spectrum = Spectrum.complete(residuals)
        whitened = spectrum.loadings / np.sqrt(spectrum.eigenvalues + ridge)
        return row_squares(whitened), paired_rows(whitened, first, second)

    p = residuals.p
    require_memory(8.0 * p * p, f"Testing the edges among {p:,} genes", fewer_genes())
    shifted = residuals.rows.copy().T  # in LAPACK's order, so that it is inverted in place
    shifted[np.diag_indices(p)] += ridge
    factor = linalg.cholesky(shifted, overwrite_a=True, check_finite=False)
    upper_of_inverse, _ = linalg.lapack.dpotri(factor, overwrite_c=True)
    of_pairs = upper_of_inverse[np.minimum(first, second), np.maximum(first, second)]
    return 1 - ridge * upper_of_inverse.diagonal(), -ridge * of_pairs


def given_all_genes(residuals: Residuals, pairs: Pairs) -> Floats:
    """Each pair's correlation in the dense model, whose kernel is made of all other genes."""
    leverages, between = _leverages(residuals, pairs.first, pairs.second)
    return without_pair(leverages[pairs.first], leverages[pairs.second], between)


def direct_pvalues(
    residuals: Residuals, graph: sparse.csr_matrix, pairs: Pairs, given_neighbors: Floats
) -> Floats:
    """P-values to be adjusted for all pairs of genes. `given_neighbors` are those of the edges `pairs`.

    Neighbours can explain only the pairs that are within two steps of each other. That test has the smaller
    family, and its p-values are weighted to match.
    """
    n_pairs = residuals.p * (residuals.p - 1) / 2
    counts = degrees(graph)
    within_two_steps = n_edges(graph) + (counts * (counts - 1)).sum() / 2
    weighted = given_neighbors * min(within_two_steps / n_pairs, 1)

    given_all = t_pvalues(given_all_genes(residuals, pairs) ** 2, residuals.dof)
    # Selection flatters a partial correlation, and cannot flatter the plain one.
    plain = t_pvalues(pairs.correlations**2, residuals.dof)
    return np.max([weighted, given_all, plain], axis=0)
