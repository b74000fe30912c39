"""The tests of `permutation.py` for many contrasts of one design, in one pass over the permutations.

A contrast's null residuals are the full model's residuals r, plus its own weights w times the gene's effect.
At unit length they are a·r + b·w. So the full model is fitted to each permutation of r only once. What a
contrast adds is small, since it lies in the design's span: no step of its own passes over the samples.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, Span, add_scaled, indicators, row_squares, spans
from ..base.compiled import simd_helper, simd_kernel
from ..base.parallel import Runner
from ..base.pvalues import TIE
from ..linear.linear_model import LinearModel, has_intercept
from ..linear.residuals import reciprocal, residual_norms, residualize
from .arrangements import Arrangements
from .permutation import (
    LEAST_LEFT,
    MANY_DRAWS,
    SINGLE_ERROR,
    ZERO,
    ZERO_CROSS,
    GenePvalues,
    Tally,
    lowered_thresholds,
)
from .scheme import departures

_SPARSE_SHARE = 0.1  # of entries that are not zero, below which skipping the others beats BLAS
_TILE = 128  # genes whose sums and counts stay in the cache
_MOST_DRAWS = 250  # in one task
_TASK_VALUES = 2**22  # of one task's permuted directions
_N_ROUNDINGS = 4  # steps of a product, each with its own error: the sums, two matrices, and a·r + b·w


@dataclass(frozen=True)
class Cells:
    """A design's span, by way of its cells: the groups of samples that have the same row in it."""

    codes: Ints  # of each sample's cell
    scales: Floats  # one over the root of each cell's size, which gives its indicator unit length
    to_basis: Floats  # rank x cells; the identity if every cell has a mean of its own
    basis: Floats  # samples x rank, orthonormal

    @classmethod
    def of(cls, design: Floats) -> "Cells":
        codes = np.unique(design, axis=0, return_inverse=True)[1].ravel()
        scales = 1 / np.sqrt(np.bincount(codes))
        members = indicators(codes) * scales
        model = LinearModel(design)
        to_basis = np.eye(model.rank) if model.rank == scales.size else model.basis.T @ members
        return cls(codes, scales, to_basis, members @ to_basis.T)

    def cost(self, n_contrasts: int) -> int:
        """The multiplications for one gene and one permutation."""
        return self.codes.size + self.to_basis.size + 2 * n_contrasts * len(self.to_basis)


class _Parts(NamedTuple):
    """Null residuals of unit length, as a·r + b·w. Genes are columns."""

    residuals: Floats  # r: samples x genes, of unit length
    of_residuals: Floats  # a: contrasts x genes
    of_weights: Floats  # b: likewise

    @classmethod
    def of(cls, residuals: Floats, effects: Floats) -> "_Parts":
        """From genes x samples, and genes x contrasts."""
        norms = np.sqrt(row_squares(residuals))
        scales = reciprocal(np.hypot(norms, effects.T))
        return cls(residuals.T * reciprocal(norms), norms * scales, effects.T * scales)


class _Draws(NamedTuple):
    """Some permutations, as the kernel takes them."""

    cells: Ints  # draws x samples: the cell that each sample falls in
    are_sparse: bool  # the directions
    scales: Floats  # of the cells
    to_basis: Floats
    directions: Floats  # draws x 2·contrasts x rank: each w in the basis, and then each permuted w
    repeats: Floats  # draws x contrasts: the product of w with its permuted self
    explained: Floats  # likewise: the share of the permuted w that lies in the design's span


@dataclass(frozen=True)
class _Work:
    cells: Cells
    weights: Floats  # contrasts x samples
    departures: Any  # the same less a constant, which residuals do not see; sparse if that is quicker
    arrangements: Arrangements
    tiles: list[_Parts]  # each has its genes' expression, and beside it their connection if there is one
    thresholds: Floats  # contrasts x 3 x genes


@simd_helper
def _fit_cells(residuals: Floats, draws: _Draws, draw: int, sums: Floats) -> None:
    """Sum the permuted residuals in each cell."""
    for cell in range(len(sums)):
        for gene in range(sums.shape[1]):
            sums[cell, gene] = 0
    for sample in range(len(residuals)):
        cell = draws.cells[draw, sample]
        add_scaled(sums[cell], draws.scales[cell], residuals[sample])


