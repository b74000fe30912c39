"""The models of a study's genes. Each is fitted when a contrast first needs it, and serves all others."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._core.base.arrays import Floats, row_squares
from .._core.inference.moderated import Moderated, ModeratedFit
from .._core.linear.donor_fits import DonorFits, consensus_correlation, whitened
from .._core.linear.gene_fits import Fits, GeneFits
from .._core.linear.linear_model import Hypothesis, LinearModel, padded, with_block_means
from .._core.linear.moderation import Departure, unmoderated
from .._core.linear.weighted_fits import WeightedFits
from .._core.linear.zero_counts import CheckedFits
from .._inputs.comparisons import for_blocked
from .._inputs.contrast import Contrast
from .._inputs.provenance import are_means_of_scores
from .._inputs.study import Study
from .._util.messages import TooLittleDataError

_NO_RESIDUAL = (
    1e-6  # the share of its variance that the design leaves of a sample which is alone in its group
)


class Model:
    """Least squares, with a mean for each block and donor. The other models keep this interface.

    A contrast's matrix has a row for each column of the study's design.
    """

    name: ClassVar[str] = "plain"

    def __init__(self, study: Study, *, trend: bool) -> None:
        self.study = study
        self._trend = trend
        self._moderated: ModeratedFit | None = None

    @property
    def has_voom(self) -> bool:
        return False

    @property
    def design(self) -> LinearModel:
        """The design that this model fits."""
        return self.study.blocked_model

    def _without_unused_rows(self, contrast: Floats) -> Floats:
        return contrast

    def own_contrast(self, contrast: Floats) -> Floats:
        """The contrast, with a row for each column of `design`."""
        return padded(self._without_unused_rows(contrast), len(self.design.to_coefficients))

    def require_testable(self, contrast: Contrast) -> None:
        """Refuse a contrast that the blocks' means absorb."""
        for_blocked(self.design, self._without_unused_rows(contrast.matrix), contrast.label)

    @cached_property
    def _least_squares(self) -> GeneFits | WeightedFits:
        return GeneFits.of(self.study.weighted_values, self.study.blocked_design)

    def fits(self, contrast: Floats) -> Fits:
        """The genes' residuals and estimates. Between donors, the residuals depend on the contrast."""
        return self._least_squares

    @property
    def _trend_covariate(self) -> Floats | None:
        """The prior variance follows the genes' means, unless voom's weights already do so."""
        return self.study.means if self._trend and not self.has_voom else None

    def _with_prior(self, fits: Fits, departure: Departure | None = None) -> ModeratedFit:
        """Programmes get no prior. They are few, and unlike in variance, so that one gave false calls."""
        if are_means_of_scores(self.study.adata, self.study.inputs.layer):
            return ModeratedFit(fits, unmoderated(fits.variances, fits.dof))
        return ModeratedFit.of(fits, self._trend_covariate, departure)

    def test(self, contrast: Contrast) -> Moderated:
        """Give each gene a moderated t or F test."""
        if self._moderated is None:
            self._moderated = self._with_prior(self.fits(contrast.matrix))
        return self._moderated.test(self.own_contrast(contrast.matrix))

    def coefficients(self) -> Floats:
        """Genes x the columns of `design`."""
        return self._least_squares.coefficients()

    def _typical_rows(self) -> Floats:
        """The design, weighted as a typical gene's values are."""
        return self.study.blocked_design

    def _sample_variances(self, model: LinearModel, contrast: Floats) -> Floats:
        """Each sample's variance over the one that the model gives it, on average over the genes."""
        fits = self.fits(contrast)
        varies = fits.variances > 0
        squares = fits.dof[varies] @ fits.residuals[varies] ** 2 / varies.sum()
        expected = 1 - row_squares(model.basis)
        return np.divide(squares, expected, out=np.ones(expected.size), where=expected > _NO_RESIDUAL)

    def error_covariance(self, contrasts: Sequence[Floats]) -> Floats:
        """The covariance of some contrasts' errors in a typical gene, each in units of its standard error."""
        model = LinearModel(self._typical_rows())
        weights = np.vstack([Hypothesis.of(model, self.own_contrast(each)).weights for each in contrasts])
        return weights * self._sample_variances(model, contrasts[0]) @ weights.T

    def params(self) -> dict[str, Any]:
        """What a stored result says of its model."""
        return {"weights": "voom" if self.has_voom else "none"}


