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
from ...base.compiled import kernel, simd_kernel
from ...base.graphs import row_numbers
from ...linear.least_squares import solve_lower, solve_upper

N_DRAWS = 256
_OVERRELAXATION = 0.9


@simd_kernel
def _reflect(draw: Floats, noise: Floats, weight: float) -> None:
    a, b = np.float32(-_OVERRELAXATION), np.float32(weight)
    for k in range(draw.size):
        draw[k] = a * draw[k] + b * noise[k]


@kernel
def _neighbor_cholesky(draws: Floats, neighbors: Ints, cholesky: Floats) -> None:
    for a in range(neighbors.size):
        for b in range(a + 1):
            value = np.float64(dot(draws[neighbors[a]], draws[neighbors[b]]))
            for c in range(b):
                value -= cholesky[a, c] * cholesky[b, c]
            cholesky[a, b] = value / cholesky[b, b] if b < a else np.sqrt(max(value, 1e-6))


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
    m = draws.shape[1]
    most = m // 4
    cholesky, overlap = np.empty((most, most)), np.empty(most)
    for gene in range(draws.shape[0]):
        first = indptr[gene]
        k = min(indptr[gene + 1] - first, most)
        neighbors, draw = indices[first : first + k], draws[gene]
        _neighbor_cholesky(draws, neighbors, cholesky)
        rotated = solve_lower(cholesky, correlations[first : first + k], k)
        explained = dot(rotated, rotated)
        # Until the neighbours have settled they may not allow these correlations: go part way.
        variance = max(1 - explained, 0.5 * variances[gene])
        for a in range(k if variance > 1 - explained else 0):
            rotated[a] *= np.sqrt((1 - variance) / explained)
        beta = solve_upper(cholesky, rotated, k)

        spread = np.sqrt((1 - _OVERRELAXATION**2) * variances[gene] / m)
        _reflect(draw, noise[offsets[gene] : offsets[gene] + m], spread)
        for a in range(k):
            overlap[a] = dot(draw, draws[neighbors[a]])
        fitted = solve_upper(cholesky, solve_lower(cholesky, overlap, k), k)
        for a in range(k):
            add_scaled(draw, -fitted[a], draws[neighbors[a]])
        stretch = np.float32(np.sqrt(variance / dot(draw, draw)))
        for s in range(m):
            draw[s] *= stretch
        for a in range(k):
            add_scaled(draw, beta[a], draws[neighbors[a]])
            betas[first + a] = beta[a]
        variances[gene] = variance


def strongest_first(correlations: sparse.csr_matrix) -> tuple[Ints, Ints, Floats]:
    """The CSR arrays, with each gene's neighbours in falling order of |correlation|."""
    rows = row_numbers(correlations)
    order = np.lexsort((-np.abs(correlations.data), rows))
    indptr, indices = correlations.indptr.astype(np.int64), correlations.indices.astype(np.int64)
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
    noise = rng.standard_normal(2**17 + N_DRAWS, np.float32)
    variances, betas = np.ones(p), np.zeros(values.size)
    mean_variances, mean_betas = np.zeros(p), np.zeros(values.size)
    burn_in = n_sweeps // 2
    for sweep in range(n_sweeps):
        _sweep(indptr, indices, values, draws, noise, rng.integers(2**17, size=p), variances, betas)
        if sweep >= burn_in:
            mean_variances += variances / (n_sweeps - burn_in)
            mean_betas += betas / (n_sweeps - burn_in)
    diagonal = sparse.diags(1 / mean_variances)
    one_sided = -diagonal @ sparse.csr_matrix((mean_betas, indices, indptr), (p, p))
    return sparse.csr_matrix(diagonal + (one_sided + one_sided.T) / 2), draws
