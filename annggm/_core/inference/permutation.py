"""Freedman-Lane tests of a contrast in each gene, given a precision matrix (Kiiveri 2011).

Permuting the null model's residuals is the same as permuting the contrast's weights the other way, so a block
of permutations is one matrix product. Exceedances are counted, and the block is discarded.

Three statistics go together, in this order. With x a gene's whitened contrast and y that of its row of Ω
times all genes, they are |x|² for DE, |y|² for DC, and (x·y)² for the gene's component of T.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, Span, aligned, row_squares, spans, unit_rows
from ..base.compiled import simd_helper, simd_kernel
from ..base.parallel import Runner
from ..base.pvalues import TIE, from_counts
from .arrangements import Arrangements
from .scheme import NEARLY_THE_SAME, PermutedDirections, Scheme, overlaps
from .tails import Floor, Pvalues, among_maxima

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_QUANTILE_DRAWS = 1000  # they are only drawn as boxes
MANY_DRAWS = 2 * 10**8  # of genes times permutations, from which single precision is used
SINGLE_ERROR = 5e-7  # of a product of unit vectors in float32: four times its epsilon
# Statistics that are zero but for rounding must tie.
ZERO = 1e-14
ZERO_CROSS = 1e-20
LEAST_LEFT = 1e-6  # of a residual; below it, what the nuisance directions leave is rounding error


class GenePvalues(NamedTuple):
    """Each gene's p-values, and the smallest that its own permutations could give."""

    expression: Pvalues
    connection: Pvalues
    connection_as_published: Floats  # never below the floor
    component: Floats
    smallest: float


class Tally(NamedTuple):
    """What some permutations gave."""

    counts: Ints  # 3 x genes: the draws that reach the thresholds
    maxima: Floats  # 2 x genes: the largest statistics of DE and DC
    floor: Floor

    @classmethod
    def of(cls, counts: Ints, maxima: Floats, overlaps: Floats) -> "Tally":
        """`overlaps` are those of each draw with the observed contrast."""
        n_repeats = int((overlaps > 1 - TIE).sum())
        return cls(counts, maxima, Floor(overlaps.size, n_repeats, int((overlaps > NEARLY_THE_SAME).sum())))

    @classmethod
    def before_draws(cls, observed: Floats) -> "Tally":
        return cls(np.zeros(observed.shape, np.int64), observed[:2], Floor(0, 0, 0))

    def joined(self, other: "Tally") -> "Tally":
        floor = Floor(*map(sum, zip(self.floor, other.floor, strict=True)))
        return Tally(self.counts + other.counts, np.maximum(self.maxima, other.maxima), floor)

    def pvalues(self, thresholds: Floats) -> GenePvalues:
        counts, maxima, floor = self
        return GenePvalues(
            expression=among_maxima(counts[0], thresholds[0], maxima[0], floor),
            connection=among_maxima(counts[1], thresholds[1], maxima[1], floor),
            connection_as_published=from_counts(counts[1], floor.n_draws),
            component=from_counts(counts[2], floor.n_draws),
            smallest=floor.pvalue,
        )


@dataclass(frozen=True)
class _Genes:
    scheme: Scheme
    arrangements: Arrangements
    expression: Floats  # genes x samples: null residuals of unit length
    connection: Floats | None  # the same, after multiplying by the precision matrix if there is one
    thresholds: Floats  # 3 x genes: the observed statistics less the tolerance for ties


@simd_kernel
def _count(
    expression: Floats, connection: Floats, s: int, thresholds: Floats, sums: Floats, counts: Ints
) -> None:
    """Count exceedances. The products are genes x (s + nuisance directions) x permutations.

    With residuals of unit length, a statistic is studentised by dividing by what the permuted nuisance
    directions leave: that ratio rises and falls with the F statistic. Those of DE and DC overwrite each
    gene's first row of products. `sums` is room for five rows of permutations.
    """
    n_genes, n_directions, n_perms = expression.shape
    de = sums[0]
    dc = sums[1]
    cross = sums[2]
    de_left = sums[3]
    dc_left = sums[4]
    zero = expression.dtype.type(ZERO)
    zero_cross = expression.dtype.type(ZERO_CROSS)
    for gene in range(n_genes):
        for draw in range(n_perms):
            de[draw] = dc[draw] = cross[draw] = 0.0
            de_left[draw] = dc_left[draw] = 1.0
        for direction in range(n_directions):
            x = expression[gene, direction]
            y = connection[gene, direction]
            if direction < s:
                for draw in range(n_perms):
                    de[draw] += x[draw] * x[draw]
                    dc[draw] += y[draw] * y[draw]
                    cross[draw] += x[draw] * y[draw]
            else:
                for draw in range(n_perms):
                    de_left[draw] -= x[draw] * x[draw]
                    dc_left[draw] -= y[draw] * y[draw]

        de_threshold = thresholds[0, gene]
        dc_threshold = thresholds[1, gene]
        cross_threshold = thresholds[2, gene]
        # Counted in 32 bits, which vectorises twice as wide.
        n_de = n_dc = n_cross = np.int32(0)
        for draw in range(n_perms):
            n_de = np.int32(n_de + (de[draw] + zero >= de_threshold * de_left[draw]))
            n_dc = np.int32(n_dc + (dc[draw] + zero >= dc_threshold * dc_left[draw]))
            needed = cross_threshold * de_left[draw] * dc_left[draw]
            n_cross = np.int32(n_cross + (cross[draw] * cross[draw] + zero_cross >= needed))
        counts[0, gene] = n_de
        counts[1, gene] = n_dc
        counts[2, gene] = n_cross

        _studentise(de, de_left, expression[gene, 0])
        _studentise(dc, dc_left, connection[gene, 0])


