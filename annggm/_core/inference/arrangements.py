"""Permutations of samples within blocks: all the distinct ones, or a random set.

Samples of one class are interchangeable, so permutations that differ only among them are one arrangement.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..base.arrays import Floats, Ints, members_of, spans

_DRAWN_TOGETHER = 1000  # permutations; their random keys take more room than they do


def count_arrangements(classes: Ints, blocks: Ints, limit: int) -> int:
    """The number of distinct arrangements, or some number above `limit`."""
    total = 1
    for members in members_of(blocks):
        n_free = members.size
        for size in np.unique_counts(classes[members]).counts.tolist():
            total *= math.comb(n_free, size)
            n_free -= size
            if total > limit:
                return total
    return total


def _enumerate(classes: Ints, blocks: Ints) -> Ints:
    """Every distinct arrangement but the observed one.

    The table grows a class at a time: each row is repeated for every choice of places among those still free.
    """
    table = np.full((1, classes.size), -1, np.int32)
    for members in members_of(blocks):
        n_free = members.size
        for label in np.unique(classes[members]):
            samples = members[classes[members] == label]
            _, free_columns = np.nonzero(table[:, members] < 0)
            free = members[free_columns.reshape(len(table), n_free)]
            choices = np.array(list(combinations(range(n_free), samples.size)))
            places = free[:, choices].reshape(-1, samples.size)
            table = np.repeat(table, len(choices), axis=0)
            np.put_along_axis(table, places, samples[None], axis=1)
            n_free -= samples.size
    return table[(classes[table] != classes).any(axis=1)]


def _orders(keys: Floats) -> Ints:
    """The order of each row of positive random keys, which it overwrites.

    Sorting is several times quicker than `np.argsort`, so each key carries its position in its last bits.
    """
    n = keys.shape[1]
    last_bits = 2 ** n.bit_length() - 1
    codes = keys.view(np.int64)
    codes &= ~last_bits
    codes |= np.arange(n)
    codes.sort(axis=1)
    return codes & last_bits


@dataclass(frozen=True)
class Arrangements:
    """A numbered set of permutations, to be compared with the observed arrangement."""

    count: int
    blocks: Ints
    seed: int
    table: Ints | None  # all of them, if they were enumerated
    run: int = 20  # draws that share a stream, so that a draw does not depend on who makes it
    drawn: Ints | None = None  # the random ones, if they are kept

    @classmethod
    def plan(cls, classes: Ints, blocks: Ints, wanted: int, seed: int) -> "Arrangements":
        """Enumerate if there are at most `wanted`, and otherwise draw that many."""
        if count_arrangements(classes, blocks, wanted + 1) > wanted + 1:
            return cls(wanted, blocks, seed, None)
        table = _enumerate(classes, blocks)
        return cls(len(table), blocks, seed, table)

    @property
    def is_exact(self) -> bool:
        """Whether these are all that exist."""
        return self.table is not None

    def kept(self) -> "Arrangements":
        """The same, drawn once for callers that take them many times."""
        pieces = [self.take(*span) for span in spans(self.count, _DRAWN_TOGETHER)]
        return replace(self, drawn=np.vstack(pieces))

    def all(self) -> Ints:
        """Every permutation, one a row."""
        return self.take(0, self.count)

    def take(self, first: int, last: int) -> Ints:
        """Permutations `first` to `last`, one a row."""
        if self.table is not None:
            return self.table[first:last]
        if self.drawn is not None:
            return self.drawn[first:last]
        runs = range(first // self.run, math.ceil(last / self.run))
        shape = (self.run, self.blocks.size)
        keys = np.vstack([np.random.default_rng([self.seed, run]).random(shape) for run in runs])
        keys = keys[first % self.run :][: last - first]
        # The keys are below 1, so sorting by block + key shuffles within the blocks.
        permutations = np.empty(keys.shape, np.int32)
        permutations[:, np.argsort(self.blocks, kind="stable")] = _orders(self.blocks + keys)
        return permutations
