"""How p-values become calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.base.arrays import Floats
from .._core.inference.pvalues import benjamini_hochberg
from .._util.messages import warn


@dataclass(frozen=True)
class Rule:
    """A correction for multiple testing, with its level."""

    correction: str
    max_false: float
    alpha: float

    def apply(self, test: str, pvalues: Floats, smallest: float, exact: bool) -> dict[str, Any]:
        adjusted, n_tested = benjamini_hochberg(pvalues), np.count_nonzero(~np.isnan(pvalues))
        pfer = self.correction == "pfer"
        threshold = min(0.05, self.max_false / max(int(n_tested), 1)) if pfer else self.alpha
        if smallest > threshold:
            remedy = "The design has too few samples." if exact else "Raise n_perms, n_refits or max_false."
            warn(
                f"No {test.upper()} p-value can reach the threshold {threshold:.2g}: the smallest attainable "
                f"is {smallest:.2g}. {remedy}"
            )
        # The margin keeps a p-value that equals the threshold from being lost to rounding.
        return {f"{test}_padj": adjusted, test: (pvalues if pfer else adjusted) <= threshold * (1 + 1e-12)}
