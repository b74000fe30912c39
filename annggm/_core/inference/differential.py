"""The tests of one contrast: every gene for DE, the genes of a `Model` for DC, and the contrast overall.

DE and DC are each tested by permutation or by moderation. The overall tests are always by permutation.
Incomplete genes are never permuted, since their gaps would move too.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats, Ints, row_squares, spread
from ..base.parallel import Runner
from ..linear.gene_fits import GeneFits
from .arrangements import Arrangements
from .connection import Calibration, Model, published_columns, unexplained
from .empirical_null import deflated_pvalues
from .expression import NullFit, expression_columns
from .moderated import ModeratedFit
from .overall import Overall, adaptive_test, quadratic_test
from .permutation import GenePvalues, gene_pvalues, null_quantiles
from .scheme import Scheme

_ADAPTIVE_DRAWS = 999  # each costs a pass over all genes, and one p-value needs no more


class Moderation(NamedTuple):
    """What moderated tests need. They hold the blocks in the design."""

    fit: ModeratedFit
    design: Floats
    contrast: Floats
    has_trend: bool


@dataclass(frozen=True)
class Question:
    """What is tested, and how. Where samples have weights, they are already in the values and the design."""

    values: Floats  # genes x samples, with NaN for a missing value
    scheme: Scheme
    moderation: Moderation | None  # if any gene is to get a moderated test
    n_perms: int
    n_refits: int
    seed: int
    moderates_de: bool
    moderates_dc: bool  # of a network that owes nothing to the data; any other needs refits
    empirical_null: bool  # for DC
    tests_overall: bool
    is_alone: bool  # one of several gets no adaptive test, which would take most of the time

    @property
    def complete(self) -> Bools:
        """The genes that have all their values."""
        return np.isfinite(self.values.sum(axis=1))


@dataclass
class Tests:
    """The outcome of a test. Per-gene arrays are NaN where a gene was not tested."""

    null_quantiles: Floats | None = None
    n_perms: int = 0
    exact: bool = False
    n_refits: int = 0
    prior_dof: float | None = None
    dc_inflation: float | None = None
    columns: dict[str, Floats] = field(default_factory=dict)
    # For "de" and "dc": the genes whose p-values go below the floor.
    extended: dict[str, Bools] = field(default_factory=dict)
    overall: dict[str, Overall] = field(default_factory=dict)
    smallest_pvalues: dict[str, float] = field(default_factory=dict)  # of "de" and "dc", if they have a floor

    @classmethod
    def empty(cls, n_genes: int) -> "Tests":
        none_extended = {test: np.zeros(n_genes, bool) for test in ("de", "dc")}
        return cls(extended=none_extended)

    def add(self, columns: dict[str, Floats], genes: Bools, valid: Bools | bool = True) -> None:
        """Fill in columns that cover `genes`, where they are `valid`."""
        for name, values in columns.items():
            column = self.columns.setdefault(name, np.full(genes.size, np.nan))
            column[genes] = np.where(valid, values, np.nan)


class _Permutations:
    """The steps that rest on permutations, for the complete genes. Each adds its results to `tests`."""

    def __init__(self, question: Question, model: Model | None, tests: Tests, runner: Runner) -> None:
        self._question = question
        self._scheme = question.scheme
        self._tests = tests
        self._runner = runner
        self._genes = question.complete
        self._values = question.values if self._genes.all() else question.values[self._genes]
        self._model = None if model is None else model.among(self._genes)
        self._fit = NullFit.of(self._values, self._scheme.hypothesis)
        self._arrangements = self._draw(question.n_perms)
        tests.n_perms = self._arrangements.count
        tests.exact = self._arrangements.is_exact

    def _draw(self, wanted: int) -> Arrangements:
        return self._scheme.arrangements(wanted, self._question.seed)

    def _quadratic_test(self, precision: sparse.csr_matrix) -> Overall:
        return quadratic_test(self._fit.residuals, precision, self._scheme, self._arrangements)

    def find_quantiles(self) -> None:
        """Those that a plot of DC shows."""
        quantiles = null_quantiles(self._fit.residuals, self._scheme, self._arrangements)
        quantiles[~self._fit.varies] = np.nan
        self._tests.null_quantiles = spread(quantiles, np.flatnonzero(self._genes), self._genes.size)

    def test_overall(self) -> None:
        """T, and the adaptive test."""
        fit = self._fit
        model = self._model
        if model is None:
            # Without a network, T is the sum of the genes' squared contrasts, each in its own units.
            n = fit.residuals.shape[1]
            precision = sparse.diags(n / np.where(fit.varies, row_squares(fit.residuals), np.inf))
        else:
            precision = model.padded
        published = self._quadratic_test(precision)
        self._tests.overall = {
            "conditional": published,
            "calibrated": published,  # right as it is, unless the network was learnt with the labels
        }
        if model is not None and not self._question.n_refits:  # otherwise `_calibrate` replaces it
            definite = model.definite()
            if definite is not model:
                self._tests.overall["calibrated"] = self._quadratic_test(definite.padded)
        if self._question.is_alone:
            draws = self._draw(min(self._question.n_perms, _ADAPTIVE_DRAWS))
            self._tests.overall["adaptive"] = adaptive_test(fit.residuals, self._scheme, draws, self._runner)

    def pvalues(self) -> GenePvalues:
        """Those of DE and DC, which share one pass over the permutations."""
        precision = None if self._model is None else self._model.padded
        return gene_pvalues(self._fit.residuals, precision, self._scheme, self._arrangements, self._runner)

    def test_expression(self, pvalues: GenePvalues) -> None:
        columns = expression_columns(self._fit, self._scheme.hypothesis)
        columns["de_pval"] = pvalues.expression.values
        self._tests.add(columns, self._genes, self._fit.varies)
        self._tests.extended["de"][self._genes] = pvalues.expression.extended
        self._tests.smallest_pvalues["de"] = pvalues.smallest

    def test_connection(self, pvalues: GenePvalues) -> None:
        """As published, and then calibrated if the network was learnt from these samples. It comes last."""
        model = self._model
        if model is None:
            return
        columns = published_columns(self._fit.gamma, model) | {
            "dc_pval": pvalues.connection.values,
            "dc_pval_conditional": pvalues.connection_as_published,
            "t_component_pval_conditional": pvalues.component,
        }
        tested = self._fit.varies & model.included
        self._tests.add(columns, self._genes, tested)
        self._tests.extended["dc"][self._genes] = pvalues.connection.extended & tested
        self._tests.smallest_pvalues["dc"] = pvalues.smallest
        hypothesis = self._scheme.hypothesis
        if model.learning is not None:
            self._calibrate(
                Calibration.of(self._values, self._fit, hypothesis, model.included, model.learning)
            )
        elif self._question.empirical_null and not self._question.moderates_dc:
            fit = NullFit.of(unexplained(self._values, model), hypothesis)
            scores = np.where(fit.varies, expression_columns(fit, hypothesis)["de_score"], np.nan)
            genes = np.flatnonzero(self._genes)[model.included]
            _deflate_connection(self._tests, genes, scores, len(hypothesis.weights), hypothesis.dof)

    def _calibrate(self, calibration: Calibration) -> None:
        tests = self._tests
        usable = np.flatnonzero(self._genes)[calibration.usable]
        tests.columns["dc_score"][usable] = calibration.scores
        if not (self._question.n_refits and usable.size):
            return
        tests.overall["calibrated"] = self._quadratic_test(calibration.blind_precision(self._runner))
        del self._fit  # the refits need the room
        refits = self._draw(self._question.n_refits)
        pvalues = calibration.pvalues(refits, self._runner, empirical_null=self._question.empirical_null)
        tests.columns["dc_pval"][usable] = pvalues.values
        tests.extended["dc"][usable] = pvalues.extended
        tests.dc_inflation = pvalues.inflation
        tests.n_refits = refits.count
        tests.smallest_pvalues["dc"] = 1 / (refits.count * usable.size + 1)


def _deflate_connection(tests: Tests, genes: Ints, scores: Floats, s: int, dof: Floats | int) -> None:
    """Give DC an empirical null without refits, from the t or F `scores` of some genes. No p-value falls."""
    pvalues, tests.dc_inflation = deflated_pvalues(scores**2 if s == 1 else scores, s, dof)
    if tests.dc_inflation > 1:
        is_raised = pvalues > tests.columns["dc_pval"][genes]
        tests.columns["dc_pval"][genes[is_raised]] = pvalues[is_raised]
        tests.extended["dc"][genes[is_raised]] = False


def moderate_expression(fit: ModeratedFit, contrast: Floats, genes: Bools, tests: Tests) -> None:
    """Test some genes for DE. The prior is fitted to all."""
    found = fit.test(contrast)
    columns = found.columns("de") | {"effect": found.effect}
    tests.add({name: column[genes] for name, column in columns.items()}, genes)
    tests.prior_dof = found.prior_dof


def _moderate_connection(question: Question, moderation: Moderation, model: Model, tests: Tests) -> None:
    """Test what the neighbours leave of each gene like expression, with the trend in its conditional SD."""
    log_sd = -np.log(model.precision.diagonal()) / 2 if moderation.has_trend else None
    fits = GeneFits.of(unexplained(question.values, model), moderation.design)
    found = ModeratedFit.of(fits, log_sd).test(moderation.contrast)
    tests.add(found.columns("dc"), model.included)
    tests.extended["dc"][:] = False
    tests.smallest_pvalues.pop("dc", None)
    if question.empirical_null:
        genes = np.flatnonzero(model.included)
        _deflate_connection(tests, genes, found.score, moderation.contrast.shape[1], found.dof)


def answer(question: Question, model: Model | None, runner: Runner) -> Tests:
    """All the tests. Genes with missing values always get a moderated one."""
    complete = question.complete
    tests = Tests.empty(complete.size)
    is_permuted = question.tests_overall or model is not None or not question.moderates_de
    if is_permuted and complete.any():
        permutations = _Permutations(question, model, tests, runner)
        if question.is_alone or model is not None:
            permutations.find_quantiles()
        if question.tests_overall:
            permutations.test_overall()
        if model is not None or not question.moderates_de:
            pvalues = permutations.pvalues()
            if not question.moderates_de:
                permutations.test_expression(pvalues)
            permutations.test_connection(pvalues)
    if question.moderation is None:
        return tests
    moderate_expression(
        question.moderation.fit, question.moderation.contrast, ~complete | question.moderates_de, tests
    )
    if question.moderates_dc and model is not None and model.learning is None:
        _moderate_connection(question, question.moderation, model, tests)
    return tests
