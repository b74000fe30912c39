"""The two lists of genes that readers look for: the short one, and that at an FDR of 0.05."""

from typing import NamedTuple

import pandas as pd

from .._core.base.arrays import Bools
from .._de.calls import largest_pfer_pvalue, reaches
from .._store.results import Result, StoredTest

_USUAL_FDR = 0.05


class GeneList(NamedTuple):
    """The genes that pass one rule, and words for it."""

    name: str
    where: str  # as in "There are 100 on the short list"
    promise: str  # as in "where only about 4 would pass by chance"
    rule: str  # the same as a short sentence, to follow the count
    members: Bools
    expected_false: float


def _short_list(pvalues: pd.Series, max_false: float) -> GeneList:
    threshold = largest_pfer_pvalue(max_false, pvalues.count())
    allowed = threshold * pvalues.count()
    return GeneList(
        name="Short list",
        where="on the short list",
        promise=f"only about {allowed:.2g} would pass by chance",
        rule=f"About {allowed:.2g} would pass by chance.",
        members=reaches(pvalues.to_numpy(), threshold),
        expected_false=allowed,
    )


def _at_fdr(adjusted: pd.Series, alpha: float) -> GeneList:
    members = reaches(adjusted.to_numpy(), alpha)
    return GeneList(
        name=f"FDR ≤ {alpha:g}",
        where=f"at a false discovery rate (FDR) of {alpha:g}",
        promise=f"up to {100 * alpha:g}% of the genes that pass are expected to be false",
        rule=f"Up to {100 * alpha:g}% are expected to be false.",
        members=members,
        expected_false=alpha * members.sum(),
    )


def gene_lists(pvalues: pd.Series, adjusted: pd.Series, result: Result) -> list[GeneList]:
    """First the list that was called, and then the other."""
    short = _short_list(pvalues, result.max_false)
    at_fdr = [_at_fdr(adjusted, alpha) for alpha in dict.fromkeys([float(result.alpha), _USUAL_FDR])]
    return [short, *at_fdr] if result.correction == "pfer" else [*at_fdr, short]


def effect_heading(test: StoredTest) -> str:
    """What a test's effects are, in the reader's words."""
    if not test.result.is_in_log2:
        return "Effect"
    return "log2 fold change" if test.level is not None else "Effect (log2)"
