"""One variance factor for each group of samples, pooled over genes."""

import numpy as np

from ..base.arrays import Floats, Ints
from .linear_model import LinearModel
from .moderation import log_bias
from .residuals import residualize, row_squares


def group_dof(basis: Floats, groups: Ints) -> Floats:
    """Each group's share of the residual degrees of freedom."""
    return np.bincount(groups, 1 - row_squares(basis)).astype(float)


def variance_factors(values: Floats, design: Floats, groups: Ints) -> Floats:
    """Each sample's factor, with a geometric mean of one. Every group must have some residual."""
    values, factors = values[:: -(-len(values) // 5000)], np.ones(groups.size)
    # Covariates spread one group's noise over the others, so fit again with the weights so far.
    for _ in range(4):
        weights = 1 / np.sqrt(factors)
        basis = LinearModel(design * weights[:, None]).basis
        squares = residualize(values * weights, basis).data ** 2 @ np.eye(groups.max() + 1)[groups]
        squares, dof = squares[(squares > 1e-12).all(axis=1)], group_dof(basis, groups)
        if not len(squares):
            break
        logs = (np.log(squares / dof).mean(axis=0) - log_bias(dof))[groups]
        factors *= np.exp(logs - logs.mean())
    return factors
