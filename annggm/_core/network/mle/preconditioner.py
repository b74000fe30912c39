"""An approximate inverse Hessian: a sparse local factor, corrected for a few global modes."""

import numpy as np
from scipy import linalg, sparse

from ...base.arrays import Floats, Ints, Span, spans
from ...base.graphs import entries_at, row_numbers, symmetric
from ...base.parallel import Runner
from ..cholesky import Factor
from .fsai import N_PARENTS, Statistics, factor_rows
from .sampler import strongest_first

_N_MODES = 40
# B has a column for each of the strongest pairs of modes. A fit that will soon be replaced gets few.
_FEW_PAIRS = 32
_MANY_PAIRS = 192
# The local factor leaves the leading modes out. They are so few that B has nearly all their pairs.
_N_LEADING_MODES = 12
# A small model has fewer leading modes, since they would leave the local factor only rounding error.
_GENES_PER_MODE = 32
_GATHERED_ROWS = 1024  # so few that they stay in the cache
_MOST_LOST = 0.6  # the share of its precision that a mode may lose in one step


def _local_rows(shared: tuple[Statistics, Floats, Floats, float], span: Span) -> sparse.csr_matrix:
    """Some statistics' rows of the sparse factor."""
    statistics, draws, modes, ridge = shared
    first, last = span
    weights = np.zeros((last - first, N_PARENTS + 1))
    parents = np.zeros(weights.shape, np.int32)
    factor_rows(statistics, draws, modes, ridge, first, parents, weights)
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
        runner: Runner,
    ) -> None:
        p = correlations.shape[0]
        indptr, indices, _ = strongest_first(correlations)
        numbers = symmetric(rows, columns, np.arange(rows.size, dtype=float), p)
        of_edges = entries_at(numbers, row_numbers(correlations), indices).astype(np.int64)
        self._statistics = Statistics(rows, columns, indptr, indices, of_edges)
        self._runner = runner

    def fit_local(self, draws: Floats) -> None:
        """Build the sparse factor from draws of the model, whose inner products estimate Σ."""
        ridge = 1e-6 if draws.dtype == np.float32 else 1e-12  # just above the products' rounding error
        _, directions = np.linalg.eigh(draws.T @ draws)
        n_leading = min(_N_LEADING_MODES, len(draws) // _GENES_PER_MODE)
        modes = draws @ directions[:, len(directions) - n_leading :]
        # The draws' own modes are a far better start for the subspace iteration than random vectors.
        self._guess = draws @ directions[:, -min(len(draws), _N_MODES) :]
        shared = (self._statistics, draws, modes, ridge)
        blocks = self._runner.map(_local_rows, shared, spans(self._statistics.rows.size, 2000))
        self._local = sparse.vstack(list(blocks), format="csr")

    def _improve_modes(self, factor: Factor, diagonal: Floats) -> Floats:
        """Take one step of subspace iteration, and return the modes' eigenvalues."""
        scale = np.sqrt(diagonal)[:, None]
        basis, _ = linalg.qr(scale * self._guess, mode="economic", overwrite_a=True, check_finite=False)
        basis *= scale
        self._guess = factor.solve(basis)
        values, vectors = np.linalg.eigh(basis.T @ self._guess)
        values = np.maximum(values, 1e-14 * values[-1])
        self._modes = self._guess @ (vectors / np.sqrt(values))
        return values

    def _products(self, first: Ints, second: Ints) -> Floats:
        """Statistics x pairs of modes: uvᵀ + vuᵀ on the pattern, scaled to its share of the Hessian."""
        u = self._modes.take(first, axis=1) * np.where(first == second, 0.5, np.sqrt(0.5))
        v = self._modes.take(second, axis=1)
        rows = self._statistics.rows
        columns = self._statistics.columns
        products = np.empty((rows.size, first.size))
        for top, bottom in spans(rows.size, _GATHERED_ROWS):
            i = rows[top:bottom]
            j = columns[top:bottom]
            products[top:bottom] = u[i] * v[j] + v[i] * u[j]
        return products

    def fit_global(self, factor: Factor, diagonal: Floats, *, lasting: bool) -> None:
        """Move B towards the modes of the model in `factor`, whose precision matrix has this `diagonal`.

        A `lasting` fit is to serve many steps, so it is worth more pairs of modes.
        """
        values = self._improve_modes(factor, diagonal)
        first, second = np.triu_indices(values.size)
        n_pairs = _MANY_PAIRS if lasting else _FEW_PAIRS
        largest = np.argsort(-values[first] * values[second], kind="stable")[:n_pairs]
        self._global = np.empty((self._statistics.rows.size, largest.size))
        for start, stop in spans(largest.size, _FEW_PAIRS):
            pairs = largest[start:stop]
            self._global[:, start:stop] = self._local @ self._products(first[pairs], second[pairs])
        self._capacitance = np.linalg.inv(np.eye(largest.size) + self._global.T @ self._global)

    def safe_length(self, direction: Floats) -> float:
        """How far to go along `direction`, at most 1, before a global mode nears the cone's boundary.

        The modes U have UᵀΩU = I, and a step D makes that I + UᵀDU, which must stay positive definite.
        """
        p = len(self._modes)
        half = sparse.coo_matrix((direction / 2, (self._statistics.rows, self._statistics.columns)), (p, p))
        change = self._modes.T @ (half @ self._modes)
        loss = -np.linalg.eigvalsh(change + change.T)[0]
        return float(_MOST_LOST / max(loss, _MOST_LOST))

    def __call__(self, gradient: Floats) -> Floats:
        white = self._local @ gradient
        # Woodbury: (I + BBᵀ)⁻¹ = I - B(I + BᵀB)⁻¹Bᵀ.
        white -= self._global @ (self._capacitance @ (self._global.T @ white))
        return self._local.T @ white
