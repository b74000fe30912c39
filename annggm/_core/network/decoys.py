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
from ..linear.residuals import Residuals, Rows, Sparse, Stream, fit_means, residualize, row_squares
from ..linear.sparse_products import add_product, fill_upper
from .edge_scores import edge_scores
from .selection import Selector, select

# There are two gene-decoy pairs for each pair of genes, which suggests a half. But a gene's false edges go
# mostly to the neighbours of its neighbours, which no decoy imitates. benchmarks/edges.py checks this weight.
_FALSE_PER_DECOY_EDGE = 2.2


def _moves(scale: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """For rows of these lengths: the other row that takes each place, and the factor that keeps the length.

    A noisy array or a deep cell has large residuals in all genes, and chance edges feed on that.
    """
    order, sources = rng.permutation(scale.size), np.empty(scale.size, np.int64)
    sources[order] = np.roll(order, 1)
    usable = scale[sources] > 1e-6 * scale.max()
    return sources, np.divide(scale, scale[sources], out=np.zeros_like(scale), where=usable)


def _moved(band: Floats, rng: np.random.Generator) -> Floats:
    sources, factors = _moves(np.sqrt(row_squares(band)), rng)
    moved = band[sources]
    moved *= factors[:, None]
    return moved


def _pairs(stream: Stream, seed: int, *, part: bool = False) -> Iterator[tuple[slice, Floats, Floats]]:
    """Bands of residuals and of their decoys, the same each time. Single precision is enough for these."""
    for rows, band in stream.bands(part=part):
        single = band.astype(np.float32)
        yield rows, single, _moved(single, _band_rng(seed, rows))


def _band_rng(seed: int, rows: slice) -> np.random.Generator:
    return np.random.default_rng([seed, 2, rows.start])


def _dense_products(stream: Stream, seed: int, gram: Floats) -> Floats:
    """Add the decoys' products with the genes and with themselves to `gram`. Return their coordinates."""
    p, coordinates = stream.shape[1], np.zeros(stream.coordinates.shape)
    for rows, band, moved in _pairs(stream, seed):
        gram[:p, p:] += band.T @ moved
        gram[p:, p:] += moved.T @ moved
        coordinates += stream.basis[rows].T.astype(np.float32) @ moved
    return coordinates


def _sparse_products(stream: Stream, source: Sparse, seed: int, gram: Floats) -> Floats:
    """The same for sparse cells. The genes are X - BC, and the decoys M - LC, where X and M are sparse."""
    (rank, p), fit = stream.coordinates.shape, stream.coordinates / stream.norms
    xm, mm, lengths = np.zeros((p, p)), np.zeros((p, p)), fit @ fit.T
    lx, lm, bm, ll, bl = *np.zeros((3, rank, p)), *np.zeros((2, rank, rank))
    for rows, x in source.native_bands():
        x.data /= stream.norms[x.indices]
        basis = stream.basis[rows]
        squares = with_values(x, x.data**2) @ np.ones(p) + (basis * (basis @ lengths - 2 * (x @ fit.T))).sum(
            axis=1
        )
        sources, factors = _moves(np.sqrt(np.maximum(squares, 0)), _band_rng(seed, rows))
        m, low = x[sources], basis[sources] * factors[:, None]
        m.data *= np.repeat(factors, np.diff(m.indptr))
        add_product(xm, x, m)
        add_product(mm, m)
        for total, left, right in (
            (lx, low, x),
            (lm, low, m),
            (bm, basis, m),
            (ll, low, low),
            (bl, basis, low),
        ):
            total += left.T @ right
    fill_upper(mm)
    coordinates = bm - bl @ fit
    gram[:p, p:] = xm - lx.T @ fit - fit.T @ coordinates
    gram[p:, p:] = mm - lm.T @ fit - fit.T @ (lm - ll @ fit)
    return coordinates


def _with_decoys(residuals: Residuals, stream: Stream, seed: int) -> tuple[Residuals, Iterable[Floats]]:
    """The genes followed by their decoys; and the same, to be read once, as pieces of genes x samples."""
    p, norms, basis, source = residuals.p, np.tile(residuals.norms, 2), stream.basis, stream.source
    if not residuals.is_gram:
        decoys = residualize(_moved(residuals.data.T, np.random.default_rng([seed, 2])).T, basis)
        both = replace(residuals, data=np.vstack([residuals.data, decoys.data]), norms=norms)
        return both, [both.data]
    require_memory(64.0 * p * p, f"Testing the edges among {p:,} genes", "Choose fewer genes with mask_var.")
    gram = np.zeros((2 * p, 2 * p))
    if isinstance(source, Sparse) and source.is_thin:
        coordinates = _sparse_products(stream, source, seed, gram)
    else:
        coordinates = _dense_products(stream, seed, gram)
    gram[p:, p:] -= coordinates.T @ coordinates
    scale = 1 / np.sqrt(np.maximum(gram.diagonal()[p:], 1e-12))
    gram[:, p:] *= scale
    gram[p:, p:] *= scale[:, None]
    gram[:p, :p], gram[p:, :p] = residuals.data, gram[:p, p:].T

    def pieces() -> Iterator[Floats]:
        # Genes and decoys are scored alike, so a part of very many cells keeps the rate honest.
        for rows, band, moved in _pairs(stream, seed, part=True):
            moved -= basis[rows].astype(np.float32) @ coordinates.astype(np.float32)
            moved *= scale.astype(np.float32)
            for top, bottom in spans(len(band), 256):  # few enough for all genes to stay in the cache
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
    stream: Stream,
    graph: sparse.csr_matrix,
    selector: Selector,
    seed: int,
    runner: Runner,
) -> EdgeTest:
    """Test the edges of `graph`, which `selector` chose from `residuals`."""
    if not graph.nnz:
        return EdgeTest(graph, graph)
    p = residuals.p
    both, pieces = _with_decoys(residuals, stream, seed)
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


def select_tested(
    residuals: Residuals, selector: Selector, runner: Runner, chosen: Ints | None = None
) -> sparse.csr_matrix:
    """The graph of `selector`, cut at its `min_score`. The residuals must be vectors."""
    if np.isinf(selector.min_score):
        return sparse.csr_matrix((residuals.p, residuals.p))
    graph = select(residuals, selector, runner, chosen)[1]
    if not selector.min_score:
        return graph
    return adjacency(edge_scores(residuals, [graph], [residuals.data])[0] >= selector.min_score * (1 - 1e-9))


def stability(
    stream: Stream,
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
        residuals = fit_means(Rows(stream, keep), LinearModel(stream.basis[keep]).basis)[0]
        found += np.ravel(select(residuals, selector, runner)[1][rows, graph.indices])
    return with_values(graph, found / count)