@simd_helper
def _multiply_sparse(matrix: Floats, rows: Floats, out: Floats) -> None:
    """Set `out` to `matrix @ rows`, for a matrix that is mostly zeros."""
    for number in range(len(out)):
        target = out[number]
        for gene in range(target.size):
            target[gene] = 0
        for row in range(len(rows)):
            if matrix[number, row]:
                add_scaled(target, matrix[number, row], rows[row])


@simd_helper
def _sum_squares(rows: Floats, out: Floats) -> None:
    for gene in range(out.size):
        out[gene] = 0
    for number in range(len(rows)):
        row = rows[number]
        for gene in range(out.size):
            out[gene] += row[gene] * row[gene]


@simd_helper
def _combine(
    a: Floats, b: Floats, along: Floats, cross: Floats, fitted: Floats, repeat: Any, explained: Any
) -> None:
    """Turn the products of the permuted r into those of the permuted a·r + b·w.

    `along` becomes the contrast, and `cross` the share of the residual that the null model leaves. `fitted`
    is the share of r that the full model explains.
    """
    one = a.dtype.type(1)
    for gene in range(a.size):
        contrast = a[gene] * along[gene] + b[gene] * repeat
        mixed = a[gene] * b[gene] * cross[gene]
        total = a[gene] * a[gene] * fitted[gene] + mixed + mixed + b[gene] * b[gene] * explained
        along[gene] = contrast
        cross[gene] = one - total + contrast * contrast


@simd_helper
def _count_squares(contrast: Floats, left: Floats, thresholds: Floats, counts: Ints, maxima: Floats) -> None:
    zero = left.dtype.type(ZERO)
    least_left = left.dtype.type(LEAST_LEFT)
    for gene in range(counts.size):
        square = contrast[gene] * contrast[gene]
        counts[gene] += np.int32(square + zero >= thresholds[gene] * left[gene])
        ratio = square / (left[gene] if left[gene] > least_left else least_left)
        maxima[gene] = ratio if ratio > maxima[gene] else maxima[gene]


@simd_helper
def _count_cross(
    x: Floats, y: Floats, x_left: Floats, y_left: Floats, thresholds: Floats, counts: Ints
) -> None:
    zero = x.dtype.type(ZERO_CROSS)
    for gene in range(counts.size):
        cross = x[gene] * y[gene]
        counts[gene] += np.int32(cross * cross + zero >= thresholds[gene] * x_left[gene] * y_left[gene])


@simd_kernel
def _count_tile(parts: _Parts, draws: _Draws, thresholds: Floats, counts: Ints, maxima: Floats) -> None:
    """Count each contrast's exceedances in some genes, and keep its largest statistics."""
    n_contrasts, width = parts.of_residuals.shape
    rank, n_cells = draws.to_basis.shape
    last = width - counts.shape[2]  # where the columns of connection start
    sums = np.empty((n_cells, width), thresholds.dtype)
    coordinates = sums if rank == n_cells else np.empty((rank, width), thresholds.dtype)
    products = np.empty((2 * n_contrasts, width), thresholds.dtype)
    fitted = np.empty(width, thresholds.dtype)
    for draw in range(len(draws.cells)):
        _fit_cells(parts.residuals, draws, draw, sums)
        if rank < n_cells:
            np.dot(draws.to_basis, sums, coordinates)
        _sum_squares(coordinates, fitted)
        if draws.are_sparse:
            _multiply_sparse(draws.directions[draw], coordinates, products)
        else:
            np.dot(draws.directions[draw], coordinates, products)
        for at in range(n_contrasts):
            x = products[at]
            left = products[n_contrasts + at]
            a = parts.of_residuals[at]
            b = parts.of_weights[at]
            _combine(a, b, x, left, fitted, draws.repeats[draw, at], draws.explained[draw, at])
            _count_squares(x, left, thresholds[at, 0], counts[at, 0], maxima[at, 0])
            _count_squares(x[last:], left[last:], thresholds[at, 1], counts[at, 1], maxima[at, 1])
            _count_cross(x, x[last:], left, left[last:], thresholds[at, 2], counts[at, 2])


