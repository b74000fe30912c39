"""Drivers: the genes whose shift the other genes do not explain, with p-values from permuted labels.

A gene's score is that of the `DenseModel`. The t distribution fits it only for balanced groups, so its
p-value is its rank among all genes' scores under permuted labels. It is the contrast that is permuted, and
then made orthogonal to the untested columns again (Smith's method; Winkler et al. 2014). So the genes never
change, and one decomposition serves all permutations.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Span, row_squares, spans
from ..base.parallel import Runner, blas_threads
from ..base.pvalues import TIE
from ..linear.linear_model import Hypothesis
from ..linear.mixed_model import DenseModel
from .scheme import NEARLY_THE_SAME, Scheme
from .tails import PooledNull, Pvalues

_PER_TASK = 10  # permutations


@dataclass(frozen=True)
class Drivers:
    """Each gene's results. The shifts are in the values' units."""

    scores: Floats  # a signed t, or F
    shifts: Floats  # for several tested columns, the root mean square of the fit over the samples
    predicted: Floats  # by the other genes; likewise
    effects: Floats  # the difference; NaN for several columns
    pvalues: Floats
    extrapolated: Bools  # whether the p-value is from beyond the largest permuted score


def permuted_contrasts(scheme: Scheme, wanted: int, seed: int) -> Floats:
    """Up to `wanted` x s x samples: other contrasts, each orthonormal and orthogonal to the null model."""
    hypothesis = scheme.hypothesis
    permuted = hypothesis.weights[:, scheme.arrangements(wanted, seed).all()].transpose(1, 0, 2)
    permuted = permuted - permuted @ hypothesis.null_basis @ hypothesis.null_basis.T
    _, lengths, contrasts = np.linalg.svd(permuted, full_matrices=False)
    is_whole = lengths.min(axis=1, initial=1) > 1e-6  # the null model can absorb a permuted contrast
    # One that repeats the observed contrast would put the real effects into the null.
    overlaps = ((contrasts @ hypothesis.weights.T) ** 2).sum(axis=(1, 2)) / len(hypothesis.weights)
    return contrasts[is_whole & (overlaps <= NEARLY_THE_SAME)]


def _null_of(shared: tuple[DenseModel, Floats, Floats], span: Span) -> PooledNull:
    """The √F of all genes under some permutations."""
    model, contrasts, thresholds = shared
    return PooledNull.of(np.sqrt(model.statistics(contrasts[slice(*span)])), thresholds)


def _pooled_pvalues(model: DenseModel, sizes: Floats, contrasts: Floats, runner: Runner) -> Pvalues:
    """From each gene's √F."""
    shared = (model, contrasts, sizes * (1 - TIE))
    parts = runner.map(_null_of, shared, spans(len(contrasts), _PER_TASK), "permutations")
    return PooledNull.joined(parts).pvalues(sizes)


def find_drivers(
    residuals: Floats, m: int, hypothesis: Hypothesis, permuted: Floats, runner: Runner
) -> Drivers:
    """Test the rows of `residuals`, which span m dimensions and are overwritten.

    Their first columns are the null model's residuals in the study. Any others are a reference's residuals.
    """
    s, n = hypothesis.weights.shape
    n_reference = residuals.shape[1] - n
    shifts = residuals[:, :n] @ hypothesis.weights.T
    with blas_threads(runner.n_jobs):
        model = DenseModel.of(residuals, m)
        fitted = model.fit(np.pad(hypothesis.weights, [(0, 0), (0, n_reference)]))
    sizes = np.sqrt(fitted.statistics)
    permuted = np.pad(permuted, [(0, 0), (0, 0), (0, n_reference)])
    pvalues, extrapolated = _pooled_pvalues(model, sizes, permuted, runner)

    def in_units(whitened: Floats) -> Floats:
        return whitened[:, 0] * hypothesis.effect_scale if s == 1 else np.sqrt(row_squares(whitened) / n)

    return Drivers(
        scores=np.sign(fitted.coefficients[:, 0]) * sizes if s == 1 else fitted.statistics,
        shifts=in_units(shifts),
        predicted=in_units(shifts - fitted.coefficients),
        effects=fitted.coefficients[:, 0] * hypothesis.effect_scale,
        pvalues=pvalues,
        extrapolated=extrapolated,
    )
