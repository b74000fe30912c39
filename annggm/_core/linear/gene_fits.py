"""A design, fitted to the values that each gene has. It knows no contrast, and so serves them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Bools, Floats, Ints, row_squares
from .linear_model import Hypothesis, LinearModel
from .residuals import residual_norms, residualize


def by_pattern(present: Bools) -> Iterator[tuple[Ints, Bools]]:
    """Each set of genes (rows) that have values in the same samples, and those samples."""
    patterns: dict[bytes, list[int]] = {}
    for gene, pattern in enumerate(np.packbits(present, axis=1)):
        patterns.setdefault(pattern.tobytes(), []).append(gene)
    for genes in patterns.values():
        samples = present[genes[0]]
        if samples.any():
            yield np.array(genes), samples


class _Pattern(NamedTuple):
    """Genes that have values in the same samples."""

    genes: Ints
    model: LinearModel  # of those samples
    coordinates: Floats  # genes x rank, in its basis
    sums: Floats  # of each gene's values
    squares: Floats  # of each gene's values, summed


class Estimates(NamedTuple):
    """A contrast in each gene, NaN where it cannot be estimated or nothing varies."""

    gamma: Floats  # genes x s, whitened
    effects: Floats  # in the data's units; NaN if s > 1
    shifts: Floats  # as `gamma`, but whitened by the design alone, so that they stay in the data's units
    scales: Floats  # from `gamma` to the effect, and so from a residual SD to its standard error
    trusted_share: Floats | float = (
        1  # of the squared statistic; the rest may come from faults of the weights
    )


class Fits(Protocol):
    """What the tests of genes and of sets read of a fit."""

    @property
    def residuals(self) -> Floats: ...

    @property
    def variances(self) -> Floats: ...

    @property
    def dof(self) -> Floats: ...

    def estimates(self, contrast: Floats, /) -> Estimates: ...


@dataclass(frozen=True)
class GeneFits:
    """Each gene's least-squares fit."""

    patterns: list[_Pattern]
    residuals: Floats  # genes x samples, of unit length, with 0 where a value is missing
    rss: Floats
    dof: Floats

    @classmethod
    def of(cls, values: Floats, design: Floats) -> "GeneFits":
        """From genes x samples, with NaN for a missing value."""
        fits = cls([], np.zeros(values.shape), np.zeros(len(values)), np.zeros(len(values)))
        for genes, samples in by_pattern(~np.isnan(values)):
            model = LinearModel(design[samples])
            present = values[np.ix_(genes, samples)]
            left = residualize(present, model.basis)
            fits.residuals[np.ix_(genes, samples)] = left.rows
            fits.rss[genes] = left.norms**2
            fits.dof[genes] = left.dof
            coordinates = present @ model.basis
            fits.patterns.append(
                _Pattern(genes, model, coordinates, present.sum(axis=1), row_squares(present))
            )
        return fits

    @property
    def variances(self) -> Floats:
        return self.rss / np.maximum(self.dof, 1)

    def estimates(self, contrast: Floats) -> Estimates:
        """Estimate a contrast matrix that has a row for each column of the design."""
        gamma = np.full((self.rss.size, contrast.shape[1]), np.nan)
        scales = np.full(self.rss.size, np.nan)
        for genes, model, coordinates, sums, squares in self.patterns:
            if not model.estimable(contrast):
                continue
            hypothesis = Hypothesis.of(model, contrast)
            whitened = coordinates @ (hypothesis.weights @ model.basis).T
            null_rss = self.rss[genes] + row_squares(whitened)
            varies = residual_norms(null_rss, sums, squares, len(model.basis)) > 0
            gamma[genes[varies]] = whitened[varies]
            scales[genes] = hypothesis.effect_scale
        return Estimates(gamma, gamma[:, 0] * scales, gamma, scales)

    def coefficients(self) -> Floats:
        """Genes x columns of the design. They are NaN for a gene whose gaps leave some of them unknown."""
        full_rank = max(pattern.model.rank for pattern in self.patterns)
        found = np.full((self.rss.size, len(self.patterns[0].model.to_coefficients)), np.nan)
        for pattern in self.patterns:
            if pattern.model.rank == full_rank:
                found[pattern.genes] = pattern.coordinates @ pattern.model.to_coefficients.T
        return found
