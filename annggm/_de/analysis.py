"""An analysis as its readers see it: groups of samples, each with its tests and the models behind them.

A bulk study is one group, and each cell type is another. The step that tests them returns its groups, so the
command never computes one twice. A public function loads them once, from the stored result.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.wording import quietly
from .._core.inference.permutation import summarize
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._inputs.annotation import check_adata, column
from .._inputs.counts import counts_for_voom
from .._inputs.design import Design
from .._inputs.fit import Inputs
from .._inputs.logarithm import LogBase
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix
from .._inputs.provenance import are_module_scores, removed_effects
from .._inputs.steps import steps_behind
from .._inputs.study import COPIES, Study
from .._store.cell_types import counts_by_name, sample_names
from .._store.records import Record
from .._store.results import Result, StoredTest
from .._store.samples import have_checksums, require_same_samples, values_are_unchanged
from .._util.messages import held_warnings
from ..pp._counts import normalize_counts
from ..pp._merge import Sums
from .models import Model, models_of

# Formats 1 to 4 keep no checksums, so a statistic stands in for them. Changed values move it by far more than
# this share of its range, and a release that computes a little differently by far less.
_ROUGHLY = 0.02


@dataclass(frozen=True)
class Group:
    """The samples of a study, or the normalised sums of a cell type; and what was done with them."""

    adata: AnnData
    layer: str | None = None
    records: Sequence[Record] = ()
    tests: Sequence[StoredTest] = ()  # with their contrasts in `design`
    design: Design | None = None
    name: str | None = None  # of the cell type
    sample_weights: Floats | None = None
    kept_models: Mapping[str, Model] | None = None

    @classmethod
    def of_study(cls, records: Sequence[Record]) -> "Group":
        """The samples that the first of the `records` was computed from."""
        first = records[0]
        result = next((record for record in records if isinstance(record, Result)), None)
        if result is None:
            return cls(first.adata, first.layer, records)
        tests = result.tests()
        return cls(first.adata, first.layer, records, tests, result.design, None, result.sample_weights)

    @classmethod
    def of_type(cls, result: Result, name: str, samples: AnnData) -> "Group":
        """A cell type, from its normalised sums. They are renamed, so as not to repeat the type."""
        fit, tests = result.type_fit(name)
        samples.obs_names = sample_names(samples.obs, result.sample)
        return cls(samples, None, [result], tests, fit.design, name, fit.weights)

    @property
    def result(self) -> Result:
        return self.tests[0].result

    @property
    def holder(self) -> AnnData:
        """The AnnData that holds the results. For a cell type, that is the cells."""
        return self.records[0].adata if self.records else self.adata

    @property
    def block(self) -> str | None:
        return self.result.block if self.tests else None

    @property
    def value_name(self) -> str:
        """What an axis calls the values."""
        steps = steps_behind(self.adata, self.layer)
        if are_module_scores(self.adata, self.layer):
            return "Module score"
        names = [step.name for step in steps if step.name != "remove_effects"]
        return "Expression (log2 CPM)" if names[-1:] == ["normalize_counts"] else "Expression"

    @property
    def adjustment(self) -> str:
        """What a figure must say of values from which terms were taken out, or ""."""
        removed = removed_effects(Matrix(self.adata, self.layer, missing="keep"))
        return f"adjusted for {' and '.join(removed)}" if removed else ""

    def columns(self, known: Genes, positions: Ints) -> Ints:
        """Where some of the `known` genes are in `adata`, or -1. A cell type has only those it could test."""
        if self.name is None:
            return np.where(positions < self.adata.n_vars, positions, -1)
        places = dict(zip(self.adata.var_names, range(self.adata.n_vars), strict=True))
        return np.array([places.get(name, -1) for name in known.names[positions]], np.int64)

    def has_changed(self, columns: Ints) -> bool:
        """Whether some genes' values are known to differ from those that the results were computed from."""
        # Sums are checked as they are loaded, and another layer is drawn only on request.
        if not self.records or self.name is not None or self.layer != self.records[0].layer:
            return False
        return values_are_unchanged(self.records[0], columns, in_any_order=True) is False

    def table(self, test: StoredTest) -> pd.DataFrame:
        """A test's table, with a row for each gene of `adata`."""
        if self.name is None:
            return test.table
        return test.table.set_axis(test.genes(None).names).reindex(self.adata.var_names)

    def models(self, *, needs_all_genes: bool = True) -> Mapping[str, Model]:
        """The models that the tests used. They are refused if the data are no longer those of the tests."""
        if self.kept_models is not None:
            return self.kept_models
        result = self.result
        design = self.design or result.tested_design
        is_tested = np.any([self.table(test)["de_score"].notna() for test in self.tests], axis=0)
        genes = np.flatnonzero(is_tested)
        if self.name is not None:  # its sums were checked as they were loaded
            return self._fitted(design, genes)

        require_same_samples(self.adata, result.key if result.design else str(result.network))
        # voom's trend and the donors' correlation are those of all genes.
        needs_all_genes |= self._has_voom or bool(design.donor)
        if not genes.size or (needs_all_genes and genes.size != result.n_tested_genes):
            raise _outdated("genes were subset", result)
        models = self._fitted(design, genes)
        test = self.tests[0]
        is_unchanged = values_are_unchanged(result, genes, in_any_order=False)
        if is_unchanged is None:
            stored = test.table["de_stat"].to_numpy()[genes]
            is_unchanged = _roughly_agree(_statistics(models[test.model], test), stored)
        if not is_unchanged:
            raise _outdated("values or the order of the samples changed", result)
        return models

    def coefficients(self) -> Floats:
        """The genes of `adata` x the columns of the design's fixed part."""
        models = self.models(needs_all_genes=False)
        study = models["plain"].study
        design = study.design
        n_columns = design.fixed.columns.size
        within_donors = models["voom" if self._has_voom else "plain"]
        found = (models["donors"] if design.donor else within_donors).coefficients()[:, :n_columns]
        if design.donor and all(test.model != "donors" for test in self.tests):
            # The tests gave each donor a mean, so the coefficients must too if they are to agree.
            unit_vectors = np.eye(design.columns.size, n_columns).T
            own = np.flatnonzero([design.model.estimable(each[:, None]) for each in unit_vectors])
            found[:, own] = within_donors.coefficients()[:, own]
        return spread(found, study.inputs.genes, self.adata.n_vars)

    @property
    def _has_voom(self) -> bool:
        return any(test.weights == "voom" for test in self.tests)

    def _fitted(self, design: Design, genes: Ints) -> Mapping[str, Model]:
        result = self.result
        matrix = Matrix(self.adata, self.layer, genes, missing="keep")
        values = matrix.by_gene(COPIES)
        try:
            counts = counts_for_voom(matrix, values, "voom" if self._has_voom else None)
        except ValueError:
            raise _outdated("values or their counts changed", result) from None
        study = Study(
            inputs=Inputs(design, self.layer, genes, None),
            matrix=matrix,
            values=values,
            block=result.block,
            variance_by=result.variance_by,
            weights=None if self.sample_weights is None else np.asarray(self.sample_weights),
            counts=counts,
            base=LogBase(result.log_base or 2, result.log_base_source),
        )
        return models_of(study, trend=result.trend)


