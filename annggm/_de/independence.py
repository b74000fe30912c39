"""Warn where a test takes rows for independent that are replicates, or cells, of fewer samples.

Rows are of one sample if a column groups them within the tested groups, and their residuals are alike there.
Names only choose among such columns.
Where no column shows that, rows that look like cells still get a warning.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, Ints, indicators, thinned
from .._core.base.wording import either, in_formula, quoted, setting
from .._core.linear.likeness import Likeness, Remainder
from .._core.linear.linear_model import LinearModel, lies_in, within_blocks
from .._inputs.comparisons import Comparison
from .._inputs.groups import crossed, is_named_like_samples, nesting_column
from .._inputs.study import Study
from .._util.messages import warn
from .calls import excess_of_false_calls, usual_threshold

FEWEST_GENES = 20  # from which to judge the samples
_MANY_ROWS = 20  # of a sample
_ENOUGH_GENES = 500
_ENOUGH_VALUES = 2 * 10**6
_MOST_REMEMBERED = 2000  # rows; with more, keeping each column's likeness would take too much memory

TOO_MANY_FALSE = 2  # times the false calls allowed
STANDARD_ERRORS = 3  # every column of .obs gets its chance, so two would be too few
_MOSTLY_BETWEEN = 0.8  # of the contrast, if it compares whole samples

_PARTLY = 0.5  # of the contrast lies within the subjects of a design that compares them at one visit
# Levels that mean nothing across groups explain more than their interaction does in under half of the genes.
_GENES_WITH_SHARED_EFFECT = 0.75

# A column that runs through the tested groups may be a donor, or a factor that truly interacts with them.
# Donors are several, have about as many rows each, and move the typical gene.
_FEWEST_CROSSED = 3
_UNEVEN_SIZES = 5
_TYPICAL_INFLATION = 1.5
# The rows of a subtype or a project are alike too, but replicates share at least this much of their variance.
SHARE_OF_REPLICATES = 0.5
# A factor such as the cell type can hide the likeness, if it explains this much and the design lacks it.
_HIDING_SHARE = 0.2
_MOST_HIDING_LEVELS = 50


def n_genes_to_judge(n_rows: int) -> int:
    """So many show whether the rows are alike."""
    return int(np.clip(_ENOUGH_VALUES // n_rows, 5 * FEWEST_GENES, _ENOUGH_GENES))


@dataclass(frozen=True)
class _Samples:
    """The columns that together tell the true samples apart, and what was found of them."""

    columns: list[str]
    count: int
    likeness: Likeness
    split_by: str | None = None  # a factor, such as the cell type, that tells a sample's rows apart


class _Search:
    """Tries each column of `.obs`, alone or with the tested ones, as the samples."""

    def __init__(self, comparison: Comparison) -> None:
        study = comparison.study
        self._study = study
        self._weights = comparison.hypothesis.weights
        self._tested = list(comparison.contrast.variables)
        self._labels = {name: codes for name, codes in study.labels.items() if name not in self._tested}
        self._one_group = np.zeros(study.n_samples, np.int64)
        self.can_tell = False  # whether any column could have shown dependence

    @cached_property
    def _values(self) -> Floats:
        """Rows x some genes."""
        study = self._study
        n_genes = n_genes_to_judge(study.n_samples)
        return np.ascontiguousarray(study.values[thinned(np.flatnonzero(study.complete), n_genes)].T)

    @cached_property
    def groups(self) -> Ints:
        """The tested groups."""
        columns = (self._study.obs[name] for name in self._tested)
        return crossed([self._one_group, *(pd.factorize(each, use_na_sentinel=False)[0] for each in columns)])

    def _likeness(self, coarse: Ints, fine: Ints, hidden_by: str | None = None) -> Likeness | None:
        """Beyond the design, the blocks and the column `hidden_by`."""
        study = self._study

        def measure() -> Likeness | None:
            others = [study.blocks] if hidden_by is None else [study.blocks, self._labels[hidden_by]]
            basis = study.remembered(
                ("basis", hidden_by),
                lambda: LinearModel(np.hstack([study.design.model.basis, *map(indicators, others)])).basis,
            )
            return Likeness.between(*(Remainder.of(self._values, basis, groups) for groups in (coarse, fine)))

        if study.n_samples > _MOST_REMEMBERED:
            return measure()
        return study.remembered(("likeness", hidden_by, coarse.tobytes(), fine.tobytes()), measure)

    def _holds_the_contrast(self, codes: Ints) -> bool:
        """Whether the contrast compares the levels, and hardly the rows within them."""
        return self._share_within(codes) <= 1 - _MOSTLY_BETWEEN

    def _share_within(self, codes: Ints) -> float:
        return float((within_blocks(self._weights.T, codes) ** 2).sum() / len(self._weights))

    def _matters(self, likeness: Likeness | None) -> bool:
        if likeness is None:
            return False
        self.can_tell = True
        too_many = excess_of_false_calls(usual_threshold(self._study), likeness.inflation) > TOO_MANY_FALSE
        return too_many and likeness.standard_errors() > STANDARD_ERRORS

    @cached_property
    def _hiding_factor(self) -> str | None:
        """The column that explains the most, of those that run through the tested groups."""
        shares = {}
        for name, codes in self._labels.items():
            if codes.max() < _MOST_HIDING_LEVELS and not self._holds_the_contrast(codes):
                likeness = self._likeness(self._one_group, codes)
                if likeness is not None and likeness.share_beyond_chance > _HIDING_SHARE:
                    shares[name] = likeness.share_beyond_chance
        return max(shares, key=lambda name: shares[name], default=None)

    def _may_be_kinds(self, codes: Ints) -> bool:
        """Whether the levels lie unlike donors: one is a whole tested group, or has rows in two."""
        levels_by_group = pd.Series(codes).groupby(self.groups).nunique()
        has_lone_level = levels_by_group.min() == 1 and levels_by_group.size < codes.max() + 1
        return bool(has_lone_level or levels_by_group.sum() > codes.max() + 1)

    def _nested(self, name: str) -> _Samples | None:
        codes = self._labels[name]
        likeness = self._likeness(self._one_group, codes)
        if likeness is None:
            return None
        hidden_by = None
        if not self._matters(likeness):
            hidden_by = self._hiding_factor
            if hidden_by is None:
                return None
            likeness = self._likeness(self._one_group, codes, hidden_by)
            if likeness is None or not self._matters(likeness):
                return None
        if self._may_be_kinds(codes) and likeness.share_beyond_chance < SHARE_OF_REPLICATES:
            return None
        return _Samples([name], codes.max() + 1, likeness, hidden_by)

    def _crossed(self, name: str, *, are_cells: bool) -> _Samples | None:
        """The column's own effect is allowed for, since it alone would give no false calls."""
        codes = self._labels[name]
        units = crossed([codes, self.groups])
        if (codes.max() + 1 < _FEWEST_CROSSED and not are_cells) or not self._holds_the_contrast(units):
            return None
        likeness = self._likeness(codes, units)
        if likeness is None or not self._matters(likeness):
            return None
        sizes = np.bincount(units)
        are_even = sizes.max() <= _UNEVEN_SIZES * np.median(sizes)
        if not are_cells and not (are_even and likeness.typical_inflation >= _TYPICAL_INFLATION):
            return None
        return self._split_by(name, likeness) or _Samples([name, *self._tested], units.max() + 1, likeness)

    def _split_by(self, factor: str, likeness: Likeness) -> _Samples | None:
        """Samples that have one row for each level of `factor`, as sums by cell type do."""
        if is_named_like_samples(factor):
            return None
        choices = [([name], codes) for name, codes in self._labels.items() if self._holds_the_contrast(codes)]
        for name in filter(is_named_like_samples, self._labels):
            choices.append(([name, *self._tested], crossed([self._labels[name], self.groups])))
        n_rows = self._study.n_samples
        for columns, codes in choices:
            has_each_once = crossed([codes, self._labels[factor]]).max() + 1 == n_rows
            if has_each_once and codes.max() + 1 <= n_rows / 2:
                return _Samples(columns, codes.max() + 1, likeness, factor)
        return None

    def candidates(self, *, are_cells: bool) -> Iterator[_Samples]:
        """All that make the test call too much."""
        n_genes = self._study.complete.sum()
        for name, codes in self._labels.items():
            # A few genes can show only the likeness of many rows, as of cells.
            if n_genes < (1 if np.median(np.bincount(codes)) >= _MANY_ROWS else FEWEST_GENES):
                continue
            is_nested = self._holds_the_contrast(codes)
            found = self._nested(name) if is_nested else self._crossed(name, are_cells=are_cells)
            if found is not None:
                yield found

    def subjects_in_design(self) -> str | None:
        """A column that numbers subjects afresh in each tested group, and gives each a mean in the design.

        The contrast is then between subjects, and its error within them.
        """
        design = self._study.design.fixed
        if self._study.complete.sum() < FEWEST_GENES:
            return None
        for name in design.variables:
            is_nested = not design.own_columns([name]) or is_named_like_samples(name)
            if name in self._labels and is_nested and self._numbers_subjects(name):
                return str(name)
        return None

    def _numbers_subjects(self, name: str) -> bool:
        """Subjects move the typical gene, and a level has no effect that the tested groups share."""
        design = self._study.design
        codes = self._labels[name]
        units = crossed([codes, self.groups])
        if units.max() >= design.model.rank or self._share_within(units) >= _PARTLY:
            return False
        if not lies_in(design.model.basis, indicators(units)):
            return False
        basis = LinearModel(design.matrix[:, ~design.columns_with(name)]).basis
        none, shared, own = (
            Remainder.of(self._values, basis, each) for each in (self._one_group, codes, units)
        )
        likeness = Likeness.between(shared, own)
        if likeness is None or not self._matters(likeness) or likeness.typical_inflation < _TYPICAL_INFLATION:
            return False
        of_levels = (none.squares - shared.squares) / max(none.dof - shared.dof, 1)
        of_units = (shared.squares - own.squares) / (shared.dof - own.dof)
        return bool(np.mean(of_levels > of_units) < _GENES_WITH_SHARED_EFFECT)

    def alias(self) -> str | None:
        """A column with one level for each tested group."""
        n_groups = self.groups.max()
        same = (
            name
            for name, codes in self._labels.items()
            if codes.max() == n_groups == crossed([codes, self.groups]).max()
        )
        return next(same, None)


