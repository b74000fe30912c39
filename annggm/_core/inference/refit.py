"""Calibrated tests, which allow for the network having been learnt with the labels."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, Span, spans
from ..base.parallel import SERIAL, Runner
from ..linear.linear_model import Hypothesis
from ..linear.residuals import residualize
from ..network.edge_tests import select_tested
from ..network.nodewise import connection_scores, separate_scores
from ..network.precision import quick_definite_precision
from ..network.selection import Selector
from .arrangements import Arrangements
from .tails import Observed, PooledNull, Pvalues, pvalues_from_parts

# The default threshold, 4 / genes, is reached by 4 null scores of each refit. Ten refits therefore place it
# to within 1 / √40, or a sixth. Much of a refit's error, though, is in the spread of all its scores. The
# empirical null takes that out, and then three do as well.
_USUAL_REFITS = 10
_WITH_EMPIRICAL_NULL = 3
# Short lists of genes can afford more.
_POOL = 200_000
_POOL_WITH_EMPIRICAL_NULL = 30_000
# A refit's time grows with the square of the genes, so beyond this pool there are fewer, down to two.
_LARGEST_POOL = 400_000
_FEWEST_REFITS = 2

# From either size on, the workers share each refit. Only one is then in memory, and no thread idles.
MANY_GENES = 4000
_LARGE_STUDY = 2**24  # values


@dataclass(frozen=True)
class Learning:
    """How a graph came about: selected from the residuals of a design, or given (no selector)."""

    graph: sparse.csr_matrix
    selector: Selector | None = None
    basis: Floats | None = None  # of the selection's design, where it is not the tested one
    weights: Floats | float = 1.0  # of the samples in the test; the selection saw none


def default_refits(n_genes: int, n_perms: int, *, empirical_null: bool) -> int:
    """Enough to fill the pool of null scores, and at least the usual number if that can be afforded."""
    usual = _WITH_EMPIRICAL_NULL if empirical_null else _USUAL_REFITS
    pool = _POOL_WITH_EMPIRICAL_NULL if empirical_null else _POOL
    fewest = int(np.clip(_LARGEST_POOL // n_genes, _FEWEST_REFITS, usual))
    return min(n_perms, max(math.ceil(pool / n_genes), fewest))


def freedman_lane(values: Floats, null_basis: Floats, arrangement: Ints) -> Floats:
    """A null data set (genes x samples): the null model's fit, plus its residuals in another order."""
    fitted = (values @ null_basis) @ null_basis.T
    permuted = np.take(values - fitted, np.argsort(arrangement), axis=1)
    permuted += fitted
    return permuted


class Separate(NamedTuple):
    """Contrasts of one design, each tested on its own. Their null data sets keep the whole design's fit."""

    weights: Floats  # contrasts x samples
    basis: Floats

    @property
    def null_basis(self) -> Floats:
        return self.basis


@dataclass(frozen=True)
class _Refits:
    values: Floats
    tested: Hypothesis | Separate
    learning: Learning
    arrangements: Arrangements
    observed: list[Observed]  # for each test
    within_refit: Runner


def _null_scores(work: _Refits, arrangement: Ints) -> Floats:
    """Tests x genes: the DC scores in one null data set, with the graph learnt again."""
    learning = work.learning
    basis = work.tested.basis
    values = freedman_lane(work.values, work.tested.null_basis, arrangement)
    residuals = residualize(values, basis)
    contrasts = values @ work.tested.weights.T
    graph = learning.graph
    if learning.selector is not None:
        learnt_from = residuals
        if learning.basis is not None:
            basis = learning.basis
            learnt_from = residualize(values / learning.weights, basis)
        del values  # the selection needs the room
        graph = select_tested(learnt_from, basis, learning.selector, work.within_refit)
    n_jobs = work.within_refit.n_jobs
    if isinstance(work.tested, Separate):
        return separate_scores(residuals, contrasts, graph, n_jobs)
    return connection_scores(residuals, contrasts, graph, n_jobs)[None]


def _nulls_of(work: _Refits, span: Span) -> list[PooledNull]:
    """For each test, the scores of all genes in some refits."""
    scores = [_null_scores(work, arrangement) for arrangement in work.arrangements.take(*span)]
    return list(map(PooledNull.of, _sizes(np.stack(scores, axis=1), work.tested), work.observed))


def _sizes(scores: Floats, tested: Hypothesis | Separate) -> Floats:
    """|t|, or √F, whose tail is as light."""
    are_t = isinstance(tested, Separate) or len(tested.weights) == 1
    return np.abs(scores) if are_t else np.sqrt(np.abs(scores))


def pooled_pvalues(
    values: Floats,
    scores: Floats,
    tested: Hypothesis | Separate,
    learning: Learning,
    arrangements: Arrangements,
    runner: Runner,
    *,
    empirical_null: bool,
) -> list[Pvalues]:
    """Compare `scores` (tests x genes) with those of all genes in Freedman-Lane data sets, learnt afresh."""
    if values.size > _LARGE_STUDY or (len(values) >= MANY_GENES and runner.client is None):
        across_refits, within_refit = Runner(progress=runner.progress), runner
    else:
        across_refits, within_refit = runner, SERIAL
    observed = [Observed.of(sizes, is_scaled=empirical_null) for sizes in _sizes(scores, tested)]
    work = _Refits(values, tested, learning, arrangements, observed, within_refit)
    tasks = spans(arrangements.count, min(100, 4000 // len(values)))  # small refits go several to a task
    return pvalues_from_parts(across_refits.map(_nulls_of, work, tasks, "refits"), observed)


def null_precision(
    values: Floats, hypothesis: Hypothesis, learning: Learning, runner: Runner
) -> sparse.csr_matrix:
    """A positive definite estimate from the null model's residuals, which owe nothing to the labels."""
    residuals = residualize(values, hypothesis.null_basis)
    graph = learning.graph
    if learning.selector is not None:
        graph = select_tested(residuals, hypothesis.null_basis, learning.selector, runner)
    return quick_definite_precision(residuals, graph, runner)
