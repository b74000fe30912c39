"""Test whether a set of genes responds more than the other genes do.

Let z be each gene's statistic as a normal score, and d the mean z of a set's m genes less that of the rest.
Two things make d vary. The samples do, by V / m, where V is above 1 if the set's genes are correlated. The
choice of genes does, by τ² / m, where τ² = var z − 1 is the spread of the genes' real effects. So t = d /
√((V + τ²) / m).

V is estimated from the f residual degrees of freedom, and τ² from thousands of genes. By Satterthwaite's
rule, t then has f ((V + τ²) / V)² degrees of freedom.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from ..base.arrays import Floats, Ints, row_squares, spans, unit_rows
from ..base.graphs import row_numbers
from ..linear.gene_fits import Fits

_SMALLEST_PVALUE = 1e-300
_BAND_VALUES = 2**22
# A set repeats a better one if they share more than this much of the smaller.
_SAME_GENES = 0.5


def normal_scores(fits: Fits, contrast: Floats, genes: Ints, pvalues: Floats | None) -> Floats:
    """Genes x s: scores that have these `pvalues`, or else those of the ordinary t or F test."""
    s = contrast.shape[1]
    gamma = np.nan_to_num(fits.estimates(contrast).gamma[genes])
    if pvalues is None:
        dof = fits.dof[genes]
        variances = np.maximum(fits.variances[genes], np.finfo(np.float32).tiny)
        pvalues = np.where(
            dof > 0, special.fdtrc(s, np.maximum(dof, 1), row_squares(gamma) / s / variances), 1
        )
    pvalues = np.maximum(pvalues, _SMALLEST_PVALUE)
    # Each gene's scores point as its contrast does, and are as long as its p-value says.
    lengths = -special.ndtri(pvalues / 2) if s == 1 else np.sqrt(special.chdtri(s, pvalues))
    return unit_rows(gamma) * lengths[:, None]


@dataclass(frozen=True)
class CorrelatedSets:
    """Sets, and what the residuals say of their genes' correlation. No contrast enters it."""

    members: sparse.csr_matrix  # sets x genes
    inflations: Floats  # V
    dof: float

    @classmethod
    def of(cls, members: sparse.csr_matrix, fits: Fits, genes: Ints) -> "CorrelatedSets":
        """The columns of `members` are these `genes` of the fits."""
        dof = max(float(fits.dof[genes].mean()), 1)
        return cls(members, _inflations(members, fits.residuals[genes]), dof)


@dataclass(frozen=True)
class SetTests:
    """Each set's d, t and p-value along its best direction. `scores` is genes x directions."""

    differences: Floats
    statistics: Floats
    pvalues: Floats
    inflations: Floats  # V
    directions: Ints
    scores: Floats


def _inflations(members: sparse.csr_matrix, residuals: Floats) -> Floats:
    """V. The residuals have unit length, so a sum of squares is already a mean over the f dimensions."""
    sizes = np.diff(members.indptr)
    overall = residuals.mean(axis=0)
    squares = np.empty(sizes.size)
    for top, bottom in spans(sizes.size, _BAND_VALUES // residuals.shape[1] + 1):
        means = members[top:bottom] @ residuals / sizes[top:bottom, None]
        squares[top:bottom] = row_squares(means - overall)
    n_genes = members.shape[1]
    # A set's distance from the rest is this much larger than its distance from all genes, itself among them.
    to_rest = n_genes / (n_genes - sizes)
    return np.maximum(sizes * squares * to_rest, 1)


def compare_sets(sets: CorrelatedSets, gene_scores: Floats) -> SetTests:
    """Test each set, from the genes' `normal_scores`.

    A contrast of several columns is tested along each principal direction of the genes' scores, with
    Bonferroni's correction. The result then does not depend on how the groups were coded.
    """
    members = sets.members
    centred = gene_scores - gene_scores.mean(axis=0)
    n_genes, s = centred.shape
    variances, axes = np.linalg.eigh(centred.T @ centred / (n_genes - 1))
    scores = centred if s == 1 else centred @ axes
    spread_of_effects = np.maximum(variances - 1, 0)

    sizes = np.diff(members.indptr)[:, None]
    # This is 1 / m + 1 / (genes − m), which is all but 1 / m unless the set is a large part of the genes.
    weight = n_genes / (sizes * (n_genes - sizes))
    differences = (members @ scores) * weight
    inflations = sets.inflations[:, None]
    total = inflations + spread_of_effects
    statistics = differences / np.sqrt(total * weight)
    pvalues = 2 * special.stdtr(sets.dof * (total / inflations) ** 2, -np.abs(statistics))

    best = pvalues.argmin(axis=1)
    chosen = (np.arange(best.size), best)
    corrected = np.minimum(s * pvalues[chosen], 1)
    return SetTests(differences[chosen], statistics[chosen], corrected, inflations[:, 0], best, scores)


def leading_genes(members: sparse.csr_matrix, tests: SetTests, most: int) -> list[list[int]]:
    """For each set, the genes that go furthest its way."""
    n_sets, n_genes = members.shape
    both_ways = np.hstack([tests.scores, -tests.scores])
    # A set's way is the column of `both_ways` in which its genes are high.
    ways = tests.directions + tests.scores.shape[1] * (tests.statistics < 0)
    sets = row_numbers(members)
    is_its_way = (both_ways[members.indices, ways[sets]] > 0) & (tests.statistics[sets] != 0)
    sets = sets[is_its_way]

    # The genes are ranked once, and one sort of whole numbers then orders every set.
    by_rank = np.argsort(-both_ways, axis=0, kind="stable")
    ranks = np.argsort(by_rank, axis=0)
    codes = np.sort(sets * n_genes + ranks[members.indices[is_its_way], ways[sets]])
    starts = np.searchsorted(sets, np.arange(n_sets))
    places_in_set = np.arange(sets.size) - starts[sets]
    is_leading = places_in_set < most
    sets = sets[is_leading]
    genes = by_rank[codes[is_leading] % n_genes, ways[sets]].tolist()
    bounds = np.searchsorted(sets, np.arange(n_sets + 1)).tolist()
    return [genes[start:stop] for start, stop in pairwise(bounds)]


def representatives(members: sparse.csr_matrix, signs: ArrayLike) -> Ints:
    """For each set, from the best down: the earlier set that it mostly repeats, or itself."""
    sizes = np.diff(members.indptr)
    signs = np.asarray(signs)
    found = np.arange(sizes.size)
    by_gene = members.T.tocsr()
    for at in range(sizes.size):
        if found[at] != at:
            continue
        shared = (members[at] @ by_gene).toarray()[0]
        repeats = (shared > _SAME_GENES * np.minimum(sizes, sizes[at])) & (signs == signs[at])
        is_free = found == np.arange(sizes.size)
        is_free[: at + 1] = False
        found[repeats & is_free] = at
    return found


def over_representation(overlaps: Ints, sizes: Ints, n_drawn: int, n_genes: int) -> Floats:
    """The chance that as many of `n_drawn` random genes are in a set: the hypergeometric tail."""
    from scipy.stats import hypergeom  # slow to import

    # Many sets share these two numbers, and the tail is slow.
    cases, which = np.unique(np.column_stack([overlaps, sizes]), axis=0, return_inverse=True)
    return hypergeom.sf(cases[:, 0] - 1, n_genes, cases[:, 1], n_drawn)[which.ravel()]
