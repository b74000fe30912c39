"""Design matrices: built once from a formula or a DataFrame, then stored as numbers.

A formula is Python code. The one in a stored record is there to be read, and is never evaluated.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints
from .._core.linear.linear_model import LinearModel, has_intercept
from .._util.messages import listing, warn
from .._util.names import digest, safe_name, strings
from .formula import Evaluated
from .matrix import aligned


@dataclass(frozen=True)
class Design:
    """A design matrix, with what is needed to find contrasts in it."""

    formula: str  # empty for a DataFrame
    matrix: Floats
    columns: Any
    terms: Any
    term_of_column: Ints
    variables: Any  # the columns of .obs that were used
    digests: Any  # of those columns
    involves: Bools  # terms x variables
    # For a variable in an interaction, by its number: one of the "samples" of each level, and
    # the mean design "rows" that result from giving every sample each level in turn.
    averages: dict[str, dict[str, Any]] = field(default_factory=dict)

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.matrix)

    @property
    def slot_names(self) -> list[str]:
        """Names for the columns that hold no level's label, since they become HDF5 keys."""
        names = []
        for at, term in enumerate(self.term_of_column):
            if self.formula:
                used = self.variables[self.involves[term]]
                names.append(safe_name(":".join(used)) if len(used) else "Intercept")
            else:
                names.append(f"column_{at + 1}")
        counts, seen = pd.Series(names).value_counts(), pd.Series(names).groupby(names).cumcount() + 1
        return [name if counts[name] == 1 else f"{name}[{k}]" for name, k in zip(names, seen, strict=True)]

    def same_as(self, other: "Design") -> bool:
        return np.array_equal(self.matrix, other.matrix)

    def to_record(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @classmethod
    def from_record(cls, stored: Mapping[str, Any]) -> "Design":
        text = {name: strings(stored[name]) for name in ("columns", "terms", "variables", "digests")}
        return cls(**({entry.name: stored[entry.name] for entry in fields(cls)} | text))

    def require_current(self, adata: AnnData) -> None:
        """Refuse a stored design whose columns of `.obs` have been edited since."""
        for variable, stored in zip(self.variables, self.digests, strict=True):
            if variable in adata.obs and digest(adata.obs[variable].tolist()) != stored:
                raise ValueError(
                    f".obs[{variable!r}] has changed since the design {self.formula!r} was stored. "
                    "Refit: run tl.graph again."
                )


def build_design(adata: AnnData, design: str | pd.DataFrame, min_dof: int = 2) -> Design:
    """The design that the user gave."""
    if isinstance(design, str):
        built = _from_formula(adata, design)
    elif isinstance(design, pd.DataFrame):
        built = _from_frame(adata, design)
    else:
        raise TypeError(
            f"design must be a formula such as '~ group' or a DataFrame, not {type(design).__name__}."
        )
    if built.matrix.shape[1] == 0:
        raise ValueError("design has no columns. Use '~ 1' for a common mean.")
    if (bad := ~np.isfinite(built.matrix)).any():
        raise ValueError(
            f"design: {listing(built.columns[bad.any(axis=0)])} is NaN or infinite for samples "
            f"{listing(adata.obs_names[bad.any(axis=1)])}. Fill these in, or leave them out."
        )
    if adata.n_obs - built.model.rank < min_dof:
        raise ValueError(
            f"design has rank {built.model.rank} with {adata.n_obs} samples, and at least {min_dof} residual "
            f"degrees "
            "of freedom are needed. Use fewer terms, or more samples."
        )
    if not has_intercept(built.model.basis):
        warn("design has no intercept, so genes are not centred and their means will pass for correlation.")
    return built


def _from_frame(adata: AnnData, frame: pd.DataFrame) -> Design:
    if not (isinstance(frame.index, pd.RangeIndex) and len(frame) == adata.n_obs):
        frame = aligned(frame, adata.obs_names, "design")
    if text := [name for name, dtype in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]:
        raise ValueError(
            f"design: a DataFrame must be numeric, and {listing(text)} is not. Use a formula over .obs."
        )
    if not frame.columns.is_unique:
        raise ValueError(
            f"design has repeated columns: {listing(frame.columns[frame.columns.duplicated()])}."
        )
    columns, nothing = strings(frame.columns), strings([])
    matrix = np.array(frame.to_numpy(np.float64, na_value=np.nan), order="C")
    involves = np.zeros((columns.size, 0), bool)
    return Design("", matrix, columns, columns, np.arange(columns.size), nothing, nothing, involves)


def _from_formula(adata: AnnData, text: str) -> Design:
    formula = Evaluated.of(adata, text)
    return Design(
        text,
        np.array(formula.matrix, dtype=np.float64, order="C"),
        strings(formula.columns),
        strings(formula.terms),
        formula.term_of_column,
        strings(formula.variables),
        strings(digest(adata.obs[name].tolist()) for name in formula.variables),
        formula.involves,
        formula.averages(),
    )
