"""The permutation tests of one contrast: of DE, of DC, and of the contrast as a whole.

Incomplete genes are never permuted, since their gaps would move too.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spread
from ..base.parallel import Runner
from .arrangements import Arrangements
from .connection import Calibration, Model, published_columns, unexplained
from .empirical_null import deflated_pvalues
from .expression import NullFit, expression_columns
from .family import Member
from .outcome import Outcome
from .overall import Overall, adaptive_test, quadratic_test
from .permutation import GenePvalues, gene_pvalues, null_quantiles
from .scheme import Scheme

_ADAPTIVE_DRAWS = 999  # each costs a pass over all genes, and one p-value needs no more


class Permutations:
    """The steps that rest on permutations, for the complete genes. Each adds its results to `outcome`."""

    def __init__(
        self,
        values: Floats,
        scheme: Scheme,
        model: Model | None,
        outcome: Outcome,
        *,
        n_perms: int,
        seed: int,
        runner: Runner,
        member: Member | None = None,
    ) -> None:
        """`values` are genes x samples, and already hold any weights of the samples."""
        self._scheme = scheme
        self._outcome = outcome
        self._n_perms = n_perms
        self._seed = seed
        self._runner = runner
        self._genes = np.isfinite(values.sum(axis=1))
        self._values = values if self._genes.all() else values[self._genes]
        self._model = None if model is None else model.among(self._genes)
        self._fit = NullFit.of(self._values, scheme.hypothesis)
        self._arrangements = self._draw(n_perms)
        self._member = None if self._arrangements.is_exact else member
        if self._member is not None:
            self._arrangements = self._member.family.draws
        outcome.params |= {"n_perms": self._arrangements.count, "exact": self._arrangements.is_exact}

    def _draw(self, wanted: int) -> Arrangements:
        return self._scheme.arrangements(wanted, self._seed)

    def _quadratic_test(self, precision: sparse.csr_matrix | None) -> Overall:
        return quadratic_test(self._fit.residuals, precision, self._scheme, self._arrangements)

    def find_quantiles(self) -> None:
        """Find the quantiles of each gene's null, which a plot of DC shows."""
        quantiles = null_quantiles(self._fit.residuals, self._scheme, self._arrangements)
        quantiles[~self._fit.varies] = np.nan
        self._outcome.columns["null_quantiles"] = spread(
            quantiles, np.flatnonzero(self._genes), self._genes.size
        )

    def test_overall(self, n_refits: int) -> None:
        """Test the contrast as a whole, by the statistic T."""
        model = self._model
        published = self._quadratic_test(None if model is None else model.padded)
        self._outcome.overall = {
            "conditional": published,
            "calibrated": published,  # right as it is, unless the network was learnt with the labels
        }
        if model is not None and not n_refits:  # otherwise `_calibrate` replaces it
            definite = model.definite()
            if definite is not model:
                self._outcome.overall["calibrated"] = self._quadratic_test(definite.padded)

    def test_adaptively(self) -> None:
        """Test the contrast as a whole, by a statistic that also sees a change in few genes."""
        draws = self._draw(min(self._n_perms, _ADAPTIVE_DRAWS))
        self._outcome.overall["adaptive"] = adaptive_test(
            self._fit.residuals, self._scheme, draws, self._runner
        )

    @cached_property
    def _pvalues(self) -> GenePvalues:
        """The p-values of DE and DC share one pass over the permutations."""
        if self._member and (shared := self._member.gene_pvalues(self._scheme)):
            return shared
        precision = None if self._model is None else self._model.padded
        return gene_pvalues(self._fit.residuals, precision, self._scheme, self._arrangements, self._runner)

    def test_expression(self) -> None:
        """Test each gene for DE."""
        found = self._pvalues.expression
        columns = expression_columns(self._fit, self._scheme.hypothesis) | {"de_pval": found.values}
        self._outcome.add(columns, self._genes, self._fit.varies)
        self._outcome.add({"de_pval_extended": found.extended}, self._genes)
        self._outcome.smallest_pvalues["de"] = self._pvalues.smallest

    def test_connection(self, n_refits: int, *, empirical_null: bool) -> None:
        """Test DC as published, and calibrate it if these samples gave the network. It must come last."""
        model = self._model
        assert model is not None
        pvalues = self._pvalues
        columns = published_columns(self._fit.gamma, model) | {
            "dc_pval": pvalues.connection.values,
            "dc_pval_extended": pvalues.connection.extended,
            "dc_pval_conditional": pvalues.connection_as_published,
            "t_component_pval_conditional": pvalues.component,
        }
        self._outcome.add(columns, self._genes, self._fit.varies & model.included)
        self._outcome.smallest_pvalues["dc"] = pvalues.smallest
        hypothesis = self._scheme.hypothesis
        if model.learning is not None:
            calibration = Calibration.of(self._values, self._fit, hypothesis, model.included, model.learning)
            self._calibrate(calibration, n_refits, empirical_null=empirical_null)
        elif empirical_null:
            fit = NullFit.of(unexplained(self._values, model), hypothesis)
            scores = np.where(fit.varies, expression_columns(fit, hypothesis)["de_score"], np.nan)
            genes = np.flatnonzero(self._genes)[model.included]
            deflate_connection(self._outcome, genes, scores, len(hypothesis.weights), hypothesis.dof)

    def _calibrate(self, calibration: Calibration, n_refits: int, *, empirical_null: bool) -> None:
        outcome = self._outcome
        usable = np.flatnonzero(self._genes)[calibration.usable]
        outcome.columns["dc_score"][usable] = calibration.scores
        if not (n_refits and usable.size):
            return
        refits = self._draw(n_refits)
        member = self._member
        if member is None or refits.is_exact or not member.is_served(calibration):
            outcome.overall["calibrated"] = self._quadratic_test(calibration.blind_precision(self._runner))
            del self._fit  # the refits need the room
            pvalues = calibration.pvalues(refits, self._runner, empirical_null=empirical_null)
        else:
            outcome.overall["calibrated"] = self._quadratic_test(member.blind_precision(calibration))
            pvalues = member.family.refit(calibration, refits, empirical_null=empirical_null)[member.number]
        outcome.columns["dc_pval"][usable] = pvalues.values
        outcome.columns["dc_pval_extended"][usable] = pvalues.extended
        outcome.numbers["dc_inflation"] = pvalues.inflation
        outcome.params["n_refits"] = refits.count
        outcome.smallest_pvalues["dc"] = 1 / (refits.count * usable.size + 1)


def deflate_connection(outcome: Outcome, genes: Ints, scores: Floats, s: int, dof: Floats | int) -> None:
    """Give DC an empirical null without refits, from the t or F `scores` of some genes. No p-value falls."""
    pvalues, inflation = deflated_pvalues(scores**2 if s == 1 else scores, s, dof)
    outcome.numbers["dc_inflation"] = inflation
    if inflation > 1:
        is_raised = pvalues > outcome.columns["dc_pval"][genes]
        outcome.columns["dc_pval"][genes[is_raised]] = pvalues[is_raised]
        outcome.columns["dc_pval_extended"][genes[is_raised]] = False
