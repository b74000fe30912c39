"""Nearly the maximum-likelihood estimate, from a constrained Gibbs sampler.

Keep a few hundred imaginary samples of every gene. Each gene in turn is redrawn at random, subject
to having unit length and exactly the observed correlation with each neighbour. Of all covariances
that match the data on the graph, this drifts to the one of largest entropy, which is the fitted
one. So the coefficients used in the redraws average to nearly the fitted precision matrix, and
the samples end as draws from nearly the fitted model. No sweep needs a factorisation.

The result serves as an estimate of its own, and as the exact solver's start.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base.arrays import Bools, Floats, Ints, aligned, dot, members_of, row_squares
from ...base.compiled import helper, kernel, simd_helper
from ...base.graphs import colours, csr_arrays, degrees, row_numbers, smallest_eigenvalue
from ...base.parallel import Runner, standing_threads

FEWEST_DRAWS = 256
# A gene's draws must stay mostly free, and each neighbour fixes one of their directions.
_DRAWS_PER_NEIGHBOR = 4
# The diagonal is biased by about half the mean share that is fixed, so by 1.6% at most.
_DRAWS_PER_MEAN_NEIGHBOR = 32
_MOST_DRAWS = 2048
_MOST_BYTES = 2**28
# Within those bounds a hub's neighbours may fix this share of its draws. It keeps the strongest that fit.
_MOST_FIXED = 0.75
_VECTOR = 16  # values of single precision in the widest instructions
# A redraw goes to the far side of the conditional mean (Adler 1981), which mixes much faster than Gibbs.
_OVERRELAXATION = 0.9
_NEW_SHARE = 1 - _OVERRELAXATION**2  # the share of a redraw's variance that is fresh noise
_EASING = 0.75  # of the burn-in; the rest lets the draws settle at the target
_NOISE_LENGTH = 2**17
# A redraw takes a time in step with the draws times the square of the neighbours and this many more.
_COST_BESIDE_PRODUCTS = 8
_TASK_COST = 10**8  # a few milliseconds
_FEWEST_TASKS = 4
_LEAST_PIVOT = 1e-6  # the variance that collinear neighbours are taken to have left
_LEAST_VARIANCE = 1e-7  # below it, a residual is lost in the rounding of single precision

# Of the result, on a unit diagonal. It is ten times the error that the search for the eigenvalue allows.
_LEAST_EIGENVALUE = 1e-3
# A sampler that has settled needs a lift of a few thousandths, and the diagonal of ΩS is about 5% off one.
_MOST_LIFT = 0.03
_MOST_TRACE_ERROR = 0.5


class BreakdownError(ValueError):
    """The draws cannot be given the observed correlations at all."""


class OutOfReachError(ValueError):
    """A trial was given up, since the estimate does not exist or would take very long to find."""


class Sampled(NamedTuple):
    """A positive definite estimate on the correlation scale."""

    precision: sparse.csr_matrix
    draws: Floats  # genes x draws, of unit length
    is_settled: bool  # it is not if the estimate does not exist, or a hub has too many neighbours


@simd_helper
def _reflect(draw: Floats, noise: Floats, noise_sd: float) -> None:
    kept = np.float32(-_OVERRELAXATION)
    added = np.float32(noise_sd)
    for at in range(draw.size):
        draw[at] = kept * draw[at] + added * noise[at]


@simd_helper
def _fill_products(draws: Floats, genes: Ints, products: Floats) -> None:
    """The lower triangle of some genes' inner products. Squares of four go at a time, to spare loads."""
    for row in range(0, genes.size, 2):
        next_row = min(row + 1, genes.size - 1)
        upper = draws[genes[row]]
        lower = draws[genes[next_row]]
        for column in range(0, row + 1, 2):
            next_column = min(column + 1, genes.size - 1)
            left = draws[genes[column]]
            right = draws[genes[next_column]]
            upper_left = upper_right = lower_left = lower_right = np.float32(0)
            for at in range(upper.size):
                upper_left += upper[at] * left[at]
                upper_right += upper[at] * right[at]
                lower_left += lower[at] * left[at]
                lower_right += lower[at] * right[at]
            products[row, column] = upper_left
            products[row, next_column] = upper_right
            products[next_row, column] = lower_left
            products[next_row, next_column] = lower_right


@helper
def _factorize(products: Floats, k: int) -> None:
    """Turn the first k rows into their Cholesky factor L, which is kept regular if the genes are collinear.

    Each further row y becomes L⁻¹y. The work goes by columns, in which no entry waits for another.
    """
    for column in range(k):
        pivots = products[column]
        scale = 1.0
        for row in range(column, len(products)):
            entry = products[row, column]
            for earlier in range(column):
                entry -= products[row, earlier] * pivots[earlier]
            if row == column:
                entry = max(entry, _LEAST_PIVOT)
                scale = 1 / np.sqrt(entry)
            products[row, column] = entry * scale


