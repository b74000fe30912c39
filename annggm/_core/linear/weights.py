"""One variance factor for each group of samples, pooled over genes."""

import numpy as np

from ..base.arrays import Floats, Ints, indicators, row_squares, thinned
from .linear_model import LinearModel
from .moderation import log_bias
from .residuals import residualize

_ENOUGH_GENES = 5000  # a factor's standard error is then about 3% at most
_ROUNDS = 4  # without covariates the first is exact; with them, each corrects the last


def group_dof(basis: Floats, groups: Ints) -> Floats:
    """Each group's share of the residual degrees of freedom: the sum of one less its samples' leverages."""
    return np.bincount(groups, 1 - row_squares(basis)).astype(float)


def variance_factors(values: Floats, design: Floats, groups: Ints) -> Floats:
    """Each sample's factor, with a geometric mean of one. Every group must have some residual.

    A group's log factor is the mean over the genes (rows of `values`) of its log residual variance.
    """
    values = thinned(values, _ENOUGH_GENES)
    factors = np.ones(groups.size)
    # Covariates spread one group's noise over the others, so fit again with the weights so far.
    for _ in range(_ROUNDS):
        weights = 1 / np.sqrt(factors)
        basis = LinearModel(design * weights[:, None]).basis
        squares = residualize(values * weights, basis).rows ** 2 @ indicators(groups)
        squares = squares[(squares > 1e-12).all(axis=1)]  # a zero has no logarithm
        if not len(squares):
            break
        dof = group_dof(basis, groups)
        by_group = np.log(squares / dof).mean(axis=0) - log_bias(dof)
        by_sample = by_group[groups]
        factors *= np.exp(by_sample - by_sample.mean())
    return factors
