"""Covariates that each touch only a few samples, as donors do in a paired design.

Fitting d of them to permuted residuals as dense directions takes d passes over the samples, and d grows with
the samples. Since no two share a sample, one pass serves for all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, add_scaled
from ..base.compiled import simd_kernel

FEWEST_STRATA = 12  # fewer are quicker as dense directions
_OUTSIDE = 1e-7  # the distance from a span, of a unit vector that lies in it
TILE = 256  # genes that are worked on together


@dataclass(frozen=True)
class Strata:
    """Directions of unit length, as rows. Each has two samples or more, and they share none."""

    directions: sparse.csr_matrix

    @classmethod
    def find(cls, design: Floats, null_basis: Floats) -> "Strata | None":
        """Those columns of the design that are in the null model and share no sample, if they are many."""
        outside = np.linalg.norm(design - null_basis @ (null_basis.T @ design), axis=0)
        lengths = np.linalg.norm(design, axis=0)
        is_free = np.ones(len(design), bool)
        chosen = []
        for column in np.argsort(np.count_nonzero(design, axis=0), kind="stable"):
            samples = np.flatnonzero(design[:, column])
            is_null = outside[column] <= _OUTSIDE * lengths[column]
            if is_null and samples.size > 1 and is_free[samples].all():
                is_free[samples] = False
                chosen.append(column)
        if len(chosen) < FEWEST_STRATA:
            return None
        return cls(sparse.csr_matrix((design[:, chosen] / lengths[chosen]).T))

    def leave(self, basis: Floats) -> Floats:
        """An orthonormal basis of what else is in a span that holds these directions."""
        rest = np.linalg.svd(basis - self.directions.T @ (self.directions @ basis), full_matrices=False)
        return rest.U[:, : basis.shape[1] - self.directions.shape[0]]

    def positions(self, permutations: Ints) -> Ints:
        """Permutations x entries: the sample that each entry of the permuted directions falls on."""
        return np.ascontiguousarray(np.argsort(permutations, axis=1)[:, self.directions.indices])

    def lengths(self, genes: Floats, positions: Ints) -> Floats:
        """Genes x permutations: the length of each row of `genes` along all the permuted directions."""
        squares = np.zeros((len(positions), len(genes)), genes.dtype)
        weights = self.directions.data.astype(genes.dtype)
        _add_squares(np.ascontiguousarray(genes.T), self.directions.indptr, weights, positions, squares)
        return np.sqrt(squares, out=squares).T


@simd_kernel
def _add_squares(by_sample: Floats, indptr: Ints, weights: Floats, positions: Ints, squares: Floats) -> None:
    """The last two samples of a direction share the pass that squares it, so a pair takes only one."""
    partial = np.zeros_like(by_sample[0])
    for draw in range(len(positions)):
        samples = positions[draw]
        total = squares[draw]
        for direction in range(indptr.size - 1):
            last = indptr[direction + 1] - 1
            for entry in range(indptr[direction], last - 1):
                add_scaled(partial, weights[entry], by_sample[samples[entry]])
            one = by_sample[samples[last - 1]]
            other = by_sample[samples[last]]
            of_one = weights[last - 1]
            of_other = weights[last]
            for gene in range(total.size):
                product = partial[gene] + of_one * one[gene] + of_other * other[gene]
                total[gene] += product * product
                partial[gene] = 0
