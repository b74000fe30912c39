"""Cholesky factor of a sparse precision matrix, and its inverse on the pattern.

The periphery is eliminated column by column as LDLᵀ, and LAPACK takes the Schur complement on the core. The
Takahashi recurrences then carry the core's inverse back out to the periphery.

Genes are numbered by their position in the elimination order throughout. `indptr` and `indices` are the
pattern of L's columns, `lower` its entries, and `pivots` the diagonal of D. Indices are cast to unsigned in
the inner loops, which spares numba's check for negative ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ...base.arrays import Floats, Ints, add_scaled, spans
from ...base.compiled import kernel
from ...base.graphs import adjacency
from ...base.resources import require_memory
from ...base.wording import option, setting
from .ordering import Elimination, eliminate

_BAND_ROWS = 64  # the core's upper triangle is cleared and copied in bands of this height


@kernel
def _eliminate(indptr: Ints, indices: Ints, lower: Floats, pivots: Floats, core: Floats) -> bool:
    """Turn the periphery's entries into L and D, and the core into its Schur complement.

    Column j takes A_rj A_sj / A_jj from each later entry A_rs. False if a pivot is not positive.
    """
    n_periphery = pivots.size
    for column in range(n_periphery):
        if not pivots[column] > 0:
            return False
        end = indptr[column + 1]
        for entry in range(indptr[column], end):
            row = indices[entry]
            multiplier = lower[entry] / pivots[column]
            if row >= n_periphery:
                target = core[row - n_periphery]
                for later in range(entry, end):
                    target[np.uint32(indices[later] - n_periphery)] -= multiplier * lower[np.uint64(later)]
            else:
                pivots[row] -= multiplier * lower[entry]
                at = indptr[row]
                for later in range(entry + 1, end):
                    while indices[np.uint64(at)] != indices[np.uint64(later)]:
                        at += 1
                    lower[np.uint64(at)] -= multiplier * lower[np.uint64(later)]
            lower[entry] = multiplier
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
    """Fill in the inverse Σ on the periphery's pattern, given that of the `core`.

    From the last column back, Σ_rj = -Σ_s Σ_rs L_sj and Σ_jj = 1 / D_j - Σ_r L_rj Σ_rj.
    """
    n_periphery = pivots.size
    for column in range(n_periphery - 1, -1, -1):
        end = indptr[column + 1]
        for entry in range(indptr[column], end):
            covariances[entry] = 0
        variances[column] = 1 / pivots[column]
        for entry in range(indptr[column], end):
            row = indices[entry]
            multiplier = lower[entry]
            # Σ is symmetric, so each Σ_rs that is read serves both row r and row s.
            if row >= n_periphery:
                source = core[row - n_periphery]
                total = source[row - n_periphery] * multiplier
                for later in range(entry + 1, end):
                    known = source[np.uint32(indices[np.uint64(later)] - n_periphery)]
                    total += known * lower[np.uint64(later)]
                    covariances[np.uint64(later)] -= known * multiplier
            else:
                total = variances[row] * multiplier
                at = indptr[row]
                for later in range(entry + 1, end):
                    while indices[np.uint64(at)] != indices[np.uint64(later)]:
                        at += 1
                    known = covariances[np.uint64(at)]
                    total += known * lower[np.uint64(later)]
                    covariances[np.uint64(later)] -= known * multiplier
            covariances[entry] -= total
            variances[column] -= multiplier * covariances[entry]


@kernel
def _substitute(targets: Ints, sources: Ints, lower: Floats, x: Floats, backwards: bool) -> None:
    """For each entry of L in turn, take that multiple of the source's row of x from the target's."""
    for turn in range(lower.size):
        entry = lower.size - 1 - turn if backwards else turn
        add_scaled(x[targets[entry]], -lower[entry], x[sources[entry]])


def _slots(elimination: Elimination, rows: Ints, columns: Ints) -> Ints:
    """Where each entry is kept in one array of L's entries, then the pivots, and then the core."""
    p = elimination.order.size
    n_periphery = elimination.n_periphery
    n_lower = elimination.indices.size
    owners = elimination.owners.astype(np.int64)
    in_lower = np.searchsorted(owners * p + elimination.indices, rows * p + columns)
    in_pivots = n_lower + rows
    in_core = n_lower + n_periphery + (rows - n_periphery) * elimination.n_core + (columns - n_periphery)
    return np.select([rows >= n_periphery, rows == columns], [in_core, in_pivots], in_lower)


