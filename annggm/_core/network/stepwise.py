"""Forward stepwise paths: add the gene most correlated with the residual, then refit.

Candidates are screened in float32, and any that could be the best are scored again in float64.
The path is therefore the one that float64 alone would give, by either of the two screens.
The candidates are the genes that the screen holds; further rows of `data` can only be responses.
"""

from typing import Any

import numpy as np

from ..base.arrays import Floats, Ints, add_scaled, aligned, dot
from ..base.compiled import kernel, simd_kernel
from ..linear.least_squares import COLLINEAR, Regression, inner, solve_upper, start, try_add

GROUP = 32  # candidates that share one screened maximum
_TILE = 512  # candidates in one product, so that the scores never leave the cache
_SMALL_PRODUCT = 10**6  # up to this many multiplications, OpenBLAS skips repacking its operands
_EPSILON = 2.0**-23
# Scores this close are tied, and the first gene wins: rounding must not decide.
_TIE = 1e-12


class Paths:
    """The paths of some genes so far. `weights` turn a gene and its predictors into its unit residual."""

    def __init__(self, data: Floats, p: int, first: int, last: int, kmax: int) -> None:
        self._data, self._p, self._genes = data, p, np.arange(first, last)
        self.chosen, self.rss = np.full((last - first, kmax), -1), np.full((last - first, kmax + 1), np.nan)
        self.weights = np.zeros((last - first, kmax + 1))
        self.weights[:, 0], self.rss[:, 0] = 1, np.einsum("ij,ij->i", data[first:last], data[first:last])

    def members(self, k: int) -> Ints:
        """Each gene and its first k predictors. Past the end of a path, the weight is 0."""
        return np.column_stack([self._genes, np.maximum(self.chosen[:, :k], 0)])

    def by_products(self, single: Floats, done: int = 0) -> tuple[Ints, Floats]:
        """Take the steps after `done`, screened by products with `single`, the candidates in float32."""
        (p, n), (size, kmax) = single.shape, self.chosen.shape
        tile = min(_TILE, _SMALL_PRODUCT // (size * n) // GROUP * GROUP) or _TILE
        scores, block = aligned((tile, size), np.float32), aligned((n, size), np.float32)
        for k in range(done, kmax):
            block[:] = (self.weights[:, None, : k + 1] @ self._data[self.members(k)])[:, 0].T
            maxima = aligned((-(-p // GROUP), size), np.int32)
            _screen(single, block, scores, scores.view(np.int32), maxima)
            self.advance(k, np.ascontiguousarray(maxima.T).view(np.float32))
        return self.chosen, self.rss

    def advance(self, k: int, maxima: Floats, rounding: Floats | float = 1.0) -> None:
        """Take step k, given genes x groups `maxima` whose error is `rounding` times that of one product."""
        slack = np.full(len(maxima), 2 * _EPSILON * (self._data.shape[1] + k + 12)) * rounding
        # The screen saw each gene itself in its own group, which is therefore always searched.
        own = np.flatnonzero(self._genes < self._p), self._genes[self._genes < self._p] // GROUP
        maxima[own] = 0
        floors = maxima.max(axis=1) - slack
        maxima[own] = np.inf
        state = self.chosen, self.rss, self.weights
        _advance(self._data, False, self._p, self._genes[0], k, maxima, floors, slack, *state)


@kernel
def _advance(
    data: Floats,
    is_gram: bool,
    p: int,
    first: int,
    k: int,
    maxima: Floats,
    floors: Floats,
    slack: Floats,
    chosen: Ints,
    rss: Floats,
    weights: Floats,
) -> None:
    """Add each gene's best candidate, looking only in groups whose screened maximum could beat it."""
    residual = np.empty(data.shape[1])
    for b in range(len(chosen)):
        if k and chosen[b, k - 1] < 0:
            continue
        gene = first + b
        fit = start(data, is_gram, gene, k + 1)
        for s in range(residual.size):
            residual[s] = weights[b, 0] * data[gene, s]
        for a in range(k):
            try_add(data, is_gram, gene, fit, a, chosen[b, a])
            add_scaled(residual, weights[b, a + 1], data[chosen[b, a]])
        floor = floors[b]
        while True:
            best, best_score = np.int64(-1), COLLINEAR
            for group in range(maxima.shape[1]):
                if maxima[b, group] < floor:
                    continue
                for j in range(group * GROUP, min((group + 1) * GROUP, p)):
                    score = abs(dot(residual, data[j]))
                    if score < floor - slack[b] or score <= best_score + _TIE or j == gene:
                        continue
                    if try_add(data, is_gram, gene, fit, k, j):
                        best, best_score = np.int64(j), score
            if floor <= 0 or best_score >= floor + slack[b] / 2:
                break
            floor = 0.0  # the screen's favourite was collinear, so every other group is in the running
        if best >= 0:
            try_add(data, is_gram, gene, fit, k, best)  # type: ignore[arg-type]
            beta, chosen[b, k], rss[b, k + 1] = (
                solve_upper(fit.cholesky, fit.rotated, k + 1),
                best,
                fit.rss[k + 1],
            )
            weights[b, 0] = 1 / np.sqrt(fit.rss[k + 1])
            for a in range(k + 1):
                weights[b, a + 1] = -beta[a] * weights[b, 0]


@simd_kernel
def _screen(single: Floats, block: Floats, scores: Floats, bits: Ints, maxima: Ints) -> None:
    """The largest |product| in each group of rows. `bits` is `scores` as integers, whose maxima vectorise."""
    for top in range(0, len(single), len(scores)):
        size = min(len(scores), len(single) - top)
        np.dot(single[top : top + size], block, scores[:size])
        for row in range(size):
            source, target = bits[row], maxima[(top + row) // GROUP]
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
def _record(fit: Regression, steps: Any, chosen: Ints, rss: Floats) -> None:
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
    data: Floats, is_gram: bool, gram: Floats, gene: int, fit: Regression, k: Any, scores: Floats
) -> bool:
    beta = solve_upper(fit.cholesky, fit.rotated, k)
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
        fit, k = start(data, is_gram, gene, kmax), np.int64(0)
        while k < kmax and fit.rss[0] > 0:
            if not _step_by_rows(data, is_gram, gram, gene, fit, k, scores):
                break
            k += 1
        _record(fit, k, chosen[gene - first], rss[gene - first])
    return chosen, rss
