"""Evaluate a formula over `.obs`, and find which variables its terms involve.

A "factor" is formulaic's: any operand of the formula, such as `age`, `log(age)` or `C(batch)`.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Ints
from .._core.base.resources import require_memory
from .._core.base.wording import in_formula, option
from .annotation import complete_column, no_column
from .formula_size import why_too_large, why_too_large_to_parse
from .labels import question_labels, question_numbers

_MAX_AVERAGED_LEVELS = 100
_MASK = "ǂǂ"  # letters that no label has
_LONGEST_QUOTE = 100  # letters of a formula, in an error
_SMALL_INTEGER = 1000  # products of a few such cannot overflow
# Text in quotes or backticks, which stays; or a name with a dot in it, such as R's orig.ident.
_QUOTED_OR_DOTTED = re.compile(r"""`.*?`|'.*?'|".*?"|(?<![\w.])[^\W\d]\w*\.[\w.]+""")
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "C(x)"),
    "relevel": "C(x), and the contrast names the reference level",
    "ns": "cr(x, df=3, constraints='center')",
    "as.numeric": "x.astype('float')",
    "interaction": "a:b",
    "sqrt": "np.sqrt(x)",
    "log1p": "np.log1p(x)",
    "ifelse": "np.where(test, a, b)",
}
# R's syntax that Python cannot run, by a pattern that finds it.
_R_SYNTAX = {
    r"\b(TRUE|FALSE)\b": "R's TRUE and FALSE are True and False here.",
    r"%%": "R's x %% 2 is x % 2 here.",
    r"!(?!=)": "R's !test is ~(test) here.",
    r"[<>=][^()]*[&|]": "Here, each comparison needs brackets: I((a > 1) & (b > 1)).",
    r"\blog\([^()]*,": "R's log(x, 2) is log2(x) here.",
    r"\$": "R's samples$x is just x here.",
}
QUOTED = r"""`.*?`|'.*?'|".*?\""""
_UNKNOWN_NAME = re.compile(r"`(.+?)` is not present|name '(.+?)' is not defined")


@dataclass(frozen=True)
class Evaluated:
    """A formula's model matrix, and the columns of `.obs` that it was made from."""

    data: pd.DataFrame
    matrix: Any
    variables_of: dict[str, set[str]]  # each factor's
    integers: set[str]

    @classmethod
    def of(cls, adata: AnnData, formula: str) -> "Evaluated":
        """Check the formula and its columns, and evaluate it."""
        try:
            return cls._of(adata, formula)
        except ValueError:
            _refuse_bare_names(formula, adata.obs.columns)
            raise

    @classmethod
    def _of(cls, adata: AnnData, formula: str) -> "Evaluated":
        _refuse_r_functions(formula)
        parsed = _parse(formula, adata.obs.columns)
        factors = {factor.expr: factor for term in parsed for factor in term.factors}
        variables_of = {text: _names_in(factor) & set(adata.obs.columns) for text, factor in factors.items()}

        data = pd.DataFrame(index=pd.RangeIndex(adata.n_obs))
        integers = set()
        for name in adata.obs.columns:
            uses = [text for text, variables in variables_of.items() if name in variables]
            if not uses:
                continue
            values = complete_column(adata, "obs", name, "design")
            computations = [text for text in uses if text != name and not text.startswith("C(")]
            data[name] = _prepared(values, computations)
            if _are_small_integers(values):
                integers.add(name)

        evaluated = cls(data, _evaluate(adata, formula, parsed, data), variables_of, integers)
        for term in evaluated.terms:
            if len(term.factors) == 1 and term.factors[0].expr in data:
                question_numbers(data[term.factors[0].expr])
        for name in data:
            if _is_categorical(data, name):
                question_labels(data[name])
        return evaluated

    @property
    def variables(self) -> list[str]:
        return list(self.data.columns)

    @property
    def columns(self) -> list[str]:
        """The columns' names. An integer's level reads 2, also where arithmetic made it a float."""
        names = [_unmasked(name) for name in self.matrix.columns]
        for factor in self._categorical_factors:
            if self.variables_of[factor] <= self.integers:
                float_level = re.compile(rf"({re.escape(factor)}\[(?:T\.)?-?\d+)\.0\]")
                names = [float_level.sub(r"\1]", name) for name in names]
        return names

    @property
    def _categorical_factors(self) -> list[str]:
        return [factor.expr for factor in self.matrix.model_spec.factor_contrasts]

    @property
    def terms(self) -> dict[Any, list[int]]:
        """The columns of each term."""
        return dict(self.matrix.model_spec.term_indices)

    @property
    def term_names(self) -> list[str]:
        return [_unmasked(term) for term in self.terms]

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
                row |= np.isin(self.variables, list(self.variables_of[factor.expr]))
        return found

    def averages(self) -> dict[str, dict[str, Any]]:
        """`Design.averages`, for the variables in interactions that have few levels."""
        interactions = self.involves[self.involves.sum(axis=1) > 1]
        averages = {}
        for number in np.flatnonzero(interactions.any(axis=0)).tolist():
            name = self.variables[number]
            samples = self.data[name].drop_duplicates().sort_values().index.to_numpy()
            if samples.size <= (_MAX_AVERAGED_LEVELS if self._has_levels(name) else 2):
                rows = [self._mean_row(name, sample) for sample in samples]
                averages[str(number)] = {"samples": samples, "rows": np.array(rows)}
        return averages

    def _has_levels(self, name: str) -> bool:
        in_categorical = any(name in self.variables_of[factor] for factor in self._categorical_factors)
        return in_categorical or _is_categorical(self.data, name)

    def _mean_row(self, name: str, sample: int) -> Any:
        """The mean row of the design, had every sample this one's value of `name`."""
        supposed = self.data.copy()
        supposed[name] = self.data[name].iloc[[sample] * len(self.data)].array
        rows = self.matrix.model_spec.get_model_matrix(supposed, context={})
        return rows.to_numpy(float).mean(axis=0)


