"""Find a clique on which the sample covariance is singular, so that no estimate exists."""

from itertools import islice

import numpy as np
from scipy import sparse

from ...base.arrays import Ints
from ...base.graphs import adjacency, entries_at
from ...linear.least_squares import COLLINEAR

# A dense graph can have exponentially many cliques. One missed here shows as non-convergence.
_MAX_CLIQUES = 50_000


def _core(graph: sparse.csr_matrix, degree: int) -> Ints:
    """The genes left after repeatedly removing those with fewer than `degree` neighbours."""
    alive = np.ones(graph.shape[0], bool)
    while (weak := alive & (graph @ alive.astype(float) < degree)).any():
        alive &= ~weak
    return np.flatnonzero(alive)


def singular_clique(correlations: sparse.csr_matrix, dof: int) -> Ints | None:
    """Such a clique, or None, given the correlation on each edge and the residual `dof`."""
    import networkx as nx

    graph = correlations.copy()
    graph.data[:] = 1
    # A clique that is too large lies in the dof-core, so look there before the budget is spent.
    for genes in (_core(graph, dof), _core(graph, 2)):
        part = graph[genes][:, genes]
        in_triangles = nx.from_scipy_sparse_array(adjacency(part.multiply(part @ part)))
        cliques = (found for found in nx.find_cliques(in_triangles) if len(found) > 2)
        by_size: dict[int, list[Ints]] = {}
        for found in islice(cliques, _MAX_CLIQUES):
            if len(found) > dof:
                return genes[sorted(found)]
            by_size.setdefault(len(found), []).append(genes[sorted(found)])
        for size, group in by_size.items():
            for first in range(0, len(group), 1000):
                members = np.array(group[first : first + 1000])
                rows, columns = np.repeat(members, size, axis=1), np.tile(members, size)
                blocks = entries_at(correlations, rows.ravel(), columns.ravel())
                smallest = np.linalg.eigvalsh(blocks.reshape(-1, size, size) + np.eye(size))[:, 0]
                if smallest.min() < COLLINEAR / 100:
                    return members[smallest.argmin()]
    return None
