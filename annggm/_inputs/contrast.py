"""Turn what the user wants to test into a hypothesis about the design's coefficients."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import either, option, quoted
from .._core.linear.linear_model import (
    Hypothesis,
    LinearModel,
    term_contrast,
)
from .._util.messages import listing, suggest, warn
from . import direction
from .annotation import aligned_rows, column
from .design import Design
from .formula import with_pythons_powers
from .groups import level_members, shown
from .level_sums import weights_of_levels
from .levels import OTHERS, REST, Levels, means_rest, over_all_samples, over_shared_levels

ContrastSpec: TypeAlias = str | Sequence[Any] | Mapping[str, Any] | ArrayLike
_FORMS = (
    "(factor, level, reference), a sum of levels such as (factor, '(a + b) / 2 - c'), a term's name, "
    "a dict of coefficient weights, or a matrix"
)


def column_of_term(term: str) -> str:
    """The column of `.obs` in a term such as "C(batch)"."""
    return term.removeprefix("C(").removesuffix(")") if term.startswith("C(") else term


@dataclass(frozen=True)
class Contrast:
    """An r x s contrast matrix, and its names in scanpy's terms."""

    matrix: Floats
    groupby: str = "contrast"
    group: str = "contrast"
    reference: str = "rest"
    level: str | None = None  # if it compares two levels. scanpy's `group` may then still be the term's name
    sides: tuple[Bools, Bools] | None = None  # the samples of those two
    level_sum: str | None = None  # the text, if it is a sum of levels
    variables: tuple[str, ...] = ()  # the columns of `.obs` that it is about, where those are known
    direction: str | None = None  # a sentence, for one degree of freedom
    title: str | None = None  # where neither the levels nor a term's name say what it is
    name: str | None = None  # the user's, in a dict of several
    is_against_rest: bool = False
    averaged_over: str = ""  # in words, for a factor that is in an interaction

    @property
    def label(self) -> str:
        if self.title is not None:
            return self.title
        return self.group if self.level is None else f"{self.groupby}: {self.level} vs {self.reference}"


def level_parts(spec: Any) -> tuple[str, list[Any], Mapping[str, Any]] | None:
    """The factor; its two levels or its sum of levels; and the levels of other columns to stay within.

    It is None for a contrast of another form.
    """
    if not (isinstance(spec, tuple | list) and spec and isinstance(spec[0], str)):
        return None
    factor, *levels = spec
    within = levels.pop() if levels and isinstance(levels[-1], Mapping) else {}
    is_sum = len(levels) == 1 and isinstance(levels[0], str)
    is_pair = len(levels) == 2 and all(np.ndim(level) == 0 for level in levels)
    if not (is_sum or is_pair):
        raise ValueError(f"{option('contrast')} must be {_FORMS}; got {spec!r}.")
    return factor, levels, within


def build_contrast(adata: AnnData, design: Design, spec: ContrastSpec) -> Contrast:
    """The contrast, checked to be estimable and of full rank."""
    if isinstance(spec, str):
        contrast = _of_term(adata.obs, design, spec)
    elif (parts := level_parts(spec)) is not None:
        contrast = _of_levels(adata, design, *parts)
    else:
        is_by_name = isinstance(spec, Mapping | pd.Series)
        matrix = _of_matrix(design, _weights(design, dict(spec)) if is_by_name else spec)  # type: ignore[arg-type]
        contrast = Contrast(matrix, title=direction.as_title(list(design.columns), matrix))

    n_columns = contrast.matrix.shape[1]
    if n_columns == 0 or not design.model.estimable(contrast.matrix):
        raise _not_estimable(contrast.label)
    if LinearModel(design.model.to_coefficients.T @ contrast.matrix).rank < n_columns:
        raise ValueError(
            f"The contrast {contrast.label!r} is zero in this design, or its columns are not independent."
        )
    contrast = _described(adata, design, contrast)
    if contrast.direction is not None and contrast.averaged_over:
        words = f"{contrast.direction.removesuffix('.')}, averaged over {contrast.averaged_over}."
        return replace(contrast, direction=words)
    return contrast


