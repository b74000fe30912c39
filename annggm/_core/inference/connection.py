"""Differential connection (DC): the part of each gene's contrast that its neighbours do not explain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats
from ..base.graphs import embed, restrict
from ..base.parallel import Runner
from ..linear.linear_model import Hypothesis
from ..linear.residuals import residualize
from ..network.nodewise import connection_scores
from ..network.precision import made_definite
from .arrangements import Arrangements
from .expression import NullFit, score
from .permutation import summarize
from .refit import Learning, null_precision, pooled_pvalues
from .tails import Pvalues


@dataclass(frozen=True)
class Model:
    """A precision matrix over the genes `included`. Without `learning` it owes nothing to the data."""

    included: Bools
    precision: sparse.csr_matrix
    learning: Learning | None = None

    def among(self, keep: Bools) -> "Model":
        """The same for fewer genes, which must hold all that are included."""
        return replace(self, included=self.included[keep])

    @cached_property
    def padded(self) -> sparse.csr_matrix:
        """The precision matrix over all genes."""
        return embed(self.precision, np.flatnonzero(self.included), self.included.size)

    def definite(self) -> "Model":
        """The same, unless T could be negative, as it can with estimates from regressions."""
        precision = made_definite(self.precision)
        return self if precision is self.precision else replace(self, precision=precision)


def unexplained(values: Floats, model: Model) -> Floats:
    """Each included gene's values, less what its neighbours predict: (Ωx)_i / ω_ii."""
    return model.precision @ values[model.included] / model.precision.diagonal()[:, None]


def published_columns(gamma: Floats, model: Model) -> dict[str, Floats]:
    """The statistics of DC from the whitened contrast γ (genes x s), with Ω taken as known."""
    diagonal = np.where(model.included, model.padded.diagonal(), 1)[:, None]
    weighted = model.padded @ gamma
    return {
        "dc_stat": summarize(weighted / diagonal),
        "dc_score": score(weighted / np.sqrt(diagonal)),
        "t_component": np.einsum("ij,ij->i", gamma, weighted),
    }


@dataclass(frozen=True)
class Calibration:
    """DC scores that allow for the network having been learnt with the labels."""

    usable: Bools  # where the null model explains a gene there is nothing to test, or to learn from
    values: Floats  # of those genes, like the rest
    hypothesis: Hypothesis
    learning: Learning
    scores: Floats

    @classmethod
    def of(
        cls, values: Floats, fit: NullFit, hypothesis: Hypothesis, included: Bools, learning: Learning
    ) -> "Calibration":
        """Score the genes `included`, over which `learning` has its graph."""
        usable = included & fit.varies
        graph = restrict(learning.graph, np.flatnonzero(usable[included]))
        if not usable.all():  # otherwise spare the copy
            values = values[usable]
        scores = connection_scores(residualize(values, hypothesis.basis), fit.gamma[usable], graph)
        return cls(usable, values, hypothesis, replace(learning, graph=graph), scores)

    def blind_precision(self, runner: Runner) -> sparse.csr_matrix:
        """A precision matrix over all genes, learnt without the labels."""
        learnt = null_precision(self.values, self.hypothesis, self.learning, runner)
        return embed(learnt, np.flatnonzero(self.usable), self.usable.size)

    def pvalues(self, refits: Arrangements, runner: Runner, *, empirical_null: bool) -> Pvalues:
        """Of the usable genes."""
        [pvalues] = pooled_pvalues(
            self.values,
            self.scores[None],
            self.hypothesis,
            self.learning,
            refits,
            runner,
            empirical_null=empirical_null,
        )
        return pvalues
