"""How far each edge can be trusted: whether it is chance, whether it is direct, and how stable it is.

Any pair of genes could have been selected, so all p(p - 1) / 2 pairs are the family of tests, and those that
are no edge count as failures. The q-values therefore hold however the graph was chosen.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..base.arrays import Floats
from ..base.graphs import adjacency, entries_at, row_numbers, with_values
from ..base.parallel import Runner
from ..linear.linear_model import LinearModel
from ..linear.means import fit_means
from ..linear.residuals import Residuals, ResidualVectors, residualize
from ..linear.sources import ResidualStream, SomeSamples, read_genes
from .direct import direct_pvalues
from .edge_scores import edge_scores
from .links import FEW_SAMPLES, Pairs, Ranked, Shapes, link_pvalues, pair_qvalues
from .selection import Selector, select_graph


@dataclass(frozen=True)
class EdgeTest:
    """Results on the graph's upper triangle, under the names of their slots."""

    results: dict[str, sparse.csr_matrix]

    def _qvalues(self, direct: bool) -> sparse.csr_matrix:
        return self.results["qval_direct" if direct else "qval"]

    def passing(self, fdr: float, *, direct: bool = False) -> sparse.csr_matrix:
        """The graph of the edges that pass."""
        return edges_within(self._qvalues(direct), fdr)

    def lowest_score(self, fdr: float, *, direct: bool) -> float:
        """Of the edges that pass; infinity if none does."""
        passes = self._qvalues(direct).data <= fdr
        return float(self.results["score"].data[passes].min(initial=np.inf))

    def chance_share(self, fdr: float, *, direct: bool) -> float:
        """The most that chance is estimated to give of the edges that pass."""
        qvalues = self._qvalues(direct).data
        return float(qvalues[qvalues <= fdr].max(initial=0))


def edges_within(qvalues: sparse.csr_matrix, fdr: float) -> sparse.csr_matrix:
    """The graph of the stored entries that are at most `fdr`."""
    return adjacency(with_values(qvalues, (qvalues.data <= fdr).astype(float)))


def _pairs(residuals: Residuals, upper: sparse.csr_matrix) -> Pairs:
    return Pairs(row_numbers(upper), upper.indices, residuals.on_edges(upper).data)


def _test(
    residuals: Residuals,
    basis: Floats,
    pieces: Iterable[Floats],
    ranked: Ranked | None,
    graph: sparse.csr_matrix,
    n_jobs: int = 1,
) -> EdgeTest:
    upper = sparse.triu(graph, format="csr")
    if not upper.nnz:
        return EdgeTest(dict.fromkeys(("partial_corr", "score", "qval", "qval_direct"), upper))
    pairs = _pairs(residuals, upper)
    shapes = Shapes(residuals.p, basis)
    scored = edge_scores(residuals, graph, shapes.watching(pieces), n_jobs)
    of_link = pair_qvalues(link_pvalues(shapes, ranked, pairs), residuals.p)
    of_direct = pair_qvalues(direct_pvalues(residuals, graph, pairs, scored.partial_pvalues), residuals.p)
    results = {
        "partial_corr": scored.partial_correlations,
        "score": scored.scores,
        "qval": of_link,
        "qval_direct": np.maximum(of_direct, of_link),  # only the link's test allows for outliers and depth
    }
    return EdgeTest({name: with_values(upper, values) for name, values in results.items()})


def judge_edges(
    residuals: Residuals, stream: ResidualStream, graph: sparse.csr_matrix, n_jobs: int = 1
) -> EdgeTest:
    """Test the edges of `graph`. `stream` gives the same residuals as vectors."""
    ranked = None
    if graph.nnz and residuals.n <= FEW_SAMPLES:
        values = read_genes(stream.values)
        vectors = residuals if isinstance(residuals, ResidualVectors) else residualize(values, stream.basis)
        ranked = Ranked.of(vectors.rows, stream.basis, values)
    pieces = [residuals.rows] if isinstance(residuals, ResidualVectors) else stream.pieces()
    return _test(residuals, stream.basis, pieces, ranked, graph, n_jobs)


def select_tested(
    residuals: ResidualVectors, basis: Floats, selector: Selector, runner: Runner
) -> sparse.csr_matrix:
    """The graph of `selector`, cut to its error rate if it has one. `basis` is that of the design."""
    graph = select_graph(residuals, selector, runner)
    if selector.fdr is None:
        return graph
    ranked = Ranked.of(residuals.rows, basis) if residuals.n <= FEW_SAMPLES else None
    tested = _test(residuals, basis, [residuals.rows], ranked, graph)
    return tested.passing(selector.fdr, direct=selector.direct)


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
    for _ in runner.track(range(count), count, "halves of the samples"):
        half = rng.permutation(n) < n // 2
        residuals, _ = fit_means(SomeSamples(stream, half), LinearModel(stream.basis[half]).basis)
        selected = select_graph(residuals, selector, runner)
        times_selected += entries_at(selected, row_numbers(graph), graph.indices)
    return with_values(graph, times_selected / count)
