"""Drivers: the genes whose shift the other genes do not explain, with p-values from permuted labels.

A gene's score is that of the `DenseModel`. The t distribution fits it only for balanced groups, so its
p-value is its rank among all genes' scores under permuted labels. It is the contrast that is permuted, and
then made orthogonal to the untested columns again (Smith's method; Winkler et al. 2014). So the genes never
change, and one decomposition serves all permutations.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Span, row_squares, spans
from ..base.parallel import Runner, blas_threads
from ..linear.linear_model import Hypothesis
from ..linear.mixed_model import DenseModel
from .scheme import NEARLY_THE_SAME, Scheme
from .tails import Observed, PooledNull, Pvalues

_PER_TASK = 10  # permutations


@dataclass(frozen=True)
class Drivers:
    """Each gene's results. The shifts are in the values' units."""

    scores: Floats  # a signed t, or F
    shifts: Floats  # for several tested columns, the root mean square of the fit over the samples
    predicted: Floats  # by the other genes; likewise
    effects: Floats  # the difference; NaN for several columns
    pvalues: Pvalues


def permuted_contrasts(model: DenseModel, scheme: Scheme, wanted: int, seed: int) -> Floats:
    """Up to `wanted` x s x samples: other contrasts, each orthonormal and orthogonal to the null model."""
    hypothesis = scheme.hypothesis
    permuted = hypothesis.weights[:, scheme.arrangements(wanted, seed).all()].transpose(1, 0, 2)
    permuted = permuted - permuted @ hypothesis.null_basis @ hypothesis.null_basis.T
    _, lengths, contrasts = np.linalg.svd(model.testable(permuted), full_matrices=False)
    is_whole = lengths.min(axis=1, initial=1) > 1e-6  # the null model can absorb a permuted contrast
    # One that repeats the observed contrast would put the real effects into the null.
    observed = np.linalg.svd(model.testable(hypothesis.weights), full_matrices=False).Vh
    overlaps = ((contrasts @ observed.T) ** 2).sum(axis=(1, 2)) / len(observed)
    return contrasts[is_whole & (overlaps <= NEARLY_THE_SAME)]


def _null_of(shared: tuple[DenseModel, Floats, Observed], span: Span) -> PooledNull:
    """The √F of all genes under some permutations."""
    model, contrasts, observed = shared
    return PooledNull.of(np.sqrt(model.statistics(contrasts[slice(*span)])), observed)


def find_drivers(
    model: DenseModel, hypothesis: Hypothesis, permuted: Floats, runner: Runner, *, empirical_null: bool
) -> Drivers:
    """Test the genes of a model that was fitted to the residuals of the hypothesis's null model."""
    s, n = hypothesis.weights.shape
    contrast = model.testable(hypothesis.weights)
    with blas_threads(runner.n_jobs):
        shifts = model.shifts(contrast)
        fitted = model.fit(contrast)
    sizes = np.sqrt(fitted.statistics)
    observed = Observed.of(sizes, is_scaled=empirical_null)
    tasks = spans(len(permuted), _PER_TASK)
    null = PooledNull.joined(runner.map(_null_of, (model, permuted, observed), tasks, "permutations"))

    def in_units(whitened: Floats) -> Floats:
        return whitened[:, 0] * hypothesis.effect_scale if s == 1 else np.sqrt(row_squares(whitened) / n)

    return Drivers(
        scores=np.sign(fitted.coefficients[:, 0]) * sizes if s == 1 else fitted.statistics,
        shifts=in_units(shifts),
        predicted=in_units(shifts - fitted.coefficients),
        effects=fitted.coefficients[:, 0] * hypothesis.effect_scale,
        pvalues=null.pvalues(observed),
    )
