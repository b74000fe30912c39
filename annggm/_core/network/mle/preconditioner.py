"""An approximate inverse Hessian: a sparse local factor, corrected for a few global modes."""

import numpy as np
from scipy import linalg, sparse

from ...base.arrays import Floats, Ints, spans
from ...base.graphs import entries_at, row_numbers, symmetric
from ...base.parallel import Runner
from ..cholesky import Factor
from .fsai import N_PARENTS, factor_rows
from .warm_start import strongest_first

_N_MODES, _N_SPARE_MODES, _N_PRODUCTS = 16, 8, 60


def _rows(
    shared: tuple[tuple[Ints, Ints, Ints], Ints, Ints, Floats, float], span: tuple[int, int]
) -> sparse.csr_matrix:
    weights = np.zeros((span[1] - span[0], N_PARENTS + 1))
    parents = np.zeros(weights.shape, np.int32)
    factor_rows(*shared, span[0], parents, weights)
    indptr = np.arange(parents.shape[0] + 1) * parents.shape[1]
    shape = (parents.shape[0], shared[1].size)
    block = sparse.csr_matrix((weights.ravel(), parents.ravel(), indptr), shape)
    block.eliminate_zeros()
    return block


class Preconditioner:
    """G'(I + BB')⁻¹G, where G is the sparse factor and B the whitened global modes.

    Leading eigenvectors u and v of the covariance give the Hessian a large eigenvalue along
    uv' + vu'. It is spread over all genes, so no local factor can remove it.
    """

    def __init__(
        self,
        correlations: sparse.csr_matrix,
        rows: Ints,
        columns: Ints,
        rng: np.random.Generator,
        runner: Runner,
    ) -> None:
        p = correlations.shape[0]
        indptr, indices, _ = strongest_first(correlations)
        numbers = symmetric(rows, columns, np.arange(rows.size, dtype=float), p)
        statistic = entries_at(numbers, row_numbers(correlations), indices).astype(np.int64)
        self._graph = (indptr, indices, statistic)
        self._rows, self._columns, self._runner = rows, columns, runner
        self._subspace: Floats = rng.standard_normal((p, min(p, _N_MODES + _N_SPARE_MODES)))

    def fit_local(self, draws: Floats) -> None:
        """Build the sparse factor from draws of the model, whose inner products estimate Σ."""
        ridge = 1e-6 if draws.dtype == np.float32 else 1e-12
        shared = (self._graph, self._rows, self._columns, draws, ridge)
        blocks = self._runner.map(_rows, shared, spans(self._rows.size, 2000))
        self._local = sparse.vstack(list(blocks), format="csr")

    def fit_global(self, factor: Factor, diagonal: Floats) -> None:
        """Take one step of subspace iteration towards the modes of the model in `factor`."""
        scale = np.sqrt(diagonal)[:, None]
        basis = linalg.qr(self._subspace, mode="economic", check_finite=False)[0]
        self._subspace = scale * factor.solve(scale * basis)
        values, vectors = np.linalg.eigh(basis.T @ self._subspace)
        values, vectors = values[::-1][:_N_MODES], vectors[:, ::-1][:, :_N_MODES]
        values = np.maximum(values, 1e-14 * values[0])
        modes = self._subspace @ (vectors / np.sqrt(values)) / scale
        a, b = np.triu_indices(values.size)
        largest = np.argsort(-values[a] * values[b], kind="stable")[:_N_PRODUCTS]
        a, b = a[largest], b[largest]
        left, right = modes[:, a] * np.where(a == b, 0.5, np.sqrt(0.5)), modes[:, b]
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        products = left[self._rows] * right[self._columns]
        products += right[self._rows] * left[self._columns]
        self._global = self._local @ products
        self._capacitance = np.linalg.inv(np.eye(a.size) + self._global.T @ self._global)

    def __call__(self, gradient: Floats) -> Floats:
        white = self._local @ gradient
        white -= self._global @ (self._capacitance @ (self._global.T @ white))
        return self._local.T @ white
