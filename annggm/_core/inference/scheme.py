"""How samples are exchanged under a hypothesis, and how small a p-value that allows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, aligned
from ..linear.linear_model import Hypothesis, within_blocks
from .arrangements import Arrangements, count_arrangements
from .strata import FEWEST_STRATA, TILE, Strata

# A permuted contrast nearly repeats the observed one if their squared correlation is above this. A shifted
# gene's noise can then make up the difference, so that such a draw often beats it. With covariates few draws
# repeat the contrast exactly, and counting only those would promise p-values that no gene reaches.
# benchmarks/constants.md shows what other values do.
NEARLY_THE_SAME = 0.9
DIGITS = 10  # in which weights agree if they are equal but for rounding
_COUNTLESS = 10**14  # arrangements; with so many, those that nearly repeat the contrast are too few to matter


def _classes(directions: Floats) -> Ints:
    """A code for each sample (column), shared by those that are equal but for rounding."""
    rounded = np.round(directions.T, DIGITS) + 0.0  # the sum turns -0.0 into 0.0
    _, classes = np.unique(rounded, axis=0, return_inverse=True)
    return classes.ravel()


def _moved(basis: Floats, blocks: Ints) -> Floats:
    """As rows, the directions of a span that permutation moves: it leaves what is constant in each block."""
    varying = np.linalg.svd(within_blocks(basis, blocks), full_matrices=False)
    return (basis @ varying.Vh[varying.S > 1e-8].T).T


def overlaps(weights: Floats, permutations: Ints) -> Floats:
    """For each permutation, the share of the contrast's span (s x n, orthonormal) that it leaves in place."""
    return ((weights[:, permutations] @ weights.T) ** 2).sum(axis=(0, 2)) / len(weights)


def departures(weights: Floats) -> Floats:
    """Each row less its commonest value. One level against the rest then weighs only that level's samples."""
    found = np.empty(weights.shape)
    for row, out in zip(weights, found, strict=True):
        rounded = np.round(row, DIGITS)
        values, counts = np.unique_counts(rounded)
        is_common = rounded == values[counts.argmax()]
        out[:] = np.where(is_common, 0, row - row[is_common].mean())
    return found


class Pattern(NamedTuple):
    """A contrast's weights, and the blocks within which they are permuted."""

    weights: Floats
    blocks: Ints

    def smallest_pvalue(self, n_genes: int) -> float:
        """What a lone shifted gene can reach: the share of arrangements that nearly repeat the contrast."""
        classes = _classes(self.weights)
        if count_arrangements(classes, self.blocks, _COUNTLESS) > _COUNTLESS:
            return 0.0
        affordable = min(100_000, 2**23 // self.weights.size)
        draws = Arrangements.plan(classes, self.blocks, affordable, seed=0)
        if not draws.is_exact:
            # The share is compared with 4 / n_genes, at which 40 of these draws would count.
            count = min(draws.count, max(5000, 10 * n_genes))
            draws = replace(draws, count=count, run=count)
        n_alike = int((overlaps(self.weights, draws.all()) > NEARLY_THE_SAME).sum())
        if draws.is_exact:  # the table lacks the observed arrangement
            return (n_alike + 1) / (draws.count + 1)
        return n_alike / draws.count


@dataclass(frozen=True)
class Scheme:
    """A hypothesis, and how samples are exchanged under it."""

    hypothesis: Hypothesis
    blocks: Ints
    nuisance: Floats  # rows: the directions of the null model that permutation moves
    classes: Ints  # samples with the same weights and nuisance values
    strata: Strata | None  # some of the nuisance, if it is quicker to fit apart
    directions: Floats  # rows: the s of the contrast, and then the rest of the nuisance

    @classmethod
    def build(cls, hypothesis: Hypothesis, blocks: Ints, design: Floats | None = None) -> "Scheme":
        """Permute within `blocks`. With the `design`, it can be told which covariates are `Strata`."""
        nuisance = _moved(hypothesis.null_basis, blocks)
        directions = np.vstack([hypothesis.weights, nuisance])
        classes = _classes(directions)
        strata = None
        if design is not None and len(nuisance) >= FEWEST_STRATA:
            strata = Strata.find(design, hypothesis.null_basis)
        if strata is not None:
            directions = np.vstack([hypothesis.weights, _moved(strata.leave(hypothesis.null_basis), blocks)])
        return cls(hypothesis, blocks, nuisance, classes, strata, directions)

    def arrangements(self, wanted: int, seed: int) -> Arrangements:
        return Arrangements.plan(self.classes, self.blocks, wanted, seed)

    def pattern(self) -> Pattern:
        """The contrast with its samples in a fixed order, so that those of the same shape are equal."""
        weights = np.round(self.hypothesis.weights, DIGITS) + 0.0
        if _classes(weights).max() + 1 == self.blocks.size:  # as with a covariate; no other has this shape
            return Pattern(weights, self.blocks)
        order = np.lexsort((*weights, self.blocks))
        return Pattern(weights[:, order], self.blocks[order])

    def block_size(self) -> int:
        """Permutations in one task, so that their weights stay within about 16 MB."""
        return int(np.clip(2**21 // self.directions.size, 20, 500))


class PermutedDirections:
    """A scheme's directions under some permutations, to be multiplied with `height` genes at a time."""

    def __init__(self, scheme: Scheme, permutations: Ints, dtype: Any) -> None:
        permuted = scheme.directions[:, permutations].reshape(-1, permutations.shape[1])
        self._columns = aligned(permuted.T.shape, dtype)
        self._columns[:] = permuted.T
        self._strata = scheme.strata
        self._shape = (len(scheme.directions) + (scheme.strata is not None), len(permutations))
        self.height = max(32, 2**16 // len(permuted))  # genes whose products stay in the cache
        if scheme.strata is not None:
            self._positions = scheme.strata.positions(permutations)
            self.height = TILE

    def room(self) -> Floats:
        """For the products."""
        return aligned((self.height, *self._shape), self._columns.dtype)

    def products(self, genes: Floats, room: Floats) -> Floats:
        """Genes x directions x permutations. The strata count as one more direction, with their length."""
        products = room[: len(genes)]
        width = self._columns.shape[1]
        np.matmul(genes, self._columns, out=products.reshape(len(genes), -1)[:, :width])
        if self._strata is not None:
            products[:, -1] = self._strata.lengths(genes, self._positions)
        return products
