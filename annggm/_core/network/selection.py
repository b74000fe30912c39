"""Choose each gene's predictors by a modified BIC, and join the choices into a graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ..base.arrays import Floats, Ints, spans
from ..base.graphs import adjacency
from ..base.parallel import Runner, blas_threads
from ..base.resources import available_memory
from ..linear.residuals import Residuals
from .lasso import best_lasso_sets
from .nodewise import prune
from .stepwise import Paths, paths_by_rows

BLOCK = 256
LONG_SAMPLES = 150
_MAX_GRAM_BYTES = 2e9


@dataclass(frozen=True)
class Selector:
    """The options of `tl.graph` that decide the graph."""

    kmax: int
    criterion: str = "ebic"
    gamma: float = 1.0
    rule: str = "or"
    method: str = "stepwise"
    prune: bool = False
    min_score: float = 0.0  # where the graph was cut to an error rate, the score that an edge needed


def effective_n(residuals: Residuals) -> int:
    """The paper's n presumes a design of about two columns; larger designs leave less."""
    return min(residuals.n, residuals.dof + 2)


def default_kmax(residuals: Residuals) -> int:
    """One predictor for every 20 samples, from 1 to 25."""
    return min(25, max(1, (effective_n(residuals) + 10) // 20))


def usable_kmax(residuals: Residuals, selector: Selector) -> int:
    """The longest path that leaves a residual."""
    return min(selector.kmax, residuals.p - 1, residuals.dof - 1)


def penalties(selector: Selector, n: int, n_candidates: int, kmax: int) -> Floats:
    """What the criterion adds to n log RSS, for sizes 0 to `kmax`."""
    k = np.arange(kmax + 1)
    if selector.criterion == "bic2p":
        return 2 * k * np.log(n_candidates)
    log_subsets = gammaln(n_candidates + 1) - gammaln(k + 1) - gammaln(n_candidates - k + 1)
    return k * np.log(n) + 2 * selector.gamma * log_subsets


@dataclass(frozen=True)
class _Search:
    residuals: Residuals
    screen: Floats  # float32: the residual vectors, or their Gram matrix if `by_rows`
    by_rows: bool
    kmax: int


def _search(residuals: Residuals, kmax: int, runner: Runner) -> _Search:
    if residuals.is_gram:
        return _Search(residuals, residuals.data.astype(np.float32), True, kmax)
    screen = residuals.data[: residuals.p].astype(np.float32)
    # Combining Gram rows beats a fresh product each step once paths and samples are long.
    worthwhile = kmax >= 6 and residuals.n >= LONG_SAMPLES and not _extra(residuals)
    allowed = runner.client is None and not runner.frugal
    if worthwhile and allowed and 4.0 * residuals.p**2 <= min(_MAX_GRAM_BYTES, available_memory() / 4):
        with blas_threads(runner.n_jobs):
            return _Search(residuals, screen @ np.ascontiguousarray(screen.T), True, kmax)
    return _Search(residuals, screen, False, kmax)


def _extra(residuals: Residuals) -> int:
    return len(residuals.data) - residuals.p


def _responses(residuals: Residuals, size: int) -> list[tuple[int, int]]:
    """Blocks of the rows that choose: the extra ones if there are any, and else the genes."""
    if extra := _extra(residuals):
        return [(residuals.p + a, residuals.p + b) for a, b in spans(extra, min(size, 64))]
    return spans(residuals.p, size)


def _paths(search: _Search, span: tuple[int, int]) -> tuple[Ints, Floats]:
    data, is_gram = search.residuals.data, search.residuals.is_gram
    if search.by_rows:
        return paths_by_rows(data, is_gram, search.screen, *span, search.kmax)
    return Paths(data, len(search.screen), *span, search.kmax).by_products(search.screen)


def stepwise_paths(residuals: Residuals, kmax: int, runner: Runner) -> tuple[Ints, Floats]:
    """Each gene's predictors in order of entry (-1 past the end), and its RSS after 0..kmax."""
    search = _search(residuals, kmax, runner)
    chosen, rss = zip(*runner.map(_paths, search, _responses(residuals, BLOCK), "selection"), strict=True)
    return np.vstack(chosen), np.vstack(rss)


def _lasso(shared: tuple[Residuals, Floats], span: tuple[int, int]) -> Ints:
    residuals, penalty = shared
    n = float(effective_n(residuals))
    return best_lasso_sets(residuals.data, residuals.is_gram, residuals.p, *span, n, penalty)


def choose(residuals: Residuals, selector: Selector, runner: Runner) -> Ints:
    """Each gene's predictors, padded with -1; or those of the rows of `residuals.data` after the genes."""
    kmax = usable_kmax(residuals, selector)
    if kmax <= 0:
        return np.empty((_extra(residuals) or residuals.p, 0), np.int64)
    if selector.method == "lasso":
        penalty = penalties(selector, effective_n(residuals), residuals.p - 1, kmax)
        blocks = _responses(residuals, min(64, 2**21 // residuals.p))
        return np.vstack(list(runner.map(_lasso, (residuals, penalty), blocks, "selection")))
    return best_sizes(residuals, selector, *stepwise_paths(residuals, kmax, runner))


def best_sizes(residuals: Residuals, selector: Selector, chosen: Ints, rss: Floats) -> Ints:
    """Stepwise paths, each cut where the criterion is lowest."""
    n, kmax = effective_n(residuals), chosen.shape[1]
    rss[:, 0] = 1
    sizes = np.nanargmin(n * np.log(rss) + penalties(selector, n, residuals.p - 1, kmax), axis=1)
    return np.where(np.arange(kmax) < sizes[:, None], chosen, -1)


def join(residuals: Residuals, predictors: sparse.csr_matrix, selector: Selector) -> sparse.csr_matrix:
    """The undirected graph of the choices, before any edge is tested."""
    graph = adjacency(predictors if selector.rule == "or" else predictors.multiply(predictors.T))
    return prune(residuals, graph) if selector.prune else graph


def select(
    residuals: Residuals, selector: Selector, runner: Runner, chosen: Ints | None = None
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The directed choices (row = response), and the undirected graph. They may be `chosen` already."""
    chosen = choose(residuals, selector, runner) if chosen is None else chosen
    genes, steps = np.nonzero(chosen >= 0)
    predictors = sparse.csr_matrix((np.ones(genes.size), (genes, chosen[genes, steps])), (residuals.p,) * 2)
    return predictors, join(residuals, predictors, selector)
