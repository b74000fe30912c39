"""Permutations of samples within blocks: all the distinct ones, or a random set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..base.arrays import Ints


def _members(blocks: Ints) -> list[Ints]:
    order = np.argsort(blocks, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)


def count_arrangements(classes: Ints, blocks: Ints, limit: int) -> int:
    """The number of distinct arrangements, or some number above `limit`."""
    total = 1
    for members in _members(blocks):
        left = members.size
        for size in np.unique(classes[members], return_counts=True)[1].tolist():
            total *= math.comb(left, size)
            left -= size
            if total > limit:
                return total
    return total


def _enumerate(classes: Ints, groups: Sequence[Ints]) -> Ints:
    """Every distinct arrangement but the observed one."""
    table = np.full((1, classes.size), -1, np.int32)
    for members in groups:
        left = members.size
        for label in np.unique(classes[members]):
            samples = members[classes[members] == label]
            free = members[np.nonzero(table[:, members] < 0)[1].reshape(len(table), left)]
            choices = np.array(list(combinations(range(left), samples.size)))
            places = free[:, choices].reshape(-1, samples.size)
            table = np.repeat(table, len(choices), axis=0)
            np.put_along_axis(table, places, samples[None], axis=1)
            left -= samples.size
    return table[(classes[table] != classes).any(axis=1)]


@dataclass(frozen=True)
class Arrangements:
    """A numbered set of permutations, to be compared with the observed arrangement."""

    count: int
    blocks: Ints
    seed: int
    table: Ints | None  # all of them, if they were enumerated
    run: int = 20  # draws that share a stream, so that a draw does not depend on who makes it

    @classmethod
    def plan(cls, classes: Ints, blocks: Ints, wanted: int, seed: int) -> "Arrangements":
        """Enumerate if there are at most `wanted`. Samples of one class are interchangeable."""
        if count_arrangements(classes, blocks, wanted + 1) > wanted + 1:
            return cls(wanted, blocks, seed, None)
        table = _enumerate(classes, _members(blocks))
        return cls(len(table), blocks, seed, table)

    def take(self, first: int, last: int) -> Ints:
        """Permutations `first` to `last`, one a row."""
        if self.table is not None:
            return self.table[first:last]
        runs = range(first // self.run, -(-last // self.run))
        shape = (self.run, self.blocks.size)
        keys = np.vstack([np.random.default_rng([self.seed, run]).random(shape) for run in runs])
        keys = keys[first % self.run :][: last - first]
        permutations = np.empty(keys.shape, np.int32)
        permutations[:, np.argsort(self.blocks, kind="stable")] = np.argsort(self.blocks + keys, axis=1)
        return permutations
