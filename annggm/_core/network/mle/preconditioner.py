"""An approximate inverse Hessian: a sparse local factor, corrected for a few global modes."""

import numpy as np
from scipy import linalg, sparse

from ...base.arrays import Floats, Ints, Span, spans
from ...base.graphs import entries_at, row_numbers, symmetric
from ...base.parallel import Runner
from ..cholesky import Factor
from .fsai import N_PARENTS, Statistics, factor_rows
from .warm_start import strongest_first

_N_MODES = 16
_N_SPARE_MODES = 8  # subspace iteration finds the wanted modes sooner with some more beside them
_N_PRODUCTS = 60  # the pairs of modes that are corrected for


def _local_rows(shared: tuple[Statistics, Floats, float], span: Span) -> sparse.csr_matrix:
    """Some statistics' rows of the sparse factor."""
    statistics, draws, ridge = shared
    first, last = span
    weights = np.zeros((last - first, N_PARENTS + 1))
    parents = np.zeros(weights.shape, np.int32)
    factor_rows(statistics, draws, ridge, first, parents, weights)
    indptr = np.arange(len(parents) + 1) * parents.shape[1]
    block = sparse.csr_matrix(
        (weights.ravel(), parents.ravel(), indptr), (last - first, statistics.rows.size)
    )
    block.eliminate_zeros()
    return block


class Preconditioner:
    """Gᵀ(I + BBᵀ)⁻¹G, where G is the sparse factor and B the whitened global modes.

    Leading eigenvectors u and v of the covariance give the Hessian a large eigenvalue along uvᵀ + vuᵀ. It is
    spread over all genes, so no local factor can remove it. Call both `fit_` methods before the first use.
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
        of_edges = entries_at(numbers, row_numbers(correlations), indices).astype(np.int64)
        self._statistics = Statistics(rows, columns, indptr, indices, of_edges)
        self._runner = runner
        self._subspace: Floats = rng.standard_normal((p, min(p, _N_MODES + _N_SPARE_MODES)))

    def fit_local(self, draws: Floats) -> None:
        """Build the sparse factor from draws of the model, whose inner products estimate Σ."""
        ridge = 1e-6 if draws.dtype == np.float32 else 1e-12  # just above the products' rounding error
        shared = (self._statistics, draws, ridge)
        blocks = self._runner.map(_local_rows, shared, spans(self._statistics.rows.size, 2000))
        self._local = sparse.vstack(list(blocks), format="csr")

    def _improved_modes(self, factor: Factor, diagonal: Floats) -> tuple[Floats, Floats]:
        """Take one step of subspace iteration. Return the leading eigenvalues, and genes x their modes."""
        scale = np.sqrt(diagonal)[:, None]
        basis, _ = linalg.qr(self._subspace, mode="economic", check_finite=False)
        self._subspace = scale * factor.solve(scale * basis)
        values, vectors = np.linalg.eigh(basis.T @ self._subspace)
        values = values[::-1][:_N_MODES]
        vectors = vectors[:, ::-1][:, :_N_MODES]
        values = np.maximum(values, 1e-14 * values[0])
        return values, self._subspace @ (vectors / np.sqrt(values)) / scale

    def fit_global(self, factor: Factor, diagonal: Floats) -> None:
        """Move B towards the modes of the model in `factor`, whose precision matrix has this `diagonal`."""
        values, modes = self._improved_modes(factor, diagonal)
        first, second = np.triu_indices(values.size)
        largest = np.argsort(-values[first] * values[second], kind="stable")[:_N_PRODUCTS]
        first = first[largest]
        second = second[largest]
        u = np.ascontiguousarray(modes[:, first] * np.where(first == second, 0.5, np.sqrt(0.5)))
        v = np.ascontiguousarray(modes[:, second])

        rows = self._statistics.rows
        columns = self._statistics.columns
        products = u[rows] * v[columns]
        products += v[rows] * u[columns]
        self._global = self._local @ products
        self._capacitance = np.linalg.inv(np.eye(first.size) + self._global.T @ self._global)

    def __call__(self, gradient: Floats) -> Floats:
        white = self._local @ gradient
        # Woodbury: (I + BBᵀ)⁻¹ = I - B(I + BᵀB)⁻¹Bᵀ.
        white -= self._global @ (self._capacitance @ (self._global.T @ white))
        return self._local.T @ white
