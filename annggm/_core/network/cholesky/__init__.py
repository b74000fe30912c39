"""Sparse Cholesky factorisation for graphs with a sparse periphery and a dense core."""

from .factor import Factor, factorize
from .ordering import Elimination, eliminate

__all__ = ["Elimination", "Factor", "eliminate", "factorize"]
