"""How far each edge can be trusted: its q-value, by competition with decoys, and its stability."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import count_at_least
from ..base.graphs import adjacency, entries_at, row_numbers, with_values
from ..base.parallel import Runner
from ..linear.linear_model import LinearModel
from ..linear.means import fit_means
from ..linear.residuals import Residuals, ResidualVectors
from ..linear.sources import ResidualStream, SomeSamples
from .decoys import with_decoys
from .edge_scores import edge_scores
from .selection import Selector, select_graph

# There are two gene-decoy pairs for each pair of genes, which suggests a half. But a gene's false edges go
# mostly to the neighbours of its neighbours, which no decoy imitates. benchmarks/edges.py checks this weight.
_FALSE_PER_DECOY_EDGE = 2.2
_TIE = 1e-9  # relative; an edge's score in two graphs can differ by rounding


@dataclass(frozen=True)
class EdgeTest:
    """The upper triangle's scores and q-values, on one pattern."""

    scores: sparse.csr_matrix
    qvalues: sparse.csr_matrix

    def threshold(self, fdr: float) -> float:
        """The lowest score that passes, or infinity."""
        return float(self.scores.data[self.qvalues.data <= fdr].min(initial=np.inf))

    def largest_qvalue(self, fdr: float) -> float:
        """The estimated false share of the edges that pass."""
        return float(self.qvalues.data[self.qvalues.data <= fdr].max(initial=0))

    def passing(self, fdr: float) -> sparse.csr_matrix:
        """The graph of the edges that pass."""
        return edges_within(self.qvalues, fdr)


def edges_within(qvalues: sparse.csr_matrix, fdr: float) -> sparse.csr_matrix:
    """The graph of the stored entries that are at most `fdr`."""
    return adjacency(with_values(qvalues, (qvalues.data <= fdr).astype(float)))


def compete(
    residuals: Residuals,
    stream: ResidualStream,
    graph: sparse.csr_matrix,
    selector: Selector,
    seed: int,
    runner: Runner,
) -> EdgeTest:
    """Test the edges of `graph`, which `selector` chose from `residuals`.

    A graph is selected among genes and decoys together. The false discovery rate at a score is estimated as
    weight · (1 + its gene-decoy edges that reach the score) / (its gene-gene edges that do).
    """
    if not graph.nnz:
        return EdgeTest(graph, graph)
    p = residuals.p
    both = with_decoys(residuals, stream, seed)
    joint_graph = select_graph(both.residuals, selector, runner)
    own_graph = graph.copy()
    own_graph.resize((2 * p, 2 * p))
    own, joint = edge_scores(both.residuals, [own_graph, joint_graph], both.pieces, runner.n_jobs)
    scores = own[:p, :p]

    # The genes' edges are counted in the joint graph too, where they had to compete for the same places.
    thresholds = scores.data * (1 - _TIE)
    to_decoys = count_at_least(joint[:p, p:].data, thresholds)
    among_genes = count_at_least(joint[:p, :p].data, thresholds)
    rates = _FALSE_PER_DECOY_EDGE * (1 + to_decoys) / np.maximum(among_genes, 1)

    # An edge's q-value is the lowest rate of any threshold that it passes.
    rising = np.argsort(scores.data)
    qvalues = np.empty(scores.nnz)
    qvalues[rising] = np.minimum.accumulate(rates[rising]).clip(max=1)
    return EdgeTest(scores, with_values(scores, qvalues))


def select_tested(residuals: ResidualVectors, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """The graph of `selector`, cut at its `min_score`."""
    if np.isinf(selector.min_score):
        return sparse.csr_matrix((residuals.p, residuals.p))
    graph = select_graph(residuals, selector, runner)
    if not selector.min_score:
        return graph
    [scores] = edge_scores(residuals, [graph], [residuals.rows])
    return adjacency(scores >= selector.min_score * (1 - _TIE))


def stability(
    stream: ResidualStream,
    graph: sparse.csr_matrix,
    selector: Selector,
    count: int,
    seed: int,
    runner: Runner,
) -> sparse.csr_matrix:
    """For each edge, the share of `count` random halves of the samples in which it is selected again."""
    if not graph.nnz:
        return graph
    n = stream.shape[0]
    rng = np.random.default_rng([seed, 3])
    times_selected = np.zeros(graph.nnz)
    for _ in range(count):
        half = rng.permutation(n) < n // 2
        residuals, _ = fit_means(SomeSamples(stream, half), LinearModel(stream.basis[half]).basis)
        selected = select_graph(residuals, selector, runner)
        times_selected += entries_at(selected, row_numbers(graph), graph.indices)
    return with_values(graph, times_selected / count)
