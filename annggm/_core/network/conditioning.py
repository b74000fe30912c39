"""Conditional means of a Gaussian model."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints
from .cholesky import factorize


def conditional_shift(precision: sparse.csr_matrix, held: Ints, amounts: Floats) -> Floats | None:
    """Each gene's expected shift given those of `held`, or None unless positive definite."""
    if factorize(precision)[2] is None:
        return None
    shift = np.zeros(precision.shape[0])
    shift[held] = amounts
    free = np.setdiff1d(np.arange(shift.size), held)
    if free.size:
        factor, order, _ = factorize(precision[free][:, free])
        shift[free[order]] = -factor.solve((precision @ shift)[free[order], None])[:, 0]
    return shift