def _remedy(study: Study, columns: list[str]) -> str:
    names = repr(columns[0] if len(columns) == 1 else columns)
    flags = " ".join(map(quoted, columns))
    to_sum = either(f"pp.pseudobulk(adata, {names})", f"--pseudobulk {flags}")
    if study.are_cells:
        return f"If those are your samples, test the sums of their counts, with {to_sum}."
    to_average = either(f"pp.average_replicates(adata, {names})", f"--average {flags}")
    return (
        f"If they are replicates, test their means, with {to_average}; "
        f"or the sums of raw counts, with {to_sum} and {setting('min_cells', 1)}."
    )


def _warn_of_samples(study: Study, samples: _Samples) -> None:
    shared = " and ".join(map(repr, samples.columns))
    if study.are_cells:
        found = f"The rows look like cells nested in {shared}. Cells of one sample are not independent"
    else:
        found = f"The rows are nested in {shared}, and those of one level are not independent"
    message = (
        f"{found}: the test counts {study.n_samples:,} samples where there are {samples.count:,}, "
        f"and its p-values are too small. {_remedy(study, samples.columns)}"
    )
    if samples.split_by is not None:
        message += f" Or, since they differ by {samples.split_by!r}, test each of its levels on its own."
    elif len(samples.columns) > 1 and not study.are_cells:
        message += (
            f" If they are separate samples, add {':'.join(map(in_formula, samples.columns))} to the design."
        )
    elif not study.are_cells and not study.design.donor:
        message += (
            f" If they are repeated measures, add (1 | {in_formula(samples.columns[0])}) to the design."
        )
    warn(message, topic=("nested", *samples.columns))


