"""Groups of samples or genes, as the columns of `.obs` or `.var` define them."""

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import index_natsorted

from .._core.base.arrays import Ints
from .._util.messages import listing
from .matrix import complete_column

_SAMPLE_NAME = re.compile(
    r"(?i)sample|donor|patient|subject|individual|mouse|animal|replicate|library|orig.ident"
)


def level_codes(values: pd.Series) -> Ints:
    """Numbers for the values: in the order of their categories, or else in natural order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().cat.codes.to_numpy(np.int64)
    codes, levels = pd.factorize(values)
    return np.argsort(index_natsorted(levels))[codes]


def grouped(adata: AnnData, axis: str, groupby: Any, argument: str = "groupby") -> tuple[Ints, pd.DataFrame]:
    """Each row's group, and a row for each group with the columns that are constant within groups."""
    keys = list(groupby) if isinstance(groupby, list | tuple) and groupby else [groupby]
    codes = np.column_stack([level_codes(complete_column(adata, axis, key, argument)) for key in keys])
    _, first, groups = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    frame, groups = getattr(adata, axis), groups.ravel()
    levels = {name: pd.factorize(frame[name])[0] for name in frame}
    constant = [name for name, level in levels.items() if np.array_equal(level, level[first][groups])]
    summary = frame.iloc[first][constant].copy()
    summary.index = pd.Index(["_".join(map(str, row)) for row in summary[keys].itertuples(index=False)])
    if not summary.index.is_unique:
        raise ValueError(
            f"{argument} gives different groups one name: "
            f"{listing(summary.index[summary.index.duplicated()])}."
        )
    return groups, summary


def label_columns(obs: pd.DataFrame) -> dict[str, Ints]:
    """The complete columns that could be labels, as codes; those named like samples first."""
    names = [name for name in obs if obs[name].dtype.kind != "f" and not obs[name].isna().any()]
    names.sort(key=lambda name: not _SAMPLE_NAME.search(str(name)))
    return {
        name: pd.factorize(obs[name].astype(str) if obs[name].dtype == object else obs[name])[0]
        for name in names
    }


def nesting_column(obs: pd.DataFrame, labels: Ints, *, are_cells: bool) -> str | None:
    """A column of samples that hold many rows each, and within which `labels` never vary."""
    for name, codes in label_columns(obs).items():
        sizes = np.bincount(codes)
        many = np.median(sizes) >= 10 and (are_cells or _SAMPLE_NAME.search(str(name)))
        if (
            many
            and np.unique(labels).size < sizes.size == np.unique(codes * (labels.max() + 1) + labels).size
        ):
            return name
    return None
