"""P-values for "these two genes are independent", which hold far into the tail.

Among millions of pairs an edge needs a p-value near 1e-8, and there the t test of a correlation is wrong for
real genes: two of them share an outlier, or a few cells, far more often than it allows. Two tests replace it.

- A saddlepoint test uses each gene's own distribution. It holds for any study, but is timid in a small one.
- A small study therefore also gets the t test, with only the samples that carry the correlation counted, and
  with the genes' ranks required to agree.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import Floats, Ints, mean_ranks, row_squares, spans
from ..base.compiled import simd_kernel

# Beyond this, the saddlepoint test of Gaussian genes is within the factor of two that a second test costs.
FEW_SAMPLES = 300
# An FDR of 0.05 would let one in twenty networks of pure noise keep a link, and a lone link is believed.
# So the first link to pass needs this many times the evidence. That fades as more of them pass.
_FOR_FIRST_LINK = 10

# The tilt is in units of the largest product that the two genes can give. At 12, that product may be a
# hundred thousand times likelier than by chance, and the series of exp(12) has converged by its 24th term.
_LARGEST_TILT = 12.0
_ORDERS = np.arange(2, 25)
_HALVINGS = 20  # of the interval that holds the tilt
_PAIRS_AT_ONCE = 2**14
_GENES_AT_ONCE = 2**11


class Pairs(NamedTuple):
    """Pairs of genes, and their correlations."""

    first: Ints
    second: Ints
    correlations: Floats

    def some(self, start: int, stop: int) -> "Pairs":
        return Pairs(self.first[start:stop], self.second[start:stop], self.correlations[start:stop])


def t_pvalues(r2: Floats, dof: Floats | float) -> Floats:
    """The two-sided t test of a squared correlation between vectors in `dof` dimensions."""
    return special.betainc(np.maximum(dof - 1, 0.01) / 2, 0.5, np.clip(1 - r2, 0, 1))


def carrying_dof(r2: Floats, dof: Floats | int, kurtosis: Floats) -> Floats:
    """The degrees of freedom that carry a correlation. `kurtosis` is nΣu²e²: 1 + 2r² for Gaussian genes."""
    return dof / np.maximum(kurtosis / (1 + 2 * r2), 1)


@simd_kernel
def _add_powers(piece: Floats, scale: float, sums: Floats) -> None:
    """Add each gene's sums of the second and higher powers of `scale` times its values."""
    base = np.empty(piece.shape[1])
    power = np.empty(piece.shape[1])
    for gene in range(len(piece)):
        for sample in range(base.size):
            base[sample] = scale * piece[gene, sample]
            power[sample] = base[sample]
        for order in range(sums.shape[1]):
            total = 0.0
            for sample in range(base.size):
                power[sample] *= base[sample]
                total += power[sample]
            sums[gene, order] += total


class Shapes:
    """The distributions of the genes' unit residuals, added up from pieces of the samples."""

    def __init__(self, n_genes: int, basis: Floats) -> None:
        self._basis = basis
        self._powers = np.zeros((n_genes, _ORDERS.size))  # of residuals with unit variance
        self._variances = np.zeros((n_genes, basis.shape[1]))  # the squares' coordinates in the design
        self._sample_scales: list[Floats] = []
        self._n_seen = 0

    def watching(self, pieces: Iterable[Floats]) -> Iterator[Floats]:
        """Add each piece on its way to another reader, so that the samples are read once."""
        for piece in pieces:
            self.add(piece)
            yield piece

    def add(self, piece: Floats, n_genes: int | None = None) -> None:
        """Add the next samples, as genes x samples. Rows after `n_genes` do not count to a sample's scale."""
        basis = self._basis[self._n_seen : self._n_seen + piece.shape[1]]
        self._n_seen += piece.shape[1]
        _add_powers(piece, np.sqrt(len(self._basis)), self._powers)
        self._variances += np.square(piece) @ basis.astype(piece.dtype)
        self._sample_scales.append(np.sqrt(row_squares(piece[:n_genes].T), dtype=float))

    def _crowding(self) -> Floats:
        """For each order, how much likelier large values are to meet because some samples are noisier."""
        scales = np.concatenate(self._sample_scales)
        scales /= scales.max()
        return np.array([np.mean(scales ** (2 * m)) / np.mean(scales**m) ** 2 for m in _ORDERS])

    def pvalues(self, pairs: Pairs) -> Floats:
        """The saddlepoint test.

        If the genes u and e are independent, each of the n² products u_k e_l enters their correlation about
        1 / n times. That Poisson sum has the cumulants Σuᵐ Σeᵐ / n, and a heavier tail than the true one.
        """
        n, rank = self._basis.shape
        crowding = self._crowding()
        # Where the 24th power is taken, the largest value all but decides the sum.
        largest = np.maximum(self._powers[:, -1], 1) ** (1 / _ORDERS[-1])
        powers = self._powers / largest[:, None] ** _ORDERS

        pvalues = np.empty(pairs.first.size)
        for start, stop in spans(pvalues.size, _PAIRS_AT_ONCE):
            first, second, correlations = pairs.some(start, stop)
            cumulants = powers[first] * powers[second] * np.sign(correlations)[:, None] ** _ORDERS
            # Two genes that vary in the same part of the design, such as one cell type, meet more often.
            in_same_part = n * np.einsum("ij,ij->i", self._variances[first], self._variances[second])
            cumulants *= crowding * np.maximum(in_same_part / crowding[0], 1)[:, None] / (n - rank)
            observed = n * np.abs(correlations) / (largest[first] * largest[second])
            # A skew away from the observed side is ignored, which is cautious and keeps the series rising.
            pvalues[start:stop] = 2 * _upper_tail(np.maximum(cumulants, 0), observed)
        return np.minimum(pvalues, 1)


