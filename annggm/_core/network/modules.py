"""Modules: communities of the graph, refined until each gene is in the one whose profile it follows best.

A module's profile is the sum of its genes' unit residuals. A member is always compared with the profile of
the other members, since in a small module it would otherwise mostly follow itself.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse, special

from ..base.arrays import Bools, Floats, Ints, spans
from ..linear.residuals import Residuals

_POWER = 6
_ROUNDS = 3
_SHARE_OF_TYPICAL = 0.8  # a member's least correlation, as a share of a typical gene's strongest edge
_ALIKE = 0.97  # modules whose profiles correlate this well, noise aside, are one
_CORE = 4  # genes that must follow a module beyond all doubt


def _members(labels: Ints) -> sparse.csr_matrix:
    """Genes x modules."""
    genes = np.flatnonzero(labels >= 0)
    return sparse.csr_matrix((np.ones(genes.size), (genes, labels[genes])), (labels.size, labels.max() + 1))


def _numbered(labels: Ints, min_size: int) -> Ints:
    """From 0 for the largest, with -1 for those too small."""
    sizes = np.bincount(labels + 1)[1:]
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    return np.append(np.where(sizes >= min_size, ranks, -1), -1)[labels]


def _communities(correlations: sparse.csr_matrix, resolution: float, seed: int) -> Ints:
    import networkx as nx

    upper, graph = sparse.triu(correlations).tocoo(), nx.Graph()
    positive = upper.data > 0
    ends = upper.row[positive].tolist(), upper.col[positive].tolist()
    graph.add_weighted_edges_from(zip(*ends, (upper.data[positive] ** _POWER).tolist(), strict=True))
    labels = np.full(correlations.shape[0], -1)
    # In a graph of a few edges, a high resolution would leave every gene on its own.
    resolution = min(resolution, max(1, positive.sum() / 8))
    for label, genes in enumerate(
        nx.community.louvain_communities(graph, resolution=resolution, threshold=1e-4, seed=seed)
    ):
        labels[list(genes)] = label
    return labels


class _Profiles:
    """The modules' profiles, as far as their inner products go."""

    def __init__(self, residuals: Residuals, labels: Ints) -> None:
        self._residuals, self._labels, members = residuals, labels, _members(labels)
        self._sums = members.T @ residuals.data
        self.gram = self._sums @ (members if residuals.is_gram else self._sums.T)
        self.sizes = np.bincount(labels[labels >= 0])

    def correlations(self) -> Iterable[tuple[slice, Floats]]:
        """Blocks of genes x modules."""
        squares = self.gram.diagonal()
        for top, bottom in spans(self._labels.size, 2**20 // squares.size):
            rows, data = slice(top, bottom), self._residuals.data
            products = self._sums[:, rows].T if self._residuals.is_gram else data[rows] @ self._sums.T
            found, inside = products / np.sqrt(squares), np.flatnonzero(self._labels[rows] >= 0)
            own = self._labels[rows][inside]
            found[inside, own] = (products[inside, own] - 1) / np.sqrt(
                np.maximum(squares[own] - 2 * products[inside, own] + 1, 1e-12)
            )
            yield rows, found

    def own(self) -> Floats:
        """Each gene's correlation with its module; nonsense for a gene in none."""
        return np.concatenate(
            [found[np.arange(len(found)), self._labels[rows]] for rows, found in self.correlations()]
        )


def _merged(residuals: Residuals, labels: Ints) -> Ints:
    """Join modules that are parts of one, which community detection splits if it is large and tight."""
    while labels.max() > 0:
        profiles = _Profiles(residuals, labels)
        sizes, squares = profiles.sizes, profiles.gram.diagonal()
        shared = np.maximum(squares - sizes, 1e-9) * sizes / (sizes - 1)  # the squared length without noise
        alike = profiles.gram / np.sqrt(np.outer(shared, shared))
        np.fill_diagonal(alike, -1)
        numbers, partners = np.arange(sizes.size), alike.argmax(axis=1)
        joins = (partners[partners] == numbers) & (alike[numbers, partners] > _ALIKE)
        if not joins.any():
            break
        labels = _numbered(np.append(np.where(joins, np.minimum(numbers, partners), numbers), -1)[labels], 2)
    return labels


def _tail(correlations: Floats, dof: Floats | float) -> Floats:
    """The chance of a correlation this high."""
    half = np.maximum(dof - 1, 0.01) / 2
    return special.betainc(half, half, (1 - np.clip(correlations, -1, 1)) / 2)


def _pvalues(residuals: Residuals, labels: Ints, bands: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Each member's correlation, and its p-value with only the samples that carry it counted."""
    members, inside = _members(labels), np.flatnonzero(labels >= 0)
    squares, fourth = np.zeros((2, inside.size))
    for band in bands:
        own = band[:, inside]
        others = (band @ members)[:, labels[inside]] - own
        squares += np.einsum("ij,ij->j", others, others)
        others *= own
        fourth += np.einsum("ij,ij->j", others, others)
    r, pvalues = _Profiles(residuals, labels).own(), np.full(labels.size, np.nan)
    excess = np.maximum(residuals.n * fourth / squares / (1 + 2 * r[inside] ** 2), 1)
    pvalues[inside] = _tail(r[inside], residuals.dof / excess)
    return r, pvalues


def find_modules(
    residuals: Residuals,
    bands: Iterable[Floats],
    graph: sparse.csr_matrix,
    resolution: float,
    min_size: int,
    seed: int,
) -> tuple[Ints, Floats, float]:
    """Each gene's module or -1, its correlation with that, and the least that was allowed.

    `bands` are the residuals once more, as samples x genes; a part of them will do.
    """
    correlations, nothing = (
        residuals.on_edges(graph),
        (np.full(residuals.p, -1), np.full(residuals.p, np.nan), np.nan),
    )
    if not (correlations.data > 0).any():
        return nothing
    labels = _numbered(_communities(correlations, resolution, seed), 2)
    typical = float(np.median(correlations.max(axis=1).toarray()))
    for _ in range(_ROUNDS):
        if (labels := _merged(residuals, labels)).max() < 0:
            return nothing
        level = 0.01 / (labels.max() + 1)
        half = (residuals.dof - 1) / 2
        least = max(_SHARE_OF_TYPICAL * typical, 1 - 2 * float(special.betaincinv(half, half, level)))
        best = [
            np.where(found.max(axis=1) >= least, found.argmax(axis=1), -1)
            for _, found in _Profiles(residuals, labels).correlations()
        ]
        labels = _numbered(np.concatenate(best), 3)
    if (labels := _merged(residuals, labels)).max() < 0:
        return nothing
    r, pvalues = _pvalues(residuals, labels, bands)
    # Any seed draws some genes by chance. A module needs a core that the search of all genes cannot explain.
    # Each link counts for both its genes, which the power allows for.
    cores = np.bincount(labels[pvalues < 0.05 / residuals.p**1.25], minlength=labels.max() + 1)
    real: Bools = (cores[labels] >= min(_CORE, min_size)) & (pvalues < 0.01)
    labels = _numbered(np.where(real, labels, -1), min_size)
    if labels.max() >= 0:
        r = _Profiles(residuals, labels).own()
    return labels, np.where(labels >= 0, r, np.nan), least
