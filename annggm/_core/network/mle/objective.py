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
        self.multiplicity = 2 - self.identity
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
        return Point(parameters, self.log_determinant(parameters), self.inverse())

    def line_search(self, point: Point, direction: Floats, target: Floats) -> Point | None:
        """Backtrack to a point that is better for `target`, if there is one."""
        slope, linear = dot(target - point.inverse, direction), dot(target, direction)
        rounding = 1e-6 * len(target) if self.rough else 1e-14 * np.abs(point.parameters).sum()
        for length in 0.4 ** np.arange(4 if self.rough else 25):
            parameters = point.parameters + length * direction
            log_determinant = self.log_determinant(parameters)
            if (
                length * linear - (log_determinant - point.log_determinant)
                <= 1e-4 * length * slope + rounding
            ):
                inverse = self.inverse()
                # A steep uphill slope means that the step ended close to the boundary of the cone.
                if dot(target - inverse, direction) <= -1.5 * slope:
                    return Point(parameters, log_determinant, inverse)
        return None