def _warn_of_cells(study: Study, search: _Search) -> None:
    """For cells whose residuals have not named their samples."""
    sample = nesting_column(study.obs, search.groups, are_cells=True) if search.groups.any() else None
    alias = search.alias()
    cause = "Cells of one sample are not independent, so the p-values are too small."
    if sample is not None:
        warn(f"The rows look like cells nested in {sample!r}. {cause} {_remedy(study, [sample])}")
    elif alias is not None:
        warn(
            f"The rows look like cells, and each tested group is one level of {alias!r}. {cause} "
            "With one sample a group, no test can tell the treatment from the sample. "
            f"With more, sum each one's cells with {either('pp.pseudobulk', '--pseudobulk')}."
        )
    elif not search.can_tell:
        warn(
            f"The rows look like cells. {cause} "
            f"Sum each sample's cells first, with {either('pp.pseudobulk', '--pseudobulk')}."
        )


def warn_of_dependence(comparison: Comparison) -> None:
    """Warn if the rows are parts of fewer samples, and it is those that the contrast compares."""
    study = comparison.study
    search = _Search(comparison)
    candidates = list(search.candidates(are_cells=study.are_cells))
    if candidates:
        # One column is easier to act on than two. The true samples leave the least likeness unexplained.
        best = max(candidates, key=lambda each: (-len(each.columns), each.likeness.share_beyond_chance))
        _warn_of_samples(study, best)
    elif study.are_cells:
        _warn_of_cells(study, search)
    elif (subjects := search.subjects_in_design()) is not None:
        tested = " + ".join(map(in_formula, comparison.contrast.variables))
        warn(
            f"If {subjects!r} numbers subjects afresh in each group, the p-values are too small: the "
            "contrast compares subjects, and is judged by the noise within them. Give each its own name, "
            f"and put (1 | subject) in place of the terms with {subjects!r}: '~ {tested} + (1 | subject)'."
        )
