"""Choose each gene's predictors by a modified BIC, and join the choices into a graph."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ..base.arrays import Floats, Ints, Span, aligned, spans
from ..base.graphs import adjacency
from ..base.parallel import Runner
from ..base.resources import available_memory
from ..linear.least_squares import GeneSpace, Responses
from ..linear.residuals import ResidualGram, Residuals
from ..linear.rough_products import Rough, as_columns, as_rough, fill_integers, largest_error, multiply
from ..linear.rough_sums import Rows, as_rows, room_for_rows
from .lasso import best_lasso_sets
from .nodewise import prune
from .stepwise import Paths, paths_by_products, paths_by_rows

_SAMPLES_PER_PREDICTOR = 20  # Kiiveri's rule of thumb
_LARGEST_DEFAULT_KMAX = 25

_BLOCK = 256  # responses in one task
_SMALL_BLOCK = 64  # where they are few, or each holds a score for every gene
# From these sizes on, a Gram matrix repays its cost.
_LONG_PATH = 6
_MANY_SAMPLES = 150
_MAX_GRAM_BYTES = 1e9
_GRAM_BLOCK = 768  # genes along each side of one product


@dataclass(frozen=True)
class Selector:
    """The options of `tl.graph` that decide the graph."""

    kmax: int
    criterion: str = "ebic"
    gamma: float = 1.0
    rule: str = "or"
    method: str = "stepwise"
    prune: bool = False
    fdr: float | None = None  # the error rate to which the selected edges are then cut
    direct: bool = False  # whether that rate is of edges that are not direct, or only of chance ones


def effective_n(residuals: Residuals) -> int:
    """The paper's n presumes a design of about two columns; larger designs leave less."""
    return min(residuals.n, residuals.dof + 2)


def default_kmax(residuals: Residuals) -> int:
    """One predictor for every 20 samples, to the nearest, from 1 to 25."""
    rounded = int(effective_n(residuals) / _SAMPLES_PER_PREDICTOR + 0.5)
    return min(max(rounded, 1), _LARGEST_DEFAULT_KMAX)


def _penalties(selector: Selector, n: int, n_candidates: int, kmax: int) -> Floats:
    """What the criterion adds to n log RSS, for k = 0 to `kmax` of m candidates.

    That is 2k log m for "bic2p", and k log n + 2γ log C(m, k) for the extended BIC (Chen and Chen 2008).
    """
    k = np.arange(kmax + 1)
    if selector.criterion == "bic2p":
        return 2 * k * np.log(n_candidates)
    log_subsets = gammaln(n_candidates + 1) - gammaln(k + 1) - gammaln(n_candidates - k + 1)
    return k * np.log(n) + 2 * selector.gamma * log_subsets


def _some(responses: Responses, span: Span) -> Responses:
    rows = slice(*span)
    return Responses(responses.rows[rows], responses.squares[rows], responses.genes[rows])


@dataclass(frozen=True)
class _ByProducts:
    """The arguments of `paths_by_products`."""

    space: GeneSpace
    rough: Rough
    responses: Responses
    kmax: int

    def paths(self, span: Span) -> Paths:
        return paths_by_products(self.space, self.rough, _some(self.responses, span), self.kmax)


@dataclass(frozen=True)
class _ByRows:
    """The arguments of `paths_by_rows`."""

    space: GeneSpace
    gram: Ints
    responses: Responses
    screened: Ints
    error: float
    kmax: int

    def paths(self, span: Span) -> Paths:
        responses = _some(self.responses, span)
        screened = self.screened[slice(*span)]
        return paths_by_rows(self.space, self.gram, responses, screened, self.error, self.kmax)


def _gram_pays(residuals: Residuals, kmax: int, runner: Runner) -> bool:
    """Whether to build the Gram matrix of vectors. A cluster would have to send it to every worker."""
    if kmax < _LONG_PATH or residuals.n < _MANY_SAMPLES or runner.client is not None or runner.frugal:
        return False
    return 2.0 * residuals.p**2 <= min(_MAX_GRAM_BYTES, available_memory() / 4)


