"""Test which pairs, which genes and whether the whole network change their correlations between groups.

benchmarks/constants.py measures what happens without each correction, and benchmarks/constants.md has the
figures.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, count_at_least, members_of
from ..base.parallel import Runner
from ..base.pvalues import from_draws, weighted_bonferroni
from .adjustment import Adjusted
from .arrangements import Arrangements
from .gene_changes import gene_changes
from .groupings import Groupings, by_row
from .pair_changes import Changes, scan_pairs

# Correlated pairs are called in bursts. No q-value is below this multiple of the p-value for any call at all.
GUARD = 2
# How the overall test shares its level among any pair, any gene and the total. Pairs are what is asked for.
_OVERALL_WEIGHTS = (1 / 2, 1 / 4, 1 / 4)
_LEAST_WEIGHT = 0.5  # the observed groups have at least 1, but a permuted one can have less
_N_GENE_LEVELS = 200  # scores at which each draw's genes are counted


def other_groupings(labels: Ints, blocks: Ints, wanted: int, seed: int) -> Ints:
    """Up to `wanted` permutations of the labels within blocks, each another split than the observed."""
    # More are drawn than wanted, since some only swap the names of the groups: 3! ways for three groups.
    arrangements = Arrangements.plan(labels, blocks, 6 * wanted + 50, seed)
    drawn = labels[np.random.default_rng(seed).permutation(arrangements.all())]
    splits: dict[bytes, Ints] = {}
    for row in (labels, *drawn):
        # Naming each group by its first member makes equal splits look equal.
        _, first_members, groups = np.unique(row, return_index=True, return_inverse=True)
        splits.setdefault(first_members[groups].tobytes(), row)
    _, *others = splits.values()
    return np.array(others[:wanted]).reshape(-1, labels.size)


def effective_dof(basis: Floats, groups: Ints) -> Floats:
    """The effective degrees of freedom of each group's residuals, centred again among themselves.

    Their covariance is C = (centring) - PPᵀ, with P the group's centred rows of the design's `basis`.
    Satterthwaite's degrees of freedom are (tr C)² / tr C².
    """
    found = []
    for members in members_of(groups):
        centred = basis[members] - basis[members].mean(axis=0)
        absorbed = centred.T @ centred
        trace = members.size - 1 - np.trace(absorbed)
        trace_of_square = trace - np.trace(absorbed) + (absorbed**2).sum()
        found.append(trace**2 / max(trace_of_square, 1e-12))
    return np.array(found)


def _any_pvalue(by_level: Ints) -> float:
    """The p-value for any call at all, from the counts of draws x levels.

    Each draw in turn is taken as the observed one, and gets its best q-value against the others.
    """
    in_other_draws = by_level.sum(axis=0) - by_level
    rates = (1 + in_other_draws) / np.maximum(by_level, 1e-9)
    evidence = -np.log(rates.min(axis=1, initial=1e30))
    return from_draws(evidence[0], evidence[1:])


def _qvalues(falling_scores: Floats, null_counts: Ints, n_perms: int, any_pvalue: float) -> Floats:
    """The mean null count over the observed count, at its lowest for any threshold that a score passes."""
    observed_counts = count_at_least(falling_scores, falling_scores)
    rates = (1 + null_counts) / n_perms / observed_counts  # as in a permutation p-value, no count is zero
    qvalues = np.minimum.accumulate(rates[::-1])[::-1]
    return np.maximum(qvalues, GUARD * any_pvalue).clip(max=1)


class GeneTests(NamedTuple):
    """Each gene's score and q-value, and the p-value for any call."""

    scores: Floats
    qvalues: Floats
    any_pvalue: float


def _test_genes(changes: Floats) -> GeneTests:
    """From draws x genes. On a log scale, a draw is relative to its median gene, and a gene to its draws."""
    logs = np.log(np.maximum(changes, 1e-30))
    logs -= np.median(logs, axis=1, keepdims=True)
    scores = (logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), 1e-12)
    levels = np.linspace(1, max(scores.max(), 1), _N_GENE_LEVELS)
    any_pvalue = _any_pvalue(np.array([count_at_least(of_draw, levels) for of_draw in scores]))

    observed = scores[0]
    permuted = scores[1:]
    order = np.argsort(-observed, kind="stable")
    null_counts = count_at_least(permuted, observed[order])
    qvalues = np.empty(observed.size)
    qvalues[order] = _qvalues(observed[order], null_counts, len(permuted), any_pvalue)
    return GeneTests(observed, qvalues, any_pvalue)


def _inflation(basis: Floats) -> float:
    """Fitting the design makes residuals slightly dependent, which inflates the total by up to this."""
    n_samples, rank = basis.shape
    return n_samples / (n_samples - rank)


@dataclass(frozen=True)
class Rewiring:
    """The tests of pairs, of genes, and of the network."""

    pairs: Changes
    pair_qvalues: Floats
    genes: GeneTests
    pvalue: float
    dof: Floats  # of each group


def compare_groups(
    data: Floats,
    graph: sparse.csr_matrix,
    basis: Floats,
    units: Ints | None,
    labels: Ints,
    n_perms: int,
    most: int,
    runner: Runner,
) -> Rewiring:
    """Compare the observed `labels` (row 0) with the other rows, of which pairs use the first `n_perms`.

    They label the rows of `data`, or else the `units`, by which those rows must be sorted. Pairs allow for
    their neighbours in `graph`. Genes do not: one that comes loose shows in many plain correlations.
    """
    bounds = None if units is None else np.searchsorted(units, np.arange(units[-1] + 2))
    dof = np.array([effective_dof(basis, by_row(of_draw, bounds)) for of_draw in labels])
    weights = np.maximum(dof - 2, _LEAST_WEIGHT)  # one over the variance of Fisher's z, which is n - 3

    change_by_gene = gene_changes(Groupings.of(data, bounds, labels, weights), runner)
    genes = _test_genes(change_by_gene)

    adjusted = Adjusted(data, graph, by_row(labels[0], bounds), units)
    groupings = Groupings.of(adjusted.all_genes(), bounds, labels[: n_perms + 1], weights[: n_perms + 1])
    pairs = scan_pairs(groupings, adjusted, most, runner)
    p_any_pair = _any_pvalue(pairs.by_level)
    pair_qvalues = _qvalues(pairs.scores, pairs.null_counts, groupings.n_draws - 1, p_any_pair)

    totals = change_by_gene.sum(axis=1)
    p_total = from_draws(totals[0] / _inflation(basis), totals[1:])
    pvalue = weighted_bonferroni([p_any_pair, genes.any_pvalue, p_total], _OVERALL_WEIGHTS)
    return Rewiring(pairs, pair_qvalues, genes, pvalue, dof[0])