class Factor:
    """Reusable storage for matrices whose entries (rows <= columns) lie on one pattern."""

    def __init__(self, elimination: Elimination, rows: Ints, columns: Ints) -> None:
        n_core = elimination.n_core
        require_memory(
            elimination.n_bytes,
            f"Solving this network, in which {n_core:,} genes are tightly linked,",
            f"Use fewer genes ({option('mask_var')}), "
            f"or a sparser graph (a lower {option('kmax')}, or {setting('rule', 'and')}).",
        )
        self._pattern = (elimination.indptr, elimination.indices)
        self._entry_rows = elimination.indices
        self._entry_columns = elimination.owners
        self._slots = _slots(elimination, rows, columns)
        self._in_periphery = rows < elimination.n_periphery

        n_lower = elimination.indices.size
        n_sparse = n_lower + elimination.n_periphery
        self._values = np.zeros(n_sparse + n_core**2)
        self._lower = self._values[:n_lower]
        self._pivots = self._values[n_lower:n_sparse]
        self._core = self._values[n_sparse:].reshape(n_core, n_core)
        self._single_core = np.zeros(self._core.shape, np.float32)  # takes no memory until it is written
        self._core_factor: Floats = self._core  # or its copy in single precision
        # Only the upper triangle is used, and passes over the whole would cost a third of a factorisation.
        self._triangle = [np.s_[top:bottom, top:] for top, bottom in spans(n_core, _BAND_ROWS)]
        self._sparse_inverse = np.zeros(n_sparse)
        self._inverted = False

    def factorize(self, entries: Floats, *, rough: bool = False) -> float | None:
        """Factor the matrix. Return its log determinant, or None if not positive definite.

        If `rough`, the core is in single precision, and `invert` must come before any other use.
        """
        self._inverted = False
        self._core_factor = self._core
        self._values[: self._sparse_inverse.size] = 0
        for band in self._triangle:
            self._core[band] = 0
        self._values[self._slots] = entries
        if not _eliminate(*self._pattern, self._lower, self._pivots, self._core):
            return None
        if rough:
            self._core_factor = self._single_core
            for band in self._triangle:
                self._single_core[band] = self._core[band]
        if self._core.size:
            cholesky = lapack.spotrf if rough else lapack.dpotrf
            _, failed = cholesky(self._core_factor.T, lower=1, clean=0, overwrite_a=1)
            if failed:
                return None
        of_core = 2 * np.log(self._core_factor.diagonal(), dtype=float).sum()
        return float(np.log(self._pivots).sum() + of_core)

    def invert(self) -> Floats:
        """The inverse at the entries. Call once after a successful `factorize`."""
        self._inverted = True
        if self._core_factor is not self._core:
            lapack.spotri(self._core_factor.T, lower=1, overwrite_c=1)
            for band in self._triangle:
                self._core[band] = self._single_core[band]
        elif self._core.size:
            lapack.dpotri(self._core.T, lower=1, overwrite_c=1)
        covariances, variances = np.split(self._sparse_inverse, [self._lower.size])
        _takahashi(*self._pattern, self._lower, self._pivots, self._core, covariances, variances)
        inverse = self._values[self._slots]
        inverse[self._in_periphery] = self._sparse_inverse[self._slots[self._in_periphery]]
        return inverse

    def _forward(self, x: Floats) -> None:
        """Replace the columns of x by D⁻¹L⁻¹x."""
        _substitute(self._entry_rows, self._entry_columns, self._lower, x, backwards=False)
        x[: self._pivots.size] /= self._pivots[:, None]

    def _backward(self, x: Floats) -> None:
        """Replace the columns of x by L⁻ᵀx."""
        _substitute(self._entry_columns, self._entry_rows, self._lower, x, backwards=True)

    def solve(self, vectors: Floats) -> Floats:
        """The inverse times the columns of `vectors`."""
        x = np.array(vectors, dtype=np.float64, order="C")
        self._forward(x)
        core = slice(self._pivots.size, None)
        if self._core.size and self._inverted:
            x[core] = blas.dsymm(1.0, self._core.T, x[core].T, side=1, lower=1).T
        elif self._core.size:
            x[core], _ = lapack.dpotrs(self._core.T, x[core], lower=1)
        self._backward(x)
        return x

    def correlate(self, noise: Floats) -> Floats:
        """Turn columns of white noise into draws with this precision. Call before `invert`."""
        x = np.array(noise, dtype=np.float64, order="C")
        periphery, core = np.split(x, [self._pivots.size])
        periphery /= np.sqrt(self._pivots)[:, None]
        if self._core.size:
            core[:] = blas.dtrsm(1.0, self._core.T, core.T, side=1, lower=1).T
        self._backward(x)
        return x


class Factored(NamedTuple):
    """A factor, and the gene at each of its positions."""

    factor: Factor
    order: Ints
    log_determinant: float | None  # None unless the matrix is positive definite


def factorize(matrix: sparse.csr_matrix) -> Factored:
    """Factor a symmetric matrix."""
    elimination = eliminate(adjacency(matrix))
    order = elimination.order
    upper = sparse.triu(matrix[order][:, order]).tocoo()
    upper.eliminate_zeros()
    factor = Factor(elimination, upper.row.astype(np.int64), upper.col.astype(np.int64))
    return Factored(factor, order, factor.factorize(upper.data))
