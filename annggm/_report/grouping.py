"""Choose the column by which a report groups and colours its samples."""

import re
from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from .._core.base.wording import either
from .._inputs.annotation import column
from .._inputs.groups import is_amount, is_named_like_samples
from .._store.records import Record

MOST_GROUPS = 30
_CONDITION = re.compile(r"(?i)condition|treat|stim|genotype|disease|status|^group$")
_CELL_TYPE = re.compile(r"(?i)cell.?type|annotation|label|cluster|leiden|louvain")


def is_label(values: pd.Series) -> bool:
    """Whether a column sorts the rows into a few groups."""
    if values.dtype == object and not values.map(pd.api.types.is_scalar).all():
        return False
    return values.nunique() <= MOST_GROUPS and not is_amount(values)


def _as_groups(values: pd.Series) -> pd.Series:
    if is_amount(values):
        quarters = pd.qcut(values, 4, duplicates="drop").cat
        values = quarters.rename_categories(lambda span: f"{span.left:g} to {span.right:g}")
    if values.isna().any():
        values = values.astype(object).where(values.notna(), "missing").astype(str)
    return values


def check_grouping(adata: AnnData, groupby: str) -> pd.Series:
    """The user's choice, as groups."""
    argument = either("groupby", "color_by")
    values = column(adata, "obs", groupby, argument)
    if not (is_label(values) or is_amount(values)):
        raise ValueError(
            f"{either('groupby', '--color-by')}: {groupby!r} has more than {MOST_GROUPS} levels, "
            "which no plot could tell apart."
        )
    return _as_groups(values)


def grouping(adata: AnnData, records: Sequence[Record], groupby: str | None, *, are_cells: bool) -> pd.Series:
    """The user's choice; else what was compared; else the likeliest label. Never a nuisance such as depth."""
    if groupby is not None:
        return check_grouping(adata, groupby)
    obs = adata.obs
    for record in records:
        name = record.factor
        if name in obs and (is_label(obs[name]) or is_amount(obs[name])):
            return _as_groups(obs[name])

    labels = [name for name in obs if is_label(obs[name]) and 1 < obs[name].nunique() < len(obs)]
    modelled = [name for record in records if record.design for name in reversed(record.design.variables)]
    modelled = [name for name in modelled if name in labels]
    by_name = [name for pattern in (_CONDITION, _CELL_TYPE) for name in labels if pattern.search(str(name))]
    others = sorted(labels, key=is_named_like_samples)
    # The design of a network of cells holds what was taken out, and not what the study is about.
    candidates = [*by_name, *modelled, *others] if are_cells else [*modelled, *by_name, *others]
    return _as_groups(obs[candidates[0]]) if candidates else pd.Series("all", obs.index, name="samples")
