"""Drivers: the genes whose shift the other genes do not explain, with p-values from permuted labels.

A gene's score is that of the `DenseModel`. The t distribution fits it only for balanced groups, so its
p-value is its rank among all genes' scores under permuted labels. It is the contrast that is permuted, and
then made orthogonal to the untested columns again (Smith's method; Winkler et al. 2014). So the genes never
change, and one decomposition serves all permutations, and all contrasts that have the same null model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Span, row_squares, spans
from ..base.parallel import Runner, blas_threads
from ..linear.linear_model import Hypothesis
from ..linear.mixed_model import DenseModel, Fitted
from .scheme import DIGITS, NEARLY_THE_SAME, Scheme
from .tails import Observed, PooledNull, Pvalues, pvalues_from_parts

_PER_TASK = 10  # permutations


@dataclass(frozen=True)
class Drivers:
    """Each gene's results. The shifts are in the values' units."""

    scores: Floats  # a signed t, or F
    shifts: Floats  # for several tested columns, the root mean square of the fit over the samples
    predicted: Floats  # by the other genes; likewise
    effects: Floats  # the difference; NaN for several columns
    pvalues: Pvalues


def permuted_weights(scheme: Scheme, wanted: int, seed: int, *, from_sorted: bool) -> Floats:
    """Up to `wanted` x s x samples.

    Random permutations may start from any order. With `from_sorted`, contrasts of equally large groups get
    the same draws, and so can share their null scores.
    """
    weights = scheme.hypothesis.weights
    arrangements = scheme.arrangements(wanted, seed)
    if from_sorted and not arrangements.is_exact:
        by_weight = np.lexsort((*np.round(weights, DIGITS), scheme.blocks))
        places = np.argsort(np.argsort(scheme.blocks, kind="stable"))  # so each stays in its block
        weights = weights[:, by_weight[places]]
    return weights[:, arrangements.all()].transpose(1, 0, 2)


def permuted_contrasts(model: DenseModel, null_basis: Floats, permuted: Floats) -> Floats:
    """Permuted weights, draws x s x samples, as orthonormal contrasts that lie outside the null model."""
    permuted = permuted - permuted @ null_basis @ null_basis.T
    _, lengths, contrasts = np.linalg.svd(model.testable(permuted), full_matrices=False)
    return contrasts[lengths.min(axis=1, initial=1) > 1e-6]  # the null model can absorb a permuted contrast


def unlike(model: DenseModel, hypothesis: Hypothesis, permuted: Floats) -> Bools:
    """The contrasts that do not repeat the observed one. Those would put the real effects into the null."""
    observed = np.linalg.svd(model.testable(hypothesis.weights), full_matrices=False).Vh
    overlaps = ((permuted @ observed.T) ** 2).sum(axis=(1, 2)) / len(observed)
    return overlaps <= NEARLY_THE_SAME


class _Nulls(NamedTuple):
    model: DenseModel
    contrasts: Floats
    observed: list[Observed]  # of each hypothesis
    usable: list[Bools]  # likewise, over the contrasts


def _nulls_of(work: _Nulls, span: Span) -> list[PooledNull]:
    """For each hypothesis, the √F of all genes under some permutations."""
    rows = slice(*span)
    sizes = np.sqrt(work.model.statistics(work.contrasts[rows]))
    return [
        PooledNull.of(sizes[usable[rows]], each)
        for each, usable in zip(work.observed, work.usable, strict=True)
    ]


def _described(model: DenseModel, hypothesis: Hypothesis, fitted: Fitted, pvalues: Pvalues) -> Drivers:
    s, n = hypothesis.weights.shape
    shifts = model.shifts(model.testable(hypothesis.weights))

    def in_units(whitened: Floats) -> Floats:
        return whitened[:, 0] * hypothesis.effect_scale if s == 1 else np.sqrt(row_squares(whitened) / n)

    signed = np.sign(fitted.coefficients[:, 0]) * np.sqrt(fitted.statistics)
    return Drivers(
        scores=signed if s == 1 else fitted.statistics,
        shifts=in_units(shifts),
        predicted=in_units(shifts - fitted.coefficients),
        effects=fitted.coefficients[:, 0] * hypothesis.effect_scale,
        pvalues=pvalues,
    )


def find_drivers(
    model: DenseModel,
    hypotheses: Sequence[Hypothesis],
    permuted: Floats,
    runner: Runner,
    *,
    empirical_null: bool,
) -> list[Drivers]:
    """Test hypotheses that share the `permuted` contrasts, and the null model to which `model` was fitted."""
    with blas_threads(runner.n_jobs):
        fitted = [model.fit(model.testable(each.weights)) for each in hypotheses]
    observed = [Observed.of(np.sqrt(each.statistics), is_scaled=empirical_null) for each in fitted]
    work = _Nulls(model, permuted, observed, [unlike(model, each, permuted) for each in hypotheses])
    parts = runner.map(_nulls_of, work, spans(len(permuted), _PER_TASK), "permutations")
    pvalues = pvalues_from_parts(parts, observed)
    return [_described(model, *each) for each in zip(hypotheses, fitted, pvalues, strict=True)]