def _variables_behind(design: Design, matrix: Floats) -> list[str]:
    """The columns of `.obs` in the terms that a contrast matrix gives any weight."""
    terms = design.term_of_column[matrix.any(axis=1)]
    return list(design.variables[design.involves[terms].any(axis=0)])


def _is_curved(obs: pd.DataFrame, design: Design, name: str) -> bool:
    """Whether a number has several columns in the design, so that none of them is its trend."""
    own = design.own_columns([name])
    return (
        direction.is_amount(obs[name]) and len(own) > 1 and not np.isin(design.matrix[:, own], (0, 1)).all()
    )


def _described(adata: AnnData, design: Design, contrast: Contrast) -> Contrast:
    """The contrast with its variables and direction, and its levels if it turns out to compare two."""
    variables = list(contrast.variables) or _variables_behind(design, contrast.matrix)
    variables = [name for name in variables if name in adata.obs]
    contrast = replace(contrast, variables=tuple(variables))
    if contrast.matrix.shape[1] > 1 or contrast.direction is not None:
        return contrast
    hypothesis = Hypothesis.of(design.model, contrast.matrix)
    weights = hypothesis.weights[0] * hypothesis.effect_scale
    is_part_of_curve = any(_is_curved(adata.obs, design, name) for name in variables)
    words = None if is_part_of_curve else direction.of_columns(adata.obs[variables], weights)
    words = words or direction.of_coefficients(list(design.columns), contrast.matrix[:, 0])
    contrast = replace(contrast, direction=words)

    compared = direction.compared_levels(adata.obs[variables[0]], weights) if len(variables) == 1 else None
    if compared is None:
        return contrast
    level, reference = compared
    sides = (level_members(adata.obs[variables[0]], level), level_members(adata.obs[variables[0]], reference))
    groupby = contrast.groupby if contrast.title is None else variables[0]
    return replace(
        contrast, groupby=groupby, level=shown(level), reference=shown(reference), sides=sides, title=None
    )


def _not_estimable(label: str) -> ValueError:
    return ValueError(
        f"The contrast {label!r} is not estimable: "
        "it is confounded with other terms of the design, or has only one level. "
        "Drop the confounded term, or test something else. "
        "If that term names donors within the groups, write it as (1 | donor)."
    )


def _of_levels(
    adata: AnnData, design: Design, factor: str, named: Sequence[Any], within: Mapping[str, Any]
) -> Contrast:
    """`named` has two levels, or the text of a sum."""
    if factor not in design.variables and not within:
        raise design.lacks(factor, design.variables)
    values = column(adata, "obs", factor, "contrast")
    is_against_rest = len(named) == 2 and means_rest(values, named[1])
    if len(named) == 2:
        weighted = [(named[0], 1.0), (OTHERS if is_against_rest else named[1], -1.0)]
    else:
        weighted = sorted(weights_of_levels(values, named[0]).items(), key=lambda each: -each[1])
    levels = Levels.of(adata, design, factor, weighted, within)
    matrix, averaged_over = levels.coefficient_weights()
    described = partial(
        Contrast, matrix, groupby=str(factor), variables=(factor, *within), averaged_over=averaged_over
    )
    where = " and ".join(map(shown, within.values()))
    if levels.weights.tolist() != [1, -1]:
        text = " ".join(named[0].split())
        title = f"{factor}: {text} in {where}" if within else f"{factor}: {text}"
        return described(group=text, level_sum=text, title=title, direction=direction.of_sum(text, where))
    level = shown(weighted[0][0])
    reference = REST if is_against_rest else shown(weighted[1][0])
    return described(
        group=level,
        reference=reference,
        level=level,
        sides=(levels.sides[0], levels.sides[1]),
        direction=direction.of_levels(level, "the rest" if is_against_rest else reference, where),
        title=f"{factor}: {level} vs {reference} in {where}" if within else None,
        is_against_rest=is_against_rest,
    )


