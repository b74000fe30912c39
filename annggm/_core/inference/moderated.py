"""Moderated t and F tests, in which each gene is fitted to the values that it has."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import Bools, Floats, Ints, row_squares
from ..linear.linear_model import Hypothesis, LinearModel
from ..linear.moderation import moderate
from ..linear.residuals import residualize
from .expression import score
from .permutation import summarize


@dataclass(frozen=True)
class Moderated:
    """Per-gene results, NaN where the contrast cannot be estimated or nothing varies."""

    effect: Floats
    statistic: Floats
    score: Floats
    pvalue: Floats
    dof: Floats
    prior_dof: float

    def columns(self, test: str) -> dict[str, Floats]:
        """Under the names of the test "de" or "dc"."""
        return {f"{test}_stat": self.statistic, f"{test}_score": self.score, f"{test}_pval": self.pvalue}


def by_pattern(present: Bools) -> Iterator[tuple[Ints, Bools]]:
    """Each set of genes (rows) that have values in the same samples, and those samples."""
    patterns: dict[bytes, list[int]] = {}
    for gene, pattern in enumerate(np.packbits(present, axis=1)):
        patterns.setdefault(pattern.tobytes(), []).append(gene)
    for genes in patterns.values():
        samples = present[genes[0]]
        if samples.any():
            yield np.array(genes), samples


def moderated_test(values: Floats, design: Floats, contrast: Floats, covariate: Floats | None) -> Moderated:
    """Test the contrast in each row of `values`. The prior variance follows `covariate`, if one is given."""
    p = len(values)
    s = contrast.shape[1]
    gamma = np.full((p, s), np.nan)  # the whitened contrast
    effect_scales = np.full(p, np.nan)
    rss = np.zeros(p)
    dof = np.zeros(p)
    for genes, samples in by_pattern(~np.isnan(values)):
        model = LinearModel(design[samples])
        present = values[np.ix_(genes, samples)]
        residuals = residualize(present, model.basis)
        rss[genes] = residuals.norms**2
        dof[genes] = residuals.dof
        if model.estimable(contrast):
            hypothesis = Hypothesis.of(model, contrast)
            varies = residualize(present, hypothesis.null_basis).norms > 0
            gamma[genes[varies]] = present[varies] @ hypothesis.weights.T
            effect_scales[genes] = hypothesis.effect_scale

    posterior = moderate(rss / np.maximum(dof, 1), dof, covariate)
    standardized = gamma / np.sqrt(posterior.variances)[:, None]
    return Moderated(
        effect=gamma[:, 0] * effect_scales,
        statistic=summarize(gamma),
        score=score(standardized),
        pvalue=special.fdtrc(s, posterior.dof, row_squares(standardized) / s),
        dof=posterior.dof,
        prior_dof=posterior.prior_dof,
    )
