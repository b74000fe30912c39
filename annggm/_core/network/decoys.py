"""Q-values of edges, by competition with decoys.

The decoys are a copy of the residuals with the samples moved. They have the genes' distributions and
correlations, and are independent of the genes, so an edge between a gene and a decoy is false.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..base.graphs import adjacency, row_numbers, with_values
from ..base.parallel import Runner
from ..base.resources import require_memory
from ..linear.linear_model import LinearModel
from ..linear.residuals import Residuals, Rows, Source, fit_means, residualize, row_squares
from .edge_scores import edge_scores
from .selection import Selector, select

# There are two gene-decoy pairs for each pair of genes, which suggests a half. But a gene's false edges go
# mostly to the neighbours of its neighbours, which no decoy imitates. benchmarks/edges.py checks this weight.
_FALSE_PER_DECOY_EDGE = 2.2


def _moved(band: Floats, rng: np.random.Generator) -> Floats:
    """A band of samples x genes, with no sample in its place but each place's scale kept.

    A noisy array or a deep cell has large residuals in all genes, and chance edges feed on that.
    """
    order, sources = rng.permutation(len(band)), np.empty(len(band), np.int64)
    sources[order] = np.roll(order, 1)
    scale = np.sqrt(row_squares(band))
    usable = scale[sources] > 1e-6 * scale.max()
    moved = band[sources]
    moved *= np.divide(scale, scale[sources], out=np.zeros_like(scale), where=usable)[:, None]
    return moved


def _pairs(stream: Source, seed: int) -> Iterator[tuple[slice, Floats, Floats]]:
    """Bands of residuals and of their decoys, the same each time. Single precision is enough for these."""
    rng = np.random.default_rng([seed, 2])
    for rows, band in stream.bands():
        single = band.astype(np.float32)
        yield rows, single, _moved(single, rng)


def _with_decoys(
    residuals: Residuals, stream: Source, basis: Floats, seed: int
) -> tuple[Residuals, Iterable[Floats]]:
    """The genes followed by their decoys; and the same, to be read once, as pieces of genes x samples."""
    p, norms = residuals.p, np.tile(residuals.norms, 2)
    if not residuals.is_gram:
        decoys = residualize(_moved(residuals.data.T, np.random.default_rng([seed, 2])).T, basis)
        both = replace(residuals, data=np.vstack([residuals.data, decoys.data]), norms=norms)
        return both, [both.data]
    require_memory(52.0 * p * p, f"Testing the edges among {p:,} genes", "Choose fewer genes with mask_var.")
    gram, coordinates = np.zeros((2 * p, 2 * p)), np.zeros((basis.shape[1], p), np.float32)
    for rows, band, moved in _pairs(stream, seed):
        gram[:p, p:] += band.T @ moved
        gram[p:, p:] += moved.T @ moved
        coordinates += basis[rows].T.astype(np.float32) @ moved
    gram[p:, p:] -= coordinates.T @ coordinates
    scale = 1 / np.sqrt(np.maximum(gram.diagonal()[p:], 1e-12))
    gram[:, p:] *= scale
    gram[p:, p:] *= scale[:, None]
    gram[:p, :p], gram[p:, :p] = residuals.data, gram[:p, p:].T

    def pieces() -> Iterator[Floats]:
        for rows, band, moved in _pairs(stream, seed):
            moved -= basis[rows].astype(np.float32) @ coordinates
            moved *= scale.astype(np.float32)
            for top, bottom in spans(len(band), 2048):
                yield np.ascontiguousarray(np.hstack([band[top:bottom], moved[top:bottom]]).T)

    return replace(residuals, data=gram, norms=norms), pieces()


@dataclass(frozen=True)
class EdgeTest:
    """The upper triangle's scores and q-values, on one pattern."""

    scores: sparse.csr_matrix
    qvalues: sparse.csr_matrix

    def threshold(self, fdr: float) -> float:
        """The lowest score that passes, or infinity."""
        return float(self.scores.data[self.qvalues.data <= fdr].min(initial=np.inf))

    def passing(self, fdr: float) -> sparse.csr_matrix:
        return adjacency(with_values(self.qvalues, (self.qvalues.data <= fdr) * 1.0))


def compete(
    residuals: Residuals,
    stream: Source,
    basis: Floats,
    graph: sparse.csr_matrix,
    selector: Selector,
    seed: int,
    runner: Runner,
) -> EdgeTest:
    """Test the edges of `graph`, which `selector` chose from `residuals`."""
    if not graph.nnz:
        return EdgeTest(graph, graph)
    p = residuals.p
    both, pieces = _with_decoys(residuals, stream, basis, seed)
    own = graph.copy()
    own.resize((2 * p, 2 * p))
    scores, rivals = edge_scores(both, [own, select(both, selector, runner)[1]], pieces, runner.n_jobs)
    scores = scores[:p, :p]

    def at_least(part: sparse.csr_matrix) -> Ints:
        return part.nnz - np.searchsorted(np.sort(part.data), scores.data * (1 - 1e-9))

    # The genes' edges are counted in the joint graph too, where they had to compete for the same places.
    rates = _FALSE_PER_DECOY_EDGE * (1 + at_least(rivals[:p, p:])) / np.maximum(at_least(rivals[:p, :p]), 1)
    order, qvalues = np.argsort(scores.data), np.empty(scores.nnz)
    qvalues[order] = np.minimum(np.minimum.accumulate(rates[order]), 1)
    return EdgeTest(scores, with_values(scores, qvalues))


def select_tested(residuals: Residuals, selector: Selector, runner: Runner) -> sparse.csr_matrix:
    """The graph of `selector`, cut at its `min_score`. The residuals must be vectors."""
    if np.isinf(selector.min_score):
        return sparse.csr_matrix((residuals.p, residuals.p))
    graph = select(residuals, selector, runner)[1]
    if not selector.min_score:
        return graph
    return adjacency(edge_scores(residuals, [graph], [residuals.data])[0] >= selector.min_score * (1 - 1e-9))


def stability(
    stream: Source,
    basis: Floats,
    graph: sparse.csr_matrix,
    selector: Selector,
    count: int,
    seed: int,
    runner: Runner,
) -> sparse.csr_matrix:
    """For each edge, the share of `count` random halves of the samples in which it is selected again."""
    n, found = stream.shape[0], np.zeros(graph.nnz)
    rng, rows = np.random.default_rng([seed, 3]), row_numbers(graph)
    for _ in range(count if graph.nnz else 0):
        keep = rng.permutation(n) < n // 2
        residuals = fit_means(Rows(stream, keep), LinearModel(basis[keep]).basis)[0]
        found += np.ravel(select(residuals, selector, runner)[1][rows, graph.indices])
    return with_values(graph, found / count)
