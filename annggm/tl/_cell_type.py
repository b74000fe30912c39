"""From one cell type's sums to a study, and to the outcome of each comparison in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.linear.linear_model import LinearModel
from .._core.linear.sample_checks import principal_components, variable_genes
from .._core.normalize.counts import well_expressed
from .._genes.matching import MatchedSets
from .._inputs.comparisons import Comparison, build_contrasts
from .._inputs.contrast import Contrast, column_of_term
from .._inputs.design import Design, build_design
from .._inputs.fit import new_inputs
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._inputs.soundness import Compared, sample_flags
from .._inputs.study import Study, take_study
from .._store.cell_types import GENE_COLUMNS, Outcome, TypeFit
from .._store.gene_tables import by_evidence
from .._util.messages import TooLittleDataError, counted, info, listing, warn
from .._util.names import strings
from ..pp._counts import normalize_counts
from ..pp._merge import Sums
from ._assumptions import warn_of_slopes
from ._copies import warn_of_copies
from ._fitted import FittedGenes
from ._set_testing import SetOptions, SetTester
from ._testing import Tester


@dataclass(frozen=True)
class CellTypes:
    """What is done to every type. The design and the contrasts are those over the sums of all types."""

    plan: Sums
    design: Design
    contrasts: Sequence[Contrast]
    specs: Mapping[str | None, Any]
    block: str | None
    variance_by: str | None
    min_cells: int
    min_count: float
    gene_symbols: str | None
    tester: Tester
    set_options: SetOptions | None
    matches: list[MatchedSets] = field(default_factory=list)  # of the tests of sets so far

    def usable(self, name: str, sums: Floats, of_type: Bools) -> Bools:
        """The type's sums that have enough cells, and a count in some gene that the filter would keep."""
        kept = of_type & (self.plan.obs["n_cells"].to_numpy() >= self.min_cells)
        has_counts = kept & sums.any(axis=1)
        if has_counts.any():
            basis = LinearModel(self.design.fixed.matrix[has_counts]).basis
            genes = well_expressed(sums[has_counts].T, basis, self.min_count)
            if genes.any():
                has_counts &= sums[:, genes].any(axis=1)
        if (kept != has_counts).any():
            samples = listing(self.plan.obs.index[kept != has_counts])
            warn(f"In {name!r}, the cells of {samples} have no counts, and are left out.")
        return has_counts

    def run(self, name: str, sums: Floats, kept: Bools) -> tuple[list[Outcome], TypeFit | None]:
        """Test the type whose sums are the rows `kept`. Only too little data skips a comparison."""
        n_cells = int(self.plan.obs["n_cells"][kept].sum())
        n_samples = int(kept.sum())
        info(f"{name}: {counted(n_cells, 'cell')} in {counted(n_samples, 'sample')}")
        outcomes = [Outcome(name, contrast.name, n_cells, n_samples) for contrast in self.contrasts]
        reasons = [self._shortage(kept, contrast) for contrast in self.contrasts]
        pending = [at for at, reason in enumerate(reasons) if reason is None]
        fit = None
        if pending:
            try:
                fit, failed = self._test(self.plan.as_adata(sums, kept), {at: outcomes[at] for at in pending})
            except TooLittleDataError as error:
                failed = dict.fromkeys(pending, str(error))
            reasons = [failed.get(at, reason) for at, reason in enumerate(reasons)]
        subject = {0: "No sample has", 1: "Only 1 sample has"}.get(n_samples, f"{n_samples} samples have")
        for outcome, reason in zip(outcomes, reasons, strict=True):
            if reason is not None:
                outcome.skipped = f"{subject} at least {self.min_cells} of its cells. {reason}".strip()
        return outcomes, fit

    def _shortage(self, kept: Bools, contrast: Contrast) -> str | None:
        """Why these samples are plainly too few, if they are."""
        if kept.sum() < 2:
            return ""
        for level, side in zip((contrast.level, contrast.reference), contrast.sides or (), strict=False):
            if not (side & kept).any():
                return f"None of them is {level}."
        if LinearModel(self.design.fixed.matrix[kept]).rank == kept.sum():
            return "That leaves no replicates in this design."
        return None

    def _own_contrast(self, samples: AnnData, design: Design, overall: Contrast) -> Contrast:
        try:
            [contrast] = build_contrasts(samples, design, self.specs[overall.name], self.block)
        except ValueError as error:  # it worked on the sums of all types, so these are too few for it
            raise TooLittleDataError(str(error)) from None
        # A term's name means whichever levels are left, which would pass for this comparison.
        is_of_levels = overall.level is not None or overall.matrix.shape[1] > 1
        if is_of_levels and contrast.label != overall.label:
            raise TooLittleDataError(f"They allow only the comparison {contrast.label!r}.")
        return contrast

    def _study(self, samples: AnnData) -> Study:
        try:
            design = build_design(samples, self.design.formula, min_dof=1)
        except ValueError as error:  # likewise
            raise TooLittleDataError(str(error)) from None
        normalize_counts(samples, pd.DataFrame(design.fixed.matrix), min_count=self.min_count)
        inputs = new_inputs(samples, design, None, None)
        return take_study(
            samples,
            inputs,
            block=self.block,
            variance_by=self.variance_by,
            log_base=None,
            weights=self.tester.weights,
        )

    def _test(
        self, samples: AnnData, outcomes: Mapping[int, Outcome]
    ) -> tuple[TypeFit | None, dict[int, str]]:
        """Fill in the outcomes. Return the fit, and the reasons for those that could not be tested."""
        study = self._study(samples)
        fitted = FittedGenes(samples, study.inputs.genes, study.fits)
        set_tester = None if self.set_options is None else SetTester(fitted, self.set_options)
        tested = []
        failed = {}
        for at, outcome in outcomes.items():
            try:
                comparison = Comparison(study, self._own_contrast(samples, study.design, self.contrasts[at]))
                self._test_one(samples, comparison, outcome, set_tester)
                tested.append(comparison.contrast)
            except TooLittleDataError as error:
                failed[at] = str(error)
        if not tested:
            return None, failed
        warn_of_copies(study)
        warn_of_slopes(study, tested)
        checks = _checked_samples(samples, study, tested)
        return TypeFit(strings(samples.obs_names), study.design, study.weights, checks), failed

    def _test_one(
        self, samples: AnnData, comparison: Comparison, outcome: Outcome, set_tester: SetTester | None
    ) -> None:
        study = comparison.study
        tested = self.tester.run(comparison, self.tester.plan(comparison))
        columns = pd.DataFrame({name: tested.columns[name] for name in GENE_COLUMNS})
        if columns["de_pval"].isna().all():
            raise TooLittleDataError("No gene varies among them.")
        names = Genes(samples, self.gene_symbols).columns(study.inputs.genes)
        table = pd.DataFrame(names).join(columns.rename(columns=GENE_COLUMNS)).assign(mean=study.fits.means)
        in_var_order = np.argsort(study.inputs.genes)  # so that ties fall as in `get.differential_df`
        order = in_var_order[by_evidence(columns.iloc[in_var_order])]
        outcome.genes = table.iloc[order].dropna(subset="pval")
        outcome.how = tested.how
        outcome.matrix = comparison.contrast.matrix
        if set_tester is not None:
            found = set_tester.test_if_possible(
                outcome.matrix, columns, is_moderated=tested.is_moderated, voom=tested.has_voom
            )
            if found is not None:
                outcome.sets = found.table
                self.matches.append(found.matched)


def _checked_samples(samples: AnnData, study: Study, contrasts: Sequence[Contrast]) -> pd.DataFrame:
    """What the report shows of a type's samples, whose values are not kept."""
    centred = variable_genes(Matrix(samples, None).by_gene())
    components = principal_components(centred, 2)
    points = np.nan if components is None else components.points
    table = pd.DataFrame(points, samples.obs_names, ["pc1", "pc2"])
    levels = [level for contrast in contrasts for level in (contrast.level, contrast.reference)]
    compared = Compared(column_of_term(contrasts[0].groupby), levels, study.design, study.block)
    table["flag"] = sample_flags(centred, samples.obs, np.arange(samples.n_obs), compared)
    return table
