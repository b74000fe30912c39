"""The permutation tests of one contrast, put together."""

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.parallel import Runner
from .connection import Calibration, Model, published_columns
from .expression import NullFit, expression_columns
from .overall import Overall, quadratic_test
from .permutation import Scheme, gene_pvalues, null_quantiles


@dataclass
class Tests:
    """The outcome of a test. Per-gene arrays are NaN where a gene was not tested."""

    null_quantiles: Floats
    n_perms: int = 0
    exact: bool = False
    n_refits: int = 0
    genes: dict[str, Floats] = field(default_factory=dict)
    overall: dict[str, Overall] = field(default_factory=dict)
    smallest: dict[str, float] = field(default_factory=dict)  # the attainable p-value, of "de" and "dc"

    def add(self, columns: dict[str, Floats], tested: Bools) -> None:
        self.genes |= {name: np.where(tested, column, np.nan) for name, column in columns.items()}


def permutation_tests(
    values: Floats,
    model: Model | None,
    scheme: Scheme,
    *,
    n_perms: int,
    n_refits: int,
    seed: int,
    runner: Runner,
) -> Tests:
    """Test every gene (row) of `values` for DE, and those of the `model`, if any, for DC."""
    fit, arrangements = NullFit.of(values, scheme.hypothesis), scheme.arrangements(n_perms, seed)
    precision = None if model is None else model.padded
    pvalues, smallest = gene_pvalues(fit.residuals, precision, scheme, arrangements, runner)
    quantiles = np.where(fit.varies[:, None], null_quantiles(fit.residuals, scheme, arrangements), np.nan)
    tests = Tests(quantiles, arrangements.count, arrangements.table is not None, smallest={"de": smallest})
    tests.add(expression_columns(fit, scheme.hypothesis) | {"de_pval": pvalues[0]}, fit.varies)
    if model is None:
        return tests

    published = {
        "dc_pval": pvalues[1],
        "dc_pval_conditional": pvalues[1],
        "t_component_pval_conditional": pvalues[2],
    }
    tests.add(published_columns(fit.gamma, model) | published, fit.varies & model.included)
    tests.smallest["dc"] = smallest
    overall = quadratic_test(fit.residuals, model.padded, scheme, arrangements)
    tests.overall |= {"conditional": overall, "calibrated": overall}
    if model.learning is None:
        return tests

    calibration = Calibration.of(values, fit, scheme.hypothesis, model.included, model.learning)
    tests.genes["dc_score"][calibration.usable] = calibration.scores
    if n_refits and calibration.usable.any():
        blind = calibration.blind_precision(runner)
        tests.overall["calibrated"] = quadratic_test(fit.residuals, blind, scheme, arrangements)
        del fit  # the refits need the room
        draws = scheme.arrangements(n_refits, seed)
        tests.genes["dc_pval"][calibration.usable] = calibration.pvalues(draws, runner)
        tests.n_refits, tests.smallest["dc"] = draws.count, 1 / (draws.count * calibration.scores.size + 1)
    return tests
