"""Score edges so that one which a few samples carry scores low, however high its t.

For two vectors u and e of unit length with the correlation r, z = |r| √(dof / v). Here v is 1 + 2r², the
value of nΣu²e² for Gaussian data, or that sum itself where it is larger. So z cannot much exceed the root of
the number of samples that carry r.

An edge has such a z for its plain correlation. At each end it has another for its partial correlation, where
u and e are its two genes' residuals on that end's other neighbours.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, Span, add_scaled, spans
from ..base.compiled import helper, kernel, simd_helper
from ..base.graphs import degrees, mirrored, row_numbers
from ..base.parallel import Runner
from ..linear.least_squares import GeneSpace, Neighborhoods, inverse_column, regress, solve_upper
from ..linear.residuals import Residuals, ResidualVectors
from .links import carrying_dof, t_pvalues

# The score is a weighted geometric mean. The rest of the weight goes to the plain correlation, which is
# steadier where neighbours stand in for each other. No q-value depends on it.
_PARTIAL_WEIGHT = 0.75
# The moments are the slow part. Among more cells than this, evenly spaced pieces stand for the rest.
_ENOUGH_SAMPLES = 2**17
# But the cells in which a gene is this many SDs out are all counted, since a few such cells can carry an edge
# and a part would miss them. By Chebyshev's inequality they are at most one in sixteen.
_EXTREME = 4.0


class _Fits(NamedTuple):
    """Each gene's regression on k of its neighbours."""

    graph: Neighborhoods
    sizes: Ints  # k
    entries: Ints  # from the gene's first entry in the graph on: the entries of those k neighbours
    offsets: Ints  # of each gene's (k + 1) x k block of `weights`
    weights: Floats  # of the neighbours: row a gives neighbour a's residual on the rest, and the last the fit


class _Edges(NamedTuple):
    """Arrays that are laid out as the graph's entries."""

    partial_r2: Floats
    dof: Floats
    coefficients: Floats
    squares: Floats  # |u|² |e|² of the two residuals, which are not scaled
    partial_moments: Floats  # Σu²e²
    plain_moments: Floats


@kernel
def _fit(space: GeneSpace, dof: int, fits: _Fits, edges: _Edges) -> None:
    """Fill in all but the moments."""
    for gene in range(fits.sizes.size):
        first = fits.graph.indptr[gene]
        fit, entries = regress(space, fits.graph, gene, dof)
        k = entries.size
        beta = solve_upper(fit.cholesky, fit.rotated, k)
        fits.sizes[gene] = k
        weights = fits.weights[fits.offsets[gene] :]
        for step in range(k):
            # Over its diagonal entry, a column of the inverse gives that neighbour's residual on the rest.
            inverse = inverse_column(fit.cholesky, step, k)
            for other in range(k):
                weights[step * k + other] = inverse[other] / inverse[step]
            weights[k * k + step] = beta[step]

            entry = entries[step]
            rss_without = fit.rss[k] + beta[step] ** 2 / inverse[step]
            fits.entries[first + step] = entry
            edges.partial_r2[entry] = 1 - fit.rss[k] / rss_without
            edges.dof[entry] = dof - k
            edges.coefficients[entry] = beta[step]
            edges.squares[entry] = rss_without / inverse[step]


@simd_helper
def _fourth_moment(u: Floats, rest: Floats, slope: float) -> float:
    """Σu²e², with e = rest + slope u. The sign of e does not matter."""
    total: Any = u.dtype.type(0)
    factor = u.dtype.type(slope)
    for sample in range(u.size):
        total += (u[sample] * (rest[sample] + factor * u[sample])) ** 2
    return total


class _Piece(NamedTuple):
    """Some samples, and how they count."""

    values: Floats  # genes x samples
    extreme: float  # a sample in which the gene is beyond this counts once for its edges
    stands_for: float  # and any other counts so many times, which may be 0


@helper
def _counted_samples(piece: _Piece, gene: int, samples: Ints, scales: Floats) -> int:
    """List the samples that count for a gene, with the fourth roots of their weights. Return how many."""
    ordinary_scale = np.sqrt(np.sqrt(piece.stands_for))
    count = 0
    for sample in range(samples.size):
        is_extreme = abs(piece.values[gene, sample]) > piece.extreme
        if is_extreme or piece.stands_for:
            samples[count] = sample
            scales[count] = 1 if is_extreme else ordinary_scale
            count += 1
    return count


@helper
def _gather(source: Floats, samples: Ints, scales: Floats, target: Floats) -> None:
    """Fill `target` with the first of the listed `samples` of `source`, each times its scale."""
    if target.size == source.size:  # without the lookup, the loop vectorises
        for at in range(target.size):
            target[at] = scales[at] * source[at]
    else:
        for at in range(target.size):
            target[at] = scales[at] * source[samples[at]]


