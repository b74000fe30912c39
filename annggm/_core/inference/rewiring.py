"""Test which pairs, which genes and whether the whole network change their correlations between groups."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..base.parallel import Runner
from ..linear.residuals import Held, fit_means
from ..network.selection import Selector, select
from .arrangements import Arrangements
from .gene_changes import gene_changes
from .pair_changes import Changes, Groupings, scan_pairs
from .pvalues import from_draws

# Added to each count of null pairs. A whole permutation can run high, so the usual one is too little.
_PSEUDOCOUNT = 3
# Correlated pairs are called in bursts. No q-value is below this multiple of the p-value for any call at all.
GUARD = 2


def standardize(data: Floats, groups: Ints) -> None:
    """Centre and scale each column within each group: a change of mean or variance is none of an edge."""
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        for first, last in spans(data.shape[1], 2**22 // members.size):
            part = data[members, first:last].astype(float)
            part -= part.mean(axis=0)
            data[members, first:last] = part / np.maximum(part.std(axis=0), 1e-30)


def pooled_graph(data: Floats, basis: Floats, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """Select again from the standardised values. Otherwise the noisier group would choose a gene's edges."""
    return select(fit_means(Held(data), basis)[0], selector, replace(runner, frugal=True))[1]


def _unexplained(data: Floats, genes: Ints | list[int], others: Ints) -> Floats:
    """The residuals of some columns on others, of which at most a third of the rows are used."""
    values, predictors = data[:, genes].astype(float), data[:, others].astype(float)
    if others.size > len(data) // 3:
        predictors = predictors[
            :, np.argsort(-np.abs(predictors.T @ values).max(axis=1), kind="stable")[: len(data) // 3]
        ]
    gram = predictors.T @ predictors + 1e-9 * len(data) * np.eye(predictors.shape[1])
    return values - predictors @ np.linalg.solve(gram, predictors.T @ values)


def _neighbors(graph: sparse.csr_matrix, gene: int) -> Ints:
    return graph.indices[graph.indptr[gene] : graph.indptr[gene + 1]]


def on_neighbors(data: Floats, graph: sparse.csr_matrix, groups: Ints) -> Floats:
    """Each gene's residual on its neighbours. Their correlations change where the precision matrices do.

    A changed edge shows more in plain correlations, so a little of the gene is added back. That falls as
    1 / √n, so that the indirect changes which it lets through do not grow significant.
    """
    left, kept = data.copy(), min(0.3, 4 / np.sqrt(len(data)))
    for gene in np.flatnonzero(np.diff(graph.indptr)).tolist():
        residual = _unexplained(data, [gene], _neighbors(graph, gene))[:, 0]
        left[:, gene] = residual + kept * residual.std() * data[:, gene]
    standardize(left, groups)
    return left


def pair_values(data: Floats, graph: sparse.csr_matrix, i: int, j: int) -> Floats:
    """Samples x 2: two genes, less what the neighbours of either explain in all groups together."""
    others = {*_neighbors(graph, i).tolist(), *_neighbors(graph, j).tolist()} - {i, j}
    return _unexplained(data, [i, j], np.array(sorted(others), int))


def group_correlations(
    data: Floats, graph: sparse.csr_matrix, groups: Ints, rows: Ints, columns: Ints
) -> Floats:
    """Pairs x groups, from `pair_values`. The data are centred within groups."""
    members, found = np.eye(groups.max() + 1)[groups], np.empty((rows.size, groups.max() + 1))
    for at, ends in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
        x, y = pair_values(data, graph, *ends).T
        found[at] = (x * y) @ members / np.sqrt(np.maximum(((x * x) @ members) * ((y * y) @ members), 1e-300))
    return found


def other_groupings(labels: Ints, blocks: Ints, wanted: int, seed: int) -> Ints:
    """Up to `wanted` permutations of the labels within blocks, each another split than the observed."""
    # More are drawn than wanted, since some only swap the names of the groups.
    arrangements = Arrangements.plan(labels, blocks, 6 * wanted + 50, seed)
    drawn = labels[np.random.default_rng(seed).permutation(arrangements.take(0, arrangements.count))]
    splits: dict[bytes, Ints] = {}
    for row in (labels, *drawn):
        _, first, names = np.unique(row, return_index=True, return_inverse=True)
        splits.setdefault(first[names].tobytes(), row)
    return np.array(list(splits.values())[1 : wanted + 1]).reshape(-1, labels.size)


def effective_dof(basis: Floats, members: Ints) -> float:
    """The effective degrees of freedom of some samples' residuals, centred again among themselves."""
    part = basis[members] - basis[members].mean(axis=0)
    absorbed = part.T @ part
    trace = members.size - 1 - np.trace(absorbed)
    return float(trace**2 / max(trace - np.trace(absorbed) + (absorbed**2).sum(), 1e-12))


def _qvalues(scores: Floats, null_counts: Ints, n_draws: int, any_pvalue: float) -> Floats:
    """For falling scores: the mean null count over the observed count, at its lowest above the guard."""
    observed = np.searchsorted(-scores, -scores, side="right")
    rates = (_PSEUDOCOUNT + null_counts) / n_draws / observed
    return np.clip(np.minimum.accumulate(rates[::-1])[::-1], min(GUARD * any_pvalue, 1), 1)


def _any_pvalue(by_level: Ints) -> float:
    """The share of draws whose best q-value, against the other draws, is as low as the observed one."""
    rates = (_PSEUDOCOUNT + by_level.sum(axis=0) - by_level) / np.maximum(by_level, 1e-9)
    best = -np.log(rates.min(axis=1, initial=1e30))
    return from_draws(best[0], best[1:])


def _by_level(scores: Floats) -> Ints:
    levels = np.linspace(1, max(scores.max(), 1), 200)
    return np.array([row.size - np.searchsorted(row, levels) for row in np.sort(scores)])


def _gene_tests(by_gene: Floats) -> tuple[Floats, Floats, float]:
    """Scores, q-values, and the p-value for any call.

    A draw is relative to its median gene, and a gene to its draws.
    """
    logs = np.log(np.maximum(by_gene, 1e-30))
    logs -= np.median(logs, axis=1, keepdims=True)
    scores = (logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), 1e-12)
    any_gene = _any_pvalue(_by_level(scores))
    order, null, qvalues = (
        np.argsort(-scores[0], kind="stable"),
        np.sort(scores[1:], axis=None),
        np.empty(logs.shape[1]),
    )
    qvalues[order] = _qvalues(
        scores[0, order], null.size - np.searchsorted(null, scores[0, order]), len(logs) - 1, any_gene
    )
    return scores[0], qvalues, any_gene


