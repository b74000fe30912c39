"""Small operations on sparse gene-by-gene matrices."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from .arrays import Floats, Ints


def adjacency(matrix: Any) -> sparse.csr_matrix:
    """Ones wherever the matrix or its transpose is non-zero, off the diagonal."""
    is_entry = sparse.csr_matrix(matrix, copy=True) != 0  # the comparison may sort its matrix in place
    either_way = is_entry + is_entry.T
    loops = sparse.diags(either_way.diagonal(), dtype=bool)
    return (either_way > loops).astype(float)


def n_edges(graph: sparse.csr_matrix) -> int:
    """The edges of a symmetric graph, which stores each of them twice."""
    return graph.nnz // 2


def degrees(graph: sparse.csr_matrix) -> Ints:
    """The number of entries in each row."""
    return np.diff(graph.indptr).astype(np.int64)


def neighbors_of(graph: sparse.csr_matrix, gene: int) -> Ints:
    """The columns of one row's entries."""
    return graph.indices[graph.indptr[gene] : graph.indptr[gene + 1]]


def restrict(matrix: Any, positions: Ints) -> sparse.csr_matrix:
    """The rows and columns `positions`, with sorted indices."""
    return sparse.csr_matrix(matrix)[positions][:, positions].sorted_indices()


def as_dense(matrix: Any) -> Floats:
    """An array, from an array or a sparse matrix."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_numbers(matrix: sparse.csr_matrix) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), degrees(matrix))


def with_values(pattern: sparse.csr_matrix, values: Floats) -> sparse.csr_matrix:
    """A matrix that holds `values` at the stored entries of `pattern`."""
    return sparse.csr_matrix((values, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)


def csr_arrays(matrix: sparse.csr_matrix) -> tuple[Ints, Ints]:
    """The pattern in the one integer type for which kernels are compiled."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def mirrored(pattern: sparse.csr_matrix, values: Floats) -> Floats:
    """For each entry (i, j) of a symmetric, sorted pattern, the value at (j, i)."""
    return with_values(pattern, values).T.tocsr().data


def entries_at(matrix: Any, rows: Ints, columns: Ints) -> Floats:
    """The values at (rows, columns) of a dense or sparse matrix."""
    return np.asarray(matrix[rows, columns]).ravel() if rows.size else np.empty(0)


def symmetric(rows: Ints, columns: Ints, values: Floats, size: int) -> sparse.csr_matrix:
    """The symmetric matrix with these entries, each given once. Zeros stay stored."""
    off_diagonal = rows != columns
    all_rows = np.concatenate([rows, columns[off_diagonal]])
    all_columns = np.concatenate([columns, rows[off_diagonal]])
    all_values = np.concatenate([values, values[off_diagonal]])
    return sparse.csr_matrix((all_values, (all_rows, all_columns)), (size, size))


def rescale(matrix: sparse.csr_matrix, scale: Floats) -> sparse.csr_matrix:
    """Multiply entry (i, j) by scale[i] * scale[j], which keeps symmetry exact."""
    return with_values(matrix, matrix.data * (scale[row_numbers(matrix)] * scale[matrix.indices]))


def partial_correlations(precision: sparse.csr_matrix) -> sparse.csr_matrix:
    """-ω_ij / √(ω_ii ω_jj), on the edges."""
    scaled = rescale(precision, 1 / np.sqrt(precision.diagonal()))
    upper = sparse.triu(scaled, k=1).tocoo()
    return symmetric(upper.row, upper.col, -upper.data, precision.shape[0])


def embed(matrix: sparse.csr_matrix, positions: Ints, size: int) -> sparse.csr_matrix:
    """Place `matrix` at the rows and columns `positions` of a larger, otherwise empty one."""
    entries = matrix.tocoo()
    index = (positions[entries.row], positions[entries.col])
    return sparse.csr_matrix((entries.data, index), (size, size))


def smallest_eigenvalue(matrix: sparse.csr_matrix, rng: np.random.Generator, tol: float) -> float:
    """That of a symmetric matrix once it is scaled to a unit diagonal, to an error of about `tol`."""
    p = matrix.shape[0]
    diagonal = matrix.diagonal()
    # Lanczos's tolerance is relative, and so out of reach near zero. Without the diagonal, zero is at -1.
    edges = rescale(sparse.csr_matrix(matrix - sparse.diags(diagonal)), diagonal**-0.5)
    if not edges.nnz:
        return 1.0
    if p <= 500:  # Lanczos needs some size
        return 1 + float(np.linalg.eigvalsh(edges.toarray())[0])
    [smallest], _ = eigsh(edges, 1, which="SA", v0=rng.standard_normal(p), tol=tol)
    return 1 + float(smallest)


def colours(graph: sparse.csr_matrix) -> Ints:
    """A small number for each node, which none of its neighbours has. Hubs choose first."""
    chosen = np.full(graph.shape[0], -1)
    for node in np.argsort(-degrees(graph), kind="stable").tolist():
        taken = set(chosen[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]].tolist())
        chosen[node] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return chosen
