"""Design matrices: built once from a formula or a DataFrame, then stored as numbers.

A formula is Python code. The one in a stored record is there to be read, and is never evaluated.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints
from .._core.base.resources import require_memory
from .._core.linear.linear_model import LinearModel, has_intercept
from .._store import slots
from .._util.messages import listing, suggest, warn
from .matrix import aligned, complete_column

_MAX_AVERAGED_LEVELS = 100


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
                names.append(slots.safe_name(":".join(used)) if len(used) else "Intercept")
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
        text = {name: slots.strings(stored[name]) for name in ("columns", "terms", "variables", "digests")}
        return cls(**({entry.name: stored[entry.name] for entry in fields(cls)} | text))

    def require_current(self, adata: AnnData) -> None:
        """Refuse a stored design whose columns of `.obs` have been edited since."""
        for variable, digest in zip(self.variables, self.digests, strict=True):
            if variable in adata.obs and slots.digest(adata.obs[variable].tolist()) != digest:
                raise ValueError(
                    f".obs[{variable!r}] has changed since the design {self.formula!r} was stored. "
                    "Refit: run tl.graph again."
                )


def build_design(adata: AnnData, design: str | pd.DataFrame) -> Design:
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
    if adata.n_obs - built.model.rank < 2:
        raise ValueError(
            f"design has rank {built.model.rank} with {adata.n_obs} samples, and at least 2 residual degrees "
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
    columns, nothing = slots.strings(frame.columns), slots.strings([])
    matrix = np.array(frame.to_numpy(np.float64, na_value=np.nan), order="C")
    involves = np.zeros((columns.size, 0), bool)
    return Design("", matrix, columns, columns, np.arange(columns.size), nothing, nothing, involves)


def _prepared(values: pd.Series) -> Any:
    """Numbers as float64, which cannot overflow in a formula; anything else as its used levels."""
    if values.dtype.kind in "iuf":
        exact = values.dtype.kind in "iu" and np.abs(values.to_numpy(np.float64)).max() < 1000
        return values.to_numpy(np.int64 if exact else np.float64)
    return pd.Categorical(values).remove_unused_categories()


def _evaluate(adata: AnnData, formula: str, data: pd.DataFrame) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
        if not isinstance(parsed, SimpleFormula):
            raise FormulaicError("Give only a right-hand side, such as '~ batch + group'.")
        widths = [
            np.prod(
                [len(data[f.expr].cat.categories) for f in term.factors if _is_factor(data, f.expr)],
                dtype=float,
            )
            for term in parsed
        ]
        require_memory(
            40.0 * adata.n_obs * sum(widths), f"The design {formula!r}", "Is a column an identifier?"
        )
        with np.errstate(all="ignore"):
            return parsed.get_model_matrix(data, context={}, na_action="ignore")
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        if missing := re.search(
            r"`(.+?)` is not present|name '(.+?)' is not defined", str(error).split("[", 1)[-1]
        ):
            name = missing[1] or missing[2]
            raise ValueError(
                f"design: .obs has no column {name!r}. {suggest(name, adata.obs.columns)} "
                "Put a name with spaces or signs in `backticks`."
            ) from None
        raise ValueError(f"design: cannot use {formula!r}. {str(error).splitlines()[0]}") from None


def _is_factor(data: pd.DataFrame, name: str) -> bool:
    return name in data and isinstance(data[name].dtype, pd.CategoricalDtype)


def _mentioned(text: str, names: Any) -> list[str]:
    """The names that occur in a formula or in one of its factors."""
    quoted = set(re.findall(r"`(.+?)`", text)) | {
        name for _, name in re.findall(r"Q\((['\"])(.+?)\1\)", text)
    }
    bare = re.sub(r"`.+?`|'.*?'|\".*?\"", " ", text)
    words = set(re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()", bare))
    words |= {method.split(".")[0] for method in re.findall(r"[^\W\d]\w*\.[\w.]+(?=\s*\()", bare)}
    return [name for name in names if name in quoted | words]


def _from_formula(adata: AnnData, formula: str) -> Design:
    variables = _mentioned(formula, adata.obs.columns)
    data = pd.DataFrame(
        {name: _prepared(complete_column(adata, "obs", name, "design")) for name in variables},
        index=pd.RangeIndex(adata.n_obs),
    )
    built = _evaluate(adata, formula, data)
    indices = built.model_spec.term_indices
    term_of_column = np.empty(built.shape[1], np.int64)
    involves = np.zeros((len(indices), len(variables)), bool)
    for number, (term, columns) in enumerate(indices.items()):
        term_of_column[columns] = number
        for factor in term.factors:
            bare = factor.expr in variables
            involves[number] |= np.isin(
                variables, [factor.expr] if bare else _mentioned(factor.expr, variables)
            )
            if bare and len(term.factors) == 1:
                _warn_if_codes(factor.expr, data[factor.expr])
    averages = {}
    for number in np.flatnonzero(involves[involves.sum(axis=1) > 1].any(axis=0)).tolist():
        values = data[variables[number]]
        levels = values.drop_duplicates().sort_values()
        if len(levels) <= (_MAX_AVERAGED_LEVELS if _is_factor(data, variables[number]) else 2):
            worlds = (
                data.assign(**{variables[number]: values.iloc[[at] * len(data)].array}) for at in levels.index
            )
            rows = [
                built.model_spec.get_model_matrix(world, context={}).to_numpy(float).mean(0)
                for world in worlds
            ]
            averages[str(number)] = {"samples": levels.index.to_numpy(), "rows": np.array(rows)}
    digests = [slots.digest(adata.obs[name].tolist()) for name in variables]
    return Design(
        formula,
        np.array(built, dtype=np.float64, order="C"),
        slots.strings(built.columns),
        slots.strings(indices),
        term_of_column,
        slots.strings(variables),
        slots.strings(digests),
        involves,
        averages,
    )


def _warn_if_codes(name: str, values: pd.Series) -> None:
    if values.dtype.kind not in "iuf":
        return
    levels = np.unique(values)
    if (
        2 < levels.size <= len(values) / 2
        and np.all(levels % 1 == 0)
        and np.ptp(levels) < 2 * levels.size + 2
    ):
        warn(
            f"design: {name!r} is taken as a number, with one slope over {levels.size} values. If they are "
            f"labels, write C({name}); if they are amounts, write I({name}) to silence this."
        )
