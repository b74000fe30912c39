"""Reduce the problem before any iteration, so that its size can be announced or refused."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...base.arrays import Floats, Ints
from ...base.graphs import degrees, embed, n_edges, symmetric, with_values
from ..cholesky import Elimination, eliminate
from .sampler import FEWEST_DRAWS, count_draws

# An iteration takes the cube of the core's size in operations. The rate is fixed at that of two ordinary
# cores, so that a choice which rests on it is the same on every machine.
_OPERATIONS_PER_SECOND = 50e9
_USUAL_ITERATIONS = 60
# A search in stages often rebuilds its preconditioner, which adds this to an iteration for each parameter.
_SECONDS_PER_PARAMETER = 5e-6


def _peel(indptr: Ints, indices: Ints, remaining: Ints, last_edges: Ints) -> None:
    """Remove leaves until none is left. That lowers the `remaining` degrees, and sets `last_edges`."""
    for first in np.flatnonzero(remaining == 1):
        leaf = first
        while remaining[leaf] == 1:
            entry = indptr[leaf]
            while remaining[indices[entry]] == 0:
                entry += 1
            last_edges[leaf] = entry
            remaining[leaf] = 0
            leaf = indices[entry]
            remaining[leaf] -= 1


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
    shrinkage: float  # that the correlations already have

    @classmethod
    def of(cls, observed: sparse.csr_matrix, shrinkage: float) -> "Plan":
        """Plan the model whose edges are the stored entries of the `observed` correlations."""
        correlations = with_values(observed, (1 - shrinkage) * observed.data)
        p = correlations.shape[0]
        remaining = degrees(correlations)
        last_edges = np.full(p, -1)
        _peel(correlations.indptr, correlations.indices, remaining, last_edges)
        leaves = np.flatnonzero(last_edges >= 0)
        parents = correlations.indices[last_edges[leaves]]
        r = correlations.data[last_edges[leaves]]

        # An edge of a tree has -r / (1 - r²), and adds r² / (1 - r²) to the diagonal at both ends.
        variances: Floats = (1 - r) * (1 + r)
        added = r**2 / variances
        diagonal = (remaining == 0) + np.bincount(leaves, added, p) + np.bincount(parents, added, p)
        solved = symmetric(leaves, parents, -r / variances, p) + sparse.diags(diagonal.astype(float))

        genes = np.flatnonzero(remaining > 0)
        elimination = eliminate(correlations[genes][:, genes])
        genes = genes[elimination.order]
        return cls(
            solved=solved.tocsr(),
            solved_log_determinant=-np.log(variances).sum(),
            genes=genes,
            correlations=correlations[genes][:, genes],
            elimination=elimination,
            shrinkage=shrinkage,
        )

    @property
    def n_parameters(self) -> int:
        """The entries that are left to be found."""
        return self.genes.size + n_edges(self.correlations)

    @property
    def n_bytes_to_sample(self) -> float:
        """Memory for the draws, and for some copies of the graph."""
        return 4 * count_draws(self.correlations) * self.genes.size + 100 * self.correlations.nnz

    @property
    def n_bytes(self) -> float:
        """Memory for the exact solver's factor, draws, preconditioner and L-BFGS history."""
        rough_core = 4 * self.elimination.n_core**2
        draws = self.n_bytes_to_sample + 16 * FEWEST_DRAWS * self.genes.size
        return self.elimination.n_bytes + rough_core + draws + 3200 * self.n_parameters

    @property
    def step_seconds(self) -> float:
        """About what one iteration of the exact solver takes."""
        return self.elimination.n_core**3 / _OPERATIONS_PER_SECOND

    @property
    def seconds(self) -> float:
        """About what the exact solver takes in all, if the sampler gives it a start."""
        return _USUAL_ITERATIONS * self.step_seconds

    @property
    def staged_step_seconds(self) -> float:
        """About what one iteration takes without that start."""
        return self.step_seconds + _SECONDS_PER_PARAMETER * self.n_parameters

    def with_trees(self, searched: sparse.csr_matrix) -> sparse.csr_matrix:
        """The whole precision matrix, from that of the genes that are left."""
        return self.solved + embed(searched, self.genes, self.solved.shape[0])
