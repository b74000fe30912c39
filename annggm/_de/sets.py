"""Test gene sets on a fit. What no contrast enters is worked out once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.pvalues import benjamini_hochberg
from .._core.base.wording import quietly
from .._core.inference.gene_sets import (
    CorrelatedSets,
    SetTests,
    compare_sets,
    leading_genes,
    normal_scores,
    representatives,
)
from .._core.linear.gene_fits import Fits
from .._genes.matching import MatchedSets, checked_sizes, match_sets, summarize_matches
from .._genes.sets import GeneSets, Sets, read_sets
from .._genes.study_genes import StudyGenes
from .._inputs.contrast import Contrast
from .._inputs.study import Study
from .._store import slots
from .._store.gene_sets import most_telling, store_gene_sets
from .._util import options as checks
from .._util.messages import Notes, TooLittleDataError, counted, held_warnings, info, warn, warn_of_parts
from .._util.names import strings
from .._util.progress import progress
from .analysis import Analysis
from .models import Model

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

    @classmethod
    def checked(
        cls,
        adata: AnnData,
        sets: Sets,
        gene_symbols: str | None,
        organism: str | None,
        min_size: int,
        max_size: int,
        alpha: float,
    ) -> "SetOptions":
        """Read the sets, for the genes of `adata`."""
        alpha = checks.between("alpha", alpha, 0, 1)
        sizes = checked_sizes(min_size, max_size)
        read = read_sets(sets, StudyGenes(adata, gene_symbols, organism).is_gene)
        return cls(read, gene_symbols, organism, sizes, alpha)

    def try_on(self, adata: AnnData, genes: Ints, *, will_be_filtered: bool = False) -> None:
        """Find out before any long work that the sets do not match. A later filter can make sets smaller."""
        sizes = (self.sizes[0], adata.n_vars) if will_be_filtered else self.sizes
        with held_warnings(), quietly():  # the test will say the same
            match_sets(StudyGenes(adata, self.gene_symbols, self.organism), self.sets, genes, sizes)

    def params(self, matches: Sequence[MatchedSets]) -> dict[str, Any]:
        """What a stored result says of the sets."""
        return {
            "sets": self.sets.origin,
            "min_size": self.sizes[0],
            "max_size": self.sizes[1],
            "alpha": self.alpha,
            **summarize_matches(matches),
        }


class StudySets:
    """The sets among one study's genes."""

    def __init__(self, study: Study, options: SetOptions, *, has_min_effect: bool) -> None:
        self._has_min_effect = has_min_effect
        self._study = study
        self._options = options
        self._genes = StudyGenes(study.adata, options.gene_symbols, options.organism)
        self._matches: dict[bytes, tuple[MatchedSets, Ints]] = {}
        self._correlations: tuple[Fits, CorrelatedSets] | None = None

    def _matched(self, tested: Ints) -> tuple[MatchedSets, Ints]:
        """The sets among some rows of the study, and the rows that they use. Comparisons share them."""
        key = tested.tobytes()
        if key not in self._matches:
            study = self._study
            options = self._options
            genes = study.inputs.genes[tested]
            matched = match_sets(self._genes, options.sets, genes, options.sizes, study.means[tested])
            self._matches = {key: (matched, spread(tested, genes, study.adata.n_vars, -1)[matched.genes])}
            self._correlations = None
        return self._matches[key]

    def _correlated(self, matched: MatchedSets, fits: Fits, rows: Ints) -> CorrelatedSets:
        if self._correlations is None or self._correlations[0] is not fits:
            self._correlations = (fits, CorrelatedSets.of(matched.members, fits, rows))
        return self._correlations[1]

    def test(
        self, model: Model, contrast: Floats, columns: Any, is_permuted: bool
    ) -> tuple[pd.DataFrame, MatchedSets]:
        """The sets, best first, and their genes. `columns` are the test's, over the study's genes."""
        tested = np.flatnonzero(~np.isnan(columns["de_score"]))
        matched, rows = self._matched(tested[np.argsort(self._study.inputs.genes[tested])])
        fits = model.fits(contrast)
        # A permutation p-value has a floor, which would flatten the strongest genes.
        pvalues = None if is_permuted else np.asarray(columns["de_pval"])[rows]
        if self._has_min_effect:  # the stored p-values would be 1 for most genes
            pvalues = model.test(Contrast(contrast)).pvalue[rows]
        scores = normal_scores(fits, model.own_contrast(contrast), rows, pvalues)
        found = compare_sets(self._correlated(matched, fits, rows), scores)
        table = _table(matched, found, np.asarray(columns["effect"])[rows], self._options.alpha)
        order = np.lexsort((-np.abs(found.statistics), found.pvalues))
        table = table.iloc[order].copy()
        ways = np.sign(found.statistics) * (found.directions + 1)
        table["similar_to"] = _similar_to(table, matched.members[order], ways[order])
        info(f"    called {counted(table['called'].sum(), 'set')}")
        return table, matched


def analyse_sets(analysis: Analysis, options: SetOptions, key_added: str, *, copy: bool = False) -> Any:
    """Test the sets in every comparison of every group, and store them. Return the copy if there is one."""
    info(f"testing gene sets from {options.sets.origin}")
    tests, tables, matches = [], [], []
    errors = []
    notes: dict[str | None, Notes] = {}
    for group in progress(analysis, len(analysis), "gene sets"):
        models = group.models()
        study = models["plain"].study
        sets = StudySets(study, options, has_min_effect=bool(group.result.min_effect))
        with held_warnings() as notes[group.name]:
            for test in progress(group.tests, len(group.tests), "gene sets"):
                assert test.matrix is not None
                columns = group.table(test).iloc[study.inputs.genes]
                try:
                    table, matched = sets.test(models[test.model], test.matrix, columns, test.is_permuted)
                except TooLittleDataError as error:  # a cell type's filter may leave too few of their genes
                    warn(f"No gene set was tested. {error}", topic="no sets")
                    errors.append(error)
                    continue
                tests.append(test)
                tables.append(table)
                matches.append(matched)
    if not tests:
        raise errors[0]
    warn_of_parts(notes)

    update = slots.Update(tests[0].result.adata, key_added)
    params = options.params(matches) | {"gene_symbols": options.gene_symbols}
    store_gene_sets(update, tests, tables, matches, params)
    return update.commit(copy)


def _table(matched: MatchedSets, found: SetTests, effects: Floats, alpha: float) -> pd.DataFrame:
    sizes = np.diff(matched.members.indptr)
    adjusted = benjamini_hochberg(found.pvalues)
    leading = leading_genes(matched.members, found, _N_LEADING)
    labels = matched.labels.tolist()
    has_sign = found.scores.shape[1] == 1
    columns = {
        "size": sizes.astype(np.int64),
        "effect": found.differences if has_sign else np.nan,
        "score": found.statistics if has_sign else np.abs(found.statistics),
        "pval": found.pvalues,
        "padj": adjusted,
        "called": adjusted <= alpha,
        "mean_effect": matched.members @ effects / sizes,
        "leading_genes": strings(", ".join(dict.fromkeys(labels[at] for at in genes)) for genes in leading),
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
