"""Evaluate a formula over `.obs`, and find which variables its terms involve."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Ints
from .._core.base.resources import require_memory
from .._util.messages import suggest, warn
from .matrix import complete_column

_MAX_AVERAGED_LEVELS = 100


@dataclass(frozen=True)
class Evaluated:
    """A formula's model matrix, and the columns of `.obs` that it was made from."""

    data: pd.DataFrame
    matrix: Any

    @classmethod
    def of(cls, adata: AnnData, formula: str) -> "Evaluated":
        names = _mentioned(formula, adata.obs.columns)
        data = pd.DataFrame(
            {name: _prepared(complete_column(adata, "obs", name, "design")) for name in names},
            index=pd.RangeIndex(adata.n_obs),
        )
        evaluated = cls(data, _evaluate(adata, formula, data))
        for term in evaluated.terms:
            if len(term.factors) == 1 and (name := term.factors[0].expr) in data:
                _warn_if_codes(name, data[name])
        return evaluated

    @property
    def variables(self) -> list[str]:
        return list(self.data.columns)

    @property
    def terms(self) -> dict[Any, list[int]]:
        """The columns of each term."""
        return dict(self.matrix.model_spec.term_indices)

    @property
    def term_of_column(self) -> Ints:
        numbers = np.empty(self.matrix.shape[1], np.int64)
        for number, columns in enumerate(self.terms.values()):
            numbers[columns] = number
        return numbers

    @cached_property
    def involves(self) -> Bools:
        """Terms x variables."""
        found = np.zeros((len(self.terms), len(self.variables)), bool)
        for row, term in zip(found, self.terms, strict=True):
            for factor in term.factors:
                bare = factor.expr in self.variables
                row |= np.isin(
                    self.variables, [factor.expr] if bare else _mentioned(factor.expr, self.variables)
                )
        return found

    def averages(self) -> dict[str, dict[str, Any]]:
        """`Design.averages`, for the variables in interactions that have few levels."""
        averages = {}
        for number in np.flatnonzero(self.involves[self.involves.sum(axis=1) > 1].any(axis=0)).tolist():
            name = self.variables[number]
            samples = self.data[name].drop_duplicates().sort_values().index.to_numpy()
            if samples.size <= (_MAX_AVERAGED_LEVELS if _is_factor(self.data, name) else 2):
                rows = [self._mean_row(name, sample) for sample in samples]
                averages[str(number)] = {"samples": samples, "rows": np.array(rows)}
        return averages

    def _mean_row(self, name: str, sample: int) -> Any:
        """The mean row of the design, had every sample this one's value of `name`."""
        world = self.data.assign(**{name: self.data[name].iloc[[sample] * len(self.data)].array})
        return self.matrix.model_spec.get_model_matrix(world, context={}).to_numpy(float).mean(axis=0)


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
