"""Turn what the user wants to test into a hypothesis about the design's coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.base.arrays import Bools, Floats, Ints
from .._core.inference.permutation import Scheme, within_blocks
from .._core.linear.linear_model import LinearModel, has_intercept, hypothesis, lies_in, term_contrast
from .._util.messages import either, listing, suggest, warn
from .design import Design
from .matrix import aligned, column, complete_column

ContrastSpec: TypeAlias = str | Sequence[Any] | Mapping[str, float] | ArrayLike
_FORMS = "(factor, level, reference), a term's name, a dict of coefficient weights, or a matrix"


@dataclass(frozen=True)
class Contrast:
    """An r x s contrast matrix, and its names in scanpy's terms."""

    matrix: Floats
    groupby: str = "contrast"
    group: str = "contrast"
    reference: str = "rest"
    sides: tuple[Bools, Bools] | None = None  # the samples of the two levels, if it compares two

    @property
    def label(self) -> str:
        return (
            self.group if self.groupby == self.group else f"{self.groupby}: {self.group} vs {self.reference}"
        )


def build_contrast(adata: AnnData, design: Design, spec: ContrastSpec) -> Contrast:
    """The contrast, checked to be estimable and of full rank."""
    if isinstance(spec, str):
        contrast = Contrast(_of_term(design, spec), spec, spec)
    elif isinstance(spec, tuple | list) and spec and isinstance(spec[0], str):
        if len(spec) != 3:
            raise ValueError(f"contrast must be {_FORMS}; got {spec!r}.")
        matrix, values = _of_levels(adata, design, *spec), adata.obs[spec[0]]
        first, second = (level_members(values, level) for level in spec[1:])
        contrast = Contrast(matrix, str(spec[0]), str(spec[1]), str(spec[2]), (first, second))
    elif isinstance(spec, Mapping | pd.Series):
        contrast = Contrast(_of_matrix(design, _weights(design, dict(spec))))
    else:
        contrast = Contrast(_of_matrix(design, spec))
    if contrast.matrix.shape[1] == 0 or not design.model.estimable(contrast.matrix):
        raise _not_estimable(contrast.label)
    if LinearModel(design.model.to_coefficients.T @ contrast.matrix).rank < contrast.matrix.shape[1]:
        raise ValueError(
            f"contrast {contrast.label!r} is zero in this design, or its columns are not independent."
        )
    return contrast


def build_scheme(adata: AnnData, design: Design, contrast: Contrast, block: str | None) -> Scheme:
    """The permutation scheme, checked to be able to test the contrast."""
    tested = hypothesis(design.model, contrast.matrix)
    if not has_intercept(tested.null_basis):
        raise ValueError(
            "contrast involves the overall mean, which permuting samples cannot test. "
            "Keep an intercept in the design, and test a difference."
        )
    blocks = block_codes(adata, block)
    if (
        block is not None
        and np.linalg.svd(within_blocks(tested.weights.T, blocks), compute_uv=False).min() < 1e-8
    ):
        raise ValueError(
            f"block: the contrast does not vary within the levels of {block!r}, so permuting within them "
            "cannot test it. Sum each block to one sample, with " + either("pp.pseudobulk.", "--pseudobulk.")
        )
    return Scheme.build(tested, blocks)


def block_codes(adata: AnnData, block: str | None) -> Ints:
    """Each sample's block."""
    return (
        np.zeros(adata.n_obs, np.int64)
        if block is None
        else pd.factorize(complete_column(adata, "obs", block, "block"))[0]
    )


def with_blocks(design: Floats, contrast: Contrast, blocks: Ints) -> tuple[Floats, Floats]:
    """The design and the contrast matrix with a mean for each block, unless the design already has those."""
    indicators = np.eye(blocks.max() + 1)[blocks]
    if lies_in(LinearModel(design).basis, indicators):
        return design, contrast.matrix
    design = np.hstack([design, indicators])
    matrix = np.vstack([contrast.matrix, np.zeros((indicators.shape[1], contrast.matrix.shape[1]))])
    if not (model := LinearModel(design)).estimable(matrix) or model.rank == len(design):
        raise ValueError(
            f"block: {contrast.label!r} cannot be tested once each block has its own mean. Use fewer terms."
        )
    return design, matrix


def _not_estimable(label: str) -> ValueError:
    return ValueError(
        f"contrast {label!r} is not estimable: it is confounded with other terms of the design, "
        "or has only one level. Drop the confounded term, or test something else."
    )


def _not_in_design(design: Design, name: str, valid: Any) -> ValueError:
    described = repr(design.formula) if design.formula else "(a DataFrame, whose terms are its columns)"
    return ValueError(
        f"contrast: {name!r} is not in the design {described}. {suggest(name, valid)} "
        + either("Fit the network with it in the design, or pass design=.", "Add it to --design.")
    )


