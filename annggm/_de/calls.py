"""How p-values become calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._core.base.arrays import Bools, Floats
from .._core.base.pvalues import benjamini_hochberg
from .._inputs.comparisons import Comparison
from .._inputs.study import Study
from .._util import options

_LARGEST_THRESHOLD = 0.05  # max_false / genes would be absurd for a short list
_ROUNDING = 1e-12  # relative; a p-value that equals the threshold must pass


def largest_pfer_pvalue(max_false: float, n_tested: int) -> float:
    """The threshold at which `max_false` null genes are expected to be called."""
    return min(_LARGEST_THRESHOLD, max_false / max(n_tested, 1))


def reaches(pvalues: Any, threshold: float) -> Any:
    """Whether p-values are at most the threshold."""
    return pvalues <= threshold * (1 + _ROUNDING)


@dataclass(frozen=True)
class Rule:
    """A correction for multiple testing, with its level."""

    correction: str
    max_false: float
    alpha: float

    @classmethod
    def checked(cls, correction: str, max_false: float, alpha: float) -> "Rule":
        options.one_of("correction", correction, ("pfer", "fdr_bh"))
        max_false = options.between("max_false", max_false, 0, np.inf)
        return cls(correction, max_false, options.between("alpha", alpha, 0, 1))

    def threshold(self, pvalues: Floats) -> float:
        """The largest p-value that is called: a raw one for "pfer", and otherwise an adjusted one."""
        if self.correction == "pfer":
            return largest_pfer_pvalue(self.max_false, int(np.count_nonzero(~np.isnan(pvalues))))
        return self.alpha

    def apply(self, pvalues: Floats) -> tuple[Floats, Bools]:
        """The adjusted p-values, and the calls."""
        adjusted = benjamini_hochberg(pvalues)
        judged = pvalues if self.correction == "pfer" else adjusted
        return adjusted, reaches(judged, self.threshold(pvalues))


def usual_threshold(study: Study) -> float:
    """The default rule's threshold. It chooses the test, so that no p-value depends on the rule."""
    return largest_pfer_pvalue(4, study.n_genes)


def excess_of_false_calls(threshold: float, inflation: float) -> float:
    """The factor by which a threshold for p-values passes too many nulls, if t² is inflated by this one."""
    return float(2 * special.ndtr(special.ndtri(threshold / 2) / np.sqrt(max(inflation, 1))) / threshold)


def can_permute(comparison: Comparison) -> bool:
    """Whether the samples have enough arrangements for a lone gene to be called."""
    return bool(reaches(comparison.smallest_pvalue, usual_threshold(comparison.study)))
