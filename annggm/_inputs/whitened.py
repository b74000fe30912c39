"""From a fit to its whitened genes, for partners and for their replication."""

from .._core.base.arrays import Bools
from .._core.base.resources import require_memory
from .._core.base.wording import fewer_genes
from .._core.network.whitening import Whitening
from .._util.messages import TooLittleDataError
from .fit import Means
from .provenance import are_cells

FEWEST_DOF = 3
# Ranks need all values at once. More rows than this, and than genes, are only ever read a band at a time.
_MOST_TO_RANK = 5000
_COPIES = 5  # of the values, at the peak


def whiten(means: Means, included: Bools) -> Whitening:
    """Samples are taken by their ranks. Cells are not, since most of their values tie at zero."""
    residuals = means.residuals.subset(included)
    if residuals.p < 2:
        raise TooLittleDataError("Only one gene can be used, and a correlation needs two.")
    can_rank = residuals.n <= max(included.size, _MOST_TO_RANK)
    if not can_rank or are_cells(means.matrix):
        return Whitening.of_values(residuals, means.stream(included))
    work = f"Ranking {residuals.p:,} genes in {residuals.n:,} samples"
    require_memory(8.0 * _COPIES * residuals.n * residuals.p, work, fewer_genes())
    return Whitening.of_ranks(residuals, means.stream(included))
