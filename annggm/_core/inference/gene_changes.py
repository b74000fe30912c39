"""For each gene i and grouping: Σ_j Σ_g w_g (r_gij - r̄_ij)², how far its correlations differ between groups.

With U_g a group's standardised values, the gene's correlations there are U_gᵀu_g. So the sum needs only the
samples' Gram matrix, which is the cheaper way unless there are more samples than genes.
"""

import numpy as np

from ..base.arrays import Floats, Span, spans
from ..base.parallel import Runner
from .groupings import TILE, Groupings, by_row

_MOST_FOR_GRAM = 2000  # samples


def _by_samples(groupings: Groupings, draw: int) -> Floats:
    """One draw's sums, for all genes."""
    groups = by_row(groupings.labels[draw], groupings.bounds)
    weights = groupings.weights[draw]
    means = groupings.sums[draw] / np.sqrt(np.bincount(groups), dtype=np.float32)[:, None]
    standardized = (groupings.data - means[groups]) * groupings.scales[draw][groups]
    # Σ_g w_g (r_g - r̄)² is this quadratic form in the groups' r.
    form = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    gram = standardized @ standardized.T * form[np.ix_(groups, groups)].astype(np.float32)
    return np.einsum("ij,ij->j", standardized, gram @ standardized, dtype=float)


def _by_tiles(groupings: Groupings, span: Span) -> Floats:
    """Draws x genes: what the pairs of the genes `span` with themselves and later genes add to the sums."""
    top, _ = span
    rows = slice(*span)
    totals = np.zeros((groupings.n_draws, groupings.n_genes))
    for left in range(top, groupings.n_genes, TILE):
        columns = slice(left, left + TILE)
        for draw, tile in enumerate(groupings.products(rows, columns, range(groupings.n_draws))):
            sums = groupings.sums[draw]
            scales = groupings.scales[draw]
            weights = groupings.weights[draw]
            tile -= sums[:, rows, None] * sums[:, None, columns]
            tile *= scales[:, rows, None] * scales[:, None, columns]  # now correlations
            tile -= np.tensordot(np.float32(weights / weights.sum()), tile, 1)  # less their mean
            squares = np.tensordot(np.float32(weights), tile * tile, 1)
            totals[draw, rows] += squares.sum(axis=1)
            if left > top:  # the tile on the diagonal holds each pair twice already
                totals[draw, columns] += squares.sum(axis=0)
    return totals


def gene_changes(groupings: Groupings, runner: Runner) -> Floats:
    """Draws x genes."""
    n, p = groupings.data.shape
    if n <= min(p, _MOST_FOR_GRAM):
        return np.array(list(runner.map(_by_samples, groupings, range(groupings.n_draws), "genes")))
    totals = np.zeros((groupings.n_draws, p))
    for part in runner.map(_by_tiles, groupings, spans(p, TILE), "genes"):
        totals += part
    return totals
