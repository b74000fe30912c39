"""Modules' profiles, and how well genes follow them.

A module's profile is the sum of its genes' unit residuals. A member is always compared with the profile of
the other members, since in a small module it would otherwise mostly follow itself.

`labels` give each gene's module, counted from 0, or -1 for none.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..base.arrays import Floats, Ints, spans
from ..linear.residuals import Residuals, residualize
from ..linear.sources import ResidualStream, read_genes
from .links import FEW_SAMPLES, Pairs, Ranked, Shapes, link_pvalues

# For figures, which can hold no more genes, and grow tangled with more lines.
_MOST_HUBS = 500
_LINKS_PER_GENE = 2


def membership(labels: Ints) -> sparse.csr_matrix:
    """Genes x modules."""
    genes = np.flatnonzero(labels >= 0)
    return sparse.csr_matrix((np.ones(genes.size), (genes, labels[genes])), (labels.size, labels.max() + 1))


def with_profiles(residuals: Residuals, labels: Ints) -> Iterator[tuple[slice, Floats]]:
    """Each gene's correlation with each profile, in blocks of genes x modules."""
    members = membership(labels)
    profiles = members.T @ residuals.rows
    squares = residuals.gram_of(members).diagonal()
    for top, bottom in spans(labels.size, 2**20 // squares.size):
        genes = slice(top, bottom)
        products = residuals.products(profiles, genes)
        correlations = products / np.sqrt(squares)

        # Without its member x, the profile s gives x·(s - x) = x·s - 1, and |s - x|² = |s|² - 2x·s + 1.
        inside = np.flatnonzero(labels[genes] >= 0)
        own = labels[genes][inside]
        with_own = products[inside, own]
        square_of_rest = np.maximum(squares[own] - 2 * with_own + 1, 1e-12)
        correlations[inside, own] = (with_own - 1) / np.sqrt(square_of_rest)
        yield genes, correlations


def with_own_profile(residuals: Residuals, labels: Ints) -> Floats:
    """Each gene's correlation with its module, or NaN."""
    found = np.full(labels.size, np.nan)
    if labels.max() >= 0:
        for genes, correlations in with_profiles(residuals, labels):
            found[genes] = correlations[np.arange(len(correlations)), labels[genes]]
    return np.where(labels >= 0, found, np.nan)


def among_profiles(residuals: Residuals, labels: Ints, *, without_noise: bool) -> Floats:
    """Modules x modules: the profiles' correlations, or those of what each module's genes share."""
    gram = residuals.gram_of(membership(labels))
    squares = gram.diagonal()
    if without_noise:
        sizes = np.bincount(labels[labels >= 0])
        # m genes with the mean correlation r have |s|² = m + m(m - 1)r, of which m²r is what they share.
        squares = np.maximum(squares - sizes, 1e-9) * sizes / (sizes - 1)
    return gram / np.sqrt(np.outer(squares, squares))


def closest_hubs(residuals: Residuals, labels: Ints, correlations: Floats) -> sparse.csr_matrix:
    """Row i has gene i's correlations with the members most like it, of those that are more central.

    So any number of a module's most central genes form one piece. The graph's own edges need not: it gives
    a gene only a few, and those may leave the module.
    """
    rows = [np.empty(0, np.int64)]
    columns = [np.empty(0, np.int64)]
    values: list[Floats] = [np.empty(0)]
    for module in range(labels.max() + 1):
        members = np.flatnonzero(labels == module)
        members = members[np.argsort(-correlations[members], kind="stable")]
        hubs = members[:_MOST_HUBS]
        with_hubs = residuals.products(residuals.rows[hubs], members)
        with_hubs[np.triu_indices(hubs.size)] = -np.inf
        closest = np.argsort(-with_hubs, axis=1)[:, :_LINKS_PER_GENE]
        strengths = np.take_along_axis(with_hubs, closest, axis=1)
        places, ranks = np.nonzero(np.isfinite(strengths))
        rows.append(members[places])
        columns.append(hubs[closest[places, ranks]])
        values.append(strengths[places, ranks])
    ends = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_matrix((np.concatenate(values), ends), (labels.size, labels.size))


def member_pvalues(residuals: Residuals, labels: Ints, stream: ResidualStream) -> Floats:
    """Each member's one-sided p-value, by the test of an edge between it and the rest of its module."""
    members = membership(labels)
    inside = np.flatnonzero(labels >= 0)
    correlations = with_own_profile(residuals, labels)[inside]
    # The length d of the rest solves |s|² = 1 + 2rd + d².
    squares = residuals.gram_of(members).diagonal()[labels[inside]]
    lengths = np.sqrt(np.maximum(correlations**2 + squares - 1, 0)) - correlations

    def with_rests(genes: Floats) -> Floats:
        rests = ((members.T @ genes)[labels[inside]] - genes[inside]) / np.maximum(lengths, 1e-6)[:, None]
        return np.vstack([genes, rests], dtype=genes.dtype)

    shapes = Shapes(labels.size + inside.size, stream.basis)
    ranked = None
    if residuals.n <= FEW_SAMPLES:
        values = read_genes(stream.values)
        vectors = with_rests(residualize(values, stream.basis).rows)
        shapes.add(vectors, n_genes=labels.size)
        ranked = Ranked.of(vectors, stream.basis, np.vstack([values, vectors[labels.size :]]))
    else:
        for piece in stream.pieces():
            shapes.add(with_rests(piece), n_genes=labels.size)

    two_sided = link_pvalues(
        shapes, ranked, Pairs(inside, labels.size + np.arange(inside.size), correlations)
    )
    pvalues = np.full(labels.size, np.nan)
    pvalues[inside] = np.where(correlations > 0, two_sided / 2, 1)
    return pvalues
