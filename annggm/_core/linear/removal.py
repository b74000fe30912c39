"""Take some terms' fitted effects out of the values, and leave all that the other terms explain."""

import numpy as np
from scipy import linalg

from ..base.arrays import Floats
from .gene_fits import by_pattern
from .linear_model import LinearModel

_APART = 1e-7  # the sine of an angle between two spans, from which they are told apart


def _projection(kept: Floats, removed: Floats) -> tuple[Floats, Floats]:
    """A and B, such that a gene's values y hold the part ABy that is due to the `removed` columns.

    What both sets of columns could explain stays in the values. That includes their mean.
    """
    constant = np.ones((len(kept), 1))
    of_kept = LinearModel(np.hstack([constant, kept])).basis
    of_removed = LinearModel(np.hstack([constant, removed])).basis
    beyond_kept = of_removed - of_kept @ (of_kept.T @ of_removed)
    left, sines, right = linalg.svd(beyond_kept, full_matrices=False)
    is_own = sines > _APART
    return of_removed @ right[is_own].T, (left[:, is_own] / sines[is_own]).T


def is_confounded(kept: Floats, removed: Floats) -> bool:
    """Whether the kept columns explain any of the removed ones' differences between samples."""
    directions, _ = _projection(kept, removed)
    return directions.shape[1] < LinearModel(np.column_stack([np.ones(len(kept)), removed])).rank - 1


def without_effects(values: Floats, kept: Floats, removed: Floats) -> Floats:
    """Genes x samples, each gene fitted by least squares to the values that it has."""
    adjusted = values.copy()
    for genes, samples in by_pattern(~np.isnan(values)):
        directions, estimators = _projection(kept[samples], removed[samples])
        present = values[genes][:, samples]
        adjusted[np.ix_(genes, samples)] = present - present @ estimators.T @ directions.T
    return adjusted
