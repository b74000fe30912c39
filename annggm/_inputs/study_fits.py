"""The fits of a study's genes. Each is worked out when a comparison first needs it, and serves all others."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.base.arrays import Floats, Ints
from .._core.inference.moderated import ModeratedFit
from .._core.linear.donor_fits import DonorFits, consensus_correlation
from .._core.linear.gene_fits import Fits, GeneFits
from .._core.linear.linear_model import LinearModel, padded, with_block_means
from .._core.linear.weighted_fits import WeightedFits
from .._core.linear.zero_counts import CheckedFits
from .._core.normalize.voom import Counts
from .design import Design


@dataclass(frozen=True)
class StudyFits:
    """Plain or with voom's weights; and with a mean for each block and donor, or between donors."""

    values: Floats  # genes x samples, with NaN for a missing value
    design: Design
    blocks: Ints
    weights: Floats | None  # one over each sample's SD
    counts: Counts | None  # if voom may be used
    _moderated: dict[tuple[bool, bool], ModeratedFit] = field(default_factory=dict)

    @cached_property
    def means(self) -> Floats:
        """Over the values that each gene has."""
        n_present = (~np.isnan(self.values)).sum(axis=1)
        return np.nansum(self.values, axis=1) / np.maximum(n_present, 1)

    @cached_property
    def weighted_values(self) -> Floats:
        return self.values if self.weights is None else self.values * self.weights

    def weighted_rows(self, design: Floats) -> Floats:
        """A matrix with a row for each sample, weighted as the values are."""
        return design if self.weights is None else design * self.weights[:, None]

    @cached_property
    def blocked_design(self) -> Floats:
        """With a mean for each block, and weighted as the values are."""
        return self.weighted_rows(with_block_means(self.design.matrix, self.blocks))

    @cached_property
    def blocked_model(self) -> LinearModel:
        return LinearModel(self.blocked_design)

    @cached_property
    def between_model(self) -> LinearModel:
        """With a mean for each block, and none for each donor."""
        return LinearModel(with_block_means(self.design.fixed.matrix, self.blocks))

    @cached_property
    def donor_correlation(self) -> float:
        """Of two samples of a donor, in a typical gene."""
        complete = self.weighted_values[~np.isnan(self.values).any(axis=1)]
        design = self.weighted_rows(self.between_model.basis)
        return consensus_correlation(complete, design, self.design.donors)

    @cached_property
    def _plain(self) -> GeneFits:
        return GeneFits.of(self.weighted_values, self.blocked_design)

    @cached_property
    def _with_voom(self) -> tuple[WeightedFits, Fits]:
        """As voom has them, and checked for zero counts."""
        assert self.counts is not None
        values, weights = self.counts.voom(self.blocked_design)
        fits = WeightedFits(values, weights, self.blocked_design)
        has_zeros, other_values = self.counts.with_zeros()
        second = WeightedFits(other_values, weights[has_zeros], self.blocked_design)
        return fits, CheckedFits(fits, has_zeros, second)

    @cached_property
    def _between_donors(self) -> DonorFits:
        values = self.values
        roots = np.ones(self.blocks.size) if self.weights is None else self.weights
        if self.counts is not None:
            values, weights = self.counts.voom(self.between_model.basis)
            roots = np.sqrt(weights)
        return DonorFits(values, roots, self.between_model, self.design.donors, self.donor_correlation)

    def _of_donors(self, contrast: Floats) -> Fits:
        fits = self._between_donors
        if self.counts is None:
            return fits.of_contrast(contrast)
        has_zeros, other_values = self.counts.with_zeros()
        second = replace(fits, values=other_values, roots=fits.roots[has_zeros])
        return CheckedFits(fits.of_contrast(contrast), has_zeros, second.of_contrast(contrast))

    def serving(self, contrast: Floats, *, voom: bool) -> tuple[Fits, Floats]:
        """The fit for a contrast matrix of the design, and that matrix for the fit's own columns."""
        if self.design.compares_donors(contrast):
            own = padded(contrast[: self.design.fixed.columns.size], len(self.between_model.to_coefficients))
            return self._of_donors(own), own
        return self._with_voom[1] if voom else self._plain, padded(contrast, self.blocked_design.shape[1])

    def moderated(self, contrast: Floats, *, voom: bool, trend: bool) -> ModeratedFit:
        """With `trend`, the prior variance follows the genes' means, unless the weights do so."""
        fits, own = self.serving(contrast, voom=voom)
        covariate = self.means if trend and not voom else None
        if self.design.compares_donors(contrast):  # its variances are its own
            return ModeratedFit.of(fits, covariate, self._between_donors.departure(own))
        if (voom, trend) not in self._moderated:
            self._moderated[voom, trend] = ModeratedFit.of(fits, covariate)
        return self._moderated[voom, trend]

    def coefficients(self) -> Floats:
        """Genes x the columns of the design's fixed part."""
        if self.design.donor:
            found = self._between_donors.coefficients()
        else:
            found = (self._plain if self.counts is None else self._with_voom[0]).coefficients()
        return found[:, : self.design.fixed.columns.size]
