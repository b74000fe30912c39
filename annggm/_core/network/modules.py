"""Modules: communities of the graph, refined until each gene is in the one whose profile it follows best.

A module's profile is the sum of its genes' unit residuals. A member is always compared with the profile of
the other members, since in a small module it would otherwise mostly follow itself.

`labels` give each gene's module, counted from 0, or -1 for none. benchmarks/constants.py measures what
happens without each constant, and docs/constants.md has the figures.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..base.arrays import Floats, Ints, row_squares, spans
from ..linear.residuals import Residuals

# An edge's weight is its correlation to this power, so that strong edges decide. It is WGCNA's usual power.
_POWER = 6
# In a graph of a few edges, a high resolution would leave every gene on its own. So it is capped.
_EDGES_PER_RESOLUTION = 8
_ROUNDS = 3  # of moving genes between modules
# A member's least correlation, as a share of a typical gene's strongest edge. With many samples, chance is
# no bar, and modules would take in every gene that leans their way.
_SHARE_OF_TYPICAL = 0.8
_ALIKE = 0.97  # modules whose profiles correlate this well, noise aside, are one
_MEMBER_LEVEL = 0.01  # the chance that an unrelated gene joins a module

# Any seed draws some genes by chance. So a module needs a core of genes that follow it at a p-value which the
# search of all p genes cannot explain: level / p to a power. Bonferroni's power of 1 is too little, because
# the other members were chosen for following this gene.
_CORE_SIZE = 4
_CORE_LEVEL = 0.05
_CORE_POWER = 1.25


class Modules(NamedTuple):
    """Each gene's module and its correlation with that, and the least correlation that was allowed."""

    labels: Ints
    correlations: Floats
    least_correlation: float


def _members(labels: Ints) -> sparse.csr_matrix:
    """Genes x modules."""
    genes = np.flatnonzero(labels >= 0)
    return sparse.csr_matrix((np.ones(genes.size), (genes, labels[genes])), (labels.size, labels.max() + 1))


def _relabelled(labels: Ints, new_labels: Ints) -> Ints:
    """Give each module its new label. A gene in none stays so."""
    return np.append(new_labels, -1)[labels]


def _by_size(labels: Ints, min_size: int) -> Ints:
    """Number the modules from the largest, and dissolve those that are too small."""
    sizes = np.bincount(labels[labels >= 0])
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    return _relabelled(labels, np.where(sizes >= min_size, ranks, -1))


def usable_resolution(resolution: float, residuals: Residuals, graph: sparse.csr_matrix) -> float:
    """The resolution, capped by what so many positive edges allow."""
    n_positive = (sparse.triu(residuals.on_edges(graph)).data > 0).sum()
    return float(min(resolution, max(1, n_positive / _EDGES_PER_RESOLUTION)))


def _communities(correlations: sparse.csr_matrix, resolution: float, seed: int) -> Ints:
    """Louvain communities (Blondel et al. 2008) of the positive edges."""
    import networkx as nx

    upper = sparse.triu(correlations).tocoo()
    positive = upper.data > 0
    weights = upper.data[positive] ** _POWER
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        zip(upper.row[positive].tolist(), upper.col[positive].tolist(), weights.tolist(), strict=True)
    )

    communities = nx.community.louvain_communities(graph, resolution=resolution, threshold=1e-4, seed=seed)
    labels = np.full(correlations.shape[0], -1)
    for label, genes in enumerate(communities):
        labels[list(genes)] = label
    return labels


def _with_profiles(residuals: Residuals, labels: Ints) -> Iterator[tuple[slice, Floats]]:
    """Each gene's correlation with each profile, in blocks of genes x modules."""
    members = _members(labels)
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


def _with_own_profile(residuals: Residuals, labels: Ints) -> Floats:
    """Each gene's correlation with its module, or NaN."""
    found = np.full(labels.size, np.nan)
    if labels.max() >= 0:
        for genes, correlations in _with_profiles(residuals, labels):
            found[genes] = correlations[np.arange(len(correlations)), labels[genes]]
    return np.where(labels >= 0, found, np.nan)


