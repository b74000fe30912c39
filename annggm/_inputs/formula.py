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
    integers: list[str]

    @classmethod
    def of(cls, adata: AnnData, formula: str) -> "Evaluated":
        parsed = _parse(formula, adata.obs.columns)
        factors = {factor.expr for term in parsed for factor in term.factors}
        used = {name for factor in factors for name in _variables(factor, list(adata.obs.columns))}
        names = [name for name in adata.obs.columns if name in used]
        columns = {name: complete_column(adata, "obs", name, "design") for name in names}
        data = pd.DataFrame(
            {
                name: _prepared(values, _arithmetic(factors - set(names), name))
                for name, values in columns.items()
            },
            index=pd.RangeIndex(adata.n_obs),
        )
        evaluated = cls(
            data,
            _evaluate(adata, formula, parsed, data),
            [name for name in names if _small_integers(columns[name])],
        )
        for term in evaluated.terms:
            if len(term.factors) == 1 and (name := term.factors[0].expr) in data:
                _warn_if_mistyped(name, data[name])
        return evaluated

    @property
    def variables(self) -> list[str]:
        return list(self.data.columns)

    @property
    def columns(self) -> list[str]:
        """The columns' names. An integer's level reads 2, also where arithmetic made it a float."""
        names = list(self.matrix.columns)
        for factor in self._labelled:
            if set(_variables(factor, self.variables)) <= set(self.integers):
                names = [
                    re.sub(rf"({re.escape(factor)}\[(?:T\.)?-?\d+)\.0\]", r"\1]", name) for name in names
                ]
        return names

    @property
    def _labelled(self) -> list[str]:
        return [factor.expr for factor in self.matrix.model_spec.factor_contrasts]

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
                row |= np.isin(self.variables, _variables(factor.expr, self.variables))
        return found

    def averages(self) -> dict[str, dict[str, Any]]:
        """`Design.averages`, for the variables in interactions that have few levels."""
        averages = {}
        for number in np.flatnonzero(self.involves[self.involves.sum(axis=1) > 1].any(axis=0)).tolist():
            name = self.variables[number]
            samples = self.data[name].drop_duplicates().sort_values().index.to_numpy()
            labels = _is_factor(self.data, name) or any(
                _variables(factor, [name]) for factor in self._labelled
            )
            if samples.size <= (_MAX_AVERAGED_LEVELS if labels else 2):
                rows = [self._mean_row(name, sample) for sample in samples]
                averages[str(number)] = {"samples": samples, "rows": np.array(rows)}
        return averages

    def _mean_row(self, name: str, sample: int) -> Any:
        """The mean row of the design, had every sample this one's value of `name`."""
        world = self.data.assign(**{name: self.data[name].iloc[[sample] * len(self.data)].array})
        return self.matrix.model_spec.get_model_matrix(world, context={}).to_numpy(float).mean(axis=0)


def _small_integers(values: pd.Series) -> bool:
    return values.dtype.kind in "iu" and np.abs(values.to_numpy(np.float64)).max() < 1000


def _arithmetic(factors: set[str], name: str) -> str:
    """The factors that compute with a variable, as opposed to taking its levels."""
    return " ".join(
        factor for factor in factors if _variables(factor, [name]) and not factor.startswith("C(")
    )


def _prepared(values: pd.Series, arithmetic: str) -> Any:
    """What is computed with as float64, which cannot overflow; and labels as their used levels."""
    if values.dtype.kind == "b" and arithmetic:
        return values.to_numpy(bool if re.search("[&|~]", arithmetic) else np.float64)
    if values.dtype.kind in "iuf":
        return values.to_numpy(np.int64 if _small_integers(values) and not arithmetic else np.float64)
    return pd.Categorical(values).remove_unused_categories()


def _parse(formula: str, names: Any) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    def quoted(match: re.Match[str]) -> str:
        return f"`{match[0]}`" if match[0] in names else match[0]

    try:
        # Inside a call, Python would read R's orig.ident as an attribute of orig.
        parsed = Formula(re.sub(r"""`.*?`|'.*?'|".*?"|(?<![\w.])[^\W\d]\w*\.[\w.]+""", quoted, formula))
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"design: cannot use {formula!r}. {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"design: cannot use {formula!r}. Give only a right-hand side, such as '~ batch + group'."
        )
    return parsed


def _variables(factor: str, names: list[str]) -> list[str]:
    """Those of `names` that a factor is, or uses."""
    return [factor] if factor in names else _mentioned(factor, names)


def _evaluate(adata: AnnData, formula: str, parsed: Any, data: pd.DataFrame) -> Any:
    from formulaic.errors import FormulaicError

    try:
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


def _warn_if_mistyped(name: str, values: pd.Series) -> None:
    if values.dtype.kind not in "iuf":
        labels = [str(label) for label in values.unique()[:100]]
        if all(re.fullmatch(r"-?\d[\d.,]*", label) for label in labels) and any(
            "," in label for label in labels
        ):
            raise ValueError(
                f"design: {name!r} holds numbers such as {labels[0]!r} as text, since their decimal mark is "
                f"unclear. "
                f"Read the sample sheet with decimal=, or write C({name}) if they are labels."
            )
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
