"""Score the change of correlation between groups for all pairs of genes, a tile at a time.

A pair's score is the root of Cochran's Q for its groups' Fisher z. For two groups that is their difference
over its standard error. Draw 0 is the observed grouping, and the others are permutations of it. Edges of
the pooled graph change more often than other pairs and owe nothing to the labels, so they are favoured.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..base.arrays import Floats, Ints, spans
from ..base.compiled import simd_kernel
from ..base.parallel import Runner

TILE = 384
_LEVELS = np.geomspace(1, 100, 1000)  # scores at which each draw's pairs are counted
_NONE: tuple[Ints, Floats] = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True)
class Groupings:
    """The data, and each draw's groups with what turns their products into correlations."""

    data: Floats  # samples x genes, float32
    bounds: Ints | None  # where the rows are cells: the first row of each biological sample, and the end
    labels: Ints  # draws x samples, or draws x biological samples
    weights: Floats  # draws x groups: one over the variance of z
    sums: Floats  # draws x groups x genes, over the root of the group's size
    scales: Floats  # likewise: one over the centred length, or 0 for a constant gene

    @classmethod
    def of(cls, data: Floats, bounds: Ints | None, labels: Ints, weights: Floats) -> "Groupings":
        edges = np.arange(len(data) + 1) if bounds is None else bounds
        moments = np.array(
            [
                (part.sum(axis=0, dtype=float), np.einsum("ij,ij->j", part, part, dtype=float))
                for part in np.split(data, edges[1:-1])
            ]
        )
        members = labels[:, None] == np.arange(weights.shape[1])[:, None]
        sizes = (members @ np.diff(edges))[..., None]
        sums = members @ moments[:, 0] / np.sqrt(sizes)
        squares = members @ moments[:, 1] - sums**2
        # The data have unit variance, so a group with far less has only rounding error to correlate.
        scales = np.where(squares > 1e-4 * sizes, np.maximum(squares, 1e-30) ** -0.5, 0)
        return cls(data, bounds, labels, weights, sums.astype(np.float32), scales.astype(np.float32))

    def by_row(self, draw: int) -> Ints:
        """The group of each row."""
        labels = self.labels[draw]
        return labels if self.bounds is None else np.repeat(labels, np.diff(self.bounds))

    def products(self, rows: slice, columns: slice, draws: range) -> Iterator[Floats]:
        """For each draw, groups x rows x columns. Each overwrites the last."""
        left, right = self.data[:, rows], self.data[:, columns]
        out = np.empty((self.weights.shape[1], left.shape[1], right.shape[1]), np.float32)
        if self.bounds is not None:  # multiply each sample's cells once, for all draws
            units = np.array(
                [
                    (left[a:b].T @ right[a:b]).ravel()
                    for a, b in zip(self.bounds[:-1], self.bounds[1:], strict=True)
                ]
            )
        for draw in draws:
            members = self.labels[draw] == np.arange(len(out))[:, None]
            if self.bounds is not None:
                np.matmul(members.astype(np.float32), units, out=out.reshape(len(out), -1))
            else:
                for group, chosen in zip(out, members, strict=True):
                    np.matmul(left[chosen].T, right[chosen], out=group)
            yield out


@simd_kernel
def _scan(
    products: Floats,
    sums: Floats,
    scales: Floats,
    weights: Floats,
    top: int,
    left: int,
    floor: float,
    pairs: Ints,
    scores: Floats,
) -> int:
    """List a tile's pairs above the diagonal that score `floor` or more."""
    n_groups, height, width = products.shape
    total, heavier, one = weights.sum(), max(weights.max(), weights.sum() / 2), np.float32(1)
    # Q is at most the squared range of z times a constant, and tanh of that range needs no logarithm.
    limit = np.float32(np.tanh(0.9999 * floor / np.sqrt(heavier * (total - heavier) / total)))
    low, high, count = np.empty(width, np.float32), np.empty(width, np.float32), 0
    for a in range(height):
        i, first = top + a, max(0, top + a + 1 - left)
        lowest, highest = low[first:], high[first:]
        for g in range(n_groups):
            row, own_sum, own_scale = products[g, a, first:], sums[g, i], scales[g, i]
            other_sums, other_scales = sums[g, left + first :], scales[g, left + first :]
            for b in range(row.size):
                r = row[b] = (row[b] - own_sum * other_sums[b]) * own_scale * other_scales[b]
                lowest[b], highest[b] = min(lowest[b], r) if g else r, max(highest[b], r) if g else r
        hits = np.int32(0)
        for b in range(lowest.size):
            hits += np.int32(highest[b] - lowest[b] >= limit * (one - highest[b] * lowest[b]))
        for b in range(first, width if hits else 0):
            if high[b] - low[b] >= limit * (one - high[b] * low[b]):
                mean = square = 0.0
                for g in range(n_groups):
                    z = np.arctanh(min(max(products[g, a, b], -0.99999), 0.99999))
                    mean += weights[g] * z / total
                    square += weights[g] * z * z
                pairs[count] = i * sums.shape[1] + left + b
                scores[count] = np.sqrt(max(square - total * mean**2, 0))
                count += scores[count] >= floor
    return count


