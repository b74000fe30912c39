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

    def threshold(self, n_tested: int) -> float:
        """Of the p-value for "pfer", and otherwise of the adjusted one."""
        return min(0.05, self.max_false / max(n_tested, 1)) if self.correction == "pfer" else self.alpha

    def apply(self, test: str, pvalues: Floats, smallest: float, limit: float) -> dict[str, Any]:
        """The adjusted p-values and the calls. `smallest` was attainable, and the design allows `limit`."""
        adjusted, threshold = (
            benjamini_hochberg(pvalues),
            self.threshold(int(np.count_nonzero(~np.isnan(pvalues)))),
        )
        if smallest > threshold:
            remedy = (
                "The design has too few samples for permutations; method='moderated' needs none."
                if limit > threshold
                else "Raise n_perms, n_refits or max_false."
            )
            warn(
                f"No {test.upper()} p-value can reach the threshold {threshold:.2g}: the smallest attainable "
                f"is {smallest:.2g}. {remedy}"
            )
        # The margin keeps a p-value that equals the threshold from being lost to rounding.
        return {
            f"{test}_padj": adjusted,
            test: (pvalues if self.correction == "pfer" else adjusted) <= threshold * (1 + 1e-12),
        }


DEFAULT = Rule("pfer", 4, 0.05)
