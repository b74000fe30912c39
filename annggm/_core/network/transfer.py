"""Each gene's regression on its neighbours in a reference, among the genes that a study has too."""

import numpy as np
from scipy import sparse

from ..base.arrays import Bools
from ..base.graphs import adjacency, degrees, rescale
from ..linear.residuals import Residuals
from .nodewise import regression_rows

# Through a lost hub, everything would stand in for everything. A hub is a gene whose neighbours would take
# over a tenth of a regression's degrees of freedom, and are more than a few.
_DOF_PER_STAND_IN = 10
_FEW_STAND_INS = 5


def shared_rows(
    residuals: Residuals, graph: sparse.csr_matrix, precision: sparse.csr_matrix | None, shared: Bools
) -> sparse.csr_matrix:
    """Row i holds 1 / σ² on the diagonal and -β / σ² beside it, as a precision matrix's would.

    A slice of the precision matrix is wrong for a gene that loses a neighbour. That gene is regressed afresh,
    with the lost gene's neighbours standing in. So the matrix need not be symmetric.
    """
    count = shared.sum()
    to_lost = graph[shared][:, ~shared]
    rows = sparse.csr_matrix((count, count))
    refit = np.ones(count, bool)
    if precision is not None:
        refit = degrees(to_lost) > 0
        rows += _only_rows(~refit, precision[shared][:, shared])
    if refit.any():
        kept = residuals.subset(shared)
        most_stand_ins = max(_FEW_STAND_INS, kept.dof // _DOF_PER_STAND_IN)
        to_lost = to_lost[:, np.ravel(to_lost.sum(axis=0)) <= most_stand_ins]
        mended = adjacency(graph[shared][:, shared] + to_lost @ to_lost.T)
        rows += _only_rows(refit, rescale(regression_rows(kept, mended), 1 / kept.sd))
    rows.eliminate_zeros()
    return rows


def _only_rows(keep: Bools, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.diags(keep.astype(float)) @ matrix
