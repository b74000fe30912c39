"""Tests that assume normality: the likelihood-ratio test and Fisher's z.

The likelihood ratio for independence of two sets of replicates is Wilks' Λ = det(I - C'C), with C
the inner products of the sets' orthonormal bases. The paper's G² is -n log Λ.
"""

import numpy as np
from scipy import special

from ..base.arrays import Floats, Ints, add_scaled, dot, spans
from ..base.compiled import kernel
from ..base.parallel import Runner
from ..linear.least_squares import COLLINEAR


@kernel
def replicate_bases(values: Floats, as_published: bool) -> tuple[Floats, Ints]:
    """An orthonormal basis of each gene's complete replicates, padded with zeros, and its rank.

    The paper centres the scaled replicates on their grand mean. Otherwise each is centred alone.
    """
    out, ranks = np.zeros(values.shape), np.zeros(len(values), np.int64)
    for gene in range(len(values)):
        complete = [
            row / row.std() for row in values[gene] if row.max() > row.min() and not np.isnan(row).any()
        ]
        grand = sum([row.mean() for row in complete]) / len(complete)
        for row in complete:
            row -= grand if as_published else row.mean()
            for _ in range(2):
                for earlier in out[gene, : ranks[gene]]:
                    add_scaled(row, -dot(row, earlier), earlier)
            if dot(row, row) > COLLINEAR * row.size:
                row /= np.sqrt(dot(row, row))
                add_scaled(out[gene, ranks[gene]], 1.0, row)
                ranks[gene] += 1
    return out, ranks


def _log_wilks(bases: Floats, task: tuple[Ints, Ints]) -> Floats:
    overlap = bases[task[0]] @ bases[task[1]].transpose(0, 2, 1)
    sign, value = np.linalg.slogdet(np.eye(overlap.shape[1]) - overlap @ overlap.transpose(0, 2, 1))
    return np.where(sign > 0, np.minimum(value, 0), -np.inf)


def likelihood_ratio_pvalues(
    bases: Floats, ranks: Ints, rows: Ints, columns: Ints, as_published: bool, runner: Runner
) -> Floats:
    """P-values by Rao's F, or by the paper's χ² with 2·m₁·m₂ degrees of freedom."""
    n, m1, m2 = bases.shape[2], ranks[rows], ranks[columns]
    tasks = [(rows[a:b], columns[a:b]) for a, b in spans(rows.size, 2**19 // bases[0].size)]
    log_wilks = np.concatenate([np.empty(0), *runner.map(_log_wilks, bases, tasks, "likelihood ratios")])
    df = m1 * m2
    if as_published:
        return special.chdtrc(2 * df, -n * log_wilks)
    spread = m1**2 + m2**2 - 5
    root = np.sqrt(np.where(spread > 0, (df**2 - 4) / np.maximum(spread, 1), 1))
    error_df = (n - 1 - (m1 + m2 + 1) / 2) * root - df / 2 + 1
    return special.betainc(error_df / 2, df / 2, np.exp(log_wilks / root))


def fisher_z_pvalues(pearson: Floats, n: int) -> Floats:
    """Two-sided p-values of Pearson correlations between mean profiles."""
    with np.errstate(divide="ignore"):
        return 2 * special.ndtr(-np.abs(np.arctanh(pearson)) * np.sqrt(n - 3))
