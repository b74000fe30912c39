"""Split a graph into a periphery that eliminates with little fill, and a dense core."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base.arrays import Ints
from ...base.compiled import inlined, kernel
from ...base.graphs import degrees

# A gene with d neighbours costs about d² scattered updates in the periphery, and about c² flops
# at BLAS speed in a core of c genes. The two break even near d = c / 28.
_CORE_PER_DEGREE = 28
_MIN_DEGREE = 8
_MAX_DEGREE = 256


@dataclass(frozen=True)
class Elimination:
    """An elimination order and the pattern of the periphery's columns, in that order."""

    order: Ints  # the gene eliminated at each position
    indptr: Ints  # one column for each gene of the periphery
    indices: Ints  # sorted positions below the diagonal

    @property
    def n_periphery(self) -> int:
        return self.indptr.size - 1

    @property
    def owners(self) -> Ints:
        """The column of each entry."""
        return np.repeat(np.arange(self.n_periphery, dtype=self.indices.dtype), np.diff(self.indptr))

    @property
    def n_core(self) -> int:
        return self.order.size - self.n_periphery

    @property
    def n_bytes(self) -> int:
        """Memory that a factor with this pattern takes."""
        return 8 * self.n_core**2 + 36 * self.indices.size


class _Lists(NamedTuple):
    """Each gene's sorted neighbours. A list that changes is written anew after the others."""

    store: Ints
    first: Ints
    size: Ints


@inlined
def _merge(lists: _Lists, gene: int, neighbor: int, end: int) -> int:
    """Give `neighbor` the neighbours of both, less those two, at `end` of the store. Return the new end."""
    store = lists.store
    own = lists.first[neighbor]
    own_stop = own + lists.size[neighbor]
    gained = lists.first[gene]
    gained_stop = gained + lists.size[gene]
    start = end
    while own < own_stop or gained < gained_stop:
        if gained == gained_stop or (own < own_stop and store[own] < store[gained]):
            smallest = store[own]
            own += 1
        else:
            smallest = store[gained]
            gained += 1
            if own < own_stop and store[own] == smallest:
                own += 1
        if smallest != gene and smallest != neighbor:
            store[end] = smallest
            end += 1
    lists.first[neighbor] = start
    lists.size[neighbor] = end - start
    return end


@kernel
def _sweep(lists: _Lists, position: Ints, most: int, count: int, end: int) -> tuple[int, int]:
    """Eliminate the genes of at most `most` neighbours, and give each the next `position`.

    Return the count of eliminated genes, and the store's end or -1 if it is full.
    """
    for gene in range(position.size):
        if position[gene] >= 0 or lists.size[gene] > most:
            continue
        entries = range(lists.first[gene], lists.first[gene] + lists.size[gene])
        needed = end
        for at in entries:
            needed += lists.size[lists.store[at]] + lists.size[gene]
        if needed > lists.store.size:
            return count, -1
        position[gene] = count
        count += 1
        for at in entries:
            end = _merge(lists, gene, np.int64(lists.store[at]), end)  # type: ignore[arg-type]
    return count, end


def _gathered(lists: _Lists, genes: Ints) -> tuple[Ints, Ints]:
    """Some genes' neighbours, without the gaps between them, as CSR arrays."""
    sizes = lists.size[genes]
    indptr = np.concatenate([[0], np.cumsum(sizes)])
    offsets = np.repeat(lists.first[genes] - indptr[:-1], sizes)
    return indptr, lists.store[offsets + np.arange(indptr[-1])]


def eliminate(graph: sparse.csr_matrix) -> Elimination:
    """Order a symmetric graph by minimum degree, until what remains is better treated as dense."""
    graph = graph.sorted_indices()
    p = graph.shape[0]
    lists = _Lists(graph.indices.astype(np.int32), graph.indptr[:-1].astype(np.int64), degrees(graph))
    position = np.full(p, -1)
    n_eliminated = 0
    end = graph.nnz
    while n_eliminated < p:
        fewest = int(lists.size[position < 0].min())
        break_even = (p - n_eliminated) // _CORE_PER_DEGREE
        if fewest > np.clip(break_even, _MIN_DEGREE, _MAX_DEGREE):
            break
        n_eliminated, end = _sweep(lists, position, fewest, n_eliminated, end)
        if end < 0:  # drop the outdated lists, and make room
            indptr, kept = _gathered(lists, np.arange(p))
            room = 4 * kept.size + fewest**2 + 2**16
            lists = _Lists(np.pad(kept, (0, room)), indptr[:-1], lists.size)
            end = kept.size

    position[position < 0] = np.arange(n_eliminated, p)
    order = np.argsort(position)
    indptr, genes = _gathered(lists, order[:n_eliminated])
    pattern = sparse.csr_matrix((np.ones(genes.size, bool), position[genes], indptr), (n_eliminated, p))
    pattern.sort_indices()
    return Elimination(order, indptr, pattern.indices.astype(np.int32))