class _Strip:
    """The tiles of some rows, from the diagonal on."""

    def __init__(self, groupings: Groupings, span: tuple[int, int], draws: range, floor: float) -> None:
        self._groupings, self._span, self._draws, self.floor = groupings, span, draws, floor

    def __iter__(self) -> Iterator[tuple[int, Ints, Floats]]:
        """A draw, its pairs that reach `floor` as i * genes + j, and their scores; overwritten each time."""
        of, top = self._groupings, self._span[0]
        pairs, scores = np.empty(TILE**2, np.int64), np.empty(TILE**2)
        for left in range(top, of.data.shape[1], TILE):
            tiles = of.products(slice(*self._span), slice(left, left + TILE), self._draws)
            for draw, tile in zip(self._draws, tiles, strict=True):
                moments = of.sums[draw], of.scales[draw], of.weights[draw]
                count = _scan(tile, *moments, top, left, self.floor, pairs, scores)
                yield draw, pairs[:count], scores[:count]


def _best(parts: list[tuple[Ints, Floats]], most: int) -> tuple[Ints, Floats]:
    pairs, scores = map(np.concatenate, zip(*parts, strict=True))
    keep = scores >= np.partition(scores, -most)[-most] if scores.size > most else slice(None)
    order = np.lexsort((pairs[keep], -scores[keep]))[:most]
    return pairs[keep][order], scores[keep][order]


def _observed(shared: tuple[Groupings, int], span: tuple[int, int]) -> tuple[Ints, Floats]:
    groupings, most = shared
    strip, best = _Strip(groupings, span, range(1), 0.0), _NONE
    for _, pairs, scores in strip:
        best = _best([best, (pairs, scores)], most)
        if best[1].size == most:
            strip.floor = float(best[1][-1])
    return best


class _Tally:
    """Counts of null scores between the `rising` observed ones, and of each draw's between the levels."""

    def __init__(self, rising: Floats, n_draws: int) -> None:
        self._rising, self._levels = rising, _LEVELS[rising[0] < _LEVELS]
        self.pooled = np.zeros(rising.size + 1, np.int64)
        self.by_level = np.zeros((n_draws, self._levels.size + 1), np.int64)

    def add(self, draw: int, scores: Floats, sign: int = 1) -> None:
        np.add.at(self.by_level[draw], np.searchsorted(self._levels, scores, side="right"), sign)
        if draw:
            np.add.at(self.pooled, np.searchsorted(self._rising, scores, side="right"), sign)


def _permuted(shared: tuple[Groupings, Floats], span: tuple[int, int]) -> _Tally:
    groupings, rising = shared
    tally = _Tally(rising, len(groupings.labels))
    for draw, _, scores in _Strip(groupings, span, range(1, len(groupings.labels)), float(rising[0])):
        if scores.size:
            tally.add(draw, scores)
    return tally


@dataclass(frozen=True)
class Changes:
    """The strongest pairs, from the top down."""

    rows: Ints
    columns: Ints
    scores: Floats
    null_counts: Ints  # of pairs that score as high, over all permutations
    by_level: Ints  # draws x falling levels: the pairs that reach each


def _of_edges(groupings: Groupings, rows: Ints, columns: Ints) -> Floats:
    """The scores of a few pairs, as draws x pairs."""
    data, found = groupings.data, np.empty((len(groupings.labels), rows.size))
    members = (groupings.labels[:, None] == np.arange(groupings.weights.shape[1])[:, None]).astype(np.float32)
    weights = groupings.weights[..., None]
    for first, last in spans(rows.size, min(2**22 // len(data), 4096)):
        a, b = rows[first:last], columns[first:last]
        products = data[:, a] * data[:, b]
        if groupings.bounds is not None:
            products = np.add.reduceat(products, groupings.bounds[:-1], dtype=float)
        r = members @ products - groupings.sums[..., a] * groupings.sums[..., b]
        z = np.arctanh(np.clip(r * groupings.scales[..., a] * groupings.scales[..., b], -0.99999, 0.99999))
        mean = (weights * z).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        found[:, first:last] = np.sqrt((weights * (z - mean) ** 2).sum(axis=1))
    return found


def edge_factor(n_genes: int, n_edges: int, n_groups: int) -> float:
    """What an edge's score is multiplied by, so that the few edges and the many pairs share the false calls.

    It is the ratio of the scores that one null pair, and one null edge, is expected to reach.
    """
    counts = np.maximum([n_genes * (n_genes - 1) / 2, n_edges], 20)
    of_pairs, of_edges = special.chdtri(n_groups - 1, 1 / counts)
    return float(np.sqrt(of_pairs / of_edges))


def scan_pairs(groupings: Groupings, graph: sparse.csr_matrix, most: int, runner: Runner) -> Changes:
    """Find the `most` strongest pairs, and then count how often permutations match them."""
    (_, n_groups, p), edges = groupings.sums.shape, sparse.triu(graph).tocoo()
    strips, best = spans(p, TILE), _NONE
    for found in runner.map(_observed, (groupings, most), strips, "pairs"):
        best = _best([best, found], most)
    plain, numbers = _of_edges(groupings, edges.row, edges.col), edges.row.astype(np.int64) * p + edges.col
    favoured, others = plain * edge_factor(p, edges.nnz, n_groups), ~np.isin(best[0], numbers)
    pairs, scores = _best([(best[0][others], best[1][others]), (numbers, favoured[0])], most)

    # The margin lets a permutation that ties in single precision count.
    rising = scores[::-1] * (1 - 1e-5)
    tally = _Tally(rising, len(plain))
    tally.add(0, scores)
    for draw in range(1, len(plain)):
        tally.add(draw, favoured[draw])
        tally.add(draw, plain[draw], -1)
    for part in runner.map(_permuted, (groupings, rising), strips, "permutations"):
        tally.pooled += part.pooled
        tally.by_level += part.by_level
    pooled, by_level = (
        np.maximum(np.cumsum(each[..., :0:-1], axis=-1), 0) for each in (tally.pooled, tally.by_level)
    )
    return Changes(pairs // p, pairs % p, scores, pooled, by_level)
