"""Score the change of correlation between groups for all pairs of genes, a tile at a time.

A pair's score is the root of Cochran's Q for its groups' Fisher z. For two groups that is their difference
over its standard error. Edges of the pooled graph change more often than other pairs and owe nothing to the
labels, so they are favoured.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..base.arrays import Floats, Ints, Span, spans
from ..base.compiled import kernel, simd_kernel
from ..base.parallel import Runner
from .adjustment import Adjusted
from .groupings import TILE, Groupings

_LARGEST_R = 0.99999  # beyond this, float32 cannot tell correlations apart, and z would be rounding error
_ROUNDING = 1e-5  # relative; a permutation that ties in single precision must count
_LEVELS = np.geomspace(1, 100, 1000)  # scores, half a percent apart, at which each draw's pairs are counted
# A handful of edges would get a vast factor, since the largest of a few null scores is near zero.
_FEWEST_IN_FAMILY = 20


class _Pairs(NamedTuple):
    """Pairs of genes i < j, each coded as i * genes + j."""

    codes: Ints
    scores: Floats


_NO_PAIRS = _Pairs(np.empty(0, np.int64), np.empty(0))


@kernel
def _score(correlations: Floats, weights: Floats) -> float:
    """√Q, where Q = Σ w (z - z̄)² over the groups, z = atanh r, and z̄ is the weighted mean."""
    total = 0.0
    weighted_sum = 0.0
    weighted_squares = 0.0
    for group in range(weights.size):
        z = np.arctanh(min(max(correlations[group], -_LARGEST_R), _LARGEST_R))
        total += weights[group]
        weighted_sum += weights[group] * z
        weighted_squares += weights[group] * z * z
    return np.sqrt(max(weighted_squares - weighted_sum**2 / total, 0))


@kernel
def _scores(correlations: Floats, weights: Floats) -> Floats:
    """The same for draws x groups x pairs."""
    n_draws, _, n_pairs = correlations.shape
    scores = np.empty((n_draws, n_pairs))
    for draw in range(n_draws):
        for pair in range(n_pairs):
            scores[draw, pair] = _score(correlations[draw, :, pair], weights[draw])
    return scores


@kernel
def _least_range(weights: Floats, floor: float) -> np.float32:
    """The tanh of the least range of z with which a pair can score `floor`.

    Q is at most the squared range times a(W - a) / W, where a of the total weight W is at one end of it. And
    tanh(z₁ - z₂) = (r₁ - r₂) / (1 - r₁r₂) needs no logarithm, which makes it a cheap screen.
    """
    total = weights.sum()
    at_one_end = max(weights.max(), total / 2)
    least = floor / np.sqrt(at_one_end * (total - at_one_end) / total)
    return np.float32(np.tanh(least * (1 - 10 * _ROUNDING)))


@simd_kernel
def _scan(
    tile: Floats,
    sums: Floats,
    scales: Floats,
    weights: Floats,
    top: int,
    left: int,
    floor: float,
    out: _Pairs,
) -> int:
    """List a tile's pairs above the diagonal that score `floor` or more, and return their count.

    The tile has the products of the genes from `top` with those from `left`, and is left with correlations.
    """
    n_groups, height, width = tile.shape
    least_range = _least_range(weights, floor)
    one = np.float32(1)
    extremes = np.empty((2, width), np.float32)
    count = 0
    for row in range(height):
        gene = top + row
        first = max(0, gene + 1 - left)
        lowest = extremes[0, first:]
        highest = extremes[1, first:]
        for group in range(n_groups):
            values = tile[group, row, first:]
            own_sum = sums[group, gene]
            own_scale = scales[group, gene]
            other_sums = sums[group, left + first :]
            other_scales = scales[group, left + first :]
            for at in range(values.size):
                r = (values[at] - own_sum * other_sums[at]) * own_scale * other_scales[at]
                values[at] = r
                lowest[at] = min(lowest[at], r) if group else r
                highest[at] = max(highest[at], r) if group else r

        # Most rows have no candidate, and counting them first vectorises.
        n_candidates = np.int32(0)
        for at in range(lowest.size):
            n_candidates += np.int32(
                highest[at] - lowest[at] >= least_range * (one - highest[at] * lowest[at])
            )
        if not n_candidates:
            continue
        for at in range(lowest.size):
            if highest[at] - lowest[at] >= least_range * (one - highest[at] * lowest[at]):
                score = _score(tile[:, row, first + at], weights)
                if score >= floor:
                    out.codes[count] = gene * sums.shape[1] + left + first + at
                    out.scores[count] = score
                    count += 1
    return count


@dataclass
class _Strip:
    """The tiles of some genes, from the diagonal on. The `floor` may be raised on the way."""

    groupings: Groupings
    genes: Span
    draws: range
    floor: float

    def __iter__(self) -> Iterator[tuple[int, _Pairs]]:
        """A draw, and its pairs in one tile that reach the floor. Each overwrites the last."""
        groupings = self.groupings
        top, _ = self.genes
        room = _Pairs(np.empty(TILE**2, np.int64), np.empty(TILE**2))
        for left in range(top, groupings.n_genes, TILE):
            tiles = groupings.products(slice(*self.genes), slice(left, left + TILE), self.draws)
            for draw, tile in zip(self.draws, tiles, strict=True):
                sums = groupings.sums[draw]
                scales = groupings.scales[draw]
                weights = groupings.weights[draw]
                count = _scan(tile, sums, scales, weights, top, left, self.floor, room)
                yield draw, _Pairs(room.codes[:count], room.scores[:count])


def _strongest(first: _Pairs, second: _Pairs, most: int) -> _Pairs:
    """The best of two lists, from the top down. Ties go by their codes."""
    codes = np.concatenate([first.codes, second.codes])
    scores = np.concatenate([first.scores, second.scores])
    if scores.size > most:  # spares sorting the rest
        keep = scores >= np.partition(scores, -most)[-most]
        codes = codes[keep]
        scores = scores[keep]
    order = np.lexsort((codes, -scores))[:most]
    return _Pairs(codes[order], scores[order])


def _observed(shared: tuple[Groupings, int], genes: Span) -> _Pairs:
    groupings, most = shared
    strip = _Strip(groupings, genes, draws=range(1), floor=0.0)
    best = _NO_PAIRS
    for _, pairs in strip:
        best = _strongest(best, pairs, most)
        if best.scores.size == most:
            strip.floor = float(best.scores[-1])
    return best


class _Tally:
    """Histograms of scores: the permuted draws' between the observed ones, and each draw's between levels."""

    def __init__(self, rising: Floats, n_draws: int) -> None:
        self._rising = rising
        self._levels = _LEVELS[rising[0] < _LEVELS]
        self.pooled = np.zeros(rising.size + 1, np.int64)
        self.by_level = np.zeros((n_draws, self._levels.size + 1), np.int64)

    def add(self, draw: int, scores: Floats, times: int = 1) -> None:
        np.add.at(self.by_level[draw], np.searchsorted(self._levels, scores, side="right"), times)
        if draw:
            np.add.at(self.pooled, np.searchsorted(self._rising, scores, side="right"), times)


def _from_the_top(histogram: Ints) -> Ints:
    """The counts at or above each bound, from the highest down."""
    above_lowest = histogram[..., 1:]
    # An edge that is taken back out can fall on the other side of a bound, by rounding.
    return np.maximum(np.cumsum(above_lowest[..., ::-1], axis=-1), 0)


def _permuted(shared: tuple[Groupings, Floats], genes: Span) -> _Tally:
    groupings, rising = shared
    tally = _Tally(rising, groupings.n_draws)
    for draw, pairs in _Strip(groupings, genes, range(1, groupings.n_draws), floor=float(rising[0])):
        if pairs.scores.size:
            tally.add(draw, pairs.scores)
    return tally


def _scores_of(groupings: Groupings, rows: Ints, columns: Ints) -> Floats:
    """Draws x pairs: the scores of a few pairs."""
    data = groupings.data
    members = groupings.members.astype(np.float32)
    scores = np.empty((groupings.n_draws, rows.size))
    for first, last in spans(rows.size, min(2**22 // len(data), 4096)):
        i = rows[first:last]
        j = columns[first:last]
        products = data[:, i] * data[:, j]
        if groupings.bounds is not None:
            products = np.add.reduceat(products, groupings.bounds[:-1], dtype=float)
        centred = members @ products - groupings.sums[..., i] * groupings.sums[..., j]
        correlations = centred * groupings.scales[..., i] * groupings.scales[..., j]
        scores[:, first:last] = _scores(np.ascontiguousarray(correlations, np.float32), groupings.weights)
    return scores


def _scores_of_edges(groupings: Groupings, adjusted: Adjusted, edges: sparse.coo_matrix) -> Floats:
    """Draws x edges. Each has values of its own, since its genes are not adjusted for each other."""
    scores: list[Floats] = [np.empty((groupings.n_draws, 0))]
    for values in adjusted.pairs(edges.row, edges.col):
        of_pairs = Groupings.of(values, groupings.bounds, groupings.labels, groupings.weights)
        scores.append(_scores_of(of_pairs, *np.split(np.arange(values.shape[1]), 2)))
    return np.hstack(scores)


def edge_factor(n_genes: int, n_edges: int, n_groups: int) -> float:
    """What an edge's score is multiplied by, so that the few edges and the many pairs share the false calls.

    It is the ratio of the scores that one null pair, and one null edge, is expected to reach.
    """
    family_sizes = np.maximum([n_genes * (n_genes - 1) / 2, n_edges], _FEWEST_IN_FAMILY)
    q_of_pairs, q_of_edges = special.chdtri(n_groups - 1, 1 / family_sizes)
    return float(np.sqrt(q_of_pairs / q_of_edges))


@dataclass(frozen=True)
class Changes:
    """The strongest pairs, from the top down."""

    rows: Ints
    columns: Ints
    scores: Floats
    null_counts: Ints  # of pairs that score as high, over all permutations
    by_level: Ints  # draws x falling levels: the pairs that reach each


def scan_pairs(groupings: Groupings, adjusted: Adjusted, most: int, runner: Runner) -> Changes:
    """Find the `most` strongest pairs, and then count how often permutations match them.

    `groupings` hold `adjusted.all_genes()`.
    """
    p = groupings.n_genes
    strips = spans(p, TILE)
    edges = sparse.triu(adjusted.graph).tocoo()
    edge_codes = edges.row.astype(np.int64) * p + edges.col
    plain = _scores_of(groupings, edges.row, edges.col)
    favoured = _scores_of_edges(groupings, adjusted, edges) * edge_factor(p, edges.nnz, groupings.n_groups)

    # The scans know nothing of edges, so each edge's plain score is replaced by its favoured one.
    best = _NO_PAIRS
    for of_strip in runner.map(_observed, (groupings, most + edges.nnz), strips, "pairs"):
        best = _strongest(best, of_strip, most + edges.nnz)
    others = ~np.isin(best.codes, edge_codes)
    best = _strongest(_Pairs(best.codes[others], best.scores[others]), _Pairs(edge_codes, favoured[0]), most)

    rising = best.scores[::-1] * (1 - _ROUNDING)
    tally = _Tally(rising, groupings.n_draws)
    tally.add(0, best.scores)
    for draw in range(1, groupings.n_draws):
        tally.add(draw, favoured[draw])
        tally.add(draw, plain[draw], times=-1)
    for of_strip_tally in runner.map(_permuted, (groupings, rising), strips, "permutations"):
        tally.pooled += of_strip_tally.pooled
        tally.by_level += of_strip_tally.by_level

    rows, columns = np.divmod(best.codes, p)
    return Changes(rows, columns, best.scores, _from_the_top(tally.pooled), _from_the_top(tally.by_level))