@dataclass(frozen=True)
class Rewiring:
    """The tests of pairs, of genes, and of the network."""

    pairs: Changes
    pair_qvalues: Floats
    gene_scores: Floats
    gene_qvalues: Floats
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
    by_row = [row if units is None else row[units] for row in labels]
    groups = range(labels.max() + 1)
    dof = np.array([[effective_dof(basis, np.flatnonzero(row == g)) for g in groups] for row in by_row])
    # Permuted groups seem to have less, but share what the observed groups' means took, which cancels.
    weights = np.maximum((dof if units is not None else np.maximum(dof, dof[0])) - 2, 0.5)
    bounds = None if units is None else np.searchsorted(units, np.arange(units[-1] + 2))
    by_gene = gene_changes(Groupings.of(np.ascontiguousarray(data), bounds, labels, weights), runner)
    gene_scores, gene_qvalues, any_gene = _gene_tests(by_gene)
    tested, first = np.ascontiguousarray(on_neighbors(data, graph, by_row[0])), slice(n_perms + 1)
    pairs = scan_pairs(Groupings.of(tested, bounds, labels[first], weights[first]), graph, most, runner)
    any_pair = _any_pvalue(pairs.by_level)
    qvalues = _qvalues(pairs.scores, pairs.null_counts, len(labels[first]) - 1, any_pair)

    # Residuals are not quite exchangeable, and a sum over all pairs is steady enough to see that.
    totals, margin = by_gene.sum(axis=1), basis.shape[1] / (len(basis) - basis.shape[1])
    everywhere = from_draws(totals[0] / (1 + margin), totals[1:])
    pvalue = min(2 * any_pair, 4 * any_gene, 4 * everywhere, 1)
    return Rewiring(pairs, qvalues, gene_scores, gene_qvalues, pvalue, dof[0])