@simd_helper
def _add_rows(draw: Floats, factor: float, weights: Floats, draws: Floats, genes: Ints) -> None:
    """Add the genes' draws, each times the factor and its weight. Two go at a time, to spare stores."""
    for at in range(0, weights.size, 2):
        following = min(at + 1, weights.size - 1)
        first = genes[at]
        second = genes[following]
        of_first = np.float32(factor * weights[at])
        of_second = np.float32(factor * weights[following] * (following > at))
        for sample in range(draw.size):
            draw[sample] += of_first * draws[first, sample] + of_second * draws[second, sample]


@helper
def _solve_back(cholesky: Floats, first: Floats, second: Floats) -> None:
    """Multiply both vectors by L⁻ᵀ. Two at once take little longer than one."""
    for row in range(first.size - 1, -1, -1):
        of_first = first[row] / cholesky[row, row]
        of_second = second[row] / cholesky[row, row]
        first[row] = of_first
        second[row] = of_second
        for column in range(row):
            first[column] -= cholesky[row, column] * of_first
            second[column] -= cholesky[row, column] * of_second


class _Chain(NamedTuple):
    """The graph, with the correlations that this sweep asks for, and the state of the sampler."""

    indptr: Ints
    indices: Ints
    correlations: Floats
    draws: Floats
    noise: Floats
    offsets: Ints  # of each gene's window into the noise
    variances: Floats
    betas: Floats


@kernel
def _redraw(chain: _Chain, genes: Ints) -> None:
    """Redraw some genes in turn, and record their coefficients and their conditional variances."""
    indptr, indices, correlations, draws, noise, offsets, variances, betas = chain
    n_draws = draws.shape[1]
    most_neighbors = int(n_draws * _MOST_FIXED)
    for gene in genes:
        first = indptr[gene]
        k = min(indptr[gene + 1] - first, most_neighbors)
        draw = draws[gene]
        noise_sd = np.sqrt(_NEW_SHARE * variances[gene] / n_draws)
        _reflect(draw, noise[offsets[gene] : offsets[gene] + n_draws], noise_sd)

        # Two regressions on the neighbours' draws: of this draw, and of one with the observed correlations.
        members = np.empty(k + 1, np.int64)
        products = np.empty((k + 2, k + 1))
        fitted = products[k, :k]
        beta = products[k + 1, :k]
        for at in range(k):
            members[at] = indices[first + at]
            beta[at] = correlations[first + at]
        members[k] = gene
        _fill_products(draws, members, products)
        _factorize(products, k)
        explained = dot(beta, beta)
        _solve_back(products, fitted, beta)
        # Until the neighbours have settled they may not allow these correlations: go part way.
        variance = max(1 - explained, 0.5 * variances[gene], _LEAST_VARIANCE)
        share = np.sqrt((1 - variance) / explained) if variance > 1 - explained else 1.0

        # A new residual: orthogonal to the neighbours, with that variance.
        _add_rows(draw, -1.0, fitted, draws, members)
        stretch = np.float32(np.sqrt(variance / dot(draw, draw)))
        for sample in range(draw.size):
            draw[sample] *= stretch

        _add_rows(draw, share, beta, draws, members)
        for at in range(k):
            betas[first + at] = share * beta[at]
        variances[gene] = variance


def strongest_first(correlations: sparse.csr_matrix) -> tuple[Ints, Ints, Floats]:
    """The CSR arrays, with each gene's neighbours in falling order of |correlation|."""
    order = np.lexsort((-np.abs(correlations.data), row_numbers(correlations)))
    indptr, indices = csr_arrays(correlations)
    return indptr, indices[order], correlations.data[order]


