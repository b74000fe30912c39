"""Moderated t and F tests, in which each gene is fitted to the values that it has."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import Floats
from ..linear.linear_model import LinearModel, hypothesis
from ..linear.moderation import moderate
from ..linear.residuals import residualize, row_squares
from .expression import score
from .permutation import summarize


@dataclass(frozen=True)
class Moderated:
    """Per-gene results, NaN where the contrast cannot be estimated or nothing varies."""

    effect: Floats
    statistic: Floats
    score: Floats
    pvalue: Floats
    prior_dof: float

    def columns(self, test: str) -> dict[str, Floats]:
        return {f"{test}_stat": self.statistic, f"{test}_score": self.score, f"{test}_pval": self.pvalue}


def moderated_test(values: Floats, design: Floats, contrast: Floats, covariate: Floats | None) -> Moderated:
    """Test the contrast in each row of `values`. The prior variance follows `covariate`, if one is given."""
    p, s, present = len(values), contrast.shape[1], ~np.isnan(values)
    gamma, scale, rss, dof = np.full((p, s), np.nan), np.full(p, np.nan), np.zeros(p), np.zeros(p)
    patterns: dict[bytes, list[int]] = {}
    for gene, pattern in enumerate(np.packbits(present, axis=1)):
        patterns.setdefault(pattern.tobytes(), []).append(gene)
    for members in patterns.values():
        genes, samples = np.array(members), present[members[0]]
        if not samples.any():
            continue
        model, part = LinearModel(design[samples]), values[np.ix_(genes, samples)]
        residuals = residualize(part, model.basis)
        rss[genes], dof[genes] = residuals.norms**2, residuals.dof
        if model.estimable(contrast):
            tested = hypothesis(model, contrast)
            varies = residualize(part, tested.null_basis).norms > 0
            gamma[genes[varies]], scale[genes] = part[varies] @ tested.weights.T, tested.effect_scale
    variances, total_dof, prior_dof = moderate(rss / np.maximum(dof, 1), dof, covariate)
    white = gamma / np.sqrt(variances)[:, None]
    pvalues = special.fdtrc(s, total_dof, row_squares(white) / s)
    return Moderated(gamma[:, 0] * scale, summarize(gamma), score(white), pvalues, prior_dof)
