"""Run an estimator of the precision matrix, and tell the user what it will take and what went wrong."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.graphs import degrees, n_edges
from .._core.base.parallel import Runner
from .._core.base.resources import require_memory
from .._core.base.wording import either, option, setting
from .._core.linear.residuals import Residuals
from .._core.network.mle import BreakdownError, OutOfReachError, singular_clique
from .._core.network.precision import (
    Estimate,
    Fit,
    Target,
    by_likelihood,
    by_regression,
    by_sampling,
    usual_shrinkage,
)
from .._util import options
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


def _remedy(*estimators: str, shrinkage_helps: bool = False) -> str:
    others = " or ".join(map(_estimator, estimators))
    if shrinkage_helps:
        others = f"more {option('shrinkage')}, {others}"
    sparser = f"a lower {option('kmax')}, or {setting('rule', 'and')}"
    return f"Use {others}, a sparser graph ({sparser}), or fewer genes ({option('mask_var')})."


def _state(fit: Fit) -> str:
    return f"the error is {fit.max_error:.1e} after {fit.n_iter} iterations"


def checked_shrinkage(shrinkage: Any, method: str) -> float | None:
    """The number that was given, or None for "auto"."""
    if isinstance(shrinkage, str) and shrinkage == "auto":
        return None
    number = options.between(f"{option('shrinkage')}, unless it is 'auto',", shrinkage, 0, 1, closed=True)
    if number and method == "regression":
        raise ValueError(
            f"{option('shrinkage')} is for maximum likelihood, and not for {_estimator(method)}."
        )
    return number


@dataclass(frozen=True)
class Estimation:
    """A graph over some genes, their residuals, and the options of the estimator."""

    residuals: Residuals
    graph: sparse.csr_matrix
    names: pd.Index
    runner: Runner
    method: str = "mle"
    tol: float = 1e-6
    max_iter: int = 1000
    seed: int = 0

    @cached_property
    def _correlations(self) -> sparse.csr_matrix:
        return self.residuals.on_edges(self.graph)

    @property
    def _size(self) -> str:
        return f"{n_edges(self.graph):,} edges among {self.residuals.p:,} genes"

    def run(self, shrinkage: float | None) -> Estimate:
        """The estimate with this shrinkage; or for None, with none unless it is needed."""
        if self.method == "regression":
            return self._regressed()
        if shrinkage is None:
            estimate = self._shrunk_if_needed()
        else:
            if not shrinkage and (cause := self._why_none_exists()):
                raise ValueError(f"{cause} {_remedy('regression', shrinkage_helps=True)}")
            estimate = self._estimate(shrinkage)
        if not estimate.fit.has_succeeded:
            self._warn_of_failure(estimate)
        return estimate

    def _why_none_exists(self) -> str:
        """A sentence, if a clique shows that there is no estimate without shrinkage."""
        dof = self.residuals.dof
        clique = singular_clique(self._correlations, dof)
        if clique is None:
            return ""
        return (
            f"No maximum likelihood estimate exists: the {clique.size} genes "
            f"{listing(self.names[clique], 20)} form a clique whose covariance is singular, "
            f"with {dof} residual degrees of freedom."
        )

    def _shrunk_if_needed(self) -> Estimate:
        cause = self._why_none_exists()
        plain = None
        if not cause:
            with suppress(OutOfReachError):
                plain = self._estimate(0.0, is_trial=True)
        if plain is not None and plain.fit.has_succeeded:
            return plain

        shrunk = self._estimate(usual_shrinkage(self.residuals))
        if plain is not None and not shrunk.fit.has_succeeded:  # the fault is one that shrinkage cannot mend
            return plain
        cause = cause or (
            "Plain maximum likelihood was out of reach, as it is where some genes nearly determine others. "
            f"{setting('shrinkage', 0)} searches for it all the same."
        )
        warn(
            f"The precision matrix has a shrinkage of {shrunk.fit.shrinkage:.2g}, as if one of the "
            f"{self.residuals.n:,} samples had independent genes. The edges stay the same. {cause}",
            NetworkWarning,
        )
        return shrunk

    def _estimate(self, shrinkage: float, *, is_trial: bool = False) -> Estimate:
        target = Target(self.residuals, self._correlations, shrinkage)
        if self.method == "sampler" or (self.method == "auto" and target.plan.seconds > _FEW_SECONDS):
            try:
                return self._sampled(target, is_trial)
            except BreakdownError:
                if self.method == "sampler" and is_trial:
                    raise OutOfReachError from None
                if self.method == "sampler":
                    remedy = _remedy("mle", "regression", shrinkage_helps=True)
                    raise ValueError(f"The sampler broke down. {self._largest_hub()}. {remedy}") from None
        return self._exact(target, is_trial)

    def _announce(self, target: Target, how: str) -> None:
        shrunk = f", with a shrinkage of {target.shrinkage:.2g}" if target.shrinkage else ""
        info(f"estimating the strength of {self._size}, {how}{shrunk}")

    def _exact(self, target: Target, is_trial: bool) -> Estimate:
        plan = target.plan
        require_memory(plan.n_bytes, f"Maximum likelihood for {self._size}", _remedy("sampler", "regression"))
        self._announce(target, "by exact maximum likelihood")
        if plan.seconds >= _LONG_WAIT:
            notice(
                f"exact maximum likelihood may take {duration(plan.seconds)} here; "
                f"{_estimator('sampler')} comes close to it in seconds"
            )
        detail(f"    a dense core of {plan.elimination.n_core:,} genes: {plan.n_bytes / 1e9:.2f} GB")

        with Meter("maximum likelihood") as meter:

            def report(error: float) -> None:
                # The error falls from about one, by about the same factor in each iteration.
                share = math.log(max(error, self.tol)) / math.log(self.tol)
                meter.reach(share, f"; the error is {error:.1e}")

            estimate = by_likelihood(
                target,
                tol=self.tol,
                max_iter=self.max_iter,
                runner=self.runner,
                report=report,
                is_trial=is_trial,
            )
        detail(f"    {_state(estimate.fit)}")
        return estimate

    def _sampled(self, target: Target, is_trial: bool) -> Estimate:
        require_memory(target.plan.n_bytes_to_sample, f"The sampler for {self._size}", _remedy("regression"))
        self._announce(target, "approximately, by the sampler")
        return by_sampling(target, self.seed, self.runner, is_trial=is_trial)

    def _warn_of_failure(self, estimate: Estimate) -> None:
        fit = estimate.fit
        other = "mle" if fit.approximate else "sampler"
        remedy = _remedy(other, "regression", shrinkage_helps=True)
        advice = f"{self._hardest_part(estimate.precision)} {remedy}"
        if fit.approximate:
            fault = "The sampler did not settle, so the strengths of the edges are rough."
        else:
            fault = f"The estimate did not converge: {_state(fit)}, and tol is {self.tol:g}."
            if estimate.has_stalled:
                fault += " It had stopped improving."
            if estimate.has_stalled or fit.n_iter >= self.max_iter:
                advice += either(" To search for longer, raise max_iter.", "")
        warn(f"{fault} {advice}", ConvergenceWarning)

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

    def _regressed(self) -> Estimate:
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
