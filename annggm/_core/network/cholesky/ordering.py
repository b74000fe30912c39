"""Split a graph into a periphery that eliminates with little fill, and a dense core."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...base.arrays import Ints
from ...base.compiled import kernel

# A gene with d neighbours costs about d² scattered updates in the periphery, and about c² flops
# at BLAS speed in a core of c genes. The two break even near d = c / 12.
_CORE_PER_DEGREE = 12
_MIN_DEGREE, _MAX_DEGREE = 8, 256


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
    def n_core(self) -> int:
        return self.order.size - self.n_periphery

    @property
    def n_bytes(self) -> int:
        """Memory that a factor with this pattern takes."""
        return 8 * self.n_core**2 + 32 * self.indices.size


@kernel
def _merge(store: Ints, first: Ints, size: Ints, gene: int, other: int, end: int) -> int:
    """Give `other` the neighbours of both, less those two, at `end` of the store. Return the new end."""
    i, j, start = first[other], first[gene], end
    i_stop, j_stop = i + size[other], j + size[gene]
    while i < i_stop or j < j_stop:
        if j == j_stop or (i < i_stop and store[i] < store[j]):
            value = store[i]
            i += 1
        else:
            value = store[j]
            i += i < i_stop and store[i] == value
            j += 1
        if value != gene and value != other:
            store[end] = value
            end += 1
    first[other], size[other] = start, end - start
    return end


@kernel
def _sweep(
    store: Ints, first: Ints, size: Ints, position: Ints, most: int, count: int, end: int
) -> tuple[int, int]:
    """Eliminate genes of at most `most` neighbours. Return the count, and the store's end or -1 if full."""
    for gene in range(size.size):
        if position[gene] >= 0 or size[gene] > most:
            continue
        needed = end
        for at in range(first[gene], first[gene] + size[gene]):
            needed += size[store[at]] + size[gene]
        if needed > store.size:
            return count, -1
        position[gene], count = count, count + 1
        for at in range(first[gene], first[gene] + size[gene]):
            end = _merge(store, first, size, gene, np.int64(store[at]), end)  # type: ignore[arg-type]
    return count, end


def _gathered(store: Ints, first: Ints, size: Ints) -> tuple[Ints, Ints]:
    """Some genes' neighbours, without the gaps between them, as CSR arrays."""
    indptr = np.concatenate([[0], np.cumsum(size)])
    return indptr, store[np.repeat(first - indptr[:-1], size) + np.arange(indptr[-1])]


def eliminate(graph: sparse.csr_matrix) -> Elimination:
    """Order a symmetric graph by minimum degree, until what remains is better treated as dense."""
    graph, p = graph.sorted_indices(), graph.shape[0]
    store, first = graph.indices.astype(np.int32), graph.indptr[:-1].astype(np.int64)
    size, position, count, end = np.diff(graph.indptr).astype(np.int64), np.full(p, -1), 0, graph.nnz
    while count < p:
        most = int(size[position < 0].min())
        if most > min(_MAX_DEGREE, max(_MIN_DEGREE, (p - count) // _CORE_PER_DEGREE)):
            break
        count, end = _sweep(store, first, size, position, most, count, end)
        if end < 0:
            indptr, kept = _gathered(store, first, size)
            store = np.pad(kept, (0, 4 * kept.size + most * most + 2**16))
            first, end = indptr[:-1], kept.size
    position[position < 0] = np.arange(count, p)
    order = np.argsort(position)
    indptr, genes = _gathered(store, first[order[:count]], size[order[:count]])
    pattern = sparse.csr_matrix((np.ones(genes.size, bool), position[genes], indptr), (count, p))
    pattern.sort_indices()
    return Elimination(order, indptr, pattern.indices.astype(np.int32))
