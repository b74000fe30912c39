"""Lasso paths by least-angle regression (Efron et al. 2004), a block of responses at a time.

Along a path, the active genes' inner products with the residual (their scores) share one size, the level,
which falls. A gene enters when its score meets the level, and leaves when its coefficient reaches zero.

Each active set is judged by the residual sum of squares of its least-squares refit, as on the stepwise path,
so one criterion serves both.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, add_scaled
from ..base.compiled import helper, kernel
from ..linear.least_squares import (
    COLLINEAR,
    GeneSpace,
    Regression,
    Responses,
    products,
    solve,
    start,
    try_add,
)

_LEAST_RATE = 1e-9  # a score that closes on the level more slowly is parallel to it
_TIE = 1e-13  # of two distances; the first gene wins
# Genes can leave and enter again, so a path has more moves than genes. This bound only ends a cycle.
_MOVES_PER_GENE = 8
_SPARE_MOVES = 20


class _Path(NamedTuple):
    """One response's state. The last two have an entry for each active gene."""

    fit: Regression
    scores: Floats
    barred: Ints  # 1 for the response itself, the active genes, and those that proved collinear
    coefficients: Floats
    direction: Floats  # in which the coefficients move as the level falls


@helper
def _aim(space: GeneSpace, path: _Path, k: int, move: Floats) -> None:
    """Find the direction that lowers all active scores alike, and add the fit's change to `move`."""
    signs = np.sign(path.scores[path.fit.predictors[:k]])
    direction = solve(path.fit.cholesky, signs, k)
    for at in range(k):
        path.direction[at] = direction[at]
        add_scaled(move, direction[at], space.rows[path.fit.predictors[at]])


@helper
def _first_to_enter(path: _Path, slopes: Floats, level: float) -> tuple[int, float]:
    """The gene whose |score| first meets the falling level, or -1; and how far the level falls until then."""
    scores = path.scores
    entering = -1
    distance = level
    for gene in range(scores.size):
        for sign in (1.0, -1.0):
            gap = level - sign * scores[gene]
            rate = 1 - sign * slopes[gene]
            if rate > _LEAST_RATE and gap < (distance - _TIE) * rate and not path.barred[gene]:
                entering = gene
                distance = gap / rate
    return entering, max(distance, 0.0)


@helper
def _move(space: GeneSpace, path: _Path, k: Any, slopes: Floats, level: float) -> tuple[Any, float]:
    """Go on until a gene enters or leaves. Return the new number of active genes, and the new level."""
    entering, distance = _first_to_enter(path, slopes, level)
    leaving = -1
    for at in range(k):
        to_zero = -path.coefficients[at] / path.direction[at]
        if 0 < to_zero < distance:
            leaving = at
            distance = to_zero
    add_scaled(path.coefficients[:k], distance, path.direction[:k])
    add_scaled(path.scores, -distance, slopes)
    level -= distance

    if leaving >= 0:
        path.barred[path.fit.predictors[leaving]] = 0
        for at in range(leaving, k - 1):
            try_add(space, path.fit, at, path.fit.predictors[at + 1])
            path.coefficients[at] = path.coefficients[at + 1]
        k -= 1
    elif entering >= 0 and level > COLLINEAR:
        path.barred[entering] = 1
        if try_add(space, path.fit, k, entering):
            path.coefficients[k] = 0
            k += 1
    return k, level


@kernel
def best_lasso_sets(space: GeneSpace, responses: Responses, n: float, penalties: Floats) -> Ints:
    """Responses x kmax: the active set that minimises n log RSS + penalties[size], padded with -1."""
    count = len(responses.rows)
    kmax = penalties.size - 1
    scores = products(space, responses.rows)
    paths = []
    for at in range(count):
        fit = start(responses.rows[at], responses.squares[at], kmax)
        barred = np.zeros(len(space.rows), np.int8)
        if responses.genes[at] >= 0:
            barred[responses.genes[at]] = 1
        paths.append(_Path(fit, scores[at], barred, np.zeros(kmax), np.zeros(kmax)))

    sizes = np.zeros(count, np.int64)
    levels = np.ones(count)  # no correlation is higher; 0 once a path has ended
    lowest = np.zeros(count)  # the criterion of the empty set, whose RSS is 1
    chosen = np.full((count, kmax), -1, np.int64)
    for _ in range(_MOVES_PER_GENE * kmax + _SPARE_MOVES):
        if levels.max() <= COLLINEAR:
            break
        # The paths go in step, so that one matrix product serves them all.
        moves = np.zeros(responses.rows.shape)
        for at in range(count):
            _aim(space, paths[at], sizes[at], moves[at])
        slopes = products(space, moves)
        for at in range(count):
            if levels[at] <= COLLINEAR:
                continue
            k, level = _move(space, paths[at], sizes[at], slopes[at], levels[at])
            sizes[at] = k
            levels[at] = 0 if k == kmax else level
            fit = paths[at].fit
            criterion = n * np.log(fit.rss[k]) + penalties[k]
            if k > 0 and criterion < lowest[at]:
                lowest[at] = criterion
                for step in range(kmax):
                    chosen[at, step] = fit.predictors[step] if step < k else -1
    return chosen