def count_draws(correlations: sparse.csr_matrix) -> int:
    """Enough for the largest hub and for the mean degree, as far as the bounds allow."""
    counts = degrees(correlations)
    if not counts.size:
        return FEWEST_DRAWS
    wanted = max(_DRAWS_PER_NEIGHBOR * counts.max(), _DRAWS_PER_MEAN_NEIGHBOR * counts.mean())
    affordable = min(_MOST_BYTES // (4 * counts.size), _MOST_DRAWS)
    n_vectors = min(math.ceil(wanted / _VECTOR), affordable // _VECTOR)
    return max(n_vectors * _VECTOR, FEWEST_DRAWS)


def has_spare_draws(correlations: sparse.csr_matrix) -> bool:
    """Whether the genes at large, and not only a hub, call for twice the fewest draws, and get them."""
    for_mean_gene = _DRAWS_PER_MEAN_NEIGHBOR * degrees(correlations).mean()
    return bool(min(for_mean_gene, count_draws(correlations)) >= 2 * FEWEST_DRAWS)


def _eased_share(shrinkage: float, progress: float) -> float:
    """The share of its correlations that a sweep asks for, at some `progress` through the burn-in.

    Asked for all at once, the draws of a large clique collapse onto each other and never part. So a shrunken
    target is neared through larger shrinkages, which fall by the same factor in each sweep.
    """
    if not 0 < shrinkage < 1:
        return 1.0
    larger = shrinkage ** min(progress / _EASING, 1)
    return (1 - larger) / (1 - shrinkage)


def _rounds(graph: sparse.csr_matrix, n_draws: int) -> list[list[Ints]]:
    """The genes of each task in each round of a sweep. Those of a round can be redrawn at the same time.

    A redraw reads only the gene's neighbours, so no two neighbours share a round. A small graph is one task.
    """
    costs = (degrees(graph) + _COST_BESIDE_PRODUCTS) ** 2.0 * n_draws
    if costs.sum() < _FEWEST_TASKS * _TASK_COST:
        return [[np.arange(costs.size)]]
    rounds = []
    for genes in members_of(colours(graph)):
        n_tasks = 2 * math.ceil(costs[genes].sum() / _TASK_COST / 2)  # an even number suits more machines
        by_cost = genes[np.argsort(-costs[genes], kind="stable")]
        rounds.append([np.sort(by_cost[first::n_tasks]) for first in range(min(n_tasks, genes.size))])
    return rounds


def _mean_regressions(
    correlations: sparse.csr_matrix,
    shrinkage: float,
    draws: Floats,
    n_sweeps: int,
    rng: np.random.Generator,
    runner: Runner,
    is_trial: bool,
) -> tuple[sparse.csr_matrix, Floats]:
    """Sweep the `draws`. Return the genes' coefficients and variances, averaged over the later half."""
    p, n_draws = draws.shape
    indptr, indices, values = strongest_first(correlations)
    # Windows into one long stretch of noise cost far less than fresh normal deviates.
    noise = rng.standard_normal(_NOISE_LENGTH + n_draws, np.float32)
    variances = np.ones(p)
    betas = np.zeros(values.size)

    rounds = _rounds(correlations, n_draws)
    burn_in = n_sweeps // 2
    mean_variances = np.zeros(p)
    mean_betas = np.zeros(values.size)
    with standing_threads(runner.n_jobs) as threads:
        for sweep in runner.track(range(n_sweeps), n_sweeps, "sampling the network"):
            offsets = rng.integers(_NOISE_LENGTH, size=(p,))
            eased = values * _eased_share(shrinkage, (sweep + 1) / burn_in)
            chain = _Chain(indptr, indices, eased, draws, noise, offsets, variances, betas)
            for tasks in rounds:
                threads.run(_redraw, chain, tasks)
            if not np.isfinite(variances.sum() + betas.sum()):
                raise BreakdownError
            if sweep >= burn_in:
                if is_trial and variances.min() <= _LEAST_VARIANCE:  # the averages would be mostly rounding
                    raise OutOfReachError
                mean_variances += variances / (n_sweeps - burn_in)
                mean_betas += betas / (n_sweeps - burn_in)
    return sparse.csr_matrix((mean_betas, indices, indptr), (p, p)), mean_variances


def _symmetrized(rows: sparse.csr_matrix, is_cut: Bools) -> sparse.csr_matrix:
    """The mean of an edge's two ends. A hub that dropped neighbours is biased, and yields to the other."""
    entries = rows.tocoo()
    shares = 0.5 + 0.5 * (is_cut[entries.col].astype(float) - is_cut[entries.row])
    halves = sparse.csr_matrix((entries.data * shares, (entries.row, entries.col)), rows.shape)
    return sparse.csr_matrix(halves + halves.T)


def sample(
    correlations: sparse.csr_matrix,
    n_sweeps: int,
    rng: np.random.Generator,
    runner: Runner,
    *,
    shrinkage: float,
    is_trial: bool = False,
) -> Sampled:
    """The estimate on the graph of `correlations`, which already have the `shrinkage`.

    A trial ends as soon as it is sure not to settle.
    """
    p = correlations.shape[0]
    n_draws = count_draws(correlations)
    draws = rng.standard_normal(dtype=np.float32, out=aligned((p, n_draws), np.float32))
    draws /= np.sqrt(row_squares(draws))[:, None]
    betas, variances = _mean_regressions(correlations, shrinkage, draws, n_sweeps, rng, runner, is_trial)

    # Each neighbour takes one of the draws' degrees of freedom from the residual.
    counts = degrees(correlations)
    n_used = np.minimum(counts, int(n_draws * _MOST_FIXED))
    diagonal = (1 - n_used / n_draws) / variances
    is_cut = n_used < counts
    edges = _symmetrized(-sparse.diags(diagonal) @ betas, is_cut)
    of_edges = np.ravel(edges.multiply(correlations).sum(axis=1))
    # At the optimum, each gene's entry of ΩS is one. That gives a cut hub the diagonal that suits its edges.
    diagonal[is_cut] = np.maximum(diagonal, 1 - of_edges)[is_cut]
    trace_error = np.abs(diagonal + of_edges - 1).mean()

    least = smallest_eigenvalue(edges + sparse.diags(diagonal), rng, tol=_LEAST_EIGENVALUE / 10)
    lift = max(_LEAST_EIGENVALUE - least, 0)
    precision = sparse.csr_matrix(edges + sparse.diags((1 + lift) * diagonal))
    return Sampled(precision, draws, bool(lift < _MOST_LIFT and trace_error < _MOST_TRACE_ERROR))
