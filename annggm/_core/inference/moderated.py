"""Moderated t and F tests, in which each gene is fitted to the values that it has."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import Floats, row_squares
from ..linear.gene_fits import Fits
from ..linear.moderation import Departure, Posterior, moderate
from .expression import score
from .permutation import summarize


@dataclass(frozen=True)
class Moderated:
    """Per-gene results, NaN where the contrast cannot be estimated or nothing varies."""

    effect: Floats
    standard_error: Floats
    statistic: Floats
    score: Floats
    pvalue: Floats
    dof: Floats
    prior_dof: float

    def columns(self, test: str) -> dict[str, Floats]:
        """Under the names of the test "de" or "dc"."""
        return {f"{test}_stat": self.statistic, f"{test}_score": self.score, f"{test}_pval": self.pvalue}

    def beyond(self, threshold: float) -> Floats:
        """The p-values for an effect that is at most this in size (McCarthy and Smyth 2009)."""
        size = np.abs(self.effect)
        near, far = ((size + sign * threshold) / self.standard_error for sign in (-1, 1))
        return special.stdtr(self.dof, -near) + special.stdtr(self.dof, -far)


@dataclass(frozen=True)
class ModeratedFit:
    """The genes' fits, and their variances shrunk towards a prior."""

    fits: Fits
    posterior: Posterior

    @classmethod
    def of(cls, fits: Fits, covariate: Floats | None, departure: Departure | None = None) -> "ModeratedFit":
        """The prior variance follows `covariate`, if one is given."""
        return cls(fits, moderate(fits.variances, fits.dof, covariate, departure))

    def test(self, contrast: Floats) -> Moderated:
        s = contrast.shape[1]
        gamma, effects, shifts, scales, trusted_share = self.fits.estimates(contrast)
        # The allowances widen the standard error, so that a score and its p-value always agree.
        standardized = gamma * np.sqrt(trusted_share / self.posterior.variances)[:, None]
        with np.errstate(divide="ignore"):  # an effect that is not trusted at all has no bounds
            errors = scales * np.sqrt(self.posterior.variances / trusted_share)
        return Moderated(
            effect=effects,
            standard_error=np.where(np.isnan(effects), np.nan, errors),
            statistic=summarize(shifts),
            score=score(standardized),
            pvalue=special.fdtrc(s, self.posterior.dof, row_squares(standardized) / s),
            dof=self.posterior.dof,
            prior_dof=self.posterior.prior_dof,
        )
