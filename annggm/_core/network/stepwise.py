"""Forward stepwise paths: add the gene most correlated with the residual, then refit.

Candidates are screened roughly, and any that could be the best are scored again in float64. The path is
therefore the one that float64 alone would give. There are two screens:

- `paths_by_products` multiplies each step's residuals with all genes. A step costs genes x samples.
- `paths_by_rows` combines rows of the Gram matrix. Step k costs genes x k, once that matrix exists.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, add_scaled, aligned, dot
from ..base.compiled import helper, inlined, kernel, simd_kernel
from ..linear.least_squares import (
    COLLINEAR,
    GeneSpace,
    Regression,
    Responses,
    solve_upper,
    start,
    try_add,
)
from ..linear.rough_products import ONE, Rough, as_columns, as_rough, largest_error, multiply
from ..linear.rough_sums import PART, sum_rows

_GROUP = 32  # candidates that share one screened maximum
_TILE = 96  # candidates in one product, so that the scores never leave the cache
# What each term of a 16-bit sum can add to the gap between two such sums. In each, the product is off by half
# a unit, and the weight by a quarter.
_UNITS_PER_TERM = 1.5
_ALL_BUT_SIGN = 0x7FFFFFFF  # as integers, these bits of float32 numbers are in the order of their sizes
# Scores this close are tied, and the first gene wins: rounding must not decide.
_TIE = 1e-12


class Paths(NamedTuple):
    """A row for each response."""

    predictors: Ints  # in order of entry; -1 past the end of the path
    rss: Floats  # after 0 to kmax steps; NaN past the end


def _empty_paths(responses: Responses, kmax: int) -> Paths:
    count = len(responses.rows)
    paths = Paths(np.full((count, kmax), -1), np.full((count, kmax + 1), np.nan))
    paths.rss[:, 0] = responses.squares
    return paths


def paths_by_products(space: GeneSpace, rough: Rough, responses: Responses, kmax: int) -> Paths:
    """The responses' paths. The `space` must hold vectors, and `rough` is those `as_rough`."""
    count = len(responses.rows)
    paths = _empty_paths(responses, kmax)
    residuals = responses.rows.copy()  # kept at unit length

    slack = 2 * largest_error(rough)
    insiders = np.flatnonzero(responses.genes >= 0)
    own_groups = (insiders, responses.genes[insiders] // _GROUP)
    for k in range(kmax):
        block = as_columns(as_rough(residuals))
        scores = aligned((_TILE, block.shape[1]), np.float32)
        bits = aligned((math.ceil(len(rough) / _GROUP), block.shape[1]), np.int32)
        _screen(rough, block, scores, scores.view(np.int32), bits)
        maxima = np.ascontiguousarray(bits.T[:count]).view(np.float32)

        # The screen saw each gene itself in its own group. So that group sets no floor, and is searched.
        maxima[own_groups] = 0
        floors = maxima.max(axis=1).astype(float) - slack
        maxima[own_groups] = np.inf
        _advance(space, responses, paths, residuals, k, maxima, floors, slack)
    return paths


@simd_kernel
def _screen(rough: Rough, block: Rough, scores: Floats, bits: Ints, maxima: Ints) -> None:
    """The largest |rough @ block| in each group of rows.

    `scores` is room for a tile. `bits` is the same memory as integers, whose maxima vectorise.
    """
    for top in range(0, len(rough), len(scores)):
        tile = rough[top : top + len(scores)]
        multiply(tile, block, scores[: len(tile)])
        for row in range(len(tile)):
            source = bits[row]
            target = maxima[(top + row) // _GROUP]
            for column in range(source.size):
                target[column] = max(target[column], np.int32(source[column] & _ALL_BUT_SIGN))


@kernel
def _advance(
    space: GeneSpace,
    responses: Responses,
    paths: Paths,
    residuals: Floats,
    k: int,
    maxima: Floats,
    floors: Floats,
    slack: float,
) -> None:
    """Take step k of every path that has not ended, and update its unit residual."""
    for at in range(len(residuals)):
        predictors = paths.predictors[at]
        if k and predictors[k - 1] < 0:
            continue
        fit = start(responses.rows[at], responses.squares[at], k + 1)
        for step in range(k):
            try_add(space, fit, step, predictors[step])
        residual = residuals[at]
        best = _best_in_groups(space, fit, k, responses.genes[at], residual, maxima[at], floors[at], slack)
        if best < 0:
            continue
        try_add(space, fit, k, best)
        predictors[k] = best
        paths.rss[at, k + 1] = fit.rss[k + 1]

        beta = solve_upper(fit.cholesky, fit.rotated, k + 1)
        scale = 1 / np.sqrt(fit.rss[k + 1])
        for sample in range(residual.size):
            residual[sample] = scale * fit.response[sample]
        for step in range(k + 1):
            add_scaled(residual, -scale * beta[step], space.rows[predictors[step]])


@inlined
def _best_in_groups(
    space: GeneSpace,
    fit: Regression,
    k: int,
    itself: int,
    residual: Floats,
    maxima: Floats,
    floor: float,
    slack: float,
) -> Any:
    """The gene most correlated with `residual`, or -1. Groups screened below `floor` cannot hold it."""
    while True:
        best = np.int64(-1)
        best_score = COLLINEAR
        for group in range(maxima.size):
            if maxima[group] < floor:
                continue
            for gene in range(group * _GROUP, min((group + 1) * _GROUP, len(space.rows))):
                score = abs(dot(residual, space.rows[gene]))
                if score < floor - slack or score <= best_score + _TIE or gene == itself:
                    continue
                if try_add(space, fit, k, gene):
                    best = np.int64(gene)
                    best_score = score
        if floor <= 0 or best_score >= floor + slack / 2:
            return best
        floor = 0.0  # the screen's favourite was collinear, so every other gene is in the running


def paths_by_rows(
    space: GeneSpace, gram: Ints, responses: Responses, screened: Ints, error: float, kmax: int
) -> Paths:
    """The responses' paths. `gram` and `screened` are the genes' and their inner products, `as_rows`.

    Before they were rounded, those were off by at most `error`.
    """
    paths = _empty_paths(responses, kmax)
    scores = aligned(gram.shape[1:], np.int16)
    _fill_by_rows(space, gram, responses, screened, error + 0.51 / ONE, scores, paths)
    return paths


@kernel
def _fill_by_rows(
    space: GeneSpace,
    gram: Ints,
    responses: Responses,
    screened: Ints,
    error: float,
    scores: Ints,
    paths: Paths,
) -> None:
    kmax = paths.predictors.shape[1]
    maxima = np.empty(scores.size // PART, np.int16)
    weights = np.empty(kmax, np.int16)
    for at in range(len(responses.rows)):
        if responses.squares[at] <= 0:
            continue
        fit = start(responses.rows[at], responses.squares[at], kmax)
        itself = responses.genes[at]
        for k in range(kmax):
            beta = solve_upper(fit.cholesky, fit.rotated, k)
            # The residual's product with every gene is response - Σ β gram[predictor].
            unit = _fill_weights(beta, weights)
            sum_rows(screened[at], gram, fit.predictors, weights[: k + 1], scores, maxima)
            if itself >= 0:
                _leave_out(itself, scores, maxima)
            of_gram = 2 * error * (1 + np.abs(beta).sum())
            slack = of_gram + _UNITS_PER_TERM * (k + 2) * unit
            if not _add_best(space, fit, k, itself, scores, maxima, unit, slack):
                break
            paths.predictors[at, k] = fit.predictors[k]
            paths.rss[at, k + 1] = fit.rss[k + 1]


@inlined
def _fill_weights(beta: Floats, weights: Ints) -> float:
    """Set `weights` to 1 and -β, as integers of 16 bits. Return the unit of the sums that they give."""
    largest = 1.0
    for coefficient in beta:
        largest = max(largest, abs(coefficient))
    per_one = int(ONE / largest)
    weights[0] = per_one
    for step in range(beta.size):
        weights[1 + step] = np.rint(-beta[step] * per_one)
    return 2**16 / (ONE * max(per_one, 1))


@inlined
def _leave_out(gene: int, scores: Ints, maxima: Ints) -> None:
    scores[gene] = 0
    number = gene // PART
    maxima[number] = 0
    for other in range(number * PART, (number + 1) * PART):
        maxima[number] = max(maxima[number], abs(scores[other]))


@helper
def _add_best(
    space: GeneSpace,
    fit: Regression,
    k: int,
    itself: int,
    scores: Ints,
    maxima: Ints,
    unit: float,
    slack: float,
) -> Any:
    """Add the gene most correlated with the residual, if any. The `scores` are within half the `slack`."""
    floor = -slack
    for largest in maxima:
        floor = max(floor, largest * unit - slack)
    while True:
        best: Any = np.int64(-1)
        best_score = COLLINEAR * np.sqrt(fit.rss[k])
        is_added = False
        least = int(floor / unit)
        for number in range(maxima.size):
            if maxima[number] < least:
                continue
            for gene in range(number * PART, min((number + 1) * PART, len(space.rows))):
                if abs(scores[gene]) < least or gene == itself:
                    continue
                is_added = False
                if not try_add(space, fit, k, gene):
                    continue
                score = abs(fit.rotated[k] * fit.cholesky[k, k])
                if score > best_score + _TIE:
                    best = np.int64(gene)
                    best_score = score
                    is_added = True
                    least = max(least, int((score - slack / 2) / unit))
        if floor <= 0 or best_score >= floor + slack / 2:
            return is_added or (best >= 0 and try_add(space, fit, k, best))
        floor = 0.0  # the screen's favourite was collinear, so every other gene is in the running
