"""Test gene sets on a fit. What no contrast enters is worked out once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.pvalues import benjamini_hochberg
from .._core.inference.gene_sets import (
    CorrelatedSets,
    SetTests,
    compare_sets,
    leading_genes,
    normal_scores,
    representatives,
)
from .._core.linear.gene_fits import Fits
from .._genes.matching import MatchedSets, match_sets, organism_params
from .._genes.sets import GeneSets
from .._genes.study_genes import StudyGenes
from .._store.gene_sets import most_telling
from .._util.messages import TooLittleDataError, counted, info, warn
from .._util.names import strings
from ._fitted import FittedGenes

_N_LEADING = 10
_ALWAYS_COMPARED = 200  # the best sets, which are checked for repeats even if they are not called


@dataclass(frozen=True)
class SetOptions:
    """The sets, and how they are matched and called."""

    sets: GeneSets
    gene_symbols: str | None
    organism: str | None
    sizes: tuple[int, int]
    alpha: float

    def params(self, matches: Sequence[MatchedSets]) -> dict[str, Any]:
        """As they are stored."""
        return {
            "sets": self.sets.origin,
            "min_size": self.sizes[0],
            "max_size": self.sizes[1],
            "alpha": self.alpha,
            **organism_params(matches),
        }


class TestedSets(NamedTuple):
    """One comparison's sets, best first, and their genes."""

    table: pd.DataFrame
    matched: MatchedSets


class SetTester:
    """The sets of one fit."""

    def __init__(self, fitted: FittedGenes, options: SetOptions) -> None:
        self._fitted = fitted
        self._options = options
        self._genes = StudyGenes(fitted.adata, options.gene_symbols, options.organism)
        self._matches: dict[bytes, tuple[MatchedSets, Ints]] = {}
        self._correlations: tuple[Fits, CorrelatedSets] | None = None

    def _matched(self, tested: Ints) -> tuple[MatchedSets, Ints]:
        """The sets among some rows of the fit; and the rows that they use. Most comparisons test the same."""
        key = tested.tobytes()
        if key not in self._matches:
            fitted = self._fitted
            options = self._options
            genes = fitted.genes[tested]
            means = fitted.fits.means[tested]
            matched = match_sets(self._genes, options.sets, genes, options.sizes, means)
            self._matches = {key: (matched, spread(tested, genes, fitted.adata.n_vars, -1)[matched.genes])}
            self._correlations = None
        return self._matches[key]

    def _correlated(self, matched: MatchedSets, fits: Fits, rows: Ints) -> CorrelatedSets:
        if self._correlations is None or self._correlations[0] is not fits:
            self._correlations = (fits, CorrelatedSets.of(matched.members, fits, rows))
        return self._correlations[1]

    def test(self, contrast: Floats, columns: pd.DataFrame, *, is_moderated: bool, voom: bool) -> TestedSets:
        """`columns` are those of the test of genes, with a row for each gene of the fit."""
        tested = np.flatnonzero(columns["de_score"].notna())
        matched, rows = self._matched(tested[np.argsort(self._fitted.genes[tested])])
        fits, contrast = self._fitted.fits.serving(contrast, voom=voom)
        # A permutation p-value has a floor, which would flatten the strongest genes.
        pvalues = columns["de_pval"].to_numpy()[rows] if is_moderated else None
        scores = normal_scores(fits, contrast, rows, pvalues)
        found = compare_sets(self._correlated(matched, fits, rows), scores)
        table = _table(matched, found, columns["effect"].to_numpy()[rows], self._options.alpha)
        order = np.lexsort((-np.abs(found.statistics), found.pvalues))
        table = table.iloc[order].copy()
        ways = np.sign(found.statistics) * (found.directions + 1)
        table["similar_to"] = _similar_to(table, matched.members[order], ways[order])
        info(f"    called {counted(table['called'].sum(), 'set')}")
        return TestedSets(table, matched)

    def test_if_possible(
        self, contrast: Floats, columns: pd.DataFrame, *, is_moderated: bool, voom: bool
    ) -> TestedSets | None:
        """The same for a cell type, whose filter may leave too few of the sets' genes."""
        try:
            return self.test(contrast, columns, is_moderated=is_moderated, voom=voom)
        except TooLittleDataError as error:
            warn(f"No gene set was tested. {error}")
            return None


def _table(matched: MatchedSets, found: SetTests, effects: Floats, alpha: float) -> pd.DataFrame:
    sizes = np.diff(matched.members.indptr)
    adjusted = benjamini_hochberg(found.pvalues)
    leading = leading_genes(matched.members, found, _N_LEADING)
    has_sign = found.scores.shape[1] == 1
    columns = {
        "size": sizes.astype(np.int64),
        "effect": found.differences if has_sign else np.nan,
        "score": found.statistics if has_sign else np.abs(found.statistics),
        "pval": found.pvalues,
        "padj": adjusted,
        "called": adjusted <= alpha,
        "mean_effect": matched.members @ effects / sizes,
        "leading_genes": strings(", ".join(dict.fromkeys(matched.labels[genes])) for genes in leading),
    }
    return pd.DataFrame(columns, pd.Index(matched.names, dtype=object, name="set"))


def _similar_to(table: pd.DataFrame, members: sparse.csr_matrix, ways: np.ndarray) -> np.ndarray:
    """For each row, the stronger set that it repeats, or "". Sets that go different `ways` never do."""
    best = most_telling(table)[: max(table["called"].sum(), _ALWAYS_COMPARED)]
    stronger = best[representatives(members[best], ways[best])]
    repeats = stronger != best
    names = np.full(len(table), "", dtype=object)
    names[best[repeats]] = table.index.to_numpy(object)[stronger[repeats]]
    return names
