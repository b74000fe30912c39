"""Find genes whose residuals are proportional to another's, without comparing all pairs."""

import numpy as np
from scipy.spatial import KDTree

from ..base.arrays import Ints
from .least_squares import COLLINEAR
from .residuals import Residuals

# Two copies are at most √COLLINEAR apart, and so are the sizes of their projections on any unit vector.
_FARTHEST_COPY = np.sqrt(COLLINEAR)
_MARGIN = 0.01 * _FARTHEST_COPY  # for rounding, and for the jitter
_REACH = _FARTHEST_COPY + _MARGIN
# A tree cannot part equal points, and would compare them all. So each is moved at random, by up to this.
_JITTER = _MARGIN / 2
_N_PROJECTIONS = 4  # so many that other genes are seldom as close in all of them


def first_copies(residuals: Residuals) -> Ints:
    """For each gene, the first one whose residuals are proportional to its own: often itself."""
    rng = np.random.default_rng(0)
    genes = np.flatnonzero(residuals.norms > 0)
    projections = np.column_stack([residuals.projections(rng) for _ in range(_N_PROJECTIONS)])
    points = np.abs(projections[genes])  # a copy may have the opposite sign
    points += rng.uniform(0, _JITTER, points.shape)
    tree = KDTree(points, balanced_tree=False)
    # The nearest point to each is itself, so the second nearest is asked for.
    to_nearest_other, _ = tree.query(points, k=[2], p=np.inf, distance_upper_bound=_REACH)

    originals = np.arange(residuals.p)
    for suspect in np.flatnonzero(np.isfinite(to_nearest_other)):
        gene = genes[suspect]
        if originals[gene] != gene:
            continue
        near = genes[tree.query_ball_point(points[suspect], _REACH, p=np.inf)]
        unclaimed = near[(near > gene) & (originals[near] == near)]
        correlations = residuals.paired_products(np.full(unclaimed.size, gene), unclaimed)
        is_copy = 1 - correlations**2 < COLLINEAR
        originals[unclaimed[is_copy]] = gene
    return originals
