"""Lasso paths by least-angle regression (Efron et al. 2004), a block of genes at a time.

Each active set on the path is scored by the residual sum of squares of its least-squares refit,
as on the stepwise path, so one criterion serves both.
"""

import numpy as np

from ..base.arrays import Floats, Ints, add_scaled
from ..base.compiled import kernel
from ..linear.least_squares import COLLINEAR, Regression, solve_lower, solve_upper, start, try_add


@kernel
def _first_to_enter(scores: Floats, slopes: Floats, level: float, barred: Ints) -> tuple[int, float]:
    """The gene whose |score| first meets the falling `level`, and the distance to go."""
    best, distance = -1, level
    for j in range(scores.size):
        for sign in (1.0, -1.0):
            gap, rate = level - sign * scores[j], 1 - sign * slopes[j]
            if rate > 1e-9 and gap < (distance - 1e-13) * rate and not barred[j]:
                best, distance = j, gap / rate
    return best, max(distance, 0.0)


@kernel
def _drop(data: Floats, is_gram: bool, gene: int, fit: Regression, k: int, at: int) -> None:
    for a in range(at, k - 1):
        try_add(data, is_gram, gene, fit, a, fit.predictors[a + 1])


@kernel
def best_lasso_sets(
    data: Floats, is_gram: bool, p: int, first: int, last: int, n: float, penalties: Floats
) -> Ints:
    """Each active set, from the first `p` genes, that minimises n log RSS + penalties[size]; -1 pads it."""
    size, kmax = last - first, penalties.size - 1
    fits = [start(data, is_gram, gene, kmax) for gene in range(first, last)]
    scores = data[first:last].copy() if is_gram else np.dot(data[first:last], data[:p].T)
    barred = np.zeros((size, p), np.int8)
    counts, levels, lowest = np.zeros(size, np.int64), np.ones(size), np.zeros(size)
    betas, directions = np.zeros((size, kmax)), np.zeros((size, kmax))
    chosen = np.full((size, kmax), -1, np.int64)
    for b in range(size):
        barred[b, first + b : first + b + 1] = 1
    for _ in range(8 * kmax + 20):
        if levels.max() <= COLLINEAR:
            break
        moves = np.zeros((size, data.shape[1]))
        for b in range(size):
            fit, k = fits[b], counts[b]
            signs = np.sign(scores[b][fit.predictors[:k]])
            direction = solve_upper(fit.cholesky, solve_lower(fit.cholesky, signs, k), k)
            for a in range(k):
                directions[b, a] = direction[a]
                add_scaled(moves[b], direction[a], data[fit.predictors[a]])
        slopes = moves if is_gram else np.dot(moves, data[:p].T)
        for b in range(size):
            if levels[b] <= COLLINEAR:
                continue
            fit, k = fits[b], counts[b]
            entering, distance = _first_to_enter(scores[b], slopes[b], levels[b], barred[b])
            leaving = -1
            for a in range(k):
                if betas[b, a] * directions[b, a] < 0 and -betas[b, a] / directions[b, a] < distance:
                    leaving, distance = a, -betas[b, a] / directions[b, a]
            add_scaled(betas[b, :k], distance, directions[b, :k])
            add_scaled(scores[b], -distance, slopes[b])
            levels[b] -= distance
            if leaving >= 0:
                barred[b, fit.predictors[leaving]] = 0
                _drop(data, is_gram, first + b, fit, k, leaving)
                for a in range(leaving, k - 1):
                    betas[b, a] = betas[b, a + 1]
                k -= 1
            elif entering >= 0 and levels[b] > COLLINEAR:
                barred[b, entering] = 1
                if try_add(data, is_gram, first + b, fit, k, entering):
                    betas[b, k] = 0
                    k += 1
            counts[b] = k
            criterion = n * np.log(fit.rss[k]) + penalties[k]
            if k > 0 and criterion < lowest[b]:
                lowest[b] = criterion
                for a in range(kmax):
                    chosen[b, a] = fit.predictors[a] if a < k else -1
            if k == kmax:
                levels[b] = 0
    return chosen
