"""Decoy genes: a copy of the residuals with the samples moved.

Decoys have the genes' distributions and correlations, and are independent of the genes. So an edge between a
gene and a decoy is false.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, row_squares, spans
from ..base.graphs import degrees, with_values
from ..base.resources import require_memory
from ..base.wording import fewer_genes
from ..linear.residuals import Residuals, ResidualVectors, residualize
from ..linear.sources import ResidualStream
from ..linear.sparse_products import add_product, fill_upper

_STREAM = 2  # of random numbers, apart from those of the other steps with the same seed
_PIECE = 256  # samples at a time, which is few enough for all genes to stay in the cache


class WithDecoys(NamedTuple):
    """The p genes, followed by their p decoys."""

    residuals: Residuals
    pieces: Iterable[Floats]  # the same as vectors, 2p x some samples at a time; to be read once


def _moves(lengths: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """For rows of these lengths: the other row that takes each place, and the factor that keeps the length.

    A noisy array or a deep cell has large residuals in all genes, and chance edges feed on that.
    """
    cycle = rng.permutation(lengths.size)
    sources = np.empty(lengths.size, np.int64)
    sources[cycle] = np.roll(cycle, 1)
    has_length = lengths[sources] > 1e-6 * lengths.max()
    factors = np.divide(lengths, lengths[sources], out=np.zeros_like(lengths), where=has_length)
    return sources, factors


def _moved(band: Floats, rng: np.random.Generator) -> Floats:
    """The decoys of a band of samples x genes."""
    sources, factors = _moves(np.sqrt(row_squares(band)), rng)
    moved = band[sources]
    moved *= factors[:, None]
    return moved


def _band_rng(seed: int, rows: slice) -> np.random.Generator:
    """Each band has its own stream, so that every pass makes the same decoys."""
    return np.random.default_rng([seed, _STREAM, rows.start])


def _paired(bands: Iterable[tuple[slice, Floats]], seed: int) -> Iterator[tuple[slice, Floats, Floats]]:
    """Bands of residuals and of their decoys. Single precision is enough for these."""
    for rows, band in bands:
        single = band.astype(np.float32)
        yield rows, single, _moved(single, _band_rng(seed, rows))


def _dense_products(stream: ResidualStream, seed: int, gram: Floats) -> Floats:
    """Fill the right half of `gram` with the decoys' products. Return their coordinates in the design."""
    p = stream.shape[1]
    coordinates = np.zeros(stream.coordinates.shape)
    for rows, genes, decoys in _paired(stream.bands(), seed):
        gram[:p, p:] += genes.T @ decoys
        gram[p:, p:] += decoys.T @ decoys
        coordinates += stream.basis[rows].T.astype(np.float32) @ decoys
    return coordinates


def _sparse_products(stream: ResidualStream, seed: int, gram: Floats) -> Floats:
    """The same for sparse cells, whose residuals are not sparse.

    The genes are X - BC, for the sparse values X, the design's basis B and the fit C. Moving the samples
    gives the decoys X' - B'C. Their products are expanded, so that only X and X' are multiplied in full.
    """
    rank, p = stream.coordinates.shape
    fit = stream.coordinates / stream.norms
    fit_gram = fit @ fit.T
    values_by_moved = np.zeros((p, p))  # XᵀX'
    moved_by_moved = np.zeros((p, p))  # X'ᵀX'
    basis_by_moved = np.zeros((rank, p))  # BᵀX'
    moved_basis_by_values = np.zeros((rank, p))  # B'ᵀX
    moved_basis_by_moved = np.zeros((rank, p))  # B'ᵀX'
    basis_by_moved_basis = np.zeros((rank, rank))  # BᵀB'
    moved_basis_gram = np.zeros((rank, rank))  # B'ᵀB'

    for rows, values in stream.values.bands():
        values.data /= stream.norms[values.indices]
        basis = stream.basis[rows]
        # Each cell's |x - bC|² = |x|² + b · (bCCᵀ - 2xCᵀ).
        squares = with_values(values, values.data**2) @ np.ones(p)
        squares += (basis * (basis @ fit_gram - 2 * (values @ fit.T))).sum(axis=1)
        sources, factors = _moves(np.sqrt(np.maximum(squares, 0)), _band_rng(seed, rows))
        moved = values[sources]
        moved.data *= np.repeat(factors, degrees(moved))
        moved_basis = basis[sources] * factors[:, None]

        add_product(values_by_moved, values, moved)
        add_product(moved_by_moved, moved)
        basis_by_moved += basis.T @ moved
        moved_basis_by_values += moved_basis.T @ values
        moved_basis_by_moved += moved_basis.T @ moved
        basis_by_moved_basis += basis.T @ moved_basis
        moved_basis_gram += moved_basis.T @ moved_basis

    fill_upper(moved_by_moved)
    basis_by_decoys = basis_by_moved - basis_by_moved_basis @ fit
    moved_basis_by_decoys = moved_basis_by_moved - moved_basis_gram @ fit
    gram[:p, p:] = values_by_moved - moved_basis_by_values.T @ fit - fit.T @ basis_by_decoys
    gram[p:, p:] = moved_by_moved - moved_basis_by_moved.T @ fit - fit.T @ moved_basis_by_decoys
    return basis_by_decoys


def _gram_with_decoys(residuals: Residuals, stream: ResidualStream, seed: int) -> WithDecoys:
    p = residuals.p
    require_memory(64.0 * p * p, f"Testing the edges among {p:,} genes", fewer_genes())
    gram = np.zeros((2 * p, 2 * p))
    add_decoys = _sparse_products if stream.values.is_thin else _dense_products
    coordinates = add_decoys(stream, seed, gram)
    # Make the decoys unit residuals too. The genes are orthogonal to the design, so their products stay.
    gram[p:, p:] -= coordinates.T @ coordinates
    scale = 1 / np.sqrt(np.maximum(gram.diagonal()[p:], 1e-12))
    gram[:, p:] *= scale
    gram[p:, p:] *= scale[:, None]
    gram[:p, :p] = residuals.rows
    gram[p:, :p] = gram[:p, p:].T

    def pieces() -> Iterator[Floats]:
        # Genes and decoys are scored alike, so a part of very many cells keeps the rate honest.
        for rows, genes, decoys in _paired(stream.enough_bands(), seed):
            decoys -= stream.basis[rows].astype(np.float32) @ coordinates.astype(np.float32)
            decoys *= scale.astype(np.float32)
            for top, bottom in spans(len(genes), _PIECE):
                yield np.ascontiguousarray(np.hstack([genes[top:bottom], decoys[top:bottom]]).T)

    return WithDecoys(replace(residuals, rows=gram, norms=np.tile(residuals.norms, 2)), pieces())


def with_decoys(residuals: Residuals, stream: ResidualStream, seed: int) -> WithDecoys:
    """Add a decoy of each gene. `stream` gives the same residuals as vectors."""
    if not isinstance(residuals, ResidualVectors):
        return _gram_with_decoys(residuals, stream, seed)
    moved = _moved(residuals.rows.T, np.random.default_rng([seed, _STREAM]))
    decoys = residualize(moved.T, stream.basis)
    rows = np.vstack([residuals.rows, decoys.rows])
    return WithDecoys(replace(residuals, rows=rows, norms=np.tile(residuals.norms, 2)), [rows])
