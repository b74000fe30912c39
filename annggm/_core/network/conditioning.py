"""Conditional means of a Gaussian model."""

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints
from .cholesky import factorize


def conditional_shift(precision: sparse.csr_matrix, held: Ints, amounts: Floats) -> Floats | None:
    """Each gene's expected shift given those of `held`, or None unless Ω is positive definite.

    If the genes a are held at δ, the others, b, shift by -Ω_bb⁻¹ Ω_ba δ.
    """
    if factorize(precision).log_determinant is None:
        return None
    shift = np.zeros(precision.shape[0])
    shift[held] = amounts
    free = np.setdiff1d(np.arange(shift.size), held)
    if free.size:
        factored = factorize(precision[free][:, free])
        free = free[factored.order]
        pull = (precision @ shift)[free]
        shift[free] = -factored.factor.solve(pull[:, None])[:, 0]
    return shift
