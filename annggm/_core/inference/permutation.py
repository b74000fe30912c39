"""Freedman-Lane tests of a contrast, given a precision matrix (Kiiveri 2011).

Permuting the null model's residuals is the same as permuting the contrast's weights the other
way, so a block of permutations is one matrix product. Exceedances are counted, and the block is
discarded.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, aligned, spans
from ..base.compiled import simd_kernel
from ..base.parallel import Runner
from ..linear.linear_model import Hypothesis
from ..linear.residuals import row_squares
from .arrangements import Arrangements, count_arrangements
from .pvalues import TIE, from_counts

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MANY_DRAWS = 2 * 10**8  # of genes times permutations, from which single precision is used
_SINGLE_ERROR = 5e-7  # of a product of unit vectors


@dataclass(frozen=True)
class Scheme:
    """A hypothesis, and how samples are exchanged under it."""

    hypothesis: Hypothesis
    blocks: Ints
    nuisance: Floats  # rows: the directions of the null model that permutation moves
    classes: Ints  # samples with the same weights and nuisance values

    @classmethod
    def build(cls, hypothesis: Hypothesis, blocks: Ints) -> "Scheme":
        moved = np.linalg.svd(within_blocks(hypothesis.null_basis, blocks), full_matrices=False)
        nuisance = (hypothesis.null_basis @ moved.Vh[moved.S > 1e-8].T).T
        rows = np.round(np.vstack([hypothesis.weights, nuisance]).T, 10) + 0.0
        classes = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        return cls(hypothesis, blocks, nuisance, classes)

    def arrangements(self, wanted: int, seed: int) -> Arrangements:
        return Arrangements.plan(self.classes, self.blocks, wanted, seed)

    def smallest_pvalue(self, n_genes: int) -> float:
        """What a lone shifted gene can reach: the share of arrangements that nearly repeat the contrast."""
        weights = self.hypothesis.weights
        classes = np.unique(np.round(weights.T, 10) + 0.0, axis=0, return_inverse=True)[1].ravel()
        if count_arrangements(classes, self.blocks, 10**14) > 10**14:
            return 0.0
        draws = Arrangements.plan(classes, self.blocks, min(100_000, 2**23 // weights.size), 0)
        if draws.table is None:  # enough to tell the share from 4 / n_genes
            count = min(draws.count, max(5000, 10 * n_genes))
            draws = replace(draws, count=count, run=count)
        permutations = draws.take(0, draws.count)
        overlap = ((weights[:, permutations] @ weights.T) ** 2).sum(axis=(0, 2))
        alike, enumerated = int((overlap > 0.9 * len(weights)).sum()), draws.table is not None
        return (alike + enumerated) / (draws.count + enumerated)

    def block_size(self) -> int:
        """Permutations in one task, so that their weights stay within about 16 MB."""
        size = self.hypothesis.weights.size + self.nuisance.size
        return int(np.clip(2**21 // size, 20, 500))


def within_blocks(columns: Floats, blocks: Ints) -> Floats:
    """`columns` less their means within each block."""
    means = np.zeros((blocks.max() + 1, columns.shape[1]))
    np.add.at(means, blocks, columns)
    return columns - (means / np.bincount(blocks)[:, None])[blocks]


@dataclass(frozen=True)
class _Genes:
    scheme: Scheme
    arrangements: Arrangements
    expression: Floats  # genes x samples: null residuals of unit length
    connection: Floats  # the same, after multiplying by the precision
    thresholds: Floats  # 3 x genes: the observed statistics less the tolerance for ties


@simd_kernel
def _count(expression: Floats, connection: Floats, s: int, thresholds: Floats, counts: Ints) -> None:
    """Add up exceedances. The products are genes x (s + nuisance) x permutations.

    With residuals of unit length, a statistic is studentised by dividing by what the permuted
    nuisance directions leave: that ratio rises and falls with the F statistic.
    """
    n_genes, width, n_perms = expression.shape
    sums = np.empty((5, n_perms), expression.dtype)
    de, dc, cross, de_left, dc_left = sums[0], sums[1], sums[2], sums[3], sums[4]
    tiny, tinier = expression.dtype.type(1e-14), expression.dtype.type(1e-20)
    for gene in range(n_genes):
        for b in range(n_perms):
            de[b] = dc[b] = cross[b] = 0.0
            de_left[b] = dc_left[b] = 1.0
        for a in range(width):
            x, y = expression[gene, a], connection[gene, a]
            if a < s:
                for b in range(n_perms):
                    de[b] += x[b] * x[b]
                    dc[b] += y[b] * y[b]
                    cross[b] += x[b] * y[b]
            else:
                for b in range(n_perms):
                    de_left[b] -= x[b] * x[b]
                    dc_left[b] -= y[b] * y[b]
        first, second, third = thresholds[0, gene], thresholds[1, gene], thresholds[2, gene]
        n_de = n_dc = n_cross = np.int32(0)
        for b in range(n_perms):
            n_de = np.int32(n_de + (de[b] + tiny >= first * de_left[b]))
            n_dc = np.int32(n_dc + (dc[b] + tiny >= second * dc_left[b]))
            n_cross = np.int32(n_cross + (cross[b] * cross[b] + tinier >= third * de_left[b] * dc_left[b]))
        counts[0, gene], counts[1, gene], counts[2, gene] = n_de, n_dc, n_cross


def _exceedances(genes: _Genes, span: tuple[int, int]) -> tuple[Ints, int]:
    weights = genes.scheme.hypothesis.weights
    s, n = weights.shape
    permuted = np.vstack([weights, genes.scheme.nuisance])[:, genes.arrangements.take(*span)]
    flat = aligned((n, permuted.size // n), genes.expression.dtype)
    flat[:] = permuted.reshape(-1, n).T
    counts, height = np.empty((3, len(genes.expression)), np.int64), max(32, 2**16 // flat.shape[1])
    products = aligned((2, height, flat.shape[1]), flat.dtype)
    for top, bottom in spans(len(genes.expression), height):
        shape, (first, second) = (bottom - top, *permuted.shape[:2]), products[:, : bottom - top]
        expression = connection = np.matmul(genes.expression[top:bottom], flat, out=first).reshape(shape)
        if genes.connection is not genes.expression:
            connection = np.matmul(genes.connection[top:bottom], flat, out=second).reshape(shape)
        _count(expression, connection, s, genes.thresholds[:, top:bottom], counts[:, top:bottom])
    same_span = ((permuted[:s] @ weights.T) ** 2).sum(axis=(0, 2)) > s - TIE
    return counts, int(same_span.sum())


def unit_rows(rows: Floats) -> Floats:
    """The rows at unit length; zeros stay."""
    norms = np.sqrt(row_squares(rows))
    return rows / np.where(norms > 0, norms, 1)[:, None]


def gene_pvalues(
    null_residuals: Floats,
    precision: sparse.csr_matrix | None,
    scheme: Scheme,
    arrangements: Arrangements,
    runner: Runner,
) -> tuple[Floats, float]:
    """P-values of DE, DC and the component of T (3 x genes), and the smallest one attainable.

    Without a precision matrix, all three are those of DE.
    """
    expression = unit_rows(null_residuals)
    connection = expression if precision is None else unit_rows(precision @ null_residuals)
    x, y = expression @ scheme.hypothesis.weights.T, connection @ scheme.hypothesis.weights.T
    observed = np.array([row_squares(x), row_squares(y), np.einsum("ij,ij->i", x, y) ** 2])
    thresholds = observed * (1 - TIE)
    if len(expression) * arrangements.count >= _MANY_DRAWS and arrangements.table is None:
        # Ties must survive single precision. The wider margin adds one to a few genes' counts.
        lengths = np.sqrt(observed)
        errors = _SINGLE_ERROR * np.array([np.ones(len(x)), np.ones(len(x)), lengths[0] + lengths[1]])
        thresholds = (np.maximum(lengths - errors, 0) ** 2 * (1 - 4 * _SINGLE_ERROR)).astype(np.float32)
        expression = expression.astype(np.float32)
        connection = expression if precision is None else connection.astype(np.float32)
    genes = _Genes(scheme, arrangements, expression, connection, thresholds)
    counts, n_ties = np.zeros(observed.shape, np.int64), 0
    tasks = spans(arrangements.count, scheme.block_size())
    for block_counts, block_ties in runner.map(_exceedances, genes, tasks, "permutations"):
        counts += block_counts
        n_ties += block_ties
    return from_counts(counts, arrangements.count), (n_ties + 1) / (arrangements.count + 1)


def summarize(contrasts: Floats) -> Floats:
    """The statistic of whitened contrasts (last axis): itself, or the sum of squares if s > 1."""
    return contrasts[..., 0] if contrasts.shape[-1] == 1 else (contrasts**2).sum(axis=-1)


def null_quantiles(null_residuals: Floats, scheme: Scheme, arrangements: Arrangements) -> Floats:
    """`QUANTILES` of each gene's DE statistic over the first permutations, or over all if few."""
    weights = scheme.hypothesis.weights
    s, n = weights.shape
    if arrangements.table is None:
        permutations = arrangements.take(0, min(arrangements.count, 2 * scheme.block_size()))
    else:
        # Enumerated arrangements come in order, so the first ones are not typical.
        permutations = np.random.default_rng(0).permutation(arrangements.table)[:1000]
    flat = weights[:, permutations].transpose(1, 0, 2).reshape(-1, n).astype(np.float32)
    places = np.round(np.array(QUANTILES) * (len(permutations) - 1)).astype(int)
    quantiles = np.empty((len(null_residuals), len(QUANTILES)))
    for top, bottom in spans(len(null_residuals), 1024):
        draws = null_residuals[top:bottom].astype(np.float32) @ flat.T
        quantiles[top:bottom] = np.sort(summarize(draws.reshape(bottom - top, -1, s)))[:, places]
    return quantiles
