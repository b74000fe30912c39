"""The tests of one contrast, put together."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..base.arrays import Bools, Floats
from ..base.parallel import Runner
from ..linear.residuals import row_squares
from .connection import Calibration, Model, published_columns, unexplained
from .expression import NullFit, expression_columns
from .moderated import moderated_test
from .overall import Overall, adaptive_test, quadratic_test
from .permutation import QUANTILES, Scheme, gene_pvalues, null_quantiles

_ADAPTIVE_DRAWS = 999  # each costs a pass over all genes, and one p-value needs no more


@dataclass(frozen=True)
class Question:
    """What is tested, and how. Where samples have weights, they are already in the values and the design."""

    values: Floats  # genes x samples, with NaN for a missing value
    design: Floats  # for moderated tests, which hold the blocks in it
    contrast: Floats
    scheme: Scheme
    moderated: bool
    levels: Floats | None  # each gene's mean, if the prior variance is to follow a trend
    n_perms: int
    n_refits: int
    seed: int


@dataclass
class Tests:
    """The outcome of a test. Per-gene arrays are NaN where a gene was not tested."""

    null_quantiles: Floats
    n_perms: int = 0
    exact: bool = False
    n_refits: int = 0
    prior_dof: float | None = None
    genes: dict[str, Floats] = field(default_factory=dict)
    overall: dict[str, Overall] = field(default_factory=dict)
    smallest: dict[str, float] = field(
        default_factory=dict
    )  # the attainable p-value of "de" and "dc", if any

    def add(self, columns: dict[str, Floats], genes: Bools, keep: Bools | bool = True) -> None:
        """Fill in columns that cover `genes`, where `keep`."""
        for name, column in columns.items():
            self.genes.setdefault(name, np.full(genes.size, np.nan))[genes] = np.where(keep, column, np.nan)


def run_tests(question: Question, model: Model | None, runner: Runner) -> Tests:
    """Test every gene for DE, those of the `model` for DC, and the contrast overall."""
    complete = np.isfinite(question.values.sum(axis=1))
    tests = Tests(np.full((complete.size, len(QUANTILES)), np.nan))
    if complete.any():
        _permute(tests, question, complete, model and model.among(complete), runner)
    if question.moderated or not complete.all():
        # A permutation would move a gene's gaps too, so incomplete genes are always moderated.
        found = moderated_test(question.values, question.design, question.contrast, question.levels)
        genes = ~complete | question.moderated
        tests.add(
            {
                name: column[genes]
                for name, column in (found.columns("de") | {"effect": found.effect}).items()
            },
            genes,
        )
        tests.prior_dof = found.prior_dof
    if question.moderated and model is not None and model.learning is None:
        log_sd = None if question.levels is None else -np.log(model.precision.diagonal()) / 2
        found = moderated_test(
            unexplained(question.values, model), question.design, question.contrast, log_sd
        )
        tests.add(found.columns("dc"), model.included)
        del tests.smallest["dc"]
    return tests


def _permute(tests: Tests, question: Question, genes: Bools, model: Model | None, runner: Runner) -> None:
    """All that rests on permutations, for the complete `genes`."""
    scheme, seed, values = (
        question.scheme,
        question.seed,
        question.values if genes.all() else question.values[genes],
    )
    fit, arrangements = NullFit.of(values, scheme.hypothesis), scheme.arrangements(question.n_perms, seed)
    tests.n_perms, tests.exact = arrangements.count, arrangements.table is not None
    tests.null_quantiles[genes] = np.where(
        fit.varies[:, None], null_quantiles(fit.residuals, scheme, arrangements), np.nan
    )
    # Without a network, T is the sum of the genes' squared contrasts, each in its own units.
    precision = (
        model.padded
        if model
        else sparse.diags(values.shape[1] / np.where(fit.varies, row_squares(fit.residuals), np.inf))
    )
    tests.overall = dict.fromkeys(
        ("conditional", "calibrated"), quadratic_test(fit.residuals, precision, scheme, arrangements)
    )
    tests.overall["adaptive"] = adaptive_test(
        fit.residuals, scheme, scheme.arrangements(min(question.n_perms, _ADAPTIVE_DRAWS), seed), runner
    )
    if question.moderated and model is None:
        return

    pvalues, smallest = gene_pvalues(fit.residuals, model and precision, scheme, arrangements, runner)
    if not question.moderated:
        tests.add(expression_columns(fit, scheme.hypothesis) | {"de_pval": pvalues[0]}, genes, fit.varies)
        tests.smallest["de"] = smallest
    if model is None:
        return
    published = dict(
        zip(
            ("dc_pval", "dc_pval_conditional", "t_component_pval_conditional"),
            pvalues[[1, 1, 2]],
            strict=True,
        )
    )
    tests.add(published_columns(fit.gamma, model) | published, genes, fit.varies & model.included)
    tests.smallest["dc"] = smallest
    if model.learning is None:
        return

    calibration = Calibration.of(values, fit, scheme.hypothesis, model.included, model.learning)
    usable = np.flatnonzero(genes)[calibration.usable]
    tests.genes["dc_score"][usable] = calibration.scores
    if question.n_refits and usable.size:
        blind = calibration.blind_precision(runner)
        tests.overall["calibrated"] = quadratic_test(fit.residuals, blind, scheme, arrangements)
        del fit  # the refits need the room
        draws = scheme.arrangements(question.n_refits, seed)
        tests.genes["dc_pval"][usable] = calibration.pvalues(draws, runner)
        tests.n_refits, tests.smallest["dc"] = draws.count, 1 / (draws.count * usable.size + 1)
