"""Judge each gene's score against the spread of the other genes' scores (after Devlin and Roeder 1999).

Permuted labels show how scores spread when nothing happens. When many genes follow a real change, no model
explains them in full, and all scores spread wider. Most genes do not move on their own, so the median score
of a data set measures that spread. The "inflation" is the observed median over that of a null, on the scale
of |t| or √F.
"""

import numpy as np
from scipy import special

from ..base.arrays import Floats

# The median of p independent |t| has a relative error of 1.17 / √p, which is 8% here.
FEWEST_GENES = 200
_ROUNDING = 1e-8


def medians(sizes: Floats) -> Floats:
    """Of each data set, along the last axis. It is 1 where most scores are zero, and so have no spread."""
    count = sizes.shape[-1]
    middle = np.sort(sizes)[..., (count - 1) // 2 : count // 2 + 1]  # faster than NumPy's median
    found = middle.mean(axis=-1, keepdims=True)
    return np.where(found > _ROUNDING, found, 1)


def deflated_pvalues(statistics: Floats, s: int, dof: Floats | int) -> tuple[Floats, float]:
    """The p-values of F statistics once their median is no larger than the F law's; and the inflation."""
    of_median = statistics / special.fdtri(s, dof, 0.5)
    squared_inflation = float(np.nanmedian(of_median))
    pvalues = special.fdtrc(s, dof, statistics / max(squared_inflation, 1))
    return pvalues, float(np.sqrt(squared_inflation))
