"""The analysis of cell types. Each type's sums are one group, which is tested as a bulk study is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import option
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._core.linear.sample_checks import principal_components, variable_genes
from .._core.normalize.counts import well_expressed
from .._genes.matching import MatchedSets, checked_sizes
from .._genes.organisms import checked_organism
from .._genes.sets import Sets
from .._inputs.annotation import column, complete_column
from .._inputs.comparisons import Comparison, build_contrasts, named_specs
from .._inputs.contrast import Contrast, ContrastSpec, column_of_term, level_parts
from .._inputs.design import build_design
from .._inputs.fit import new_inputs
from .._inputs.groups import level_codes, levels_of
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._inputs.soundness import Compared, sample_flags
from .._inputs.study import Study, take_study
from .._store import slots
from .._store.cell_types import TypeFit, TypeOutcome, store_cell_types
from .._store.results import Result
from .._util import options
from .._util.messages import (
    Notes,
    SkippedWarning,
    TooLittleDataError,
    counted,
    held_warnings,
    info,
    listing,
    warn,
    warn_of_parts,
)
from .._util.names import strings
from .._util.progress import progress
from ..pp._counts import normalize_counts
from ..pp._merge import Sums
from .analysis import Analysis, Group
from .assumptions import warn_of_slopes
from .copies import warn_of_copies
from .models import Model, models_of
from .sets import SetOptions, StudySets
from .settings import Settings
from .testing import plan_test, run_test


@dataclass(kw_only=True)
class CellTypes:
    """The arguments of `tl.pseudobulk_de`. They are checked before the counts are read.

    All are tried on the sums of all types together, so that a mistake is an error and not a skipped type.
    """

    cells: AnnData
    groupby: str
    contrast: ContrastSpec
    sample: str | Sequence[str]
    design: str
    layer: str | None
    min_cells: int
    min_count: float
    gene_symbols: str | None
    settings: Settings
    _matches: list[MatchedSets] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.min_cells = options.whole("min_cells", self.min_cells, 1)
        self.min_count = options.between("min_count", self.min_count, 0, np.inf, closed=True)
        self._keys = options.as_list(self.sample)
        has_type = _labelled_cells(self.cells, self.groupby, self._keys)
        self.plan = Sums(self.cells, [*self._keys, self.groupby], self.layer, self.min_cells, has_type)
        if not isinstance(self.design, str):
            raise TypeError(f"{option('design')} must be a formula, since each type has samples of its own.")
        sums = self.plan.without_counts()
        with held_warnings():  # each type gives its own
            self._design = build_design(sums, self.design, min_dof=0)
            self._contrasts = self.settings.contrasts(sums, self._design, self.contrast)
        if self.settings.variance_by is not None:
            complete_column(sums, "obs", self.settings.variance_by, "variance_by")

    def checked_sets(
        self, sets: "Sets | None", organism: str | None, min_size: int, max_size: int
    ) -> SetOptions | None:
        """Read the gene sets if there are any, and try them on all genes."""
        genes = AnnData(var=self.plan.var)
        checked_organism(organism)
        checked_sizes(min_size, max_size)
        if sets is None:
            Genes(genes, self.gene_symbols)  # it refuses an unknown column
            return None
        if self.plan.are_scores:
            raise ValueError(
                f"{option('gene_sets')} does not go with the scores of modules. "
                "To describe those, use get.module_enrichment_df."
            )
        alpha = self.settings.alpha
        checked = SetOptions.checked(genes, sets, self.gene_symbols, organism, min_size, max_size, alpha)
        checked.try_on(genes, np.arange(genes.n_vars), will_be_filtered=True)
        return checked

    def analyse(
        self, sets: SetOptions | None, key_added: str, *, copy: bool = False, with_sums: bool = False
    ) -> Analysis:
        """Test every type, and store the result: with the cells, or in a new AnnData `with_sums`."""
        sums = self.plan.compute("tl.pseudobulk_de")
        types = self._test_each(sums, sets)
        settings = self.settings
        params = settings.params() | {
            "design": self.design,
            "block": settings.block,
            "method": settings.method,
            "variance_by": settings.variance_by,
            "n_perms": settings.n_perms,
            "groupby": self.groupby,
            "sample": strings(self._keys),
            "layer": self.layer,
            "min_cells": self.min_cells,
            "min_count": self.min_count,
            "of_modules": self.plan.are_scores or None,
            **(sets.params(self._matches) if sets else {}),
        }
        holder = self.plan.as_adata(sums, np.ones(len(sums), bool)) if with_sums else self.cells
        update = slots.Update(holder, key_added)
        store_cell_types(update, self._contrasts, types, self.plan.obs, params, self.gene_symbols)
        written = update.commit(copy)
        result = Result.load(holder if written is None else written, key_added)
        return [Group.of_type(result, each.name, each.samples) for each in types if each.samples is not None]

    def _test_each(self, sums: Floats, sets: SetOptions | None) -> list[TypeOutcome]:
        labels = self.plan.obs[self.groupby]
        codes = level_codes(labels)
        names = [str(level) for level in levels_of(labels)]
        types = []
        notes: dict[str | None, Notes] = {}
        for code, name in progress(enumerate(names), len(names), "cell types"):
            kept = self._usable(name, sums, codes == code)
            try:
                with held_warnings() as notes[name]:
                    types.append(self._test_type(name, sums, kept, sets))
            except ValueError as error:
                raise ValueError(f"In {name!r}: {error}") from error
            if not types[-1].outcomes:
                notes[name].clear()
        _name_skipped(types, len(self._contrasts))
        warn_of_parts(notes)
        return types

    def _usable(self, name: str, sums: Floats, of_type: Bools) -> Bools:
        """The type's sums that have enough cells, and a count in some gene that the filter would keep."""
        kept = of_type & (self.plan.obs["n_cells"].to_numpy() >= self.min_cells)
        if self.plan.are_scores:
            return kept
        has_counts = kept & sums.any(axis=1)
        if has_counts.any():
            basis = LinearModel(self._design.fixed.matrix[has_counts]).basis
            genes = well_expressed(sums[has_counts].T, basis, self.min_count)
            if genes.any():
                has_counts &= sums[:, genes].any(axis=1)
        if (kept != has_counts).any():
            samples = listing(self.plan.obs.index[kept != has_counts])
            warn(f"In {name!r}, the cells of {samples} have no counts, and are left out.")
        return has_counts

    def _test_type(self, name: str, sums: Floats, kept: Bools, sets: SetOptions | None) -> TypeOutcome:
        """Test the type whose sums are the rows `kept`. Only too little data skips a comparison."""
        n_samples = int(kept.sum())
        found = TypeOutcome(name, int(self.plan.obs["n_cells"][kept].sum()), n_samples)
        info(f"{name}: {counted(found.n_cells, 'cell')} in {counted(n_samples, 'sample')}")
        reasons = {each.name: self._shortage(kept, each) for each in self._contrasts}
        pending = [each for each in self._contrasts if reasons[each.name] is None]
        try:
            if pending:
                reasons |= self._test_study(self._study(self.plan.as_adata(sums, kept)), pending, sets, found)
        except TooLittleDataError as error:
            reasons |= {each.name: str(error) for each in pending}
        subject = {0: "No sample has", 1: "Only 1 sample has"}.get(n_samples, f"{n_samples} samples have")
        for comparison, reason in reasons.items():
            if reason is not None:
                found.skipped[comparison] = (
                    f"{subject} at least {self.min_cells} of its cells. {reason}".strip()
                )
        return found

    def _test_study(
        self, study: Study, contrasts: Sequence[Contrast], sets: SetOptions | None, found: TypeOutcome
    ) -> dict[str | None, str]:
        """Add each comparison to what was `found`, and return the reasons for those that failed."""
        models = models_of(study, trend=self.settings.trend)
        has_min_effect = bool(self.settings.min_effect)
        study_sets = None if sets is None else StudySets(study, sets, has_min_effect=has_min_effect)
        failed = {}
        for overall in contrasts:
            try:
                self._test_one(
                    Comparison(study, self._own_contrast(study, overall)), models, study_sets, found
                )
            except TooLittleDataError as error:
                failed[overall.name] = str(error)
        if found.outcomes:
            tested = list(found.contrasts.values())
            warn_of_copies(study)
            warn_of_slopes(study, tested)
            found.samples = study.adata
            found.fit = TypeFit(strings(study.obs.index), study.design, study.weights)
            found.checks = _checked_samples(study, tested)
        return failed

    def _shortage(self, kept: Bools, contrast: Contrast) -> str | None:
        """Why these samples are plainly too few, if they are. Below two, their number says it all."""
        if kept.sum() < 2:
            return ""
        for level, side in zip((contrast.level, contrast.reference), contrast.sides or (), strict=False):
            if not (side & kept).any():
                return f"None of them is {level}."
        if LinearModel(self._design.fixed.matrix[kept]).rank == kept.sum():
            return "That leaves no replicates in this design."
        return None

    def _study(self, samples: AnnData) -> Study:
        try:
            design = build_design(samples, self.design, min_dof=1)
        except ValueError as error:  # it worked on the sums of all types, so these are too few for it
            raise TooLittleDataError(str(error)) from None
        if not self.plan.are_scores:
            normalize_counts(samples, pd.DataFrame(design.fixed.matrix), min_count=self.min_count)
        settings = self.settings
        return take_study(
            samples,
            new_inputs(samples, design, None, None),
            block=settings.block,
            variance_by=settings.variance_by,
            log_base=None,
            weights=settings.weights,
        )

    def _own_contrast(self, study: Study, overall: Contrast) -> Contrast:
        spec: Any = named_specs(self.contrast)[overall.name]
        try:
            [contrast] = build_contrasts(study.adata, study.design, spec, study.block)
        except ValueError as error:  # it worked on the sums of all types, so these are too few for it
            raise TooLittleDataError(str(error)) from None
        # A term's name means whichever levels are left, which would pass for this comparison.
        is_of_levels = overall.level is not None or overall.matrix.shape[1] > 1
        if is_of_levels and contrast.label != overall.label:
            raise TooLittleDataError(f"They allow only the comparison {contrast.label!r}.")
        is_of_coefficients = level_parts(spec) is None and not (
            contrast.averaged_over or contrast.matrix.shape[1] > 1
        )
        if is_of_coefficients and not self._means_the_same(study, contrast, overall):
            raise TooLittleDataError("They lack a level, without which the coefficients mean something else.")
        return replace(contrast, name=overall.name)

    def _means_the_same(self, study: Study, own: Contrast, overall: Contrast) -> bool:
        """Whether coefficients keep their meaning in a type's design, which may have another baseline."""
        fixed = self._design.fixed
        if np.array_equal(study.design.fixed.columns, fixed.columns):
            return True
        among_these = LinearModel(fixed.matrix[self.plan.obs.index.isin(study.obs.index)])
        meant = overall.matrix[: fixed.columns.size]
        if not among_these.estimable(meant):
            return False
        tested = Comparison(study, own).without_donors
        expected = Hypothesis.of(among_these, meant)
        return np.allclose(tested.weights * tested.effect_scale, expected.weights * expected.effect_scale)

    def _test_one(
        self,
        comparison: Comparison,
        models: Mapping[str, Model],
        sets: StudySets | None,
        found: TypeOutcome,
    ) -> None:
        name = comparison.contrast.name
        choice = plan_test(comparison, models, self.settings)
        outcome = run_test(comparison, choice, self.settings)
        if np.isnan(outcome.columns["de_pval"]).all():
            raise TooLittleDataError("No gene varies among them.")
        found.contrasts[name] = comparison.contrast
        found.outcomes[name] = outcome
        if sets is None:
            return
        try:
            matrix = comparison.contrast.matrix
            found.sets[name], matched = sets.test(choice.model, matrix, outcome.columns, choice.is_permuted)
            self._matches.append(matched)
        except TooLittleDataError as error:  # the type's filter left too few of the sets' genes
            warn(f"No gene set was tested. {error}", topic="no sets")


