"""Cholesky factor of a sparse precision matrix, and its inverse on the pattern.

The periphery is eliminated column by column as L D L', and LAPACK takes the Schur complement on
the core. The Takahashi recurrences then carry the core's inverse back out to the periphery.
Genes are numbered by their position in the elimination order throughout.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ...base.arrays import Floats, Ints, add_scaled
from ...base.compiled import kernel
from ...base.graphs import adjacency
from ...base.resources import require_memory
from .ordering import Elimination, eliminate


@kernel
def _eliminate(indptr: Ints, indices: Ints, lower: Floats, pivots: Floats, core: Floats) -> bool:
    m = pivots.size
    for j in range(m):
        if not pivots[j] > 0:
            return False
        end = indptr[j + 1]
        for a in range(indptr[j], end):
            row, multiplier = indices[a], lower[a] / pivots[j]
            if row >= m:
                target = core[row - m]
                for b in range(a, end):
                    target[np.uint32(indices[b] - m)] -= multiplier * lower[np.uint64(b)]
            else:
                pivots[row] -= multiplier * lower[a]
                at = indptr[row]
                for b in range(a + 1, end):
                    while indices[np.uint64(at)] != indices[np.uint64(b)]:
                        at += 1
                    lower[np.uint64(at)] -= multiplier * lower[np.uint64(b)]
            lower[a] = multiplier
    return True


@kernel
def _takahashi(
    indptr: Ints,
    indices: Ints,
    lower: Floats,
    pivots: Floats,
    core: Floats,
    covariances: Floats,
    variances: Floats,
) -> None:
    m = pivots.size
    for j in range(m - 1, -1, -1):
        end = indptr[j + 1]
        for a in range(indptr[j], end):
            covariances[a] = 0
        variances[j] = 1 / pivots[j]
        for a in range(indptr[j], end):
            row, multiplier = indices[a], lower[a]
            if row >= m:
                source = core[row - m]
                total = source[row - m] * multiplier
                for b in range(a + 1, end):
                    value = source[np.uint32(indices[np.uint64(b)] - m)]
                    total += value * lower[np.uint64(b)]
                    covariances[np.uint64(b)] -= value * multiplier
            else:
                total = variances[row] * multiplier
                at = indptr[row]
                for b in range(a + 1, end):
                    while indices[np.uint64(at)] != indices[np.uint64(b)]:
                        at += 1
                    value = covariances[np.uint64(at)]
                    total += value * lower[np.uint64(b)]
                    covariances[np.uint64(b)] -= value * multiplier
            covariances[a] -= total
            variances[j] -= multiplier * covariances[a]


@kernel
def _forward(indptr: Ints, indices: Ints, lower: Floats, pivots: Floats, x: Floats) -> None:
    for j in range(pivots.size):
        for a in range(indptr[j], indptr[j + 1]):
            add_scaled(x[indices[a]], -lower[a], x[j])
        for a in range(x.shape[1]):
            x[j, a] /= pivots[j]


@kernel
def _backward(indptr: Ints, indices: Ints, lower: Floats, x: Floats) -> None:
    for j in range(indptr.size - 2, -1, -1):
        for a in range(indptr[j], indptr[j + 1]):
            add_scaled(x[j], -lower[a], x[indices[a]])


class Factor:
    """Reusable storage for matrices whose entries (rows <= columns) lie on one pattern."""

    def __init__(self, elimination: Elimination, rows: Ints, columns: Ints) -> None:
        self._pattern = (elimination.indptr, elimination.indices)
        p, m, c = elimination.order.size, elimination.n_periphery, elimination.n_core
        fill = elimination.indices.size
        require_memory(
            elimination.n_bytes,
            f"Solving this network, in which {c:,} genes are tightly linked,",
            "Use fewer genes (mask_var) or a sparser graph (a lower kmax, rule='and').",
        )
        self._inverted = False
        self._values = np.zeros(fill + m + c * c)
        self._lower, self._pivots = self._values[:fill], self._values[fill : fill + m]
        self._core = self._values[fill + m :].reshape(c, c)
        self._dense: Floats = self._core
        self._inverse = np.zeros(fill + m)
        owners = np.repeat(np.arange(m), np.diff(elimination.indptr))
        below = np.searchsorted(owners * p + elimination.indices, rows * p + columns)
        self._in_core = rows >= m
        self._slots = np.where(
            self._in_core,
            fill + m + (rows - m) * c + columns - m,
            np.where(rows == columns, fill + rows, below),
        )

    def factorize(self, entries: Floats, *, rough: bool = False) -> float | None:
        """Factor the matrix. Return its log determinant, or None if not positive definite.

        If `rough`, the core is in single precision, and `invert` must come before any other use.
        """
        self._inverted = False
        self._values[:], self._dense = 0, self._core
        self._values[self._slots] = entries
        if not _eliminate(*self._pattern, self._lower, self._pivots, self._core):
            return None
        self._dense = self._core.astype(np.float32) if rough else self._core
        potrf = lapack.spotrf if rough else lapack.dpotrf
        if self._core.size and potrf(self._dense.T, lower=1, clean=0, overwrite_a=1)[1]:
            return None
        return float(np.log(self._pivots).sum() + 2 * np.log(self._dense.diagonal(), dtype=float).sum())

    def invert(self) -> Floats:
        """The inverse at the entries. Call once after a successful `factorize`."""
        self._inverted = True
        if self._dense is not self._core:
            lapack.spotri(self._dense.T, lower=1, overwrite_c=1)
            self._core[:] = self._dense
        elif self._core.size:
            lapack.dpotri(self._core.T, lower=1, overwrite_c=1)
        fill = self._lower.size
        covariances, variances = self._inverse[:fill], self._inverse[fill:]
        _takahashi(*self._pattern, self._lower, self._pivots, self._core, covariances, variances)
        inverse = self._values[self._slots]
        inverse[~self._in_core] = self._inverse[self._slots[~self._in_core]]
        return inverse

    def solve(self, vectors: Floats) -> Floats:
        """The inverse times the columns of `vectors`."""
        x = np.array(vectors, dtype=np.float64, order="C")
        _forward(*self._pattern, self._lower, self._pivots, x)
        m = self._pivots.size
        if self._core.size and self._inverted:
            x[m:] = blas.dsymm(1.0, self._core.T, x[m:].T, side=1, lower=1).T
        elif self._core.size:
            x[m:] = lapack.dpotrs(self._core.T, x[m:], lower=1)[0]
        _backward(*self._pattern, self._lower, x)
        return x

    def correlate(self, noise: Floats) -> Floats:
        """Turn columns of white noise into draws with this precision. Call before `invert`."""
        x = np.array(noise, dtype=np.float64, order="C")
        m = self._pivots.size
        x[:m] /= np.sqrt(self._pivots)[:, None]
        if self._core.size:
            x[m:] = blas.dtrsm(1.0, self._core.T, x[m:].T, side=1, lower=1).T
        _backward(*self._pattern, self._lower, x)
        return x


def factorize(matrix: sparse.csr_matrix) -> tuple[Factor, Ints, float | None]:
    """Factor a symmetric matrix: the factor, its gene order, and the log determinant if any."""
    elimination = eliminate(adjacency(matrix))
    order = elimination.order
    upper = sparse.triu(matrix[order][:, order]).tocoo()
    upper.eliminate_zeros()
    factor = Factor(elimination, upper.row.astype(np.int64), upper.col.astype(np.int64))
    return factor, order, factor.factorize(upper.data)
