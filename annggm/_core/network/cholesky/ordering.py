"""Split a graph into a periphery that eliminates with little fill, and a dense core."""

import heapq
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
def _merge(a: Ints, b: Ints, skip_a: int, skip_b: int) -> Ints:
    """Union of two sorted arrays, without `skip_a` and `skip_b`."""
    out = np.empty(a.size + b.size, np.int32)
    i = j = size = 0
    while i < a.size or j < b.size:
        if j == b.size or (i < a.size and a[i] < b[j]):
            value = a[i]
            i += 1
        else:
            value = b[j]
            i += i < a.size and a[i] == value
            j += 1
        if value != skip_a and value != skip_b:
            out[size] = value
            size += 1
    return out[:size].copy()


@kernel
def _minimum_degree(indptr: Ints, indices: Ints) -> tuple[Ints, Ints, Ints]:
    p = indptr.size - 1
    neighbors = [indices[indptr[i] : indptr[i + 1]].astype(np.int32) for i in range(p)]
    heap = [neighbors[i].size * p + i for i in range(p)]
    heapq.heapify(heap)
    order, done, count = np.empty(p, np.int64), np.zeros(p, np.bool_), 0
    while heap:
        degree, gene = divmod(heapq.heappop(heap), p)
        if done[gene] or degree != neighbors[gene].size:
            continue
        if degree > min(_MAX_DEGREE, max(_MIN_DEGREE, (p - count) // _CORE_PER_DEGREE)):
            break
        order[count], done[gene] = gene, True
        count += 1
        for other in neighbors[gene]:
            neighbors[other] = _merge(neighbors[other], neighbors[gene], gene, other)
            heapq.heappush(heap, neighbors[other].size * p + other)
    columns = np.zeros(count + 1, np.int64)
    for k in range(count):
        columns[k + 1] = columns[k] + neighbors[order[k]].size
    rows = np.empty(columns[-1], np.int32)
    for k in range(count):
        for a in range(columns[k + 1] - columns[k]):
            rows[columns[k] + a] = neighbors[order[k]][a]
    for gene in range(p):
        if not done[gene]:
            order[count] = gene
            count += 1
    return order, columns, rows


def eliminate(graph: sparse.csr_matrix) -> Elimination:
    """Order a symmetric graph by minimum degree, until what remains is better treated as dense."""
    graph = graph.sorted_indices()
    order, indptr, genes = _minimum_degree(graph.indptr.astype(np.int64), graph.indices.astype(np.int32))
    shape = (indptr.size - 1, order.size)
    pattern = sparse.csr_matrix((np.ones(genes.size, bool), np.argsort(order)[genes], indptr), shape)
    pattern.sort_indices()
    return Elimination(order, indptr, pattern.indices.astype(np.int32))
