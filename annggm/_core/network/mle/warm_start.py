"""A start close to the maximum-likelihood estimate, from a constrained Gibbs sampler.

Keep a few hundred imaginary samples of every gene. Each gene in turn is redrawn at random, subject
to having unit length and exactly the observed correlation with each neighbour. Of all covariances
that match the data on the graph, this drifts to the one of largest entropy, which is the fitted
one. So the coefficients used in the redraws average to nearly the fitted precision matrix, and
the samples end as draws from nearly the fitted model. No sweep needs a factorisation.
"""

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, Ints, add_scaled, dot
from ...base.compiled import inlined, kernel, simd_helper
from ...base.graphs import csr_arrays, row_numbers
from ...linear.least_squares import solve, solve_lower, solve_upper

N_DRAWS = 256
_MOST_NEIGHBORS = N_DRAWS // 4  # a hub keeps its strongest, so that its draw stays mostly free
# A redraw goes to the far side of the conditional mean (Adler 1981), which mixes much faster than Gibbs.
_OVERRELAXATION = 0.9
_NEW_SHARE = 1 - _OVERRELAXATION**2  # the share of a redraw's variance that is fresh noise
_NOISE_LENGTH = 2**17


@simd_helper
def _reflect(draw: Floats, noise: Floats, noise_sd: float) -> None:
    kept = np.float32(-_OVERRELAXATION)
    added = np.float32(noise_sd)
    for at in range(draw.size):
        draw[at] = kept * draw[at] + added * noise[at]


@inlined
def _neighbor_cholesky(draws: Floats, neighbors: Ints, cholesky: Floats) -> None:
    """The Cholesky factor of the neighbours' inner products, kept regular if they are collinear."""
    for row in range(neighbors.size):
        for column in range(row + 1):
            entry = np.float64(dot(draws[neighbors[row]], draws[neighbors[column]]))
            for earlier in range(column):
                entry -= cholesky[row, earlier] * cholesky[column, earlier]
            if column < row:
                cholesky[row, column] = entry / cholesky[column, column]
            else:
                cholesky[row, column] = np.sqrt(max(entry, 1e-6))


@kernel
def _sweep(
    indptr: Ints,
    indices: Ints,
    correlations: Floats,
    draws: Floats,
    noise: Floats,
    offsets: Ints,
    variances: Floats,
    betas: Floats,
) -> None:
    """Redraw every gene once, and record its coefficients and its conditional variance."""
    cholesky = np.empty((_MOST_NEIGHBORS, _MOST_NEIGHBORS))
    overlap = np.empty(_MOST_NEIGHBORS)
    for gene in range(len(draws)):
        first = indptr[gene]
        k = min(indptr[gene + 1] - first, _MOST_NEIGHBORS)
        neighbors = indices[first : first + k]
        draw = draws[gene]

        # The regression on the neighbours' draws that gives the observed correlations.
        _neighbor_cholesky(draws, neighbors, cholesky)
        rotated = solve_lower(cholesky, correlations[first : first + k], k)
        explained = dot(rotated, rotated)
        # Until the neighbours have settled they may not allow these correlations: go part way.
        variance = max(1 - explained, 0.5 * variances[gene])
        share = np.sqrt((1 - variance) / explained) if variance > 1 - explained else 1.0
        beta = solve_upper(cholesky, rotated, k)

        # A new residual: orthogonal to the neighbours, with that variance.
        noise_sd = np.sqrt(_NEW_SHARE * variances[gene] / N_DRAWS)
        _reflect(draw, noise[offsets[gene] : offsets[gene] + N_DRAWS], noise_sd)
        for at in range(k):
            overlap[at] = dot(draw, draws[neighbors[at]])
        fitted = solve(cholesky, overlap, k)
        for at in range(k):
            add_scaled(draw, -fitted[at], draws[neighbors[at]])
        stretch = np.float32(np.sqrt(variance / dot(draw, draw)))
        for sample in range(draw.size):
            draw[sample] *= stretch

        for at in range(k):
            coefficient = share * beta[at]
            add_scaled(draw, coefficient, draws[neighbors[at]])
            betas[first + at] = coefficient
        variances[gene] = variance


def strongest_first(correlations: sparse.csr_matrix) -> tuple[Ints, Ints, Floats]:
    """The CSR arrays, with each gene's neighbours in falling order of |correlation|."""
    order = np.lexsort((-np.abs(correlations.data), row_numbers(correlations)))
    indptr, indices = csr_arrays(correlations)
    return indptr, indices[order], correlations.data[order]


def warm_start(
    correlations: sparse.csr_matrix, n_sweeps: int, rng: np.random.Generator
) -> tuple[sparse.csr_matrix, Floats]:
    """An approximate precision matrix, perhaps slightly indefinite, and unit-length draws."""
    p = correlations.shape[0]
    indptr, indices, values = strongest_first(correlations)
    draws = rng.standard_normal((p, N_DRAWS), np.float32)
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    # Windows into one long stretch of noise cost far less than fresh normal deviates.
    noise = rng.standard_normal(_NOISE_LENGTH + N_DRAWS, np.float32)
    variances = np.ones(p)
    betas = np.zeros(values.size)

    burn_in = n_sweeps // 2
    mean_variances = np.zeros(p)
    mean_betas = np.zeros(values.size)
    for sweep in range(n_sweeps):
        offsets = rng.integers(_NOISE_LENGTH, size=p)
        _sweep(indptr, indices, values, draws, noise, offsets, variances, betas)
        if sweep >= burn_in:
            mean_variances += variances / (n_sweeps - burn_in)
            mean_betas += betas / (n_sweeps - burn_in)

    # Each neighbour takes one of the draws' degrees of freedom from the residual.
    free_share = 1 - np.minimum(np.diff(indptr), _MOST_NEIGHBORS) / N_DRAWS
    diagonal = sparse.diags(free_share / mean_variances)
    one_sided = -diagonal @ sparse.csr_matrix((mean_betas, indices, indptr), (p, p))
    return sparse.csr_matrix(diagonal + (one_sided + one_sided.T) / 2), draws
