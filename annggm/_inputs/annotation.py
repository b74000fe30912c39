"""An AnnData's names, and the columns of `.obs` and `.var`. `argument` is the option that named one."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.base.arrays import Ints
from .._core.base.wording import either, option
from .._util.messages import listing, suggest
from .steps import steps_behind

Mask: TypeAlias = str | ArrayLike | None


def check_adata(adata: Any) -> None:
    """Require an AnnData with at least one sample and one gene."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}.")
    if not (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame)):
        raise ValueError(
            "adata is lazy. X may stay on disk, but load the rest: "
            "AnnData(adata.X, obs=adata.obs.to_memory(), var=adata.var.to_memory(), "
            "layers=dict(adata.layers))."
        )
    if 0 in adata.shape:
        raise ValueError(f"adata is empty: it has {adata.n_obs} samples and {adata.n_vars} genes.")


def no_column(adata: AnnData, axis: str, name: Any, argument: str, hint: str = "") -> ValueError:
    """The error for a column that is not there. It says so if merging rows has dropped it."""
    missing = f"{option(argument)}: .{axis} has no column {name!r}"
    for step in steps_behind(adata, None) if axis == "obs" else ():
        dropped = list(step.params.get("dropped", ()))
        if name not in dropped:
            continue
        remedy = step.params["remedies"][dropped.index(name)] if "remedies" in step.params else ""
        if not remedy:
            keys = [*step.params["by"], name]
            flag = "--pseudobulk" if step.name == "pseudobulk" else "--average"
            call = either(f"pp.{step.name}(adata, {keys})", f"{flag} {' '.join(keys)}")
            remedy = f"Give the samples by both columns: {call}."
        return ValueError(
            f"{missing}, because it varies within the levels of {listing(step.params['by'])}, "
            f"whose rows were merged. {remedy}"
        )
    return ValueError(f"{missing}. {suggest(name, getattr(adata, axis).columns)} {hint}".strip())


def column(adata: AnnData, axis: str, name: Any, argument: str) -> pd.Series:
    """A column of `.obs` or `.var`."""
    frame = getattr(adata, axis)
    if not isinstance(name, str) or name not in frame.columns:
        raise no_column(adata, axis, name, argument)
    return frame[name]


def with_columns(frame: pd.DataFrame, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A copy with these arrays added, or in the place of columns of their name.

    Adding them one by one would fragment the frame, and pandas warns of that from 100 columns on.
    """
    added = pd.DataFrame({name: values for name, values in columns.items() if name not in frame}, frame.index)
    joined = pd.concat([frame, added], axis=1).copy()
    for name, values in columns.items():
        if name in frame:
            joined[name] = values
    return joined.rename_axis(columns=frame.columns.name)


def complete_column(adata: AnnData, axis: str, name: Any, argument: str) -> pd.Series:
    """Such a column, refused if any of its values is missing."""
    values = column(adata, axis, name, argument)
    if values.isna().any():
        raise ValueError(
            f"{option(argument)}: .{axis}[{name!r}] is missing for {listing(values.index[values.isna()])}. "
            "Fill these in, or leave them out."
        )
    return values


def masked_genes(adata: AnnData, mask_var: Mask) -> Ints:
    """Positions of the genes that `mask_var` keeps."""
    if mask_var is None:
        return np.arange(adata.n_vars)
    values: Any = mask_var
    if isinstance(mask_var, str):
        values = complete_column(adata, "var", mask_var, "mask_var").tolist()
    elif isinstance(mask_var, pd.Series) and not isinstance(mask_var.index, pd.RangeIndex):
        values = aligned_rows(mask_var, adata.var_names, "mask_var").tolist()
    mask = np.asarray(values)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"{option('mask_var')} must be a boolean column of .var, or {adata.n_vars:,} booleans; "
            f"it has shape {mask.shape} and type {mask.dtype}."
        )
    if not mask.any():
        raise ValueError(f"{option('mask_var')} keeps no gene.")
    return np.flatnonzero(mask)


def aligned_rows(labelled: Any, names: pd.Index, argument: str) -> Any:
    """The rows of a Series or DataFrame in the order of `names`."""
    index = labelled.index.astype(str)
    if index.equals(names):
        return labelled
    if not (index.is_unique and names.is_unique):
        raise ValueError(f"{argument} cannot be matched by name, because names are repeated.")
    rows = index.get_indexer(names)
    if (rows < 0).any():
        raise ValueError(f"{argument} is matched by name, and has no row for {listing(names[rows < 0])}.")
    return labelled.iloc[rows]


def by_name(names: pd.Index, positions: Ints) -> Ints:
    """`positions` sorted by name. Working in this order, ties fall the same way in any order."""
    return positions[np.argsort(names.to_numpy(object)[positions], kind="stable")]
