"""Forward stepwise paths: add the gene most correlated with the residual, then refit.

Candidates are screened roughly, and any that could be the best are scored again in float64. The path is
therefore the one that float64 alone would give. There are two screens:

- `paths_by_products` multiplies each step's residuals with all genes. A step costs genes x samples.
- `paths_by_rows` combines rows of the Gram matrix. Step k costs genes x k, once that matrix exists.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, add_scaled, aligned, dot, spans
from ..base.compiled import helper, inlined, kernel, simd_helper, simd_kernel
from ..base.parallel import blas_favours_small_products
from ..linear.least_squares import (
    COLLINEAR,
    GeneSpace,
    Regression,
    Responses,
    inner,
    product,
    solve_upper,
    start,
    try_add,
)

_GROUP = 32  # candidates that share one screened maximum
_TILE = 512  # candidates in one product, so that the scores never leave the cache
_SMALL_PRODUCT = 10**6  # multiplications, up to which OpenBLAS takes a product for small
_ROUNDING = 2 * 2.0**-23  # what each term of a float32 sum can add to the gap between two such sums
_BAND_VALUES = 2**16  # converted at a time, so that they stay in the cache
_ONE = 32_000  # as an integer of 16 bits, with room for rounding error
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


def paths_by_products(space: GeneSpace, single: Floats, responses: Responses, kmax: int) -> Paths:
    """The responses' paths. The `space` must hold vectors, and `single` is those in float32."""
    p, n = single.shape
    count = len(responses.rows)
    paths = _empty_paths(responses, kmax)
    residuals = responses.rows.copy()  # kept at unit length

    tile = _TILE
    small_tile = _SMALL_PRODUCT // (count * n) // _GROUP * _GROUP
    if 0 < small_tile < _TILE and blas_favours_small_products():
        tile = small_tile
    scores = aligned((tile, count), np.float32)
    block = aligned((n, count), np.float32)
    insiders = np.flatnonzero(responses.genes >= 0)
    own_groups = (insiders, responses.genes[insiders] // _GROUP)
    for k in range(kmax):
        block[:] = residuals.T
        bits = aligned((math.ceil(p / _GROUP), count), np.int32)
        _screen(single, block, scores, scores.view(np.int32), bits)
        maxima = np.ascontiguousarray(bits.T).view(np.float32)

        slack = _ROUNDING * (n + k + 12)  # n terms, and a margin for the conversions
        # The screen saw each gene itself in its own group. So that group sets no floor, and is searched.
        maxima[own_groups] = 0
        floors = maxima.max(axis=1).astype(float) - slack
        maxima[own_groups] = np.inf
        _advance(space, responses, paths, residuals, k, maxima, floors, slack)
    return paths


@simd_kernel
def _screen(single: Floats, block: Floats, scores: Floats, bits: Ints, maxima: Ints) -> None:
    """The largest |single @ block| in each group of rows.

    `scores` is room for a tile. `bits` is the same memory as integers, whose maxima vectorise.
    """
    for top in range(0, len(single), len(scores)):
        tile = single[top : top + len(scores)]
        np.dot(tile, block, scores[: len(tile)])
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


def as_integers(products: Floats) -> Ints:
    """Inner products of unit vectors in 16 bits, which take half the memory of float32."""
    integers = np.empty(products.shape, np.int16)
    for top, bottom in spans(len(products), _BAND_VALUES // products.shape[1]):
        integers[top:bottom] = np.rint(np.multiply(products[top:bottom], _ONE, dtype=np.float32))
    return integers


def paths_by_rows(space: GeneSpace, gram: Ints, responses: Responses, screened: Ints, kmax: int) -> Paths:
    """The responses' paths. `gram` and `screened` are the genes' and their inner products, `as_integers`."""
    paths = _empty_paths(responses, kmax)
    # A product that was itself summed in float32 brings the error of all its terms.
    n_terms = 0 if space.is_gram else space.rows.shape[1]
    _fill_by_rows(space, gram, responses, screened, n_terms, paths)
    return paths


@kernel
def _fill_by_rows(
    space: GeneSpace, gram: Ints, responses: Responses, screened: Ints, n_terms: int, paths: Paths
) -> None:
    kmax = paths.predictors.shape[1]
    scores = np.empty(len(gram), np.float32)
    maxima = np.empty((len(gram) + _TILE - 1) // _TILE, np.float32)
    for at in range(len(responses.rows)):
        if responses.squares[at] <= 0:
            continue
        fit = start(responses.rows[at], responses.squares[at], kmax)
        itself = responses.genes[at]
        for k in range(kmax):
            beta = solve_upper(fit.cholesky, fit.rotated, k)
            _residual_scores(gram, screened[at], fit.predictors, beta, scores)
            if itself >= 0:
                scores[itself] = 0
            _largest_sizes(scores.view(np.int32), maxima.view(np.int32))
            slack = (_ROUNDING * (n_terms + k + 6) + 1 / _ONE) * (1 + np.abs(beta).sum())
            best = _best_in_scores(space, fit, k, itself, beta, scores, maxima, slack)
            if best < 0:
                break
            try_add(space, fit, k, best)
            paths.predictors[at, k] = best
            paths.rss[at, k + 1] = fit.rss[k + 1]


@simd_helper
def _residual_scores(gram: Ints, response: Ints, predictors: Ints, beta: Floats, out: Floats) -> None:
    """Set `out` to response - Σ β gram[predictor]. Four rows go at a time, to spare loads and stores."""
    unit = np.float32(1 / _ONE)
    for gene in range(out.size):
        out[gene] = unit * np.float32(response[gene])
    last = beta.size - 1
    weights = np.zeros(beta.size + 3, np.float32)  # the last four are filled up with rows that weigh nothing
    for step in range(beta.size):
        weights[step] = beta[step] / _ONE
    for step in range(0, beta.size, 4):
        row_0 = gram[predictors[step]]
        row_1 = gram[predictors[min(step + 1, last)]]
        row_2 = gram[predictors[min(step + 2, last)]]
        row_3 = gram[predictors[min(step + 3, last)]]
        weight_0 = weights[step]
        weight_1 = weights[step + 1]
        weight_2 = weights[step + 2]
        weight_3 = weights[step + 3]
        for j in range(out.size):
            first_two = weight_0 * np.float32(row_0[j]) + weight_1 * np.float32(row_1[j])
            out[j] -= first_two + weight_2 * np.float32(row_2[j]) + weight_3 * np.float32(row_3[j])


@simd_helper
def _largest_sizes(bits: Ints, maxima: Ints) -> None:
    """The largest |score| in each tile. Both are float32 seen as integers, whose maxima vectorise."""
    for number in range(maxima.size):
        tile = bits[number * _TILE : (number + 1) * _TILE]
        largest = np.int32(0)
        for at in range(tile.size):
            largest = max(largest, np.int32(tile[at] & _ALL_BUT_SIGN))
        maxima[number] = largest


@helper
def _best_in_scores(
    space: GeneSpace,
    fit: Regression,
    k: int,
    itself: int,
    beta: Floats,
    scores: Floats,
    maxima: Floats,
    slack: float,
) -> Any:
    """The gene most correlated with the residual, or -1. The screened `scores` are within `slack`."""
    floor = -slack
    for largest in maxima:
        floor = max(floor, largest - slack)
    while True:
        best = np.int64(-1)
        best_score = COLLINEAR * np.sqrt(fit.rss[k])
        for top in range(0, scores.size, _TILE):
            if maxima[top // _TILE] < floor:
                continue
            for gene in range(top, min(top + _TILE, scores.size)):
                if abs(scores[gene]) < max(floor, best_score - slack) or gene == itself:
                    continue
                score = product(space, fit.response, gene)
                for step in range(k):
                    score -= beta[step] * inner(space, fit.predictors[step], gene)
                if abs(score) > best_score + _TIE and try_add(space, fit, k, gene):
                    best = np.int64(gene)
                    best_score = abs(score)
        if floor <= 0 or best_score >= floor + slack / 2:
            return best
        floor = 0.0  # the screen's favourite was collinear, so every other gene is in the running