def _exceedances(work: _Work, span: Span) -> list[Tally]:
    cells = work.cells
    dtype = work.thresholds.dtype
    permutations = work.arrangements.take(*span)
    permuted = np.array([work.departures @ cells.basis[permutation] for permutation in permutations])
    unmoved = work.departures @ cells.basis
    directions = np.concatenate([np.broadcast_to(unmoved, permuted.shape), permuted], axis=1)
    in_basis = work.weights @ cells.basis
    permuted += in_basis - unmoved  # the constants, which no permutation moves
    repeats = np.vecdot(permuted, in_basis)
    numbers = (cells.scales, cells.to_basis, directions, repeats, np.vecdot(permuted, permuted))
    draws = _Draws(
        cells.codes[permutations],
        bool(np.mean(directions[0] != 0) < _SPARSE_SHARE),
        *(np.ascontiguousarray(part, dtype) for part in numbers),
    )

    n_contrasts, _, p = work.thresholds.shape
    counts = []
    maxima = []
    for parts, (left, right) in zip(work.tiles, spans(p, _TILE), strict=True):
        counts.append(np.zeros((n_contrasts, 3, right - left), np.int32))
        maxima.append(np.zeros((n_contrasts, 2, right - left), dtype))
        _count_tile(parts, draws, work.thresholds[..., left:right].copy(), counts[-1], maxima[-1])
    return list(map(Tally.of, np.concatenate(counts, axis=2), np.concatenate(maxima, axis=2), repeats.T**2))


def _tiles(matrices: list[_Parts], dtype: Any) -> list[_Parts]:
    tiles = []
    for left, right in spans(matrices[0].residuals.shape[1], _TILE):
        fields = [np.hstack([part[:, left:right] for part in field]) for field in zip(*matrices, strict=True)]
        tiles.append(_Parts(*(np.ascontiguousarray(field, dtype) for field in fields)))
    return tiles


def _departures(weights: Floats, cells: Cells) -> Any:
    if not has_intercept(cells.basis):
        return weights
    found = departures(weights)
    return sparse.csr_matrix(found) if np.mean(found != 0) < _SPARSE_SHARE else found


def _split(values: Floats, basis: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The full model's residuals, and the effects. Either is zero where it is only rounding error."""
    full = residualize(values, basis)
    effects = values @ weights.T
    null_squares = full.norms**2 + effects.T**2
    varies = residual_norms(null_squares, values.sum(axis=1), row_squares(values), full.n) > 0
    return full.rows * full.norms[:, None], effects * varies.T


def joint_pvalues(
    values: Floats,
    precision: sparse.csr_matrix | None,
    cells: Cells,
    weights: Floats,
    arrangements: Arrangements,
    runner: Runner,
) -> list[GenePvalues]:
    """What `gene_pvalues` gives for each row of `weights`, which is a whitened contrast of the design."""
    residuals, effects = _split(values, cells.basis, weights)
    matrices = [_Parts.of(residuals, effects)]
    if precision is not None:
        matrices.append(_Parts.of(precision @ residuals, precision @ effects))
    x = matrices[0].of_weights
    y = matrices[-1].of_weights
    observed = np.stack([x, y, x * y], axis=1) ** 2
    thresholds = observed * (1 - TIE)
    if effects.size * arrangements.count >= MANY_DRAWS:
        thresholds = np.array([lowered_thresholds(each, _N_ROUNDINGS * SINGLE_ERROR) for each in observed])
    work = _Work(
        cells,
        weights,
        _departures(weights, cells),
        arrangements,
        _tiles(matrices, thresholds.dtype),
        thresholds,
    )
    del residuals, matrices

    totals = [Tally.before_draws(each) for each in observed]
    tasks = spans(arrangements.count, min(_MOST_DRAWS, _TASK_VALUES // (len(weights) * len(cells.to_basis))))
    for tallies in runner.map(_exceedances, work, tasks, "permutations"):
        totals = list(map(Tally.joined, totals, tallies))
    return list(map(Tally.pvalues, totals, thresholds))