Analysis: TypeAlias = Sequence[Group]


def _outdated(what: str, result: Result) -> ValueError:
    return ValueError(
        f"The {what} after the test {result.key!r}, and this step needs all that the test saw. "
        f"Use the whole data, or run tl.{result.kind} again."
    )


def _roughly_agree(now: Floats, then: Floats) -> bool:
    known = ~np.isnan(now + then)
    slack = _ROUGHLY * np.abs(then[known]).max(initial=0)
    return bool(np.allclose(now[known], then[known], rtol=0, atol=slack))


def _statistics(model: Model, test: StoredTest) -> Floats:
    """The test's `de_stat`, from the values as they are now."""
    assert test.matrix is not None
    if not test.is_permuted:
        return summarize(model.fits(test.matrix).estimates(model.own_contrast(test.matrix)).shifts)
    # Permutation tests keep the blocks apart by how they shuffle, and not in the design.
    study = model.study
    hypothesis = Hypothesis.of(LinearModel(study.weighted_rows(study.design.matrix)), test.matrix)
    return summarize(study.weighted_values @ hypothesis.weights.T)


def _summed_types(result: Result, step: str, group: str | None) -> Iterator[Group]:
    """Sum the cells again. That is refused if they are no longer those of the test."""
    cells = result.adata
    # The command keeps the result with the sums, and not with the cells.
    are_sums = any(each.name == "pseudobulk" for each in steps_behind(cells, None))
    has_type = column(cells, "obs", result.groupby, "groupby").notna().to_numpy()
    plan = Sums(cells, [*result.sample, result.groupby], None if are_sums else result.layer, 1, has_type)
    if not plan.var.index.is_unique:
        raise ValueError("Genes are matched to the test by name. Use .var_names_make_unique() before it.")
    sums = plan.compute(step)
    for name in dict.fromkeys(str(test.group) for test in result.tests(group=group)):
        fit, tests = result.type_fit(name)
        is_used = plan.obs.index.isin(fit.samples)
        counted_afresh = ["n_cells"] if are_sums else []  # each sum now counts as one cell
        obs = plan.obs[is_used].drop(columns=counted_afresh)
        if list(obs.index) != list(fit.samples) or fit.design.edited(obs):
            raise _outdated("cells were subset or relabelled", result)
        tested = pd.Index(np.concatenate([test.genes(None).names for test in tests])).unique()
        if not tested.isin(plan.var.index).all():
            raise _outdated("genes were subset or renamed", result)
        samples = plan.as_adata(sums, is_used)
        samples = samples[:, samples.var_names.isin(tested)].copy()
        changed = _outdated("cells or their counts changed", result)
        if fit.checksums is not None and not have_checksums(
            counts_by_name(samples, None, tested), fit.checksums
        ):
            raise changed
        if not plan.are_scores:
            with held_warnings(), quietly():  # the test has told of them
                normalize_counts(samples, min_count=0)  # the filter has already chosen these genes
        if fit.checksums is None and not _has_its_means(samples, tests[0]):
            raise changed
        loaded = Group.of_type(result, name, samples)
        if are_sums:
            stored = result.type_samples.set_index(["group", "sample"])["n_cells"]
            samples.obs["n_cells"] = stored[name]
        yield loaded


