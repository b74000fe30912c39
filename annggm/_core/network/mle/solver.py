"""Minimise the objective by preconditioned L-BFGS.

The sampler's start is usually so close that a few dozen steps finish. Where it is not, as with
large hubs, the target moves in stages from the identity to S, along (1 - ε)S + εI.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, dot
from ...base.graphs import embed, entries_at, symmetric
from ...base.parallel import Runner, blas_threads
from .objective import Objective, Point
from .plan import Plan
from .preconditioner import Preconditioner
from .warm_start import N_DRAWS, warm_start

_N_SWEEPS = 50
_MEMORY = 30
# The preconditioned Hessian's eigenvalues spread upwards from one, so full steps overshoot.
_DAMPING = 0.55
# Where no estimate exists the error can still vanish, as Ω grows without bound. The squared
# Newton decrement then stays near one, so convergence also requires it to be small.
_MAX_DECREMENT = 0.01
_LAST_STAGE = 1e-10
# With a core of this size, single precision serves until the error is this small.
_ROUGH_CORE, _ROUGH_ERROR, _ROUGH_STEPS = 500, 1e-4, 45


@dataclass(frozen=True)
class Solution:
    """An estimate on the correlation scale, with its certificate."""

    precision: sparse.csr_matrix
    log_determinant: float
    max_error: float
    n_iter: int
    converged: bool


class _Search:
    """The state of the search: the current point, the preconditioner and the L-BFGS history."""

    def __init__(self, plan: Plan, max_iter: int, runner: Runner, report: Callable[[float], None]) -> None:
        # The draws only steer the search. The optimum is unique, so their seed is not an option.
        self._rng = np.random.default_rng(0)
        self._plan, self._max_iter, self._report = plan, max_iter, report
        self.objective = objective = Objective(plan, runner.n_jobs)
        self._precondition = Preconditioner(
            plan.correlations, objective.rows, objective.columns, self._rng, runner
        )
        self._history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        self.n_iter = 0
        self.point: Point

    @property
    def error(self) -> float:
        return float(np.abs(self.objective.target - self.point.inverse).max())

    def solve(self, tol: float) -> bool:
        """Whether the search converged."""
        if self._start_warm():
            if self._plan.elimination.n_core >= _ROUGH_CORE:
                self._descend_roughly(max(tol, _ROUGH_ERROR))
            return self._descend(self.objective.target, tol, _MAX_DECREMENT)
        target, identity = self.objective.target, self.objective.identity
        self.point, shrinkage = self.objective.at(identity), 1.0
        while shrinkage > _LAST_STAGE and self.n_iter < self._max_iter:
            self._rebuild()
            gap = target - self.point.inverse
            if dot(gap, self._precondition(gap)) < 0.5:
                break
            shrinkage /= 2
            self._descend(target + shrinkage * (identity - target), np.inf, 0.02 + 1e-5 * target.size)
        return self._descend(target, tol, _MAX_DECREMENT)

    def _descend_roughly(self, tol: float) -> None:
        """Go as far as single precision allows, and end at a point that is evaluated exactly."""
        start, self.objective.rough = self.point, True
        self._descend(self.objective.target, tol, np.inf)
        self.objective.rough = False
        log_determinant = self.objective.log_determinant(self.point.parameters)
        if np.isfinite(log_determinant):
            self.point = Point(self.point.parameters, log_determinant, self.objective.inverse())
        else:
            self.point = start
            self._rebuild()

    def _start_warm(self) -> bool:
        """Start from the sampler's guess, if a small lift of its diagonal makes it positive definite."""
        objective = self.objective
        guess, draws = warm_start(self._plan.correlations, _N_SWEEPS, self._rng)
        parameters = entries_at(guess, objective.rows, objective.columns) * objective.multiplicity
        for lift in (1e-3, 3e-3, 1e-2, 3e-2):
            if np.isfinite(objective.log_determinant(parameters * (1 + lift * objective.identity))):
                parameters = parameters * (1 + 1.5 * lift * objective.identity)
                # At the optimum tr(ΩS) = p. A gene whose sampler collapsed puts it far off.
                if not abs(dot(parameters, objective.target) / len(draws) - 1) < 0.5:
                    return False
                self.point = objective.at(parameters)
                self._precondition.fit_local(draws)
                self._precondition.fit_global(objective.factor, parameters[: len(draws)])
                return True
        return False

    def _rebuild(self) -> None:
        """Fit the preconditioner to the current point."""
        p, factor = self._plan.genes.size, self.objective.factor
        self.objective.log_determinant(self.point.parameters, exact=True)
        self._precondition.fit_local(
            factor.correlate(self._rng.standard_normal((p, N_DRAWS)) / np.sqrt(N_DRAWS))
        )
        self._precondition.fit_global(factor, self.point.parameters[:p])
        self._history.clear()

    def _direction(self, gradient: Floats) -> Floats:
        """The two-loop recursion of L-BFGS."""
        vector, weights = gradient.copy(), []
        for step, change, curvature in reversed(self._history):
            weights.append(dot(step, vector) / curvature)
            vector -= weights[-1] * change
        vector = _DAMPING * self._precondition(vector)
        for (step, change, curvature), weight in zip(self._history, reversed(weights), strict=True):
            vector += (weight - dot(change, vector) / curvature) * step
        return -vector

    def _descend(self, target: Floats, tol: float, max_decrement: float) -> bool:
        """Step until the error for `target` and the squared Newton decrement are both small."""
        age = 0  # of the preconditioner
        while True:
            gradient = target - self.point.inverse
            direction = self._direction(gradient)
            decrement = -dot(gradient, direction)
            if np.abs(gradient).max() <= tol and decrement < max_decrement:
                return True
            if self.n_iter >= self._max_iter:
                return False
            following = self.objective.line_search(self.point, direction, target)
            if self.objective.rough and (following is None or self.n_iter >= _ROUGH_STEPS):
                return False
            if following is None and age == 0:
                return False
            self.n_iter, age = self.n_iter + 1, age + 1
            if following is not None:
                step, change = (
                    following.parameters - self.point.parameters,
                    self.point.inverse - following.inverse,
                )
                if (curvature := dot(step, change)) > 0:
                    self._history.append((step, change, curvature))
                self.point = following
            self._report(self.error)
            # The Hessian changes fast far from the optimum, and hardly at all near it.
            if following is None or age >= (20 if decrement > 0.1 else 100):
                self._rebuild()
                age = 0
            elif decrement > 0.03:
                self._precondition.fit_global(
                    self.objective.factor, self.point.parameters[: self._plan.genes.size]
                )


def maximize_likelihood(
    plan: Plan, *, tol: float, max_iter: int, runner: Runner, report: Callable[[float], None]
) -> Solution:
    """Fit the planned model. `report` receives the error after each iteration."""
    if not plan.genes.size:
        return Solution(plan.solved, plan.solved_log_determinant, 0.0, 0, True)
    # NumPy and SciPy each bring a BLAS, and the idle threads of one would slow the other.
    with blas_threads(1):
        search = _Search(plan, max_iter, runner, report)
        converged = search.solve(tol)
    objective, point = search.objective, search.point
    found = symmetric(
        objective.rows, objective.columns, point.parameters / objective.multiplicity, plan.genes.size
    )
    precision = plan.solved + embed(found, plan.genes, plan.solved.shape[0])
    log_determinant = plan.solved_log_determinant + point.log_determinant
    return Solution(precision, log_determinant, search.error, search.n_iter, converged)