def _merged(residuals: Residuals, labels: Ints) -> Ints:
    """Join modules that are parts of one, which community detection splits if it is large and tight."""
    while labels.max() > 0:
        gram = residuals.gram_of(_members(labels))
        sizes = np.bincount(labels[labels >= 0])
        # m genes with the mean correlation r have |s|² = m + m(m - 1)r, of which m²r is what they share.
        shared = np.maximum(gram.diagonal() - sizes, 1e-9) * sizes / (sizes - 1)
        likeness = gram / np.sqrt(np.outer(shared, shared))
        np.fill_diagonal(likeness, -1)

        modules = np.arange(sizes.size)
        partners = likeness.argmax(axis=1)
        joins = (partners[partners] == modules) & (likeness[modules, partners] > _ALIKE)
        if not joins.any():
            break
        joined = np.where(joins, np.minimum(modules, partners), modules)
        labels = _by_size(_relabelled(labels, joined), 2)
    return labels


def _chance_of(correlations: Floats, dof: Floats) -> Floats:
    """The chance of a correlation this high. Under independence, (1 - r) / 2 has a symmetric beta law."""
    shape = np.maximum(dof - 1, 0.01) / 2
    return special.betainc(shape, shape, (1 - np.clip(correlations, -1, 1)) / 2)


def _correlation_with_chance(chance: float, dof: int) -> float:
    """The inverse of `_chance_of`."""
    shape = (dof - 1) / 2
    return 1 - 2 * float(special.betaincinv(shape, shape, chance))


def _reassigned(residuals: Residuals, labels: Ints, least: float) -> Ints:
    """Move each gene to the module that it follows best, if that correlation is at least `least`."""
    moved = np.empty_like(labels)
    for genes, correlations in _with_profiles(residuals, labels):
        moved[genes] = np.where(correlations.max(axis=1) >= least, correlations.argmax(axis=1), -1)
    return _by_size(moved, 3)  # two genes are an edge, and no module


def _member_pvalues(residuals: Residuals, labels: Ints, bands: Iterable[Floats]) -> Floats:
    """The p-value of each member's correlation r, with only the samples that carry it counted.

    As for edges, the degrees of freedom are divided by nΣu²e² / (1 + 2r²), which is 1 for Gaussian data.
    """
    members = _members(labels)
    inside = np.flatnonzero(labels >= 0)
    squares = np.zeros(inside.size)
    fourth_moments = np.zeros(inside.size)
    for band in bands:
        own = band[:, inside]
        others = (band @ members)[:, labels[inside]] - own
        squares += row_squares(others.T)
        others *= own
        fourth_moments += row_squares(others.T)

    correlations = _with_own_profile(residuals, labels)[inside]
    excess = residuals.n * fourth_moments / squares / (1 + 2 * correlations**2)
    pvalues = np.full(labels.size, np.nan)
    pvalues[inside] = _chance_of(correlations, residuals.dof / np.maximum(excess, 1))
    return pvalues


def _beyond_chance(labels: Ints, pvalues: Floats, min_size: int) -> Ints:
    """Keep the modules that have a core, and in them the members that chance cannot explain."""
    in_core = pvalues < _CORE_LEVEL / labels.size**_CORE_POWER
    core_sizes = np.bincount(labels[in_core], minlength=labels.max() + 1)
    stays = (core_sizes[labels] >= min(_CORE_SIZE, min_size)) & (pvalues < _MEMBER_LEVEL)
    return _by_size(np.where(stays, labels, -1), min_size)


def find_modules(
    residuals: Residuals,
    bands: Iterable[Floats],
    graph: sparse.csr_matrix,
    resolution: float,
    min_size: int,
    seed: int,
) -> Modules:
    """`bands` are the residuals once more, as samples x genes; a part of them will do."""
    no_modules = Modules(np.full(residuals.p, -1), np.full(residuals.p, np.nan), np.nan)
    on_edges = residuals.on_edges(graph)
    if not (on_edges.data > 0).any():
        return no_modules
    typical_strongest = float(np.median(on_edges.max(axis=1).toarray()))
    labels = _by_size(_communities(on_edges, resolution, seed), 2)
    labels = _merged(residuals, labels)

    least = np.nan
    for _ in range(_ROUNDS):
        if labels.max() < 0:
            break
        n_modules = labels.max() + 1
        by_chance = _correlation_with_chance(_MEMBER_LEVEL / n_modules, residuals.dof)
        least = max(_SHARE_OF_TYPICAL * typical_strongest, by_chance)
        labels = _merged(residuals, _reassigned(residuals, labels, least))
    if labels.max() < 0:
        return no_modules

    labels = _beyond_chance(labels, _member_pvalues(residuals, labels, bands), min_size)
    return Modules(labels, _with_own_profile(residuals, labels), least)
