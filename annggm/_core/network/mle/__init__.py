"""The maximum-likelihood precision matrix on a given graph: exactly, or nearly by a sampler."""

from .existence import singular_clique
from .plan import Plan
from .sampler import BreakdownError, OutOfReachError, has_spare_draws, sample
from .solver import maximize_likelihood

__all__ = [
    "BreakdownError",
    "OutOfReachError",
    "Plan",
    "has_spare_draws",
    "maximize_likelihood",
    "sample",
    "singular_clique",
]
