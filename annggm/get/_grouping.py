"""Sort the samples of a plot into groups, and tell which of them come from one donor."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.wording import either
from .._de.analysis import Group
from .._inputs.annotation import column
from .._inputs.design import Design
from .._inputs.groups import is_amount, is_named_like_samples, level_codes
from .._store.records import Record
from .._store.results import StoredTest

MOST_GROUPS = 30
_MOST_COMPARED = 500  # levels; a screen has more than colours could tell apart, but they are its groups
_CONDITION = re.compile(r"(?i)condition|treat|stim|genotype|disease|status|^group$")
_CELL_TYPE = re.compile(r"(?i)cell.?type|annotation|label|cluster|leiden|louvain")


def is_label(values: pd.Series, most: int = MOST_GROUPS) -> bool:
    """Whether a column sorts the rows into a few groups."""
    if values.dtype == object and not values.map(pd.api.types.is_scalar).all():
        return False
    return values.nunique() <= most and not is_amount(values)


def as_groups(values: pd.Series) -> pd.Series:
    """Amounts go into quarters, and missing values into a group of their own."""
    if is_amount(values):
        quarters = pd.qcut(values, 4, duplicates="drop").cat
        values = quarters.rename_categories(lambda span: f"{span.left:g} to {span.right:g}")
    if values.isna().any():
        values = values.astype(object).where(values.notna(), "missing").astype(str)
    return values


def check_grouping(adata: AnnData, groupby: str) -> pd.Series:
    """The user's choice for a report, as groups."""
    argument = either("groupby", "color_by")
    values = column(adata, "obs", groupby, argument)
    if not (is_label(values) or is_amount(values)):
        raise ValueError(
            f"{either('groupby', '--color-by')}: {groupby!r} has more than {MOST_GROUPS} levels, "
            "which no plot could tell apart."
        )
    return as_groups(values)


def _compared_columns(design: Design, tests: Sequence[StoredTest]) -> list[str]:
    """The columns of `.obs` on which any of the contrasts depends, with the first one's factor last."""
    fixed = design.fixed
    matrices = [test.matrix[: fixed.columns.size] for test in tests if test.matrix is not None]
    if not matrices:
        return []
    is_used = ~np.isclose(np.hstack(matrices), 0).all(axis=1)
    names = fixed.variables[fixed.involves[fixed.term_of_column[is_used]].any(axis=0)]
    return sorted(names, key=lambda name: name == tests[0].factor)


def other_tested_factor(source: Group, name: str) -> str | None:
    """The column of labels that the tests involve beside this one, if there is just one."""
    obs = source.adata.obs
    compared = [] if source.design is None else _compared_columns(source.design, source.tests)
    others = [each for each in compared if each != name and each in obs and is_label(obs[each])]
    return others[0] if len(others) == 1 else None


def _crossed_groups(
    obs: pd.DataFrame, design: Design | None, tests: Sequence[StoredTest]
) -> pd.Series | None:
    """Where the tests involve several factors, as within each sex, the combinations of their levels."""
    names = [] if design is None else _compared_columns(design, tests)
    if len(names) < 2 or not all(name in obs and is_label(obs[name]) for name in names):
        return None
    parts = [as_groups(obs[name]) for name in names]
    labels = np.array([", ".join(map(str, levels)) for levels in zip(*parts, strict=True)], dtype=object)
    order = np.lexsort([level_codes(part) for part in reversed(parts)])
    levels = pd.unique(labels[order])
    if levels.size > min(MOST_GROUPS, len(obs) / 2):
        return None
    return pd.Series(pd.Categorical(labels, levels), obs.index, name=" and ".join(names))


def _likeliest_groups(obs: pd.DataFrame, records: Sequence[Record], *, are_cells: bool) -> pd.Series:
    """What was compared; else the likeliest label. Never a nuisance such as depth."""
    for record in records:
        name = record.factor
        if name in obs and (is_label(obs[name], _MOST_COMPARED) or is_amount(obs[name])):
            return as_groups(obs[name])

    labels = [name for name in obs if is_label(obs[name]) and 1 < obs[name].nunique() < len(obs)]
    modelled = [name for record in records if record.design for name in reversed(record.design.variables)]
    modelled = [name for name in modelled if name in labels]
    by_name = [name for pattern in (_CONDITION, _CELL_TYPE) for name in labels if pattern.search(str(name))]
    others = sorted(labels, key=is_named_like_samples)
    # The design of a network of cells holds what was taken out, and not what the study is about.
    candidates = [*by_name, *modelled, *others] if are_cells else [*modelled, *by_name, *others]
    return as_groups(obs[candidates[0]]) if candidates else pd.Series("all", obs.index, name="samples")


def usual_groups(source: Group, *, are_cells: bool = False) -> pd.Series:
    """Each sample's group, for a user who names no column."""
    obs = source.adata.obs
    crossed = _crossed_groups(obs, source.design, source.tests)
    return _likeliest_groups(obs, source.records, are_cells=are_cells) if crossed is None else crossed


def pairing(source: Group, groups: pd.Series) -> pd.Series | None:
    """The donors; or else a block or term whose levels have at most one sample in each group."""
    obs = source.adata.obs
    design = source.design
    if design is not None and design.donor in obs:
        return obs[design.donor]
    for name in (source.block, *(() if design is None else design.variables)):
        if name not in obs or obs[name].isna().any() or obs[name].dtype.kind == "f":
            continue
        units = level_codes(obs[name])
        is_shared = np.bincount(units).max() > 1
        if is_shared and not pd.MultiIndex.from_arrays([units, level_codes(groups)]).has_duplicates:
            return obs[name]
    return None
