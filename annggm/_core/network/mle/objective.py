"""The objective  tr(ΩS) - log det Ω,  over matrices Ω that are zero off the graph.

S is a correlation matrix. The parameters are the diagonal of Ω and twice each edge's entry, so
the gradient is S - Ω⁻¹ on the pattern, and its largest entry is the convergence certificate.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, dot
from ...base.parallel import blas_threads
from ..cholesky import Factor
from .plan import Plan

# The line search shortens a step until it gains a share of what its slope promised (Armijo's rule).
_SUFFICIENT_GAIN = 1e-4
_SHORTENING = 0.4
_TRIALS = 25  # down to a length of 1e-10
_ROUGH_TRIALS = 4  # a failure in single precision only means that it is time for double
# An uphill slope this many times the first means that the step ended close to the boundary of the cone.
_STEEPEST_END = 1.5


class Point(NamedTuple):
    """Parameters of a positive definite matrix, with its log determinant and inverse there."""

    parameters: Floats
    log_determinant: float
    inverse: Floats


class Objective:
    """The pattern, the target S on it, and the factor of the point last evaluated."""

    def __init__(self, plan: Plan, n_jobs: int) -> None:
        p = plan.genes.size
        upper = sparse.triu(plan.correlations).tocoo()
        strongest = np.argsort(-np.abs(upper.data), kind="stable")
        self.rows = np.concatenate([np.arange(p), upper.row[strongest]])
        self.columns = np.concatenate([np.arange(p), upper.col[strongest]])
        self.target = np.concatenate([np.ones(p), upper.data[strongest]])
        self.identity = (self.rows == self.columns).astype(float)
        self.multiplicity = 2 - self.identity  # how often each entry stands in the matrix
        self.factor = Factor(plan.elimination, self.rows, self.columns)
        self._n_jobs = n_jobs
        self.rough = False  # single precision, which halves the time far from the optimum

    def log_determinant(self, parameters: Floats, *, exact: bool = False) -> float:
        """Minus infinity outside the positive definite cone."""
        with blas_threads(self._n_jobs):
            found = self.factor.factorize(parameters / self.multiplicity, rough=self.rough and not exact)
        return -np.inf if found is None else found

    def inverse(self) -> Floats:
        """The inverse of the matrix last given to `log_determinant`."""
        with blas_threads(self._n_jobs):
            return self.factor.invert()

    def at(self, parameters: Floats) -> Point:
        """Evaluate parameters that are known to be positive definite."""
        log_determinant = self.log_determinant(parameters)
        return Point(parameters, log_determinant, self.inverse())

    def line_search(self, point: Point, direction: Floats, target: Floats) -> Point | None:
        """Backtrack to a point that is better for `target`, if there is one."""
        slope = dot(target - point.inverse, direction)
        trace_slope = dot(target, direction)
        rounding = 1e-6 * len(target) if self.rough else 1e-14 * np.abs(point.parameters).sum()
        for length in _SHORTENING ** np.arange(_ROUGH_TRIALS if self.rough else _TRIALS):
            parameters = point.parameters + length * direction
            log_determinant = self.log_determinant(parameters)
            change = length * trace_slope - (log_determinant - point.log_determinant)
            if not change <= _SUFFICIENT_GAIN * length * slope + rounding:
                continue
            inverse = self.inverse()
            if dot(target - inverse, direction) <= -_STEEPEST_END * slope:
                return Point(parameters, log_determinant, inverse)
        return None
