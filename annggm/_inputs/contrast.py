"""Turn what the user wants to test into a hypothesis about the design's coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.base.arrays import Bools, Floats, Ints, indicators
from .._core.base.wording import either, option
from .._core.inference.scheme import Scheme
from .._core.linear.linear_model import (
    Hypothesis,
    LinearModel,
    has_intercept,
    lies_in,
    term_contrast,
    within_blocks,
)
from .._util.messages import TooLittleDataError, listing, suggest, warn
from . import direction
from .annotation import aligned_rows, column
from .design import Design
from .formula import with_pythons_powers
from .groups import block_codes, level_members, sample_with
from .labels import has_few_amounts, look_like_codes

ContrastSpec: TypeAlias = str | Sequence[Any] | Mapping[str, float] | ArrayLike
_FORMS = "(factor, level, reference), a term's name, a dict of coefficient weights, or a matrix"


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
    variables: tuple[str, ...] = ()  # the columns of `.obs` that it is about, where those are known
    direction: str | None = None  # a sentence, for one degree of freedom

    @property
    def label(self) -> str:
        return self.group if self.level is None else f"{self.groupby}: {self.level} vs {self.reference}"


def build_contrast(adata: AnnData, design: Design, spec: ContrastSpec) -> Contrast:
    """The contrast, checked to be estimable and of full rank."""
    if isinstance(spec, str):
        matrix, variables = _of_term(design, spec)
        contrast = Contrast(matrix, groupby=spec, group=spec, variables=tuple(variables))
    elif isinstance(spec, tuple | list) and spec and isinstance(spec[0], str):
        if len(spec) != 3:
            raise ValueError(f"{option('contrast')} must be {_FORMS}; got {spec!r}.")
        contrast = _of_levels(adata, design, *spec)
    elif isinstance(spec, Mapping | pd.Series):
        contrast = Contrast(_of_matrix(design, _weights(design, dict(spec))))
    else:
        contrast = Contrast(_of_matrix(design, spec))

    n_columns = contrast.matrix.shape[1]
    if n_columns == 0 or not design.model.estimable(contrast.matrix):
        raise _not_estimable(contrast.label)
    if LinearModel(design.model.to_coefficients.T @ contrast.matrix).rank < n_columns:
        raise ValueError(
            f"The contrast {contrast.label!r} is zero in this design, or its columns are not independent."
        )
    return _described(adata, design, contrast)


def _variables_behind(design: Design, matrix: Floats) -> list[str]:
    """The columns of `.obs` in the terms that a contrast matrix gives any weight."""
    terms = design.term_of_column[matrix.any(axis=1)]
    return list(design.variables[design.involves[terms].any(axis=0)])


def _described(adata: AnnData, design: Design, contrast: Contrast) -> Contrast:
    """With its variables and its direction, and with its levels if it turns out to compare two."""
    variables = list(contrast.variables) or _variables_behind(design, contrast.matrix)
    variables = [name for name in variables if name in adata.obs]
    contrast = replace(contrast, variables=tuple(variables))
    if contrast.matrix.shape[1] > 1 or contrast.direction is not None:
        return contrast
    hypothesis = Hypothesis.of(design.model, contrast.matrix)
    weights = hypothesis.weights[0] * hypothesis.effect_scale
    words = direction.of_columns(adata.obs[variables], weights)
    words = words or direction.of_coefficients(list(design.columns), contrast.matrix[:, 0])
    contrast = replace(contrast, direction=words)

    compared = direction.compared_levels(adata.obs[variables[0]], weights) if len(variables) == 1 else None
    if compared is None:
        return contrast
    level, reference = compared
    sides = (level_members(adata.obs[variables[0]], level), level_members(adata.obs[variables[0]], reference))
    return replace(contrast, level=str(level), reference=str(reference), sides=sides)


def build_scheme(adata: AnnData, design: Design, contrast: Contrast, block: str | None) -> Scheme:
    """The permutation scheme, checked to be able to test the contrast."""
    hypothesis = Hypothesis.of(design.model, contrast.matrix)
    if not has_intercept(hypothesis.null_basis):
        raise ValueError(
            "The contrast involves the overall mean, which permuting samples cannot test. "
            "Keep an intercept in the design, and test a difference."
        )
    blocks = block_codes(adata, block)
    variation_within = np.linalg.svdvals(within_blocks(hypothesis.weights.T, blocks))
    if block is not None and variation_within.min() < 1e-8:
        raise ValueError(
            f"{option('block')}: the contrast does not vary within the levels of {block!r}, "
            "so permuting within them cannot test it. "
            f"Sum each block to one sample, with {either('pp.pseudobulk', '--pseudobulk')}."
        )
    return Scheme.build(hypothesis, blocks)


def with_blocks(design: Floats, contrast: Contrast, blocks: Ints) -> tuple[Floats, Floats]:
    """The design and the contrast matrix with a mean for each block, unless the design already has those."""
    block_means = indicators(blocks)
    if lies_in(LinearModel(design).basis, block_means):
        return design, contrast.matrix
    design = np.hstack([design, block_means])
    matrix = np.pad(contrast.matrix, [(0, block_means.shape[1]), (0, 0)])
    model = LinearModel(design)
    if not model.estimable(matrix) or model.rank == len(design):
        raise TooLittleDataError(
            f"{option('block')}: {contrast.label!r} cannot be tested once each block has its own mean. "
            "Use fewer terms."
        )
    return design, matrix


def _not_estimable(label: str) -> ValueError:
    return ValueError(
        f"The contrast {label!r} is not estimable: "
        "it is confounded with other terms of the design, or has only one level. "
        "Drop the confounded term, or test something else."
    )


def _not_in_design(design: Design, name: str, valid: Any) -> ValueError:
    described = repr(design.formula) if design.formula else "(a DataFrame, whose terms are its columns)"
    remedy = either("Fit the network with it in the design, or pass design=.", "Add it to --design.")
    return ValueError(
        f"{option('contrast')}: {name!r} is not in the design {described}. {suggest(name, valid)} {remedy}"
    )


def _of_levels(adata: AnnData, design: Design, factor: str, level: Any, reference: Any) -> Contrast:
    """The difference between the design's rows at two levels."""
    if factor not in design.variables:
        raise _not_in_design(design, factor, design.variables)
    values = column(adata, "obs", factor, "contrast")
    samples = [sample_with(values, level), sample_with(values, reference)]
    if samples[0] == samples[1]:
        raise ValueError(f"The contrast compares {level!r} with itself.")

    average = design.average_of(factor)
    if average is not None:
        places = [list(average["samples"]).index(sample) for sample in samples]
        at_level, at_reference = average["rows"][places]
    elif design.in_interaction([factor]):
        raise ValueError(
            f"{option('contrast')}: {factor!r} has many values and is in an interaction. "
            "Give coefficient weights."
        )
    else:
        is_own = np.isin(np.arange(design.columns.size), design.own_columns([factor]))
        at_level, at_reference = design.matrix[samples] * is_own
    # For labels that are held as numbers, the design has given its own warning.
    if factor in design.terms and has_few_amounts(values) and not look_like_codes(values):
        warn(
            f"{option('contrast')}: {factor!r} is a number in the design, so {level} vs {reference} is read "
            f"off one straight line through all {values.nunique()} values. "
            f"To compare those two groups, write C({factor}) in the design; to keep the line, I({factor})."
        )
    return Contrast(
        matrix=(at_level - at_reference)[:, None],
        groupby=str(factor),
        group=str(level),
        reference=str(reference),
        level=str(level),
        sides=(level_members(values, level), level_members(values, reference)),
        variables=(factor,),
        direction=direction.of_levels(level, reference),
    )


def _term_number(design: Design, name: str) -> int | None:
    """The term of this name, give or take the spaces and backticks that parsing may add."""

    def plain(term: str) -> str:
        return with_pythons_powers(term).replace("`", "").replace(" ", "")

    if name in design.terms:
        return list(design.terms).index(name)
    return next((number for number, term in enumerate(design.terms) if plain(term) == plain(name)), None)


def _of_term(design: Design, name: str) -> tuple[Floats, list[str]]:
    """All degrees of freedom of a term, which may be named by its variables; or one coefficient.

    Also the term's variables.
    """
    term = _term_number(design, name)
    variables = [part.strip().strip("`") for part in name.split(":")]
    if term is not None:
        columns = np.flatnonzero(design.term_of_column == term).tolist()
        variables = list(design.variables[design.involves[term]])
    elif set(variables) <= set(design.variables):
        columns = design.own_columns(variables)
    elif name in design.columns:
        return _weights(design, {name: 1})[:, None], []
    else:
        raise _not_in_design(design, name, design.terms)

    average = design.average_of(variables[0]) if len(variables) == 1 else None
    if average is not None:
        return (average["rows"][1:] - average["rows"][0]).T, variables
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
    return contrast, variables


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
