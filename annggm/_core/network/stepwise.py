"""Forward stepwise paths: add the gene most correlated with the residual, then refit.

Candidates are screened in float32, and any that could be the best are scored again in float64.
The path is therefore the one that float64 alone would give, by either of the two screens.
The candidates are the genes that the screen holds; further rows of `data` can only be responses.
"""

import numpy as np

from ..base.arrays import Floats, Ints, add_scaled, dot
from ..base.compiled import kernel, simd_kernel
from ..linear.least_squares import COLLINEAR, Regression, coefficients, inner, start, try_add

_GROUP = 32  # candidates that share one screened maximum
_TILE = 512  # candidates in one product, so that the scores never leave the cache
_SMALL_PRODUCT = 10**6  # up to this many multiplications, OpenBLAS skips repacking its operands
_EPSILON = 2.0**-23
# Scores this close are tied, and the first gene wins: rounding must not decide.
_TIE = 1e-12


@simd_kernel
def _group_maxima(scores: Floats, maxima: Ints) -> None:
    """Largest |score| in each group of rows, as float32 bits: integer maxima vectorise."""
    bits = scores.view(np.int32)
    for row in range(bits.shape[0]):
        source, target = bits[row], maxima[row // _GROUP]
        for k in range(source.size):
            target[k] = max(target[k], np.int32(source[k] & 0x7FFFFFFF))


@simd_kernel
def _largest(scores: Floats) -> float:
    bits = scores.view(np.int32)
    best = np.int32(0)
    for k in range(bits.size):
        best = max(best, np.int32(bits[k] & 0x7FFFFFFF))
    return np.full(1, best, np.int32).view(np.float32)[0]


@kernel
def _step_by_groups(
    data: Floats, p: int, gene: int, fit: Regression, k: int, residual: Floats, maxima: Floats
) -> bool:
    """Add the best candidate, looking only in groups whose screened maximum could beat it."""
    slack = 2 * _EPSILON * (residual.size + 4)
    floor = _largest(maxima) - slack
    while True:
        best, best_score = -1, COLLINEAR
        for group in range(maxima.size):
            if maxima[group] < floor:
                continue
            for j in range(group * _GROUP, min((group + 1) * _GROUP, p)):
                score = abs(dot(residual, data[j]))
                if score < floor - slack or score <= best_score + _TIE or j == gene:
                    continue
                if try_add(data, False, gene, fit, k, j):
                    best, best_score = j, score
        if floor <= 0 or best_score >= floor + slack / 2:
            return best >= 0 and try_add(data, False, gene, fit, k, best)
        # The screen's favourite was collinear, so every other group is in the running.
        floor = 0.0


@kernel
def paths_by_products(data: Floats, single: Floats, first: int, last: int, kmax: int) -> tuple[Ints, Floats]:
    """Paths of genes `first` to `last`, screened by products with `single`, a float32 `data`."""
    p, size = single.shape[0], last - first
    fits = [start(data, False, gene, kmax) for gene in range(first, last)]
    steps = np.zeros(size, np.int64)
    residuals = data[first:last].copy()
    tile = min(_TILE, _SMALL_PRODUCT // residuals.size // _GROUP * _GROUP) or _TILE
    buffer = np.empty((min(tile, p), size), np.float32)
    for k in range(kmax):
        block = np.ascontiguousarray(residuals.astype(np.float32).T)
        maxima = np.zeros((-(-p // _GROUP), size), np.int32)
        for top in range(0, p, tile):
            bottom = min(top + tile, p)
            scores = buffer[: bottom - top]
            np.dot(single[top:bottom], block, scores)
            for gene in range(max(top, first), min(bottom, last)):
                scores[gene - top, gene - first] = 0
            _group_maxima(scores, maxima[top // _GROUP :])
        by_gene = np.ascontiguousarray(maxima.view(np.float32).T)
        for b in range(size):
            fit, residual = fits[b], residuals[b]
            if steps[b] < k or not _step_by_groups(data, p, first + b, fit, k, residual, by_gene[b]):
                continue
            steps[b] += 1
            beta = coefficients(fit, k + 1)
            residual[:] = data[first + b]
            for a in range(k + 1):
                add_scaled(residual, -beta[a], data[fit.predictors[a]])
            residual /= np.sqrt(fit.rss[k + 1])
    chosen, rss = np.empty((size, kmax), np.int64), np.empty((size, kmax + 1))
    for b in range(size):
        _record(fits[b], steps[b], chosen[b], rss[b])
    return chosen, rss


@kernel
def _record(fit: Regression, steps: int, chosen: Ints, rss: Floats) -> None:
    for k in range(chosen.size):
        chosen[k] = fit.predictors[k] if k < steps else -1
    for k in range(rss.size):
        rss[k] = fit.rss[k] if k <= steps else np.nan


@simd_kernel
def _residual_scores(gram: Floats, gene: int, predictors: Ints, beta: Floats, out: Floats) -> None:
    """Row `gene` minus the predictors' rows, four at a time to spare loads and stores."""
    source = gram[gene]
    for j in range(out.size):
        out[j] = source[j]
    weight = beta.astype(np.float32)
    whole = beta.size - beta.size % 4
    for a in range(0, whole, 4):
        r0, r1 = gram[predictors[a]], gram[predictors[a + 1]]
        r2, r3 = gram[predictors[a + 2]], gram[predictors[a + 3]]
        w0, w1, w2, w3 = weight[a], weight[a + 1], weight[a + 2], weight[a + 3]
        for j in range(out.size):
            out[j] -= w0 * r0[j] + w1 * r1[j] + w2 * r2[j] + w3 * r3[j]
    for a in range(whole, beta.size):
        add_scaled(out, -beta[a], gram[predictors[a]])


@simd_kernel
def _any_above(scores: Floats, floor: float) -> bool:
    count, bound = np.int32(0), np.float32(floor)
    for k in range(scores.size):
        count += np.int32(abs(scores[k]) >= bound)
    return bool(count)


@kernel
def _step_by_rows(
    data: Floats, is_gram: bool, gram: Floats, gene: int, fit: Regression, k: int, scores: Floats
) -> bool:
    beta = coefficients(fit, k)
    _residual_scores(gram, gene, fit.predictors, beta, scores)
    scores[gene : gene + 1] = 0
    rounding = k + 4 + (0 if is_gram else data.shape[1])
    slack = 2 * _EPSILON * rounding * (1 + np.abs(beta).sum())
    floor = _largest(scores) - slack
    while True:
        best, best_score = -1, COLLINEAR * np.sqrt(fit.rss[k])
        for top in range(0, scores.size, _TILE):
            if not _any_above(scores[top : top + _TILE], floor):
                continue
            for j in range(top, min(top + _TILE, scores.size)):
                if abs(scores[j]) < max(floor, best_score - slack) or j == gene:
                    continue
                score = inner(data, is_gram, gene, j)
                for a in range(k):
                    score -= beta[a] * inner(data, is_gram, fit.predictors[a], j)
                if abs(score) > best_score + _TIE and try_add(data, is_gram, gene, fit, k, j):
                    best, best_score = j, abs(score)
        if floor <= 0 or best_score >= floor + slack / 2:
            return best >= 0 and try_add(data, is_gram, gene, fit, k, best)
        floor = 0.0


@kernel
def paths_by_rows(
    data: Floats, is_gram: bool, gram: Floats, first: int, last: int, kmax: int
) -> tuple[Ints, Floats]:
    """Paths of genes `first` to `last`, screened by combining rows of a float32 Gram matrix."""
    chosen, rss = np.empty((last - first, kmax), np.int64), np.empty((last - first, kmax + 1))
    scores = np.empty(gram.shape[1], np.float32)
    for gene in range(first, last):
        fit, k = start(data, is_gram, gene, kmax), 0
        while k < kmax and fit.rss[0] > 0:
            if not _step_by_rows(data, is_gram, gram, gene, fit, k, scores):
                break
            k += 1
        _record(fit, k, chosen[gene - first], rss[gene - first])
    return chosen, rss
