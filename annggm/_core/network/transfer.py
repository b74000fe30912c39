"""Each gene's regression on its neighbours in a reference, among the genes that a study has too."""

import numpy as np
from scipy import sparse

from ..base.arrays import Bools
from ..base.graphs import adjacency, rescale
from ..linear.residuals import Residuals
from .nodewise import regression_rows


def shared_rows(
    residuals: Residuals, graph: sparse.csr_matrix, precision: sparse.csr_matrix | None, shared: Bools
) -> sparse.csr_matrix:
    """Row i holds 1 / σ² on the diagonal and -β / σ² beside it, as a precision matrix's would.

    A slice of the precision matrix is wrong for a gene that loses a neighbour. That gene is regressed afresh,
    with the lost gene's neighbours standing in. So the matrix need not be symmetric.
    """
    lost = graph[shared][:, ~shared]
    intact = np.diff(lost.indptr) == 0 if precision is not None else np.zeros(shared.sum(), bool)
    rows = sparse.csr_matrix((intact.size, intact.size))
    if precision is not None:
        rows += sparse.diags(intact * 1.0) @ precision[shared][:, shared]
    if not intact.all():
        part = residuals.subset(shared)
        # Through a lost hub, everything would stand in for everything.
        lost = lost[:, np.ravel(lost.sum(axis=0)) <= max(5, part.dof // 10)]
        refitted = regression_rows(part, adjacency(graph[shared][:, shared] + lost @ lost.T))
        rows += sparse.diags(~intact * 1.0) @ rescale(refitted, 1 / part.sd)
    rows.eliminate_zeros()
    return rows