def _names_in(factor: Any) -> set[str]:
    """The names that a factor looks up.

    formulaic's `required_variables` would miss a column called `scale`, one with a dot in its name, and those
    inside `center()` or before a method. So this asks its parser, which lists them all.
    """
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.code import sanitize_variable_names
    from formulaic.utils.variables import get_expression_variables

    if factor.eval_method is not factor.EvalMethod.PYTHON:
        return {factor.expr} if factor.eval_method is factor.EvalMethod.LOOKUP else set()
    aliases: dict[str, str] = {}
    pending = [sanitize_variable_names(factor.expr, {}, aliases)]
    names = set()
    while pending:
        for variable in get_expression_variables(pending.pop(), {"Q": TRANSFORMS["Q"]}):
            name = aliases.get(variable, str(variable))
            if variable.Role.VALUE in variable.roles:
                names.add(name)
            # In "age.astype", and in "(age > 50).astype", the variables are before the dot.
            owner, _, attribute = variable.rpartition(".")
            if owner and attribute.isidentifier() and f"{name!r}" not in factor.expr:
                pending.append(owner)
    return names


def _are_small_integers(values: pd.Series) -> bool:
    return values.dtype.kind in "iu" and np.abs(values.to_numpy(np.float64)).max() < _SMALL_INTEGER


def _prepared(values: pd.Series, computations: list[str]) -> Any:
    """What is computed with as float64, which cannot overflow; and labels as their used levels."""
    if values.dtype.kind == "b" and computations:
        is_logic = any(re.search("[&|~]", text) for text in computations)
        return values.to_numpy(bool if is_logic else np.float64)
    if values.dtype.kind in "iuf":
        stays_whole = _are_small_integers(values) and not computations
        return values.to_numpy(np.int64 if stays_whole else np.float64)
    return pd.Categorical(values).remove_unused_categories().rename_categories(_masked)


def _masked(level: Any) -> Any:
    """Formulaic would drop the column of a level that starts with two underscores."""
    return _MASK + level if isinstance(level, str) and level.startswith("__") else level


def _unmasked(name: object) -> str:
    return str(name).replace(_MASK, "")


