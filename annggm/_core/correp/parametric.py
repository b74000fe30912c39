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
    bases = np.zeros(values.shape)
    ranks = np.zeros(len(values), np.int64)
    for gene in range(len(values)):
        complete = [
            row / row.std() for row in values[gene] if row.max() > row.min() and not np.isnan(row).any()
        ]
        grand_mean = sum([row.mean() for row in complete]) / len(complete)
        for row in complete:
            row -= grand_mean if as_published else row.mean()
            for _ in range(2):  # Gram-Schmidt needs a second pass to be exact
                for earlier in bases[gene, : ranks[gene]]:
                    add_scaled(row, -dot(row, earlier), earlier)
            square = dot(row, row)
            if square > COLLINEAR * row.size:
                add_scaled(bases[gene, ranks[gene]], 1 / np.sqrt(square), row)
                ranks[gene] += 1
    return bases, ranks


def _log_wilks(bases: Floats, pairs: tuple[Ints, Ints]) -> Floats:
    rows, columns = pairs
    overlap = bases[rows] @ bases[columns].mT
    sign, log_determinant = np.linalg.slogdet(np.eye(overlap.shape[1]) - overlap @ overlap.mT)
    return np.where(sign > 0, np.minimum(log_determinant, 0), -np.inf)


def _rao_pvalues(log_wilks: Floats, n: int, m1: Ints, m2: Ints) -> Floats:
    """Rao (1951): Λ^(1/t) has nearly a beta law, with t² = (m₁²m₂² - 4) / (m₁² + m₂² - 5), or else 1."""
    dof = m1 * m2
    denominator = m1**2 + m2**2 - 5
    t = np.sqrt(np.where(denominator > 0, (dof**2 - 4) / np.maximum(denominator, 1), 1))
    error_dof = (n - 1 - (m1 + m2 + 1) / 2) * t - dof / 2 + 1
    return special.betainc(error_dof / 2, dof / 2, np.exp(log_wilks / t))


def likelihood_ratio_pvalues(
    bases: Floats, ranks: Ints, rows: Ints, columns: Ints, as_published: bool, runner: Runner
) -> Floats:
    """P-values by Rao's F, or by the paper's χ² with 2·m₁·m₂ degrees of freedom."""
    n = bases.shape[2]
    pieces = spans(rows.size, 2**19 // bases[0].size)
    tasks = [(rows[first:last], columns[first:last]) for first, last in pieces]
    log_wilks = np.concatenate([np.empty(0), *runner.map(_log_wilks, bases, tasks, "likelihood ratios")])
    if as_published:
        return special.chdtrc(2 * ranks[rows] * ranks[columns], -n * log_wilks)
    return _rao_pvalues(log_wilks, n, ranks[rows], ranks[columns])


def fisher_z_pvalues(pearson: Floats, n: int) -> Floats:
    """Two-sided p-values of Pearson correlations between mean profiles."""
    with np.errstate(divide="ignore"):
        return 2 * special.ndtr(-np.abs(np.arctanh(pearson)) * np.sqrt(n - 3))
