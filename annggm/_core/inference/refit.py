"""Calibrated tests, which allow for the network having been learnt with the labels."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..base.graphs import rescale
from ..base.parallel import SERIAL, Runner
from ..linear.linear_model import Hypothesis
from ..linear.residuals import residualize
from ..network.decoys import select_tested
from ..network.nodewise import connection_scores, regression_precision
from ..network.selection import Selector
from .arrangements import Arrangements
from .pvalues import TIE, from_counts

_POOL = 200_000


@dataclass(frozen=True)
class Learning:
    """How a graph came about: selected from the residuals of a design, or given (no selector)."""

    graph: sparse.csr_matrix
    selector: Selector | None = None
    basis: Floats | None = None  # of the selection's design, where it is not the tested one
    weights: Floats | float = 1.0  # of the samples in the test; the selection saw none


def default_refits(n_genes: int, n_perms: int) -> int:
    """Enough for a pool of 200,000 null scores: at least 10, at most `n_perms`."""
    return min(n_perms, max(10, -(-_POOL // n_genes)))


@dataclass(frozen=True)
class _Refits:
    values: Floats
    hypothesis: Hypothesis
    learning: Learning
    arrangements: Arrangements
    thresholds: Floats  # the observed |scores| less the tolerance for ties


def _null_scores(work: _Refits, arrangement: Ints) -> Floats:
    null, learning = work.hypothesis.null_basis, work.learning
    fitted = (work.values @ null) @ null.T
    values = np.take(work.values - fitted, np.argsort(arrangement), axis=1)
    values += fitted
    del fitted
    residuals = residualize(values, work.hypothesis.basis)
    contrasts, graph = values @ work.hypothesis.weights.T, learning.graph
    if learning.selector is not None:
        learnt_from = (
            residuals if learning.basis is None else residualize(values / learning.weights, learning.basis)
        )
        del values
        graph = select_tested(learnt_from, learning.selector, SERIAL)
    return connection_scores(residuals, contrasts, graph)


def _exceedances(work: _Refits, span: tuple[int, int]) -> Ints:
    pool = np.concatenate([_null_scores(work, row) for row in work.arrangements.take(*span)])
    return pool.size - np.searchsorted(np.sort(np.abs(pool)), work.thresholds)


def pooled_pvalues(
    values: Floats,
    scores: Floats,
    hypothesis: Hypothesis,
    learning: Learning,
    arrangements: Arrangements,
    runner: Runner,
) -> Floats:
    """Compare `scores` with those of all genes in Freedman-Lane data sets, learnt afresh."""
    p = scores.size
    work = _Refits(values, hypothesis, learning, arrangements, np.abs(scores) * (1 - TIE) - TIE)
    tasks = spans(arrangements.count, min(100, 4000 // p))
    counts = np.zeros(p, np.int64)
    for block_counts in runner.map(_exceedances, work, tasks, "refits"):
        counts += block_counts
    return from_counts(counts, arrangements.count * p)


def null_precision(
    values: Floats, hypothesis: Hypothesis, learning: Learning, runner: Runner
) -> sparse.csr_matrix:
    """The regression estimator from the null model's residuals, which owe nothing to the labels."""
    residuals = residualize(values, hypothesis.null_basis)
    graph = learning.graph
    if learning.selector is not None:
        graph = select_tested(residuals, learning.selector, runner)
    return rescale(regression_precision(residuals, graph), 1 / residuals.sd)