def _own_columns(design: Design, variables: Any) -> list[int]:
    """The columns of the terms that involve exactly these variables."""
    terms = (design.involves == np.isin(design.variables, variables)).all(axis=1)
    return np.flatnonzero(terms[design.term_of_column]).tolist()


def _sample_with(values: pd.Series, level: Any, argument: str = "contrast") -> int:
    """A sample at this level, matched by value or by how the value prints."""
    first = values.reset_index(drop=True).drop_duplicates().dropna()
    for at, value in first.items():
        if str(value) == str(level) or value == level or str(value) == f"{level}.0":
            return int(at)
    raise ValueError(f"{argument}: no sample has {values.name} = {level!r}. {suggest(level, first)}")


def level_members(values: pd.Series, level: Any, argument: str = "contrast") -> Bools:
    """The samples at a level."""
    return (values == values.iloc[_sample_with(values, level, argument)]).to_numpy(bool, na_value=False)


def _of_levels(adata: AnnData, design: Design, factor: str, level: Any, reference: Any) -> Floats:
    if factor not in design.variables:
        raise _not_in_design(design, factor, design.variables)
    values, number = column(adata, "obs", factor, "contrast"), list(design.variables).index(factor)
    samples = [_sample_with(values, level), _sample_with(values, reference)]
    if samples[0] == samples[1]:
        raise ValueError(f"contrast compares {level!r} with itself.")
    if (average := design.averages.get(str(number))) is not None:
        rows = average["rows"][[list(average["samples"]).index(sample) for sample in samples]]
    elif (design.involves[:, number] & (design.involves.sum(axis=1) > 1)).any():
        raise ValueError(
            f"contrast: {factor!r} has many values and is in an interaction. Give coefficient weights."
        )
    else:
        own = np.isin(np.arange(design.columns.size), _own_columns(design, [factor]))
        rows = design.matrix[samples] * own
    return (rows[0] - rows[1])[:, None]


def _plain(term: str) -> str:
    """A term without the spaces and backticks that parsing may add."""
    return term.replace("`", "").replace(" ", "")


def _of_term(design: Design, name: str) -> Floats:
    parts = [part.strip().strip("`") for part in name.split(":")]
    if _plain(name) in (terms := [_plain(term) for term in design.terms]):
        term = list(design.terms).index(name) if name in design.terms else terms.index(_plain(name))
        columns, involved = np.flatnonzero(design.term_of_column == term).tolist(), design.involves[term]
    elif set(parts) <= set(design.variables):
        columns, involved = _own_columns(design, parts), np.isin(design.variables, parts)
    elif name in design.columns:
        return _weights(design, {name: 1})[:, None]
    else:
        raise _not_in_design(design, name, design.terms)
    if involved.sum() == 1 and (average := design.averages.get(str(involved.argmax()))) is not None:
        return (average["rows"][1:] - average["rows"][0]).T
    if (
        involved.any()
        and (design.involves[:, involved].all(axis=1) & (design.involves.sum(1) > involved.sum())).any()
    ):
        warn(f"contrast: {name!r} is part of an interaction, so it is tested at the other factor's baseline.")
    contrast = term_contrast(design.matrix, columns)
    alone = LinearModel(np.column_stack([design.matrix[:, columns], np.ones(len(design.matrix))])).rank - 1
    # An interaction with empty cells has fewer degrees of freedom by nature.
    if involved.sum() <= 1 and contrast.shape[1] < alone:
        raise _not_estimable(name)
    return contrast


def _weights(design: Design, weights: Mapping[Any, Any]) -> Any:
    positions = {name: at for names in (design.slot_names, design.columns) for at, name in enumerate(names)}
    vector = np.zeros(design.columns.size)
    for name, weight in weights.items():
        if str(name) not in positions:
            raise ValueError(
                f"contrast: the design has no coefficient {name!r}. {suggest(name, design.columns)}"
            )
        vector[positions[str(name)]] += weight
    return vector


def _of_matrix(design: Design, spec: Any) -> Floats:
    if isinstance(spec, pd.DataFrame) and not isinstance(spec.index, pd.RangeIndex):
        spec = aligned(spec, pd.Index(design.columns), "contrast")
    try:
        matrix = np.array(spec, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"contrast must be {_FORMS}.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != design.columns.size or not np.isfinite(matrix).all():
        raise ValueError(
            f"contrast must be {_FORMS}. A matrix needs finite numbers and one row for each of the "
            f"{design.columns.size} coefficients {listing(design.columns, 10)}; its shape is {matrix.shape}."
        )
    return matrix