class VoomModel(Model):
    """Least squares in which each value has a weight from its fitted count."""

    name = "voom"

    @property
    def has_voom(self) -> bool:
        return True

    @cached_property
    def _values_and_weights(self) -> tuple[Floats, Floats]:
        assert self.study.counts is not None
        return self.study.counts.voom(self.study.blocked_design)

    @cached_property
    def _least_squares(self) -> WeightedFits:
        return WeightedFits(*self._values_and_weights, self.study.blocked_design)

    @cached_property
    def _checked_for_zeros(self) -> CheckedFits:
        assert self.study.counts is not None
        _, weights = self._values_and_weights
        has_zeros, other_values = self.study.counts.with_zeros()
        second = WeightedFits(other_values, weights[has_zeros], self.study.blocked_design)
        return CheckedFits(self._least_squares, has_zeros, second)

    def fits(self, contrast: Floats) -> Fits:
        return self._checked_for_zeros

    def _typical_rows(self) -> Floats:
        _, weights = self._values_and_weights
        return self.study.blocked_design * np.exp(np.log(weights).mean(axis=0) / 2)[:, None]


class DonorModel(Model):
    """Generalised least squares, in which a donor's samples are correlated. It may have voom's weights."""

    name = "donors"

    @property
    def has_voom(self) -> bool:
        return self.study.counts is not None

    @cached_property
    def design(self) -> LinearModel:
        """The design with a mean for each block, and none for each donor."""
        return LinearModel(with_block_means(self.study.design.fixed.matrix, self.study.blocks))

    def _without_unused_rows(self, contrast: Floats) -> Floats:
        return contrast[: self.study.design.fixed.columns.size]

    @cached_property
    def _correlation(self) -> float:
        """The correlation between two samples of a donor, in a typical gene."""
        study = self.study
        design = study.weighted_rows(self.design.basis)
        return consensus_correlation(study.weighted_values[study.complete], design, study.design.donors)

    @cached_property
    def _whitened(self) -> DonorFits:
        study = self.study
        values = study.values
        roots = np.ones(study.n_samples) if study.weights is None else study.weights
        if study.counts is not None:
            values, weights = study.counts.voom(self.design.basis)
            roots = np.sqrt(weights)
        return DonorFits(values, roots, self.design, study.design.donors, self._correlation)

    def fits(self, contrast: Floats) -> Fits:
        own = self.own_contrast(contrast)
        fits = self._whitened
        if self.study.counts is None:
            return fits.of_contrast(own)
        has_zeros, other_values = self.study.counts.with_zeros()
        second = replace(fits, values=other_values, roots=fits.roots[has_zeros])
        return CheckedFits(fits.of_contrast(own), has_zeros, second.of_contrast(own))

    def test(self, contrast: Contrast) -> Moderated:
        """Each contrast has variances of its own, and so a prior of its own."""
        fits = self.fits(contrast.matrix)
        if not fits.dof.any():
            raise TooLittleDataError(
                f"{contrast.label!r} is between the levels of {self.study.design.donor!r}, "
                "and the design leaves no replicates among those."
            )
        own = self.own_contrast(contrast.matrix)
        return self._with_prior(fits, self._whitened.departure(own)).test(own)

    def coefficients(self) -> Floats:
        return self._whitened.coefficients()

    def _typical_rows(self) -> Floats:
        fits = self._whitened
        roots = np.exp(np.log(np.atleast_2d(fits.roots)).mean(axis=0, keepdims=True))
        columns = with_block_means(self.study.design.fixed.matrix, self.study.blocks)
        return whitened(columns[None], roots, fits.donors, fits.correlation)[0]

    def _sample_variances(self, model: LinearModel, contrast: Floats) -> Floats:
        """All are one, since the residuals are kept only by donor."""
        return np.ones(self.study.n_samples)

    def params(self) -> dict[str, Any]:
        return super().params() | {"donor_correlation": self._correlation}


def models_of(study: Study, *, trend: bool) -> dict[str, Model]:
    """Each model of the study, by its name. None is fitted yet."""
    return {kind.name: kind(study, trend=trend) for kind in (Model, VoomModel, DonorModel)}