def _has_its_means(samples: AnnData, test: StoredTest) -> bool:
    stored = test.table["mean"].set_axis(test.genes(None).names).reindex(samples.var_names)
    return _roughly_agree(Matrix(samples, None).by_gene().mean(axis=1), stored.to_numpy())


def load_analysis(result: Result, step: str, group: str | None = None) -> Analysis:
    """The groups of a stored test, or one of them. `step` is the function that errors are to name."""
    if result.has_groups:
        return list(_summed_types(result, step, group))
    result.tests(group=group)  # a bulk study refuses any
    return [Group.of_study([result])]


def groups_to_draw(
    step: str, adata: AnnData, key: str, group: str | None, layer: str | None, *, only_one: bool = False
) -> Analysis:
    """The groups for a figure. Samples can be drawn before any test, so the default `key` may be absent."""
    check_adata(adata)
    result = Result.find(adata, key) if key == "diff" else Result.load(adata, key)
    if result is None:
        if group is not None:
            raise ValueError("group applies only to the tests of cell types. Pass key='pseudobulk_de'.")
        return [Group(adata, layer)]
    if layer is not None and result.has_groups:
        raise ValueError("layer has no effect on cell types, whose sums are drawn as they were tested.")
    if only_one:
        result.only(result.tests(group=group), ["group"])
    require_same_samples(adata, key)
    groups = load_analysis(result, step, group)
    return groups if layer is None else [replace(each, layer=layer) for each in groups]