def _search(
    residuals: Residuals, outsiders: Responses | None, kmax: int, runner: Runner
) -> _ByProducts | _ByRows:
    """The quicker of the two screens."""
    responses = outsiders or residuals.as_responses()
    if isinstance(residuals, ResidualGram):
        gram = as_rows(residuals.rows)
        screened = gram if outsiders is None else as_rows(outsiders.rows)
        return _ByRows(residuals.space, gram, responses, screened, 0.0, kmax)
    rough = as_rough(residuals.rows)
    if outsiders is None and _gram_pays(residuals, kmax, runner):
        gram = room_for_rows(residuals.p, residuals.p)
        runner.run(_fill_gram, (rough, gram), spans(residuals.p, _GRAM_BLOCK))
        return _ByRows(residuals.space, gram, responses, gram, largest_error(rough), kmax)
    return _ByProducts(residuals.space, rough, responses, kmax)


def _fill_gram(shared: tuple[Rough, Rows], span: Span) -> None:
    """Fill some columns down to the diagonal, and their mirror image."""
    rough, gram = shared
    left, right = span
    columns = as_columns(rough[left:right])
    products = aligned((_GRAM_BLOCK, columns.shape[1]), np.float32)
    integers = np.empty((_GRAM_BLOCK, right - left), np.int16)
    for top, bottom in spans(right, _GRAM_BLOCK):
        multiply(rough[top:bottom], columns, products[: bottom - top])
        block = integers[: bottom - top]
        fill_integers(products[: bottom - top, : right - left], block)
        gram[top:bottom, left:right] = block
        gram[left:right, top:bottom] = block.T


def _paths(search: _ByProducts | _ByRows, span: Span) -> Paths:
    return search.paths(span)


def stepwise_paths(
    residuals: Residuals, kmax: int, runner: Runner, outsiders: Responses | None = None
) -> Paths:
    """The paths of the genes, or else of the `outsiders`."""
    search = _search(residuals, outsiders, kmax, runner)
    blocks = spans(len(search.responses.rows), _BLOCK if outsiders is None else _SMALL_BLOCK)
    predictors, rss = zip(*runner.map(_paths, search, blocks, "selection"), strict=True)
    return Paths(np.vstack(predictors), np.vstack(rss))


def _lasso(shared: tuple[GeneSpace, Responses, int, Floats], span: Span) -> Ints:
    space, responses, n, penalties = shared
    return best_lasso_sets(space, _some(responses, span), float(n), penalties)


def choose(
    residuals: Residuals, selector: Selector, runner: Runner, outsiders: Responses | None = None
) -> Ints:
    """The predictors that each gene chooses among the others, or else each outsider; padded with -1."""
    kmax = min(selector.kmax, residuals.p - 1, residuals.dof - 1)  # a residual must be left
    count = residuals.p if outsiders is None else len(outsiders.rows)
    if kmax <= 0:
        return np.empty((count, 0), np.int64)
    n = effective_n(residuals)
    penalties = _penalties(selector, n, residuals.p - 1, kmax)

    if selector.method == "lasso":
        shared = (residuals.space, outsiders or residuals.as_responses(), n, penalties)
        blocks = spans(count, min(_SMALL_BLOCK, 2**21 // residuals.p))
        return np.vstack(list(runner.map(_lasso, shared, blocks, "selection")))

    predictors, rss = stepwise_paths(residuals, kmax, runner, outsiders)
    rss[:, 0] = 1  # also for a gene that does not vary, whose 0 has no logarithm
    sizes = np.nanargmin(n * np.log(rss) + penalties, axis=1)
    return np.where(np.arange(kmax) < sizes[:, None], predictors, -1)


def select_predictors(residuals: Residuals, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """The directed choices: row i has a 1 for each predictor of gene i."""
    chosen = choose(residuals, selector, runner)
    genes, steps = np.nonzero(chosen >= 0)
    ends = (genes, chosen[genes, steps])
    return sparse.csr_matrix((np.ones(genes.size), ends), (residuals.p, residuals.p))


def join(residuals: Residuals, predictors: sparse.csr_matrix, selector: Selector) -> sparse.csr_matrix:
    """The undirected graph of the choices, before any edge is tested."""
    if selector.rule == "and":
        predictors = predictors.multiply(predictors.T)
    graph = adjacency(predictors)
    return prune(residuals, graph) if selector.prune else graph


def select_graph(residuals: Residuals, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """Both steps in one."""
    return join(residuals, select_predictors(residuals, selector, runner), selector)
