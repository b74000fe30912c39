"""Which tests a study gets: moderated or permuted ones, and whether they have an empirical null."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats, Ints, row_squares
from .._core.base.wording import setting
from .._core.inference.empirical_null import FEWEST_GENES
from .._inputs.comparisons import Comparison, for_blocked
from .._inputs.steps import steps_behind
from .._store.called import were_called
from .._util.messages import TooLittleDataError, info
from ._calls import can_permute

# Permutations share no variance between genes, which costs power up to about here. See
# benchmarks/constants.md.
_MOST_MODERATED_DOF = 50
# The t test suffers from skew and outliers once the contrast's weights have a higher kurtosis than a normal
# law (Box and Watson 1962). Two groups reach that when their sizes are in this ratio.
_LOPSIDED = 2 + np.sqrt(3)


class Route(NamedTuple):
    """How DE is tested, and why."""

    moderates_de: bool
    is_small: bool = False  # whether DC and the overall test are treated as in a study too small to permute
    reason: str = ""
    voom: bool = False  # whether DE has those weights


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
    """What a moderated test would have, or infinity if the blocks' means allow none."""
    model = comparison.study.fits.blocked_model
    try:
        for_blocked(model, comparison.contrast.matrix, comparison.contrast.label)
    except TooLittleDataError:
        return np.inf
    return len(model.basis) - model.rank


def choose_route(comparison: Comparison, method: str, weights: str | None) -> Route:
    """What the options mean for this comparison."""
    study = comparison.study
    voom = study.counts is not None
    if comparison.compares_donors:
        reason = f"it compares the levels of {study.design.donor}"
        if method == "permutation":
            raise ValueError(
                f"{comparison.contrast.label!r} cannot be permuted, since {reason}. "
                f"Use {setting('method', 'auto')}."
            )
        return Route(True, is_small=True, reason=reason, voom=voom)
    if method != "auto":
        return Route(method == "moderated", is_small=method == "moderated", voom=voom)
    if not can_permute(comparison):
        reason = "the samples are too few for permutations to call a gene"
        return Route(True, is_small=True, reason=reason, voom=voom)
    if weights == "voom":
        return Route(True, voom=True)
    if _is_lopsided(comparison.hypothesis.weights):
        return Route(False, reason="the groups differ much in size")
    dof = _moderated_dof(comparison)
    if voom and np.isfinite(dof):
        return Route(True, reason="the samples differ much in depth", voom=True)
    if dof <= _MOST_MODERATED_DOF:
        return Route(True, reason="they find more than permutations in a study of this size")
    return Route(False)


def allows_empirical_null(adata: AnnData, layer: str | None, genes: Ints) -> bool:
    """Whether the median of these genes can stand for one that did not move on its own."""
    if genes.size < FEWEST_GENES:
        return False
    are_modules = any(step.name == "module_scores" for step in steps_behind(adata, layer))
    if are_modules or were_called(adata, genes):
        what = "modules" if are_modules else "genes that an earlier test called"
        info(f"    there is no empirical null, since these are {what}")
        return False
    return True