def _upper_tail(cumulants: Floats, observed: Floats) -> Floats:
    """The saddlepoint approximation (Daniels 1954), from pairs x `_ORDERS` and a mean of zero."""
    series = np.zeros((_ORDERS[-1] + 1, observed.size))
    series[_ORDERS] = (cumulants / special.factorial(_ORDERS)).T
    polynomial = np.polynomial.polynomial
    slope = polynomial.polyder(series)

    # The saddlepoint is the tilt at which the generating function's slope is the observed value.
    tilt = np.full(observed.size, _LARGEST_TILT / 2)
    for halving in range(2, _HALVINGS):
        too_low = polynomial.polyval(tilt, slope, tensor=False) < observed
        tilt += np.where(too_low, _LARGEST_TILT, -_LARGEST_TILT) / 2**halving

    chernoff_bound = np.exp(polynomial.polyval(tilt, series, tensor=False) - tilt * observed)
    curvature = polynomial.polyval(tilt, polynomial.polyder(slope), tensor=False)
    return chernoff_bound / np.maximum(tilt * np.sqrt(2 * np.pi * curvature), 1)


class Ranked(NamedTuple):
    """A small study's unit residuals, and their `rank_scores`: both genes x samples."""

    vectors: Floats
    scores: Floats
    dof: int

    @classmethod
    def of(cls, vectors: Floats, basis: Floats, values: Floats | None = None) -> "Ranked":
        n, rank = basis.shape
        return cls(vectors, rank_scores(vectors, basis, values), n - rank)

    def pvalues(self, pairs: Pairs) -> Floats:
        """The guarded t test."""
        n = self.vectors.shape[1]
        pvalues = np.empty(pairs.first.size)
        for start, stop in spans(pvalues.size, _PAIRS_AT_ONCE):
            first, second, correlations = pairs.some(start, stop)
            r2 = correlations**2
            kurtosis = n * row_squares(self.vectors[first] * self.vectors[second])
            of_values = t_pvalues(r2, carrying_dof(r2, self.dof, kurtosis))
            agreement = np.einsum("ij,ij->i", self.scores[first], self.scores[second], dtype=float)
            pvalues[start:stop] = np.maximum(of_values, t_pvalues(agreement**2, self.dof))
        return np.maximum(pvalues, 2 * same_order_by_chance(self.dof))


def link_pvalues(shapes: Shapes, ranked: Ranked | None, pairs: Pairs) -> Floats:
    """The saddlepoint test; or in a small study the better of both tests, by Bonferroni's rule."""
    pvalues = shapes.pvalues(pairs)
    if ranked is None:
        return pvalues
    return np.minimum(2 * np.minimum(pvalues, ranked.pvalues(pairs)), 1)


def pair_qvalues(pvalues: Floats, n_genes: int) -> Floats:
    """Benjamini and Hochberg's over all pairs of genes, but never below the p-value for any link at all."""
    n_pairs = math.comb(n_genes, 2)
    order = np.argsort(pvalues, kind="stable")  # which is quick if they are in order already
    n_passing = np.arange(1, pvalues.size + 1)
    rates = pvalues[order] * n_pairs / n_passing
    p_any_link = (rates * (1 + (_FOR_FIRST_LINK - 1) / n_passing)).min(initial=1)

    # No q-value is zero, since a sparse matrix may drop its zeros.
    least = max(p_any_link, np.finfo(float).tiny)
    qvalues = np.empty(pvalues.size)
    qvalues[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return qvalues.clip(least, 1)


def same_order_by_chance(dof: int) -> float:
    """The least one-sided p-value: the chance that two genes put the samples in one order."""
    return float(np.exp(-special.gammaln(dof + 2)))


def _average_ties(scores: Floats, values: Floats) -> None:
    """Give each gene's samples whose `values` tie the mean of their `scores`."""
    tied = np.flatnonzero((np.diff(np.sort(values)) == 0).any(axis=1))
    runs = mean_ranks(values[tied]).astype(np.int64)  # a number for each run of ties
    runs += values.shape[1] * np.arange(tied.size)[:, None]
    scores[tied] = np.bincount(runs.ravel(), scores[tied].ravel())[runs] / np.bincount(runs.ravel())[runs]


def rank_scores(vectors: Floats, basis: Floats, values: Floats | None = None) -> Floats:
    """Genes x samples: the normal scores of the residuals' ranks, of at most unit length.

    Samples whose `values` tie, as zeros do, have no order of their own and share their mean score. The length
    is not restored, so that a gene which is mostly ties cannot agree closely with any other.
    """
    p, n = vectors.shape
    normal = special.ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4))  # Blom's scores
    normal /= np.linalg.norm(normal)
    scores = np.empty((p, n), np.float32)
    for top, bottom in spans(p, _GENES_AT_ONCE):
        block = np.empty((bottom - top, n))
        np.put_along_axis(block, np.argsort(vectors[top:bottom], axis=1), normal, axis=1)
        if values is not None:
            _average_ties(block, values[top:bottom])
        lengths = np.sqrt(row_squares(block))
        block -= (block @ basis) @ basis.T
        scores[top:bottom] = block * (lengths / np.maximum(np.sqrt(row_squares(block)), 1e-12))[:, None]
    return scores
