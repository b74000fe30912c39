"""Calibrated tests, which allow for the network having been learnt with the labels."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..base.graphs import rescale
from ..base.parallel import SERIAL, Runner
from ..linear.linear_model import Hypothesis
from ..linear.residuals import residualize
from ..network import together
from ..network.decoys import select_tested
from ..network.nodewise import connection_scores, regression_precision
from ..network.selection import BLOCK, LONG_SAMPLES, Selector, best_sizes, usable_kmax
from ..network.together import Family
from .arrangements import Arrangements
from .pvalues import TIE, from_counts

_POOL = 200_000
_BATCH_VALUES = 2**24
_TOGETHER_GENES, _TOGETHER_SAMPLES = 8000, 30  # below these, a product is as cheap as sharing one


@dataclass(frozen=True)
class Learning:
    """How a graph came about: selected from the residuals of a design, or given (no selector)."""

    graph: sparse.csr_matrix
    selector: Selector | None = None
    basis: Floats | None = None  # of the selection's design, where it is not the tested one
    weights: Floats | float = 1.0  # of the samples in the test; the selection saw none


def default_refits(n_genes: int, n_perms: int) -> int:
    """Enough for a pool of 200,000 null scores; and at least 10, or beyond 40,000 genes at least 2."""
    return min(n_perms, max(-(-_POOL // n_genes), int(np.clip(2 * _POOL // n_genes, 2, 10))))


@dataclass(frozen=True)
class _Refits:
    values: Floats
    hypothesis: Hypothesis
    learning: Learning
    arrangements: Arrangements
    thresholds: Floats  # the observed |scores| less the tolerance for ties

    def permuted(self, arrangement: Ints) -> Floats:
        """A Freedman-Lane data set."""
        null = self.hypothesis.null_basis
        fitted = (self.values @ null) @ null.T
        values = np.take(self.values - fitted, np.argsort(arrangement), axis=1)
        values += fitted
        return values

    def exceedances(self, null_scores: list[Floats]) -> Ints:
        pool = np.sort(np.abs(np.concatenate(null_scores)))
        return pool.size - np.searchsorted(pool, self.thresholds)


def _null_scores(work: _Refits, arrangement: Ints, runner: Runner) -> Floats:
    values, learning = work.permuted(arrangement), work.learning
    residuals = residualize(values, work.hypothesis.basis)
    contrasts, graph = values @ work.hypothesis.weights.T, learning.graph
    if learning.selector is not None:
        learnt_from = (
            residuals if learning.basis is None else residualize(values / learning.weights, learning.basis)
        )
        del values
        graph = select_tested(learnt_from, learning.selector, runner)
    return connection_scores(residuals, contrasts, graph)


def _one_by_one(work: _Refits, span: tuple[int, int]) -> Ints:
    return work.exceedances([_null_scores(work, row, SERIAL) for row in work.arrangements.take(*span)])


def _together(work: _Refits, selector: Selector, arrangements: Ints, runner: Runner) -> Ints:
    hypothesis, refits, contrasts = work.hypothesis, [], []
    for values in map(work.permuted, arrangements):
        refits.append(residualize(values, hypothesis.basis))
        contrasts.append(values @ hypothesis.weights.T)
    # The design less its constant, which the null model's residuals lack in any order.
    design = np.linalg.svd(hypothesis.basis - hypothesis.basis.mean(axis=0), full_matrices=False)[0][:, :-1]
    family = Family.of(residualize(work.values, hypothesis.null_basis), refits, design[arrangements])
    shared, blocks = (family, usable_kmax(refits[0], selector)), spans(refits[0].p, BLOCK)
    parts = zip(*runner.map(together.paths_together, shared, blocks, "refits"), strict=True)
    scores = []
    for residuals, own, *paths in zip(
        refits, contrasts, *(np.concatenate(part, axis=1) for part in parts), strict=True
    ):
        graph = select_tested(residuals, selector, runner, best_sizes(residuals, selector, *paths))
        scores.append(connection_scores(residuals, own, graph))
    return work.exceedances(scores)


def _counts(work: _Refits, runner: Runner) -> Iterable[Ints]:
    """The exceedances of batches of refits, by whichever way is quickest. All ways give the same."""
    (p, n), count, selector = work.values.shape, work.arrangements.count, work.learning.selector
    batch = min(16, _BATCH_VALUES // (p * n))
    if (
        selector is not None
        and selector.method == "stepwise"
        and work.learning.basis is None
        and np.isfinite(selector.min_score)
        and selector.kmax > 0
        and work.hypothesis.basis.shape[1] - 1 <= together.MOST_RANK
        and p >= _TOGETHER_GENES
        and _TOGETHER_SAMPLES <= n < LONG_SAMPLES
        and min(batch, count) >= 4
        and runner.client is None
    ):
        batches = np.array_split(work.arrangements.take(0, count), -(-count // batch))
        return (_together(work, selector, part, runner) for part in batches)
    if p * n > _BATCH_VALUES:  # so large that the workers share one refit
        return (
            work.exceedances([_null_scores(work, row, runner)]) for row in work.arrangements.take(0, count)
        )
    return runner.map(_one_by_one, work, spans(count, min(100, 4000 // p)), "refits")


def pooled_pvalues(
    values: Floats,
    scores: Floats,
    hypothesis: Hypothesis,
    learning: Learning,
    arrangements: Arrangements,
    runner: Runner,
) -> Floats:
    """Compare `scores` with those of all genes in Freedman-Lane data sets, learnt afresh."""
    work = _Refits(values, hypothesis, learning, arrangements, np.abs(scores) * (1 - TIE) - TIE)
    return from_counts(
        sum(_counts(work, runner), np.zeros(scores.size, int)), arrangements.count * scores.size
    )


def null_precision(
    values: Floats, hypothesis: Hypothesis, learning: Learning, runner: Runner
) -> sparse.csr_matrix:
    """The regression estimator from the null model's residuals, which owe nothing to the labels."""
    residuals = residualize(values, hypothesis.null_basis)
    graph = learning.graph
    if learning.selector is not None:
        graph = select_tested(residuals, learning.selector, runner)
    return rescale(regression_precision(residuals, graph), 1 / residuals.sd)
