"""Genes' correlations after the samples are whitened by the covariance that all genes show.

Whitening shrinks the few directions in which most genes vary, such as growth, tissue content and batches.
What two genes still share is then their own. Their whitened correlation is H scaled to a unit diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import Floats, Ints, paired_rows, row_squares, spans, thinned
from ..linear.residuals import Residuals, ResidualVectors, residualize
from ..linear.sources import ResidualStream, read_genes
from ..linear.spectrum import fit_kernel, without_pair
from .links import Pairs, Shapes, rank_scores, same_order_by_chance, t_pvalues

_GENES_FOR_SPREAD = 256
_GENES_IN_BAND = 64  # each has a correlation with every gene
_FEWEST_FOR_SPREAD = 1000  # negative correlations, each of which may be counted twice


@dataclass(frozen=True)
class WhitenedGenes:
    """Their correlations are `weighted` times `loadings`, plus some of the `plain` if axes are lacking."""

    loadings: Floats  # genes x axes, in single precision
    weighted: Floats  # likewise
    leverages: Floats
    plain: Residuals | None
    plain_scales: Floats  # of each gene's plain correlations
    ridge: float
    dof: float  # of a correlation, if the model holds

    @classmethod
    def of(cls, residuals: Residuals) -> "WhitenedGenes":
        spectrum, ridge = fit_kernel(residuals)
        of_axes, of_plain = spectrum.weights(ridge)
        leverages = np.square(spectrum.loadings) @ of_axes + of_plain
        scales = 1 / np.sqrt(leverages)
        loadings = (spectrum.loadings * scales[:, None]).astype(np.float32)
        if spectrum.n_other_axes:
            dof = float(spectrum.dof - of_axes.size)
        else:
            # The kernel is learnt from the genes. With few, that costs what conditioning on them would.
            dof = spectrum.dof * (1 - leverages.sum() / max(spectrum.dof, residuals.p))
        return cls(
            loadings,
            weighted=loadings * of_axes.astype(np.float32),
            leverages=leverages,
            plain=residuals if spectrum.n_other_axes else None,
            plain_scales=scales * np.sqrt(of_plain),
            ridge=ridge,
            dof=dof,
        )

    @property
    def p(self) -> int:
        return len(self.loadings)

    def rows(self, genes: slice | Ints) -> Floats:
        """Some genes' correlations with all."""
        correlations = self.weighted[genes] @ self.loadings.T
        if self.plain is not None:
            plain = self.plain.products(self.plain.rows[genes], slice(None)).T
            correlations += plain * self.plain_scales[genes, None] * self.plain_scales
        return correlations

    def pairs(self, first: Ints, second: Ints) -> Pairs:
        correlations = paired_rows(self.weighted, first, second, others=self.loadings)
        if self.plain is not None:
            scales = self.plain_scales[first] * self.plain_scales[second]
            correlations += scales * self.plain.paired_products(first, second)
        return Pairs(first, second, correlations.clip(-1, 1))

    def held_out(self, pairs: Pairs) -> Floats:
        """The correlations under a kernel without the pair, which among few genes hides its own link."""
        if self.plain is not None:  # the leading axes owe little to any one pair
            return pairs.correlations
        first = self.leverages[pairs.first]
        second = self.leverages[pairs.second]
        return without_pair(first, second, pairs.correlations * np.sqrt(first * second))

    def observed_dof(self) -> float:
        """The model's, or fewer if the correlations spread wider, as where whitening has left some trends.

        The spread is that of the negative correlations, which hold few real links.
        """
        some = thinned(np.arange(self.p), _GENES_FOR_SPREAD)
        bands = [self.rows(some[top:bottom])[:, some] for top, bottom in spans(some.size, _GENES_IN_BAND)]
        correlations = np.vstack(bands)
        rows, columns = np.nonzero(correlations < 0)
        if rows.size < _FEWEST_FOR_SPREAD:
            return self.dof
        negative = self.held_out(Pairs(some[rows], some[columns], correlations[rows, columns]))
        expected = special.betaincinv(0.5, max(self.dof - 1, 0.01) / 2, 0.5)  # the median of a null r²
        return self.dof * min(expected / np.median(negative**2), 1)


@dataclass(frozen=True)
class Whitening:
    """Whitened genes, and all that a test of their correlations needs."""

    genes: WhitenedGenes
    residuals: Residuals  # of the values as they are
    dof: float
    scales: Floats  # of each gene's correlations before the test
    shapes: Shapes | None = None  # of genes that were not made normal

    @classmethod
    def of_ranks(cls, residuals: Residuals, stream: ResidualStream) -> "Whitening":
        """From the residuals' normal scores, so that no outlier can carry a pair."""
        values = read_genes(stream.values)
        is_held = isinstance(residuals, ResidualVectors)
        vectors = residuals.rows if is_held else residualize(values, stream.basis).rows
        # Rounding in double precision can part zeros that were logged, in the order of the samples' depths.
        scores = rank_scores(vectors, stream.basis, values.astype(np.float32)).astype(float)
        del values
        genes = WhitenedGenes.of(residualize(scores, stream.basis))
        # Ties shorten a gene's scores, so that one which is mostly ties cannot agree closely with any other.
        scales = np.sqrt(row_squares(scores) * _correlation_of_same_order(residuals.dof))
        return cls(genes, residuals, genes.observed_dof(), scales)

    @classmethod
    def of_values(cls, residuals: Residuals, stream: ResidualStream) -> "Whitening":
        """From the residuals as they are, which are read a band at a time."""
        shapes = Shapes(residuals.p, stream.basis)
        for piece in stream.pieces():
            shapes.add(piece)
        genes = WhitenedGenes.of(residuals)
        return cls(genes, residuals, genes.observed_dof(), np.ones(residuals.p), shapes)

    def pvalues(self, pairs: Pairs, signs: Floats | float = 1.0) -> Floats:
        """One-sided, for correlations of these signs."""
        first, second, _ = pairs
        correlations = self.genes.held_out(pairs) * self.scales[first] * self.scales[second]
        pvalues = _one_sided(t_pvalues(correlations**2, self.dof), signs * correlations)
        if self.shapes is None:
            return np.maximum(pvalues, same_order_by_chance(self.residuals.dof))

        # The t law fails for genes that a few cells carry, so the plain correlation must pass its own test.
        plain = Pairs(first, second, self.residuals.paired_products(first, second))
        return np.maximum(pvalues, _one_sided(self.shapes.pvalues(plain), signs * plain.correlations))


def _one_sided(two_sided: Floats, statistics: Floats) -> Floats:
    return np.where(statistics > 0, two_sided / 2, 1 - two_sided / 2)


def _correlation_of_same_order(dof: int) -> float:
    """The correlation to which the t test gives the chance of the very same order.

    Ranks of few samples come close to that order far more often than the t law allows: 90 times as often for
    ten. Scaled by this, their correlation has a tail a little lighter than that law's.
    """
    unexplained = special.betaincinv((dof - 1) / 2, 0.5, 2 * same_order_by_chance(dof))
    return float(np.sqrt(1 - unexplained))
