"""Differential expression (DE): each gene's contrast on its own."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import Bools, Floats, row_squares
from ..linear.linear_model import Hypothesis
from ..linear.residuals import residualize
from .permutation import summarize

_UPPER_QUANTILE = 0.975


@dataclass(frozen=True)
class NullFit:
    """What the null model leaves of each gene, and the contrast in that."""

    residuals: Floats  # genes x samples
    varies: Bools  # elsewhere the null model explains the gene, and there is nothing to test
    gamma: Floats  # genes x s, whitened
    error_sd: Floats

    @classmethod
    def of(cls, values: Floats, hypothesis: Hypothesis) -> "NullFit":
        """Fit each row of `values`."""
        null = residualize(values, hypothesis.null_basis)
        varies = null.norms > 0
        residuals = null.rows
        residuals *= null.norms[:, None]
        gamma = residuals @ hypothesis.weights.T
        # The floor keeps the t of a perfect fit finite.
        rss = np.maximum(null.norms**2 - row_squares(gamma), 1e-12 * null.norms**2)
        error_sd = np.where(varies, np.sqrt(rss / hypothesis.dof), 1)
        return cls(residuals, varies, gamma, error_sd)


def score(white: Floats) -> Floats:
    """The t of a contrast in units of its standard error (last axis), or the F of several."""
    return summarize(white) / white.shape[-1]


def effect_columns(effects: Floats, errors: Floats, dof: Floats | int) -> dict[str, Floats]:
    """The effects, with their standard errors and the 95% intervals of a t test."""
    # Most genes share their degrees of freedom, and the quantile is slow.
    distinct, which = np.unique(dof, return_inverse=True)
    margins = special.stdtrit(distinct, _UPPER_QUANTILE)[which] * errors
    return {"effect": effects, "se": errors, "ci_low": effects - margins, "ci_high": effects + margins}


def expression_columns(fit: NullFit, hypothesis: Hypothesis) -> dict[str, Floats]:
    """The effect, and the statistics of DE."""
    effects = fit.gamma[:, 0] * hypothesis.effect_scale
    return {
        **effect_columns(effects, fit.error_sd * hypothesis.effect_scale, hypothesis.dof),
        "de_stat": summarize(fit.gamma),
        "de_score": score(fit.gamma / fit.error_sd[:, None]),
    }
