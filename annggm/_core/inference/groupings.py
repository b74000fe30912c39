"""The samples' groups under each permutation, and the products from which their correlations follow.

Draw 0 is the observed grouping. What is permuted is a unit: a row of the data, or all cells of one sample.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.arrays import Bools, Floats, Ints

TILE = 384  # genes on a side, so that the groups' tiles stay in the cache
# The data have unit variance, so a group with less than this has only float32's rounding error to correlate.
_LEAST_VARIANCE = 1e-4


def by_row(labels: Ints, bounds: Ints | None) -> Ints:
    """The group of each row, from that of each unit (last axis)."""
    return labels if bounds is None else np.repeat(labels, np.diff(bounds), axis=-1)


def _members(labels: Ints, n_groups: int) -> Bools:
    return labels[:, None] == np.arange(n_groups)[:, None]


@dataclass(frozen=True)
class Groupings:
    """In a group, r_ij = (product_ij - sums_i sums_j) scales_i scales_j."""

    data: Floats  # rows x genes, float32
    bounds: Ints | None  # where the rows are cells: the first row of each unit, and the end
    labels: Ints  # draws x units
    weights: Floats  # draws x groups: one over the variance of Fisher's z
    sums: Floats  # draws x groups x genes, over the root of the group's size
    scales: Floats  # likewise: one over the centred length, or 0 for a constant gene

    @classmethod
    def of(cls, data: Floats, bounds: Ints | None, labels: Ints, weights: Floats) -> "Groupings":
        """Add up each unit's moments once, and each draw's from those."""
        data = np.ascontiguousarray(data)
        starts = np.arange(len(data) + 1) if bounds is None else bounds
        units = np.split(data, starts[1:-1])
        unit_sums = np.array([unit.sum(axis=0, dtype=float) for unit in units])
        unit_squares = np.array([np.einsum("ij,ij->j", unit, unit, dtype=float) for unit in units])

        members = _members(labels, weights.shape[1])
        sizes = (members @ np.diff(starts))[..., None]
        sums = members @ unit_sums / np.sqrt(sizes)
        squares = members @ unit_squares - sums**2
        varies = squares > _LEAST_VARIANCE * sizes
        scales = np.where(varies, squares, np.inf) ** -0.5
        return cls(data, bounds, labels, weights, sums.astype(np.float32), scales.astype(np.float32))

    @property
    def n_draws(self) -> int:
        return len(self.labels)

    @property
    def n_groups(self) -> int:
        return self.weights.shape[1]

    @property
    def n_genes(self) -> int:
        return self.data.shape[1]

    @property
    def members(self) -> Bools:
        """Draws x groups x units."""
        return _members(self.labels, self.n_groups)

    def products(self, rows: slice, columns: slice, draws: range) -> Iterator[Floats]:
        """For each draw, the groups' products of two sets of genes: groups x rows x columns.

        Each overwrites the last.
        """
        left = self.data[:, rows]
        right = self.data[:, columns]
        tile = np.empty((self.n_groups, left.shape[1], right.shape[1]), np.float32)
        members = self.members[draws]
        if self.bounds is None:
            for groups in members:
                for product, samples in zip(tile, groups, strict=True):
                    np.matmul(left[samples].T, right[samples], out=product)
                yield tile
            return
        # Each unit's cells are multiplied once, for all draws.
        by_unit = np.array([(left[a:b].T @ right[a:b]).ravel() for a, b in pairwise(self.bounds)])
        for groups in members.astype(np.float32):
            np.matmul(groups, by_unit, out=tile.reshape(self.n_groups, -1))
            yield tile
