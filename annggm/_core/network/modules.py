"""Modules: communities of the graph, refined until each gene is in the one whose profile it follows best.

`labels` give each gene's module, counted from 0, or -1 for none. benchmarks/constants.py measures what
happens without each constant, and benchmarks/constants.md has the figures.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.cluster import hierarchy
from scipy.spatial import distance

from ..base.arrays import Bools, Floats, Ints
from ..linear.residuals import Residuals
from ..linear.sources import ResidualStream
from .profiles import among_profiles, closest_hubs, member_pvalues, with_own_profile, with_profiles

# An edge's weight is its correlation to this power, so that strong edges decide. It is WGCNA's usual power.
_POWER = 6
# In a graph of a few edges, a high resolution would leave every gene on its own. So it is capped.
_EDGES_PER_RESOLUTION = 8
_ROUNDS = 3  # of moving genes between modules
# A member's least correlation, as a share of a typical gene's strongest edge. With many samples, chance is
# no bar, and modules would take in every gene that leans their way.
_SHARE_OF_TYPICAL = 0.8
_ALIKE = 0.97  # modules whose profiles correlate this well, noise aside, are one
_UNLIKE = 0.5  # two parts of a module are two modules if they correlate less than this, noise aside
_FEWEST_MEMBERS = 3  # two genes are an edge, and no module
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
    links: sparse.csr_matrix  # of `closest_hubs`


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


def _merged(residuals: Residuals, labels: Ints) -> Ints:
    """Join modules that are parts of one, which community detection splits if it is large and tight."""
    while labels.max() > 0:
        likeness = among_profiles(residuals, labels, without_noise=True)
        np.fill_diagonal(likeness, -1)

        modules = np.arange(len(likeness))
        partners = likeness.argmax(axis=1)
        joins = (partners[partners] == modules) & (likeness[modules, partners] > _ALIKE)
        if not joins.any():
            break
        joined = np.where(joins, np.minimum(modules, partners), modules)
        labels = _by_size(_relabelled(labels, joined), 2)
    return labels


def _unrelated_part(members: Residuals) -> Bools | None:
    """One of two parts of a module that have little to do with each other, if it has such parts."""
    second_component = np.linalg.svd(members.rows, full_matrices=False)[0][:, 1]
    parts = (second_component > 0).astype(np.int64)
    for _ in range(_ROUNDS):
        if np.bincount(parts, minlength=2).min() < _FEWEST_MEMBERS:
            return None
        settled = parts
        parts = np.concatenate([each.argmax(axis=1) for _, each in with_profiles(members, parts)])
    likeness = among_profiles(members, settled, without_noise=True)[0, 1]
    return settled == 1 if likeness < _UNLIKE else None


def _split(residuals: Residuals, labels: Ints) -> Ints:
    """Part modules that hold two things. Both follow their joint profile, so no gene would leave."""
    labels = labels.copy()
    unchecked = list(range(labels.max() + 1))
    while unchecked:
        module = unchecked.pop()
        inside = labels == module
        part = _unrelated_part(residuals.subset(inside))
        if part is not None:
            new_module = labels.max() + 1
            labels[np.flatnonzero(inside)[part]] = new_module
            unchecked += [module, new_module]
    return labels


def _broadened(residuals: Residuals, labels: Ints, least_likeness: float) -> Ints:
    """Join modules by average linkage, while their profiles correlate at least this well."""
    if labels.max() < 1:
        return labels
    distances = 1 - among_profiles(residuals, labels, without_noise=False)
    tree = hierarchy.average(distance.squareform(distances, checks=False).clip(min=0))
    return _by_size(_relabelled(labels, hierarchy.fcluster(tree, 1 - least_likeness, "distance") - 1), 2)


def _correlation_with_chance(chance: float, dof: int) -> float:
    """The correlation that has this chance. Under independence, (1 - r) / 2 has a symmetric beta law."""
    shape = (dof - 1) / 2
    return 1 - 2 * float(special.betaincinv(shape, shape, chance))


def _reassigned(residuals: Residuals, labels: Ints, least: float) -> Ints:
    """Move each gene to the module that it follows best, if that correlation is at least `least`."""
    moved = np.empty_like(labels)
    for genes, correlations in with_profiles(residuals, labels):
        moved[genes] = np.where(correlations.max(axis=1) >= least, correlations.argmax(axis=1), -1)
    return _by_size(moved, _FEWEST_MEMBERS)


def _beyond_chance(labels: Ints, pvalues: Floats, min_size: int) -> Ints:
    """Keep the modules that have a core, and in them the members that chance cannot explain."""
    in_core = pvalues < _CORE_LEVEL / labels.size**_CORE_POWER
    core_sizes = np.bincount(labels[in_core], minlength=labels.max() + 1)
    stays = (core_sizes[labels] >= min(_CORE_SIZE, min_size)) & (pvalues < _MEMBER_LEVEL)
    return _by_size(np.where(stays, labels, -1), min_size)


def _described(residuals: Residuals, labels: Ints, least: float) -> Modules:
    correlations = with_own_profile(residuals, labels)
    return Modules(labels, correlations, least, closest_hubs(residuals, labels, correlations))


def find_modules(
    residuals: Residuals,
    stream: ResidualStream,
    graph: sparse.csr_matrix,
    resolution: float,
    min_size: int,
    merge: float | None,
    seed: int,
) -> Modules:
    """`stream` gives the same residuals as vectors."""
    no_modules = _described(residuals, np.full(residuals.p, -1), np.nan)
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
        labels = _merged(residuals, _split(residuals, _reassigned(residuals, labels, least)))
    if labels.max() < 0:
        return no_modules

    labels = _beyond_chance(labels, member_pvalues(residuals, labels, stream), min_size)
    if merge is not None and labels.max() >= 0:
        # One round settles the members. More would let the modules drift, and two cohorts agree less.
        labels = _reassigned(residuals, _broadened(residuals, labels, merge), least)
        if labels.max() >= 0:
            follows = member_pvalues(residuals, labels, stream) < _MEMBER_LEVEL
            labels = _by_size(np.where(follows, labels, -1), min_size)
    return _described(residuals, labels, least)
