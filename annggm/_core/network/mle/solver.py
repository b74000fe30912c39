"""Minimise the objective by preconditioned L-BFGS.

The sampler's start is usually so close that a few dozen steps finish. Where the sampler does not settle,
the target moves in stages from the identity to S, along (1 - ε)S + εI. That can take very long, or never
end, so a trial allows it only a few seconds.

The "decrement" is the squared Newton decrement gᵀH⁻¹g, about twice the objective's distance from its minimum.
The constants steer the search. The optimum is unique and its gradient is checked, so they set only the time.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, dot
from ...base.graphs import entries_at, symmetric
from ...base.parallel import Runner, blas_threads
from .objective import Objective, Point
from .plan import Plan
from .preconditioner import Preconditioner
from .sampler import FEWEST_DRAWS, BreakdownError, OutOfReachError, sample

# More sweeps save a few steps. That pays only where a step, which is cubic in the core's size, is slow.
_SWEEPS_PER_CUBE = 2e-9
_FEWEST_SWEEPS = 36
_MOST_SWEEPS = 64

_MEMORY = 30
# The preconditioned Hessian's eigenvalues spread upwards from one, so full steps overshoot. They are damped
# by the curvature that the last few steps met (Nocedal and Wright 2006, equation 7.20), and at least by this.
_DAMPING = 0.6
_DAMPING_STEPS = 5
# Where no estimate exists the error can still vanish, as Ω grows without bound. The decrement then stays near
# one, so convergence also requires it to be small.
_MAX_DECREMENT = 0.01

# The Hessian changes fast far from the optimum, and hardly at all near it.
_FAR = 0.1  # decrement
_REBUILD_WHEN_FAR = 20  # steps
_REBUILD_WHEN_NEAR = 100
_MODES_SETTLED = 2.0  # decrement
_STEPS_PER_MODES = 2  # between fits of the global modes, until then

# A descent has stalled if neither its error nor its decrement has halved in this share of `max_iter`, and in
# as many steps as the plan expects of this many seconds. Cheap steps are thus never cut short.
_PATIENCE = 0.025
_PATIENT_SECONDS = 45

_LAST_SHRINKAGE = 1e-10
_WITHIN_REACH = 0.5  # the decrement for S at which no more stages are needed
_TRIAL_SECONDS = 5  # by the plan's estimate, so that the outcome is the same on every machine
_FEWEST_STAGED_STEPS = 100  # some twenty stages take about five each

_ROUGH_CORE = 500  # from this size on, the core is factored in single precision
_ROUGH_ERROR = 5e-5  # the error at which a descent in single precision stops
_ROUGH_PATIENCE = 20  # steps
_MOST_MAGNIFIED = 0.02  # the error up to which the inverse is nearly linear in the parameters


@dataclass(frozen=True)
class Solution:
    """An estimate on the correlation scale, with its certificate."""

    precision: sparse.csr_matrix
    log_determinant: float
    max_error: float
    n_iter: int
    converged: bool
    has_stalled: bool = False


class _Step(NamedTuple):
    """What L-BFGS remembers of a step."""

    move: Floats
    gradient_change: Floats
    curvature: float  # their inner product
    damping: float  # of the preconditioner, that would have predicted this step


class _Gains:
    """Counts the steps since the error or the decrement last fell to half of its record."""

    def __init__(self) -> None:
        self._records = np.full(2, np.inf)
        self.n_idle = 0

    def see(self, error: float, decrement: float) -> None:
        latest = np.array([error, decrement])
        has_halved = latest < self._records / 2
        self._records[has_halved] = latest[has_halved]
        self.n_idle = 0 if has_halved.any() else self.n_idle + 1


class _Search:
    """The state of the search: the current point, the preconditioner and the L-BFGS history."""

    point: Point

    def __init__(self, plan: Plan, max_iter: int, runner: Runner, report: Callable[[float], None]) -> None:
        # The draws only steer the search, so their seed is not an option.
        self._rng = np.random.default_rng(0)
        self._plan = plan
        self._max_iter = max_iter
        self._patience = max(_PATIENCE * max_iter, _PATIENT_SECONDS / max(plan.step_seconds, 1e-9))
        self._runner = runner
        self._report = report
        self.objective = Objective(plan, runner.n_jobs)
        self._precondition = Preconditioner(
            plan.correlations, self.objective.rows, self.objective.columns, runner
        )
        self._history: deque[_Step] = deque(maxlen=_MEMORY)
        self.n_iter = 0
        self.has_stalled = False

    @property
    def error(self) -> float:
        """The largest difference between Ω⁻¹ and S on the graph."""
        return float(np.abs(self.objective.target - self.point.inverse).max())

    def solve(self, tol: float, *, is_trial: bool) -> bool:
        """Whether the search converged."""
        self.objective.rough = self._plan.elimination.n_core >= _ROUGH_CORE
        if not self._start_warm():
            self.objective.rough = False
            return self._try_in_stages(tol) if is_trial else self._solve_in_stages(tol)
        if self.objective.rough:
            self._descend_roughly(tol, magnification=1)
            if tol < self.error < _MOST_MAGNIFIED:
                to_reach_half_of_tol = 2 * _ROUGH_ERROR / tol
                to_stay_linear = _MOST_MAGNIFIED / self.error
                self._descend_roughly(tol, magnification=min(to_reach_half_of_tol, to_stay_linear))
        return self._finish(tol)

    def _finish(self, tol: float) -> bool:
        return not self.has_stalled and self._descend(self.objective.target, tol, _MAX_DECREMENT)

    def _solve_in_stages(self, tol: float) -> bool:
        self._approach_in_stages()
        return self._finish(tol)

    def _try_in_stages(self, tol: float) -> bool:
        """Converge within a few seconds, or give up."""
        affordable = int(_TRIAL_SECONDS / self._plan.staged_step_seconds)
        self._max_iter = min(self._max_iter, affordable)
        if affordable < _FEWEST_STAGED_STEPS or not self._solve_in_stages(tol):
            raise OutOfReachError
        return True

    def _start_warm(self) -> bool:
        """Start from the sampler's estimate, if it has settled."""
        objective = self.objective
        n_sweeps = np.clip(_SWEEPS_PER_CUBE * self._plan.elimination.n_core**3, _FEWEST_SWEEPS, _MOST_SWEEPS)
        if self._plan.shrinkage:  # the sampler then nears its target slowly
            n_sweeps = _MOST_SWEEPS
        try:
            start = sample(
                self._plan.correlations,
                int(n_sweeps),
                self._rng,
                self._runner,
                shrinkage=self._plan.shrinkage,
                is_trial=True,
            )
        except (BreakdownError, OutOfReachError):
            return False
        if not start.is_settled:
            return False
        parameters = entries_at(start.precision, objective.rows, objective.columns) * objective.multiplicity
        log_determinant = objective.log_determinant(parameters)
        if not np.isfinite(log_determinant):  # single precision can miss so narrow a margin
            return False
        self.point = Point(parameters, log_determinant, objective.inverse())
        self._precondition.fit_local(start.draws)
        self._fit_modes(lasting=False)
        return True

    def _approach_in_stages(self) -> None:
        """Start from the identity, and halve ε until S itself is within reach."""
        target = self.objective.target
        identity = self.objective.identity
        self.point = self.objective.at(identity)
        # A stage only has to start the next, and the more parameters, the more their errors add up to.
        close_enough = 0.02 + 1e-5 * target.size
        shrinkage = 1.0
        while shrinkage > _LAST_SHRINKAGE and self.n_iter < self._max_iter and not self.has_stalled:
            self._rebuild()
            gradient = target - self.point.inverse
            if dot(gradient, self._precondition(gradient)) < _WITHIN_REACH:
                return
            shrinkage /= 2
            self._descend(target + shrinkage * (identity - target), np.inf, close_enough)

    def _descend_roughly(self, tol: float, magnification: float) -> None:
        """Go as far as single precision allows, and end at a point that is evaluated exactly.

        Near the optimum the problem is linear. So an error that rounding would hide can be magnified, and the
        move that removes it scaled back, as in the iterative refinement of a linear system.
        """
        start = self.point
        target = start.inverse + magnification * (self.objective.target - start.inverse)
        self.objective.rough = True
        self._descend(target, max(tol * magnification / 2, _ROUGH_ERROR), np.inf, magnification)
        self.objective.rough = False
        parameters = start.parameters + (self.point.parameters - start.parameters) / magnification
        log_determinant = self.objective.log_determinant(parameters)
        if np.isfinite(log_determinant):
            self.point = Point(parameters, log_determinant, self.objective.inverse())
        else:
            self.point = start
            self._rebuild()

    def _fit_modes(self, *, lasting: bool) -> None:
        diagonal = self.point.parameters[: self._plan.genes.size]
        self._precondition.fit_global(self.objective.factor, diagonal, lasting=lasting)
        self._modes_are_lasting = lasting

    def _rebuild(self) -> None:
        """Fit the whole preconditioner to the current point."""
        self.objective.log_determinant(self.point.parameters, exact=True)
        noise = self._rng.standard_normal((self._plan.genes.size, FEWEST_DRAWS)) / np.sqrt(FEWEST_DRAWS)
        self._precondition.fit_local(self.objective.factor.correlate(noise))
        self._fit_modes(lasting=False)
        self._history.clear()

    def _direction(self, gradient: Floats) -> Floats:
        """The two-loop recursion of L-BFGS."""
        vector = gradient.copy()
        weights = []
        for step in reversed(self._history):
            weights.append(dot(step.move, vector) / step.curvature)
            vector -= weights[-1] * step.gradient_change
        dampings = [step.damping for step in self._history][-_DAMPING_STEPS:]
        vector = min(fmean(dampings or [_DAMPING]), _DAMPING) * self._precondition(vector)
        for step, weight in zip(self._history, reversed(weights), strict=True):
            vector += (weight - dot(step.gradient_change, vector) / step.curvature) * step.move
        return -vector

    def _move_to(self, point: Point) -> None:
        move = point.parameters - self.point.parameters
        gradient_change = self.point.inverse - point.inverse
        curvature = dot(move, gradient_change)
        if curvature > 0:
            damping = curvature / dot(gradient_change, self._precondition(gradient_change))
            self._history.append(_Step(move, gradient_change, curvature, abs(damping)))
        self.point = point

    def _descend(self, target: Floats, tol: float, max_decrement: float, magnification: float = 1) -> bool:
        """Step until the error for `target` and the decrement are both small. False if that fails."""
        age = 0  # of the preconditioner, in steps
        gains = _Gains()
        while True:
            gradient = target - self.point.inverse
            direction = self._direction(gradient)
            decrement = -dot(gradient, direction)
            error = np.abs(gradient).max()
            if error <= tol and decrement < max_decrement:
                return True
            gains.see(error, decrement)
            self.has_stalled = gains.n_idle > self._patience and not self.objective.rough
            if self.n_iter >= self._max_iter or self.has_stalled:
                return False

            if decrement > _FAR:
                direction *= self._precondition.safe_length(direction)
            better = self.objective.line_search(self.point, direction, target)
            if self.objective.rough and (better is None or gains.n_idle > _ROUGH_PATIENCE):
                return False
            if better is None and age == 0:
                return False
            self.n_iter += 1
            age += 1
            if better is not None:
                self._move_to(better)
            self._report(self.error if magnification == 1 else error / magnification)

            lifetime = _REBUILD_WHEN_FAR if decrement > _FAR else _REBUILD_WHEN_NEAR
            settled = decrement <= _MODES_SETTLED
            modes_are_final = settled and self._modes_are_lasting
            if better is None or age >= lifetime:
                self._rebuild()
                age = 0
            elif age % _STEPS_PER_MODES == 0 and not modes_are_final:
                self._fit_modes(lasting=settled)


def maximize_likelihood(
    plan: Plan, *, tol: float, max_iter: int, runner: Runner, report: Callable[[float], None], is_trial: bool
) -> Solution:
    """Fit the planned model. `report` receives the error after each iteration."""
    if not plan.genes.size:
        return Solution(plan.solved, plan.solved_log_determinant, max_error=0.0, n_iter=0, converged=True)
    # NumPy and SciPy each bring a BLAS, and the idle threads of one would slow the other.
    with blas_threads(1):
        search = _Search(plan, max_iter, runner, report)
        converged = search.solve(tol, is_trial=is_trial)
    objective = search.objective
    entries = search.point.parameters / objective.multiplicity
    searched = symmetric(objective.rows, objective.columns, entries, plan.genes.size)
    log_determinant = plan.solved_log_determinant + search.point.log_determinant
    precision = plan.with_trees(searched)
    return Solution(precision, log_determinant, search.error, search.n_iter, converged, search.has_stalled)