@kernel
def _add_moments(fits: _Fits, edges: _Edges, piece: _Piece, first: int, last: int, room: Floats) -> None:
    """Add one piece of the samples to the moments on the edges of the genes `first` to `last`.

    The rows of `room` are work space: for the gathered values, for their weighted sums, and for the scales.
    """
    samples = np.empty(piece.values.shape[1], np.int64)
    scales = room[2]
    for gene in range(first, last):
        k = fits.sizes[gene]
        count = _counted_samples(piece, gene, samples, scales)
        if not k or not count:
            continue
        gathered = room[0, : (k + 1) * count].reshape(k + 1, count)
        combined = room[1, : (k + 1) * count].reshape(k + 1, count)
        neighbors = gathered[:k]
        own = gathered[k]
        entries = fits.entries[fits.graph.indptr[gene] :]
        _gather(piece.values[gene], samples, scales, own)
        for step in range(k):
            _gather(piece.values[fits.graph.indices[entries[step]]], samples, scales, neighbors[step])
        offset = fits.offsets[gene]
        weights = fits.weights[offset : offset + (k + 1) * k].reshape(k + 1, k)
        np.dot(weights, neighbors, combined)

        minus_residual = combined[k]
        add_scaled(minus_residual, -1.0, own)
        for step in range(k):
            entry = entries[step]
            # Without this neighbour, the gene's residual grows by the coefficient times the neighbour's.
            slope = -edges.coefficients[entry]
            edges.partial_moments[entry] += _fourth_moment(combined[step], minus_residual, slope)
            edges.plain_moments[entry] += _fourth_moment(neighbors[step], own, 0.0)


def _fitted(residuals: Residuals, graph: sparse.csr_matrix) -> tuple[_Fits, _Edges]:
    most = np.minimum(degrees(graph), residuals.dof)
    offsets = np.concatenate([[0], np.cumsum(most * (most + 1))])
    precision = np.float64 if isinstance(residuals, ResidualVectors) else np.float32  # that of the pieces
    fits = _Fits(
        residuals.neighborhoods(graph),
        sizes=np.zeros(residuals.p, np.int64),
        entries=np.empty(graph.nnz, np.int64),
        offsets=offsets,
        weights=np.empty(offsets[-1], precision),
    )
    edges = _Edges(*np.zeros((len(_Edges._fields), graph.nnz)))
    edges.squares[:] = 1  # so that a neighbour which the regression leaves out scores 0
    _fit(residuals.space, residuals.dof, fits, edges)
    return fits, edges


def _add_block(shared: tuple[_Fits, _Edges, _Piece], genes: Span) -> None:
    fits, edges, piece = shared
    most = fits.sizes[slice(*genes)].max()
    room = np.empty((3, (most + 1) * piece.values.shape[1]), piece.values.dtype)
    _add_moments(fits, edges, piece, *genes, room)


def _weighted(pieces: Iterable[Floats], n: int) -> Iterator[_Piece]:
    """The pieces of n samples in all. Evenly spaced ones stand for the ordinary samples of the others."""
    stride = max(n / _ENOUGH_SAMPLES, 1.0)
    extreme = _EXTREME / math.sqrt(n)  # the residuals have unit length
    n_seen = 0
    n_taken = 0
    for values in pieces:
        is_taken = n_taken * stride <= n_seen
        n_seen += values.shape[1]
        if is_taken:
            n_taken += values.shape[1]
        yield _Piece(values, extreme, stands_for=stride if is_taken else 0.0)


class EdgeScores(NamedTuple):
    """Of the edges, in the order of the graph's upper triangle."""

    scores: Floats  # at the weaker end
    partial_correlations: Floats  # the mean of both ends
    partial_pvalues: Floats  # at the weaker end


def edge_scores(
    residuals: Residuals, graph: sparse.csr_matrix, pieces: Iterable[Floats], n_jobs: int = 1
) -> EdgeScores:
    """`pieces` are the residuals, as genes x some samples: in float32 if they are held as a Gram matrix."""
    fits, edges = _fitted(residuals, graph)
    for piece in _weighted(pieces, residuals.n):
        Runner(n_jobs).run(_add_block, (fits, edges, piece), spans(residuals.p, 256))

    partial_r2 = np.maximum(edges.partial_r2, 0)
    partial_dof = carrying_dof(partial_r2, edges.dof, residuals.n * edges.partial_moments / edges.squares)
    plain_r2 = residuals.on_edges(graph).data ** 2
    plain_dof = carrying_dof(plain_r2, residuals.dof, residuals.n * edges.plain_moments)
    partial_z = np.sqrt(partial_r2 * partial_dof / (1 + 2 * partial_r2))
    plain_z = np.sqrt(plain_r2 * plain_dof / (1 + 2 * plain_r2))

    scores = partial_z**_PARTIAL_WEIGHT * plain_z ** (1 - _PARTIAL_WEIGHT)
    correlations = np.copysign(np.sqrt(partial_r2), edges.coefficients)
    pvalues = t_pvalues(partial_r2, partial_dof + 1)  # the neighbour itself has cost one
    upper = row_numbers(graph) < graph.indices
    return EdgeScores(
        scores=np.minimum(scores, mirrored(graph, scores))[upper],
        partial_correlations=(correlations + mirrored(graph, correlations))[upper] / 2,
        partial_pvalues=np.maximum(pvalues, mirrored(graph, pvalues))[upper],
    )
