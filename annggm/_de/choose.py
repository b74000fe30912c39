"""Choose the model and the test of DE. That rests on the design and the depths, never on the results."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.base.arrays import Floats, row_squares
from .._core.base.wording import option, setting
from .._inputs.comparisons import Comparison, for_blocked
from .._util.messages import TooLittleDataError
from .calls import can_permute
from .models import Model
from .settings import Settings

# Permutations share no variance between genes, which costs power up to about here. See
# benchmarks/constants.md.
_MOST_MODERATED_DOF = 50
# The t test suffers from skew and outliers once the contrast's weights have a higher kurtosis than a normal
# law (Box and Watson 1962). Two groups reach that when their sizes are in this ratio.
_LOPSIDED = 2 + np.sqrt(3)
# Shares of a contrast's information that lie within donors. With nearly all, a mean for each donor costs at
# most 2.5% of a t. With most, permutations within donors still serve DC and the overall test.
_NEARLY_ALL = 0.95
_MOST_OF_IT = 0.5


class Choice(NamedTuple):
    """How DE is tested, and why."""

    model: Model
    reason: str = ""
    is_permuted: bool = False  # the model then serves only genes with missing values, and gene sets
    is_small: bool = False  # whether DC and the overall test are treated as in a study too small to permute
    is_between_donors: bool = False  # so much that there are no permutations, and hence neither of those

    def params(self) -> dict[str, Any]:
        """What a stored result says of the choice."""
        test = "permutation" if self.is_permuted else "moderated"
        return {"test": test, **self.model.params(), "reason": self.reason or None}


def _is_lopsided(weights: Floats) -> bool:
    """Whether a few samples carry one side of the contrast, whose whitened `weights` are s x samples."""
    s, n = weights.shape
    if s > 1:
        leverages = row_squares(weights.T)
        return bool(n * (leverages**2).sum() > s * (s + 2))
    sides = [np.maximum(sign * weights[0], 0) for sign in (1, -1)]
    sizes = [side.sum() ** 2 / (side**2).sum() for side in sides]  # of a plain group, its number of samples
    return bool(max(sizes) > _LOPSIDED * min(sizes))


def _moderated_dof(comparison: Comparison) -> float:
    """The residual degrees of freedom of a moderated test, or infinity if the blocks' means allow none."""
    model = comparison.study.blocked_model
    try:
        for_blocked(model, comparison.contrast.matrix, comparison.contrast.label)
    except TooLittleDataError:
        return np.inf
    return len(model.basis) - model.rank


def choose(comparison: Comparison, models: Mapping[str, Model], settings: Settings) -> Choice:
    """What the options mean for this comparison."""
    study = comparison.study
    method = settings.method
    if settings.min_effect and study.base.source == "none":
        raise ValueError(f"{option('min_effect')} is in log2 units, and these values are not logarithms.")
    share = study.design.share_within_donors(comparison.contrast.matrix)
    if method == "permutation" and comparison.compares_donors:
        raise ValueError(
            f"{comparison.contrast.label!r} cannot be permuted, since it compares the levels of "
            f"{study.design.donor}. Use {setting('method', 'auto')}."
        )
    if method != "permutation" and share < _MOST_OF_IT:
        reason = f"it compares the levels of {study.design.donor}"
        return Choice(models["donors"], reason, is_small=True, is_between_donors=True)
    is_small = method == "moderated" or (method == "auto" and not can_permute(comparison))
    if method != "permutation" and share < _NEARLY_ALL:
        return Choice(
            models["donors"], f"it partly compares the levels of {study.design.donor}", is_small=is_small
        )

    model = models["plain" if study.counts is None else "voom"]
    if method != "auto":
        return Choice(model, is_permuted=method == "permutation", is_small=is_small)
    if is_small:
        return Choice(model, "the samples are too few for permutations to call a gene", is_small=True)
    if settings.weights == "voom":
        return Choice(model)
    dof = _moderated_dof(comparison)
    # The depths decide before the contrast does, so that all of a study's effects come from one fit.
    if model.has_voom and np.isfinite(dof):
        return Choice(model, "the samples differ much in depth")
    if settings.min_effect:
        return Choice(model, "permutations cannot test against a fold change")
    if _is_lopsided(comparison.hypothesis.weights):
        return Choice(models["plain"], "the groups differ much in size", is_permuted=True)
    if dof <= _MOST_MODERATED_DOF:
        return Choice(model, "they find more than permutations in a study of this size")
    return Choice(models["plain"], is_permuted=True)
