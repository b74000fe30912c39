"""Run an estimator of the precision matrix, and tell the user what it will take and what went wrong."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.graphs import degrees, n_edges
from .._core.base.parallel import Runner
from .._core.base.resources import require_memory
from .._core.base.wording import either, option, setting
from .._core.linear.residuals import Residuals
from .._core.network.mle import BreakdownError, Plan, singular_clique
from .._core.network.precision import Fit, by_likelihood, by_regression, by_sampling
from .._util.messages import (
    ConvergenceWarning,
    NetworkWarning,
    agreeing,
    counted,
    detail,
    info,
    listing,
    notice,
    warn,
)
from .._util.progress import Meter, duration

ESTIMATORS = ("auto", "mle", "sampler", "regression")
_FEW_SECONDS = 5  # up to which "auto" solves exactly
_LONG_WAIT = 60  # seconds, of which the user is told beforehand


def _estimator(name: str) -> str:
    return either(f"method={name!r}", f"--estimator {name}")


def _remedy(*estimators: str) -> str:
    others = " or ".join(map(_estimator, estimators))
    sparser = f"a lower {option('kmax')}, or {setting('rule', 'and')}"
    return f"Use {others}, a sparser graph ({sparser}), or fewer genes ({option('mask_var')})."


@dataclass(frozen=True)
class Estimation:
    """A graph over some genes, and their residuals."""

    residuals: Residuals
    graph: sparse.csr_matrix
    names: pd.Index
    runner: Runner

    @cached_property
    def _correlations(self) -> sparse.csr_matrix:
        return self.residuals.on_edges(self.graph)

    @cached_property
    def _plan(self) -> Plan:
        dof = self.residuals.dof
        clique = singular_clique(self._correlations, dof)
        if clique is not None:
            raise ValueError(
                f"No maximum likelihood estimate exists: the {clique.size} genes "
                f"{listing(self.names[clique], 20)} form a clique whose covariance is singular, "
                f"with {dof} residual degrees of freedom. {_remedy('regression')}"
            )
        return Plan.of(self._correlations)

    @property
    def _size(self) -> str:
        return f"{n_edges(self.graph):,} edges among {self.residuals.p:,} genes"

    def run(self, method: str, tol: float, max_iter: int, seed: int) -> tuple[str, sparse.csr_matrix, Fit]:
        """The estimator that was taken, and its results."""
        if method == "regression":
            return method, *self._regressed()
        if method == "sampler" or (method == "auto" and self._plan.seconds > _FEW_SECONDS):
            try:
                return "sampler", *self._sampled(seed)
            except BreakdownError:
                if method == "sampler":
                    remedy = _remedy("mle", "regression")
                    raise ValueError(f"The sampler broke down. {self._largest_hub()}. {remedy}") from None
        return "mle", *self.exact(tol, max_iter)

    def exact(self, tol: float = 1e-6, max_iter: int = 1000) -> tuple[sparse.csr_matrix, Fit]:
        plan = self._plan
        remedy = _remedy("sampler", "regression")
        require_memory(plan.n_bytes, f"Maximum likelihood for {self._size}", remedy)
        info(f"estimating the strength of {self._size}, by exact maximum likelihood")
        if plan.seconds >= _LONG_WAIT:
            notice(
                f"exact maximum likelihood may take {duration(plan.seconds)} here; "
                f"{_estimator('sampler')} comes close to it in seconds"
            )
        detail(f"    a dense core of {plan.elimination.n_core:,} genes: {plan.n_bytes / 1e9:.2f} GB")

        with Meter("maximum likelihood") as meter:

            def report(error: float) -> None:
                # The error falls from about one, by about the same factor in each iteration.
                meter.reach(math.log(max(error, tol)) / math.log(tol), f"; the error is {error:.1e}")

            estimate, fit, has_stalled = by_likelihood(
                self.residuals,
                self._correlations,
                plan,
                tol=tol,
                max_iter=max_iter,
                runner=self.runner,
                report=report,
            )
        state = f"the error is {fit.max_error:.1e} after {fit.n_iter} iterations"
        detail(f"    {state}")
        if not fit.converged:
            advice = f"{self._hardest_part(estimate)} {remedy}"
            if has_stalled:
                advice = f"It had stopped improving. {advice}"
            if has_stalled or fit.n_iter >= max_iter:
                advice += either(" To search for longer, raise max_iter.", "")
            warn(f"The estimate did not converge: {state}, and tol is {tol:g}. {advice}", ConvergenceWarning)
        return estimate, fit

    def _sampled(self, seed: int) -> tuple[sparse.csr_matrix, Fit]:
        plan = self._plan
        require_memory(plan.n_bytes_to_sample, f"The sampler for {self._size}", _remedy("regression"))
        info(f"estimating the strength of {self._size}, approximately, by the sampler")
        estimate, fit, is_settled = by_sampling(self.residuals, plan, seed, self.runner)
        if not is_settled:
            warn(
                "The sampler did not settle, so the strengths of the edges are rough. "
                f"{self._hardest_part(estimate)} {_remedy('mle', 'regression')}",
                ConvergenceWarning,
            )
        return estimate, fit

    def _largest_hub(self) -> str:
        counts = degrees(self.graph)
        hub = counts.argmax()
        return (
            f"The graph may be too dense for {self.residuals.dof:,} residual degrees of freedom: "
            f"{self.names[hub]!r} has {counted(counts[hub], 'neighbour')}"
        )

    def _hardest_part(self, estimate: sparse.csr_matrix) -> str:
        """The two things that keep an estimate from being found: hubs, and genes that others determine."""
        unexplained = 1 / (estimate.diagonal() * self.residuals.sd**2)
        tightest = np.argmin(unexplained)
        return (
            f"{self._largest_hub()}, and those of {self.names[tightest]!r} "
            f"leave {unexplained[tightest]:.1e} of its variance unexplained."
        )

    def _regressed(self) -> tuple[sparse.csr_matrix, Fit]:
        dof = self.residuals.dof
        info(f"regressing each of {self.residuals.p:,} genes on its neighbours")
        hubs = degrees(self.graph) >= dof
        if n_hubs := hubs.sum():
            warn(
                f"{counted(n_hubs, 'gene')} {agreeing(n_hubs, 'has', 'have')} too many neighbours "
                f"for {dof} residual degrees of freedom, and {agreeing(n_hubs, 'is', 'are')} "
                f"regressed on the {dof // 2} most correlated: {listing(self.names[hubs])}.",
                NetworkWarning,
            )
        return by_regression(self.residuals, self.graph)
