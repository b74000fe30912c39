"""How samples are exchanged under a hypothesis, and how small a p-value that allows."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats, Ints
from ..linear.linear_model import Hypothesis, within_blocks
from .arrangements import Arrangements, count_arrangements

# A permuted contrast nearly repeats the observed one if their squared correlation is above this. A shifted
# gene's noise can then make up the difference, so that such a draw often beats it. With covariates few draws
# repeat the contrast exactly, and counting only those would promise p-values that no gene reaches.
# docs/constants.md shows what other values do.
NEARLY_THE_SAME = 0.9
DIGITS = 10  # in which weights agree if they are equal but for rounding
_COUNTLESS = 10**14  # arrangements; with so many, those that nearly repeat the contrast are too few to matter


def _classes(directions: Floats) -> Ints:
    """A code for each sample (column), shared by those that are equal but for rounding."""
    rounded = np.round(directions.T, DIGITS) + 0.0  # the sum turns -0.0 into 0.0
    _, classes = np.unique(rounded, axis=0, return_inverse=True)
    return classes.ravel()


def overlaps(weights: Floats, permutations: Ints) -> Floats:
    """For each permutation, the share of the contrast's span (s x n, orthonormal) that it leaves in place."""
    return ((weights[:, permutations] @ weights.T) ** 2).sum(axis=(0, 2)) / len(weights)


@dataclass(frozen=True)
class Scheme:
    """A hypothesis, and how samples are exchanged under it."""

    hypothesis: Hypothesis
    blocks: Ints
    nuisance: Floats  # rows: the directions of the null model that permutation moves
    classes: Ints  # samples with the same weights and nuisance values

    @classmethod
    def build(cls, hypothesis: Hypothesis, blocks: Ints) -> "Scheme":
        """Permute within `blocks`, which leaves alone whatever is constant in each of them."""
        varying = np.linalg.svd(within_blocks(hypothesis.null_basis, blocks), full_matrices=False)
        nuisance = (hypothesis.null_basis @ varying.Vh[varying.S > 1e-8].T).T
        return cls(hypothesis, blocks, nuisance, _classes(np.vstack([hypothesis.weights, nuisance])))

    @property
    def directions(self) -> Floats:
        """All that permutation moves: the s rows of the contrast, and then the nuisance."""
        return np.vstack([self.hypothesis.weights, self.nuisance])

    def arrangements(self, wanted: int, seed: int) -> Arrangements:
        return Arrangements.plan(self.classes, self.blocks, wanted, seed)

    def smallest_pvalue(self, n_genes: int) -> float:
        """What a lone shifted gene can reach: the share of arrangements that nearly repeat the contrast."""
        weights = self.hypothesis.weights
        classes = _classes(weights)
        if count_arrangements(classes, self.blocks, _COUNTLESS) > _COUNTLESS:
            return 0.0
        affordable = min(100_000, 2**23 // weights.size)
        draws = Arrangements.plan(classes, self.blocks, affordable, seed=0)
        if not draws.is_exact:
            # The share is compared with 4 / n_genes, at which 40 of these draws would count.
            count = min(draws.count, max(5000, 10 * n_genes))
            draws = replace(draws, count=count, run=count)
        n_alike = int((overlaps(weights, draws.all()) > NEARLY_THE_SAME).sum())
        if draws.is_exact:  # the table lacks the observed arrangement
            return (n_alike + 1) / (draws.count + 1)
        return n_alike / draws.count

    def block_size(self) -> int:
        """Permutations in one task, so that their weights stay within about 16 MB."""
        return int(np.clip(2**21 // self.directions.size, 20, 500))