def _unusable(formula: str, reason: object) -> ValueError:
    reason = _r_syntax(formula) or str(reason).splitlines()[0]
    quoted = formula if len(formula) <= _LONGEST_QUOTE else f"{formula[:_LONGEST_QUOTE]}…"
    return ValueError(f"{option('design')}: cannot use {quoted!r}. {reason}")


def _r_syntax(formula: str) -> str | None:
    """Our spelling of what the formula has in R's."""
    unquoted = re.sub(QUOTED, "", formula)
    return next((ours for pattern, ours in _R_SYNTAX.items() if re.search(pattern, unquoted)), None)


def with_pythons_powers(text: str) -> str:
    """R's x^2 as x**2. In Python, ^ would be "exclusive or"."""
    return re.sub(rf"({QUOTED})|\^", lambda match: match[1] or "**", text)


def _refuse_bare_names(formula: str, names: Any) -> None:
    """Name the likeliest cause of a failure: a column with spaces or signs that is not in backticks."""
    unquoted = re.sub(QUOTED, "", formula)
    for name in sorted(map(str, names), key=len, reverse=True):
        is_bare = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted)
        if in_formula(name) != name and re.search(r"[^\W\d]", name) and is_bare:
            raise _unusable(formula, f"Put the column {name!r} in backticks: {in_formula(name)}.") from None


def _refuse_r_functions(formula: str) -> None:
    unquoted = re.sub(QUOTED, "", formula)
    for name in re.findall(r"([\w.]+)\s*\(", unquoted):
        ours = _FROM_R.get(name.removeprefix("splines."))
        if ours is not None:
            raise _unusable(formula, f"{name}() is R's. Here it is written {ours}.")


def _parse(formula: str, names: Any) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    def in_backticks(match: re.Match[str]) -> str:
        found = match[0]
        if found[0] in "'\"":
            return found[0] + _masked(found[1:])
        return f"`{found}`" if found in names else found

    try:
        # Inside a call, Python would read orig.ident as an attribute of orig.
        text = _QUOTED_OR_DOTTED.sub(in_backticks, with_pythons_powers(formula))
        if reason := why_too_large_to_parse(text):
            raise ValueError(reason)
        parsed = Formula(text)
    except (FormulaicError, SyntaxError, TypeError, ValueError, RecursionError) as error:
        raise _unusable(formula, error) from None
    if not isinstance(parsed, SimpleFormula):
        raise _unusable(formula, "Give only a right-hand side, such as '~ batch + group'.")
    if reason := why_too_large(parsed):
        raise _unusable(formula, reason)
    return parsed


def _is_categorical(data: pd.DataFrame, name: str) -> bool:
    return name in data and isinstance(data[name].dtype, pd.CategoricalDtype)


def _width(term: Any, data: pd.DataFrame) -> int:
    """The most columns that a term can have."""
    names = [factor.expr for factor in term.factors if _is_categorical(data, factor.expr)]
    return math.prod(len(data[name].cat.categories) for name in names)


def _evaluate(adata: AnnData, formula: str, parsed: Any, data: pd.DataFrame) -> Any:
    from formulaic.errors import FormulaicError

    n_columns = sum(_width(term, data) for term in parsed)
    require_memory(40.0 * adata.n_obs * n_columns, f"The design {formula!r}", "Is a column an identifier?")
    try:
        with np.errstate(all="ignore"):
            return parsed.get_model_matrix(data, context={}, na_action="ignore")
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        # formulaic gives the cause in brackets, after the factor.
        unknown = _UNKNOWN_NAME.search(str(error).split("[", 1)[-1])
        if unknown is None:
            raise _unusable(formula, error) from None
        name = unknown[1] or unknown[2]
        if name in ("TRUE", "FALSE"):
            raise _unusable(formula, error) from None
        if re.search(rf"\b{re.escape(name)}\s*\(", formula):
            raise _unusable(
                formula, f"There is no function {name}(). NumPy's are written np.sqrt(x)."
            ) from None
        hint = "Put a name with spaces or signs in `backticks`."
        raise no_column(adata, "obs", name, "design", hint) from None
