"""The maximum-likelihood precision matrix on a given graph."""

from .existence import singular_clique
from .plan import Plan
from .solver import maximize_likelihood

__all__ = ["Plan", "maximize_likelihood", "singular_clique"]