@simd_helper
def _studentise(squares: Floats, left: Floats, out: Floats) -> None:
    """Divide each draw's statistic by the share of the residual that the nuisance directions have left."""
    least_left = out.dtype.type(LEAST_LEFT)
    for draw in range(out.size):
        divisor = left[draw] if left[draw] > least_left else least_left
        out[draw] = squares[draw] / divisor


def _exceedances(genes: _Genes, span: Span) -> Tally:
    weights = genes.scheme.hypothesis.weights
    p = len(genes.expression)
    permutations = genes.arrangements.take(*span)
    permuted = PermutedDirections(genes.scheme, permutations, genes.expression.dtype)

    counts = np.empty((3, p), np.int64)
    maxima = np.empty((2, p))
    room = permuted.room(), permuted.room()
    sums = aligned((5, len(permutations)), genes.expression.dtype)
    for top, bottom in spans(p, permuted.height):
        rows = slice(top, bottom)
        expression = permuted.products(genes.expression[rows], room[0])
        connection = expression
        if genes.connection is not None:
            connection = permuted.products(genes.connection[rows], room[1])
        _count(expression, connection, len(weights), genes.thresholds[:, rows], sums, counts[:, rows])
        maxima[0, rows] = expression[:, 0].max(axis=1)
        maxima[1, rows] = connection[:, 0].max(axis=1)
    return Tally.of(counts, maxima, overlaps(weights, permutations))


def lowered_thresholds(observed: Floats, error: float) -> Floats:
    """Thresholds for single precision, at which ties survive this `error` in each product.

    The wider margin adds one to a few genes' counts.
    """
    lengths = np.sqrt(observed)
    errors = np.full(observed.shape, error)
    errors[2] *= lengths[0] + lengths[1]  # of the product x·y
    return (np.maximum(lengths - errors, 0) ** 2 * (1 - 4 * error)).astype(np.float32)


def _in_single_precision(genes: _Genes, observed: Floats) -> _Genes:
    return replace(
        genes,
        expression=genes.expression.astype(np.float32),
        connection=None if genes.connection is None else genes.connection.astype(np.float32),
        thresholds=lowered_thresholds(observed, SINGLE_ERROR),
    )


def gene_pvalues(
    null_residuals: Floats,
    precision: sparse.csr_matrix | None,
    scheme: Scheme,
    arrangements: Arrangements,
    runner: Runner,
) -> GenePvalues:
    """Test the rows of `null_residuals`. Without a precision matrix, all three p-values are those of DE."""
    expression = unit_rows(null_residuals)
    connection = None if precision is None else unit_rows(precision @ null_residuals)
    x = expression @ scheme.hypothesis.weights.T
    y = x if connection is None else connection @ scheme.hypothesis.weights.T
    observed = np.array([row_squares(x), row_squares(y), np.einsum("ij,ij->i", x, y) ** 2])
    genes = _Genes(scheme, arrangements, expression, connection, observed * (1 - TIE))
    del expression, connection  # so that single precision frees them
    if len(null_residuals) * arrangements.count >= MANY_DRAWS and not arrangements.is_exact:
        genes = _in_single_precision(genes, observed)

    tasks = spans(arrangements.count, scheme.block_size())
    tallies = runner.map(_exceedances, genes, tasks, "permutations")
    return reduce(Tally.joined, tallies, Tally.before_draws(observed)).pvalues(genes.thresholds)


def summarize(contrasts: Floats) -> Floats:
    """The statistic of whitened contrasts (last axis): itself, or the sum of squares if s > 1."""
    return contrasts[..., 0] if contrasts.shape[-1] == 1 else (contrasts**2).sum(axis=-1)


def null_quantiles(null_residuals: Floats, scheme: Scheme, arrangements: Arrangements) -> Floats:
    """Genes x `QUANTILES` of the DE statistic, over the first permutations or over all if they are few."""
    weights = scheme.hypothesis.weights
    s, n = weights.shape
    if arrangements.is_exact:
        # Enumerated arrangements come in order, so the first ones are not typical.
        permutations = np.random.default_rng(0).permutation(arrangements.all())[:_QUANTILE_DRAWS]
    else:
        permutations = arrangements.take(0, min(arrangements.count, 2 * scheme.block_size()))
    permuted = weights[:, permutations].transpose(1, 0, 2).reshape(-1, n).astype(np.float32)
    ranks = np.round(np.array(QUANTILES) * (len(permutations) - 1)).astype(int)
    quantiles = np.empty((len(null_residuals), len(QUANTILES)))
    for top, bottom in spans(len(null_residuals), 1024):
        contrasts = null_residuals[top:bottom].astype(np.float32) @ permuted.T
        statistics = summarize(contrasts.reshape(bottom - top, -1, s))
        quantiles[top:bottom] = np.sort(statistics)[:, ranks]
    return quantiles
