"""Many contrasts of one design, as in a screen, which share what their permutation tests have in common."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats, Ints
from ..base.parallel import SERIAL, Runner
from ..linear.linear_model import Hypothesis, LinearModel, lies_in
from ..linear.residuals import residualize
from ..network.nodewise import separate_scores
from .arrangements import Arrangements
from .connection import Calibration, Model
from .joint import Cells, joint_pvalues
from .permutation import GenePvalues
from .refit import MANY_GENES, Separate, pooled_pvalues
from .scheme import Scheme
from .tails import Pvalues

# With fewer contrasts sharing saves little, and each gets exactly what a call of its own would give it.
FEWEST_MEMBERS = 10
_MOST_TESTS = 2**21  # contrasts times genes, whose results are in memory together
_MOST_KEPT = 2**25  # permutations times samples


def _blind_precision(work: tuple[Calibration, LinearModel], contrast: Floats) -> sparse.csr_matrix:
    calibration, model = work
    return replace(calibration, hypothesis=Hypothesis.of(model, contrast[:, None])).blind_precision(SERIAL)


@dataclass(frozen=True)
class Family:
    """Contrasts of one degree of freedom. What they share is worked out when the first one needs it."""

    values: Floats  # complete genes x samples, weighted
    model: Model | None  # over those genes
    cells: Cells
    weights: Floats  # contrasts x samples, whitened
    draws: Arrangements  # the random ones, which serve every contrast that cannot be enumerated
    runner: Runner
    _calibrated: list[Pvalues] = field(default_factory=list)
    _blind: list[sparse.csr_matrix] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        values: Floats,
        model: Model | None,
        design: Floats,
        weights: Floats,
        blocks: Ints,
        *,
        n_perms: int,
        seed: int,
        runner: Runner,
    ) -> "Family":
        """`values` are genes x samples. They and the `design` already hold any weights of the samples."""
        is_complete = np.isfinite(values.sum(axis=1))
        draws = Arrangements(n_perms, blocks, seed, None)
        if n_perms * blocks.size <= _MOST_KEPT:
            draws = draws.kept()
        complete = values if is_complete.all() else values[is_complete]
        return cls(complete, model and model.among(is_complete), Cells.of(design), weights, draws, runner)

    def members(self) -> list["Member"]:
        """One for each contrast. Very many are split into families whose results fit in memory."""
        most = max(_MOST_TESTS // max(len(self.values), 1), FEWEST_MEMBERS)
        parts = np.array_split(self.weights, math.ceil(len(self.weights) / most))
        families = [replace(self, weights=weights, _calibrated=[], _blind=[]) for weights in parts]
        return [Member(family, number) for family in families for number in range(len(family.weights))]

    @cached_property
    def gene_pvalues(self) -> list[GenePvalues]:
        precision = None if self.model is None else self.model.padded
        return joint_pvalues(self.values, precision, self.cells, self.weights, self.draws, self.runner)

    @cached_property
    def refitted(self) -> Bools:
        """The genes that shared refits can serve: those of the network that the full model leaves room in."""
        assert self.model is not None
        assert self.model.learning is not None
        learning = self.model.learning
        # A selection with another design would see the contrasts' effects, which differ between their nulls.
        unweighted = (self.cells.basis.T / learning.weights).T
        is_blind = learning.basis is None or lies_in(learning.basis, unweighted)
        return is_blind & self.model.included & (residualize(self.values, self.cells.basis).norms > 0)

    def blind_precisions(self, calibration: Calibration) -> list[sparse.csr_matrix]:
        """Each contrast's own. They are small, so it is quicker to learn several at a time."""
        if not self._blind:
            work = (calibration, LinearModel(self.cells.basis))
            columns = list(self.weights @ self.cells.basis)
            self._blind.extend(self.runner.map(_blind_precision, work, columns, "overall tests"))
        return self._blind

    def refit(self, calibration: Calibration, refits: Arrangements, *, empirical_null: bool) -> list[Pvalues]:
        """Every contrast's p-values of DC, from one set of refits.

        The null data sets are the permuted residuals of the full model. A contrast's own null model has one
        direction more, which matters little to a null that is pooled over all genes.
        """
        if not self._calibrated:
            tested = Separate(self.weights, self.cells.basis)
            values = calibration.values
            residuals = residualize(values, tested.basis)
            scores = separate_scores(residuals, values @ self.weights.T, calibration.learning.graph)
            self._calibrated.extend(
                pooled_pvalues(
                    residuals.rows * residuals.norms[:, None],
                    scores,
                    tested,
                    calibration.learning,
                    refits,
                    self.runner,
                    empirical_null=empirical_null,
                )
            )
        return self._calibrated


class Member(NamedTuple):
    """One contrast of a family."""

    family: Family
    number: int

    def gene_pvalues(self, scheme: Scheme) -> GenePvalues | None:
        """None if a pass of its own is quicker, as where the design has a mean for each of many donors."""
        n_contrasts = len(self.family.weights)
        if self.family.cells.cost(n_contrasts) > n_contrasts * scheme.directions.size:
            return None
        return self.family.gene_pvalues[self.number]

    def is_served(self, calibration: Calibration) -> bool:
        """Whether the family's refits can stand in for this contrast's."""
        return np.array_equal(calibration.usable, self.family.refitted)

    def blind_precision(self, calibration: Calibration) -> sparse.csr_matrix:
        if len(calibration.values) >= MANY_GENES:
            return calibration.blind_precision(self.family.runner)
        return self.family.blind_precisions(calibration)[self.number]