def term_number(design: Design, name: str) -> int | None:
    """The term of this name, give or take the spaces and backticks that parsing may add."""

    def plain(term: str) -> str:
        return with_pythons_powers(term).replace("`", "").replace(" ", "")

    if name in design.terms:
        return list(design.terms).index(name)
    return next((number for number, term in enumerate(design.terms) if plain(term) == plain(name)), None)


def _of_term(obs: pd.DataFrame, design: Design, name: str) -> Contrast:
    """All degrees of freedom of a term; or of all the terms of some variables; or one coefficient."""
    term = term_number(design, name)
    variables = [part.strip().strip("`") for part in name.split(":")]
    # Beside a square, a variable's own term would be its slope at zero.
    if set(variables) <= set(design.variables):
        columns = design.own_columns(variables)
    elif term is not None:
        columns = np.flatnonzero(design.term_of_column == term).tolist()
        variables = list(design.variables[design.involves[term]])
    elif name in design.columns:
        return Contrast(_weights(design, {name: 1})[:, None], groupby=name, group=name)
    elif re.search(r"[-+].*[-+/]|\s[-+]\s", name):
        form = either(f"(factor, {name!r})", f"--contrast FACTOR {quoted(name)}")
        raise ValueError(f"{design.lacks(name, design.terms)} If it is a sum of levels, write {form}.")
    else:
        raise design.lacks(name, design.terms)

    named = partial(Contrast, groupby=name, group=name, variables=tuple(variables))
    average = design.average_of(variables[0]) if len(variables) == 1 else None
    if average is not None:
        rows, averaged_over = _averaged(obs, design, variables[0], average)
        return named((rows[1:] - rows[0]).T, averaged_over=averaged_over)
    if variables and design.in_interaction(variables):
        warn(
            f"{option('contrast')}: {name!r} is part of an interaction, "
            "so it is tested at the other factor's baseline."
        )
    contrast = term_contrast(design.matrix, columns)
    with_constant = np.column_stack([design.matrix[:, columns], np.ones(len(design.matrix))])
    dof_alone = LinearModel(with_constant).rank - 1
    # An interaction with empty cells has fewer degrees of freedom by nature.
    if len(variables) <= 1 and contrast.shape[1] < dof_alone:
        raise _not_estimable(name)
    return named(contrast)


def _averaged(
    obs: pd.DataFrame, design: Design, factor: str, average: Mapping[str, Any]
) -> tuple[Floats, str]:
    """The design's mean row at each level of a factor in an interaction, and what it is a mean over."""
    rows = average["rows"]
    if factor in obs and not design.model.estimable((rows[1:] - rows[0]).T):
        sides = [level_members(obs[factor], level) for level in obs[factor].iloc[average["samples"]]]
        shared = over_shared_levels(obs, design, factor, sides)
        if shared is not None:
            return shared
    return rows, over_all_samples(design, factor)


def _weights(design: Design, weights: Mapping[Any, Any]) -> Any:
    """A vector from weights by coefficient, under its full name or its name in `.varm`."""
    positions = {name: at for names in (design.slot_names, design.columns) for at, name in enumerate(names)}
    vector = np.zeros(design.columns.size)
    for name, weight in weights.items():
        if str(name) not in positions:
            raise ValueError(
                f"{option('contrast')}: the design has no coefficient {name!r}. "
                f"{suggest(name, design.columns)}"
            )
        vector[positions[str(name)]] += weight
    return vector


def _of_matrix(design: Design, spec: Any) -> Floats:
    if isinstance(spec, pd.DataFrame) and not isinstance(spec.index, pd.RangeIndex):
        spec = aligned_rows(spec, pd.Index(design.columns), "contrast")
    try:
        matrix = np.array(spec, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{option('contrast')} must be {_FORMS}.") from None
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != design.columns.size or not np.isfinite(matrix).all():
        raise ValueError(
            f"{option('contrast')} must be {_FORMS}. "
            f"A matrix needs finite numbers and one row for each of the {design.columns.size} coefficients "
            f"{listing(design.columns, 10)}; its shape is {matrix.shape}."
        )
    return matrix