def _labelled_cells(cells: AnnData, groupby: str, keys: Sequence[str]) -> Bools | None:
    """The cells that have a type, or None if all do."""
    if groupby in keys:
        raise ValueError(f"{option('groupby')}: {groupby!r} cannot be both the cell type and the sample.")
    has_type = column(cells, "obs", groupby, "groupby").notna().to_numpy()
    if has_type.all():
        return None
    if not has_type.any():
        raise ValueError(f"{option('groupby')}: .obs[{groupby!r}] is missing for every cell.")
    warn(f"{counted((~has_type).sum(), 'cell')} without a {groupby} were left out.")
    return has_type


def _name_skipped(types: Sequence[TypeOutcome], n_comparisons: int) -> None:
    """Give each reason once, with the types that it is about."""
    by_reason: dict[str, dict[str, None]] = {}
    for each in types:
        for comparison, reason in each.skipped.items():
            name = f"{each.name}: {comparison}" if each.outcomes else each.name
            by_reason.setdefault(reason, {})[name] = None
    reasons = " ".join(f"{listing(names, 20)}: {reason}" for reason, names in by_reason.items())
    if not any(each.outcomes for each in types):
        raise ValueError(f"No cell type can be tested. {reasons}")
    if by_reason:
        n_skipped = sum(len(each.skipped) for each in types)
        what = "cell types" if n_comparisons == 1 else "comparisons within cell types"
        warn(f"Skipped {n_skipped} of {len(types) * n_comparisons} {what}. {reasons}", SkippedWarning)


def _checked_samples(study: Study, contrasts: Sequence[Contrast]) -> pd.DataFrame:
    """What the report shows of a type's samples, whose values are not stored."""
    centred = variable_genes(Matrix(study.adata, None).by_gene())
    components = principal_components(centred, 2)
    points = np.nan if components is None else components.points
    table = pd.DataFrame(points, study.obs.index, ["pc1", "pc2"])
    levels = [level for contrast in contrasts for level in (contrast.level, contrast.reference)]
    compared = Compared(column_of_term(contrasts[0].groupby), levels, study.design, study.block)
    table["flag"] = sample_flags(centred, study.obs, np.arange(study.n_samples), compared)
    return table
