"""For each gene and grouping: Σⱼ Σ_g w_g (r_gij - r̄_ij)², how far its correlations differ between groups.

With U_g a group's standardised values, the gene's correlations there are U_gᵀu_g. So the sum needs only the
samples' Gram matrix, which is the cheaper way unless there are more samples than genes.
"""

import numpy as np

from ..base.arrays import Floats, spans
from ..base.parallel import Runner
from .pair_changes import TILE, Groupings


def _by_samples(groupings: Groupings, draw: int) -> Floats:
    groups, weights = groupings.by_row(draw), groupings.weights[draw]
    means = groupings.sums[draw] / np.sqrt(np.bincount(groups), dtype=np.float32)[:, None]
    unit = (groupings.data - means[groups]) * groupings.scales[draw][groups]
    form = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    gram = unit @ unit.T * form[np.ix_(groups, groups)].astype(np.float32)
    return np.einsum("ij,ij->j", unit, gram @ unit, dtype=float)


def _by_tiles(groupings: Groupings, span: tuple[int, int]) -> Floats:
    (n_draws, _, p), rows = groupings.sums.shape, slice(*span)
    totals = np.zeros((n_draws, p))
    for left in range(span[0], p, TILE):
        columns = slice(left, left + TILE)
        for draw, tile in enumerate(groupings.products(rows, columns, range(n_draws))):
            sums, scales, weights = groupings.sums[draw], groupings.scales[draw], groupings.weights[draw]
            tile -= sums[:, rows, None] * sums[:, None, columns]
            tile *= scales[:, rows, None] * scales[:, None, columns]
            tile -= np.tensordot(np.float32(weights / weights.sum()), tile, 1)
            squares = np.tensordot(np.float32(weights), tile * tile, 1)
            totals[draw, rows] += squares.sum(axis=1)
            if left > span[0]:
                totals[draw, columns] += squares.sum(axis=0)
    return totals


def gene_changes(groupings: Groupings, runner: Runner) -> Floats:
    """Draws x genes."""
    n, p = groupings.data.shape
    if n <= min(p, 2000):
        return np.array(list(runner.map(_by_samples, groupings, range(len(groupings.labels)), "genes")))
    totals = np.zeros((len(groupings.labels), p))
    for part in runner.map(_by_tiles, groupings, spans(p, TILE), "genes"):
        totals += part
    return totals
