"""Reduce the problem before any iteration, so that its size can be announced or refused."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, Ints
from ...base.compiled import kernel
from ...base.graphs import csr_arrays, symmetric
from ..cholesky import Elimination, eliminate
from .warm_start import N_DRAWS


@kernel
def _peel(indptr: Ints, indices: Ints, degrees: Ints, edges: Ints) -> None:
    """Remove leaves until none is left, which lowers `degrees`, and record each leaf's last edge."""
    for first in range(degrees.size):
        leaf = first
        while degrees[leaf] == 1:
            at = indptr[leaf]
            while degrees[indices[at]] == 0:
                at += 1
            edges[leaf], degrees[leaf] = at, 0
            leaf = indices[at]
            degrees[leaf] -= 1


@dataclass(frozen=True)
class Plan:
    """The trees of a graph, solved exactly, and the genes on or between cycles, which are not.

    A leaf depends on the rest only through its one neighbour. So it adds a fixed term to the
    precision matrix, and its error is at most that of the neighbour's variance.
    """

    solved: sparse.csr_matrix
    solved_log_determinant: float
    genes: Ints  # those left, in elimination order
    correlations: sparse.csr_matrix  # among them
    elimination: Elimination

    @classmethod
    def of(cls, correlations: sparse.csr_matrix) -> "Plan":
        """Plan the model whose edges are the stored entries of `correlations`."""
        p = correlations.shape[0]
        degrees, edges = np.diff(correlations.indptr).astype(np.int64), np.full(p, -1)
        _peel(*csr_arrays(correlations), degrees, edges)
        leaves = np.flatnonzero(edges >= 0)
        parents, r = correlations.indices[edges[leaves]], correlations.data[edges[leaves]]
        variances: Floats = (1 - r) * (1 + r)
        extra = r**2 / variances
        diagonal = (degrees == 0) + np.bincount(leaves, extra, p) + np.bincount(parents, extra, p)
        solved = symmetric(leaves, parents, -r / variances, p) + sparse.diags(diagonal.astype(float))
        genes = np.flatnonzero(degrees > 0)
        elimination = eliminate(correlations[genes][:, genes])
        genes = genes[elimination.order]
        return cls(
            solved.tocsr(), -np.log(variances).sum(), genes, correlations[genes][:, genes], elimination
        )

    @property
    def n_bytes(self) -> float:
        """Memory for the factor, the draws, the preconditioner and the L-BFGS history."""
        n_parameters = self.genes.size + self.correlations.nnz / 2
        rough_core = 4 * self.elimination.n_core**2
        return self.elimination.n_bytes + rough_core + 20 * N_DRAWS * self.genes.size + 2500 * n_parameters
