"""Groups of samples or genes, as the columns of `.obs` or `.var` define them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import index_natsorted

from .._core.base.arrays import Bools, Ints
from .._core.base.wording import option
from .._util.messages import listing, suggest
from .annotation import complete_column

_SAMPLE_NAME = re.compile(
    r"(?i)sample|donor|patient|subject|individual|mouse|animal|replicate|library|orig.ident"
)
# `pp.pseudobulk` and `pp.average_replicates` write these counts. They look like labels, but name no sample.
_ROW_COUNTS = ["n_cells", "n_replicates"]
_MANY_ROWS = 10  # in a typical sample, as cells are


def level_codes(values: pd.Series) -> Ints:
    """Numbers for the values: in the order of their categories, or else in natural order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().cat.codes.to_numpy(np.int64)
    codes, levels = pd.factorize(values)
    return np.argsort(index_natsorted(levels))[codes]


def levels_of(values: pd.Series) -> list[Any]:
    """The distinct values, in the order of `level_codes`."""
    _, first_rows = np.unique(level_codes(values), return_index=True)
    return list(values.to_numpy(object)[first_rows])


def shown(level: Any) -> str:
    """A level as text that can be seen, and that stays on one line."""
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", lambda found: repr(found[0])[1:-1], str(level))
    return text if text.strip() else "(blank)"


def sample_with(values: pd.Series, level: Any, argument: str = "contrast") -> int:
    """The first sample at this level, matched by value or by how the value prints."""
    distinct = values.reset_index(drop=True).drop_duplicates().dropna()
    # "1" stands for 1.0 only where no level is "1" itself.
    for printed in (str(level), f"{level}.0"):
        for row, value in distinct.items():
            if str(value) == printed or value == level:
                return int(row)
    raise ValueError(
        f"{option(argument)}: no sample has {values.name} = {level!r}. {suggest(level, distinct)}"
    )


def level_members(values: pd.Series, level: Any, argument: str = "contrast") -> Bools:
    """The samples at a level."""
    value = values.iloc[sample_with(values, level, argument)]
    return (values == value).to_numpy(bool, na_value=False)


def block_codes(adata: AnnData, block: str | None) -> Ints:
    """Each sample's block. Without `block`, all are in one."""
    if block is None:
        return np.zeros(adata.n_obs, np.int64)
    codes, _ = pd.factorize(complete_column(adata, "obs", block, "block"))
    return codes


def _as_codes(values: pd.Series) -> Ints:
    """A code for each distinct value, and -1 for a missing one."""
    try:
        codes, _ = pd.factorize(values)
    except TypeError:  # objects such as lists cannot be compared as they are
        codes, _ = pd.factorize(values.map(repr))
    return codes


def crossed(columns: Sequence[Ints]) -> Ints:
    """A code for each combination of some columns' codes."""
    combined = columns[0]
    for codes in columns[1:]:
        combined, _ = pd.factorize(combined * (codes.max() + 2) + codes)
    return combined


def _is_constant_within(values: pd.Series, groups: Ints, first_rows: Ints) -> bool:
    """A column of lists counts as varying, since no h5ad could hold it."""
    if values.dtype == object and not values.map(pd.api.types.is_scalar).all():
        return False
    codes = _as_codes(values)
    return np.array_equal(codes, codes[first_rows][groups])


def grouped(adata: AnnData, axis: str, groupby: Any, argument: str = "groupby") -> tuple[Ints, pd.DataFrame]:
    """Each row's group, and a row for each group with the columns that are constant within groups."""
    keys = list(groupby) if isinstance(groupby, list | tuple) and groupby else [groupby]
    codes = np.column_stack([level_codes(complete_column(adata, axis, key, argument)) for key in keys])
    _, first_rows, groups = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    groups = groups.ravel()
    frame = getattr(adata, axis)
    constant = [name for name in frame if _is_constant_within(frame[name], groups, first_rows)]
    summary = frame.iloc[first_rows][constant].copy()
    names = pd.Index(["_".join(map(str, row)) for row in summary[keys].itertuples(index=False)])
    if not names.is_unique:
        repeated = listing(names[names.duplicated()])
        raise ValueError(f"{option(argument)} gives different groups one name: {repeated}.")
    summary.index = names
    return groups, summary


def is_amount(values: pd.Series) -> bool:
    """Whether a column holds numbers that are too varied to be labels."""
    return values.dtype.kind in "iuf" and values.nunique() > min(12, len(values) / 2)


def why_dropped(values: pd.Series, groups: Ints) -> str:
    """For a column that varies within `groups`: its fault and the remedy, or "" if it just parts them."""
    is_missing = values.isna().to_numpy()
    if is_missing.any():
        _, first_rows, known = np.unique(groups[~is_missing], return_index=True, return_inverse=True)
        if _is_constant_within(values[~is_missing], known, first_rows):
            return f"It is missing for {listing(values.index[is_missing])}. Fill these in, or leave them out."
    if is_amount(values):
        return "It is a number for each row. Replace it by its mean over each sample's rows."
    return ""


def is_named_like_samples(name: Any) -> bool:
    """A hint for choosing among columns that the data cannot tell apart."""
    return bool(_SAMPLE_NAME.search(str(name)))


def label_columns(obs: pd.DataFrame) -> dict[str, Ints]:
    """The complete columns that could be labels, as codes; those named like samples first."""
    names = [name for name in obs if obs[name].notna().all()]
    names = [name for name in names if obs[name].dtype.kind != "f" or (obs[name] % 1 == 0).all()]
    names.sort(key=lambda name: not is_named_like_samples(name))
    return {name: _as_codes(obs[name]) for name in names}


def grouping_columns(obs: pd.DataFrame) -> dict[str, Ints]:
    """The codes of the columns that put the rows into several groups."""
    labels = label_columns(obs.drop(columns=_ROW_COUNTS, errors="ignore"))
    return {name: codes for name, codes in labels.items() if 0 < codes.max() < len(obs) - 1}


def likeliest_samples(obs: pd.DataFrame) -> str | None:
    """Of the columns that are named like samples, that with the fewest levels, as donors have."""
    sizes = {
        name: codes.max() for name, codes in grouping_columns(obs).items() if is_named_like_samples(name)
    }
    return min(sizes, key=lambda name: sizes[name], default=None)


def nesting_column(obs: pd.DataFrame, labels: Ints, *, are_cells: bool) -> str | None:
    """A column of samples that hold many rows each, and within which `labels` never vary."""
    for name, codes in label_columns(obs).items():
        sizes = np.bincount(codes)
        if np.median(sizes) < _MANY_ROWS or not (are_cells or is_named_like_samples(name)):
            continue
        n_combinations = np.unique(codes * (labels.max() + 1) + labels).size
        if n_combinations == sizes.size and sizes.size > np.unique(labels).size:
            return name
    return None
