"""Find a clique on which the sample covariance is singular, so that no estimate exists."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, Ints, spans
from ...base.graphs import adjacency, entries_at
from ...linear.least_squares import COLLINEAR

# A dense graph can have exponentially many cliques. One missed here shows as non-convergence.
_MAX_CLIQUES = 50_000
# Well under the limit for a pair, since a clique's eigenvalue can be lower than any of its regressions' RSS.
_SINGULAR = COLLINEAR / 100


def _core(graph: sparse.csr_matrix, degree: int) -> Ints:
    """The genes left after repeatedly removing those with fewer than `degree` neighbours."""
    alive = np.ones(graph.shape[0], bool)
    while True:
        weak = alive & (graph @ alive.astype(float) < degree)
        if not weak.any():
            return np.flatnonzero(alive)
        alive &= ~weak


def _cliques(graph: sparse.csr_matrix, genes: Ints) -> Iterator[Ints]:
    """The maximal cliques of three or more among some genes."""
    import networkx as nx

    part = graph[genes][:, genes]
    in_triangles = adjacency(part.multiply(part @ part))
    for members in nx.find_cliques(nx.from_scipy_sparse_array(in_triangles)):
        if len(members) > 2:
            yield genes[sorted(members)]


def _smallest_eigenvalues(correlations: sparse.csr_matrix, cliques: Ints) -> Floats:
    """Of the correlation matrix of each row of `cliques`."""
    size = cliques.shape[1]
    rows = np.repeat(cliques, size, axis=1).ravel()
    columns = np.tile(cliques, size).ravel()
    blocks = entries_at(correlations, rows, columns).reshape(-1, size, size) + np.eye(size)
    return np.linalg.eigvalsh(blocks)[:, 0]


def singular_clique(correlations: sparse.csr_matrix, dof: int) -> Ints | None:
    """Such a clique, or None, given the correlation on each edge and the residual `dof`."""
    edges = correlations.tocoo()
    are_copies = 1 - np.abs(edges.data) < _SINGULAR  # as a design other than the graph's can leave two genes
    if are_copies.any():
        return np.array([edges.row[are_copies][0], edges.col[are_copies][0]])

    graph = correlations.copy()
    graph.data[:] = 1
    # A clique that is too large lies in the dof-core, so look there before the budget is spent.
    for genes in (_core(graph, dof), _core(graph, 2)):
        by_size: dict[int, list[Ints]] = {}
        for clique in islice(_cliques(graph, genes), _MAX_CLIQUES):
            if clique.size > dof:
                return clique
            by_size.setdefault(clique.size, []).append(clique)
        for alike in by_size.values():
            for first, last in spans(len(alike), 1000):
                smallest = _smallest_eigenvalues(correlations, np.array(alike[first:last]))
                if smallest.min() < _SINGULAR:
                    return alike[first + smallest.argmin()]
    return None
