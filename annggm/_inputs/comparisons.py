"""The comparisons of a call: one contrast, or a dict of named ones."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.base.wording import either, in_formula, option
from .._core.inference.scheme import Scheme
from .._core.linear.linear_model import Hypothesis, LinearModel, has_intercept, padded, within_blocks
from .._util.messages import TooLittleDataError
from .contrast import Contrast, ContrastSpec, build_contrast
from .design import Design
from .groups import block_codes, shown
from .study import Study

# scanpy's tables have a field for each, and HDF5 has 64 KB in which to describe a table's fields.
MAX_COMPARISONS = 600
_ROOM_FOR_FIELDS = 65_000
_BYTES_BESIDE_NAME = 72


def require_few_enough(count: int) -> None:
    """Refuse more comparisons than a result can hold."""
    if count > MAX_COMPARISONS:
        raise ValueError(
            f"These are {count:,} comparisons, and one result holds at most {MAX_COMPARISONS}. "
            "Compare each level with one reference or with the rest, or test them in parts."
        )


def fit_as_fields(names: list[str]) -> bool:
    """Whether h5ad can store a table that has these fields."""
    return sum(len(name.encode()) + _BYTES_BESIDE_NAME for name in names) <= _ROOM_FOR_FIELDS


def named_specs(spec: ContrastSpec) -> dict[str | None, Any]:
    """Each comparison as the user wrote it, by name. A lone contrast has none."""
    if not isinstance(spec, Mapping):
        return {None: spec}
    if not spec:
        raise ValueError(f"{option('contrast')} is an empty dict.")
    are_weights = [isinstance(value, Number) for value in spec.values()]
    if all(are_weights):
        return {None: spec}
    if any(are_weights):
        raise ValueError(
            f"{option('contrast')} mixes numbers with contrasts. "
            "Give either the weights of coefficients, or contrasts by name."
        )
    require_few_enough(len(spec))
    for name in spec:
        if not (isinstance(name, str) and name == shown(name)):
            raise ValueError(
                f"{option('contrast')}: a comparison's name must be visible text on one line, not {name!r}."
            )
    if not fit_as_fields(list(spec)):
        raise ValueError(f"h5ad cannot store {len(spec)} comparisons with names this long. Shorten them.")
    return dict(spec.items())


@contextmanager
def blaming(name: str | None) -> Iterator[None]:
    """Say which comparison an error is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if name is None:
            raise
        kind = type(error) if isinstance(error, TooLittleDataError | TypeError) else ValueError
        raise kind(f"In the comparison {name!r}: {error}") from None


def build_contrasts(adata: AnnData, design: Design, spec: ContrastSpec, block: str | None) -> list[Contrast]:
    """All of a call's contrasts, each checked to be testable."""
    blocks = block_codes(adata, block)
    contrasts = []
    for name, one in named_specs(spec).items():
        with blaming(name):
            contrast = build_contrast(adata, design.fixed, one)
            _require_permutable(Hypothesis.of(design.fixed.model, contrast.matrix), blocks, block)
            contrast = replace(contrast, name=name, matrix=padded(contrast.matrix, design.columns.size))
            _require_one_stratum(design, contrast)
        contrasts.append(contrast)
    return contrasts


def _require_one_stratum(design: Design, contrast: Contrast) -> None:
    """Differences within and between donors have other variances, so one F test of both calls too much."""
    if not design.compares_donors(contrast.matrix):
        return
    n_between = LinearModel(np.vstack([design.matrix, contrast.matrix.T])).rank - design.model.rank
    if 0 < n_between < contrast.matrix.shape[1]:
        raise ValueError(
            f"The contrast {contrast.label!r} mixes differences within and between the levels of "
            f"{design.donor!r}. Compare two levels at a time, or test each factor on its own."
        )


def _require_permutable(hypothesis: Hypothesis, blocks: Ints, block: str | None) -> None:
    if not has_intercept(hypothesis.null_basis):
        raise ValueError(
            "The contrast involves the overall mean, which permuting samples cannot test. "
            "Keep an intercept in the design, and test a difference."
        )
    if block is not None and np.linalg.svdvals(within_blocks(hypothesis.weights.T, blocks)).min() < 1e-8:
        raise ValueError(
            f"{option('block')}: the contrast does not vary within the levels of {block!r}, "
            "so permuting within them cannot test it. "
            f"Write (1 | {in_formula(block)}) in the design in its place, "
            f"or sum each block to one sample, with {either('pp.pseudobulk', '--pseudobulk')}."
        )


def for_blocked(model: LinearModel, contrast: Floats, label: str) -> Floats:
    """A contrast matrix for the `model` of a design that `with_block_means` has widened."""
    n_added = len(model.to_coefficients) - len(contrast)
    widened = padded(contrast, len(model.to_coefficients))
    if n_added and (not model.estimable(widened) or model.rank == len(model.basis)):
        raise TooLittleDataError(
            f"{option('block')}: {label!r} cannot be tested once each block has its own mean. "
            "Use fewer terms."
        )
    return widened


@dataclass(frozen=True)
class Comparison:
    """One contrast of a study. What it works out is as large as the design, so many are not kept at once."""

    study: Study
    contrast: Contrast

    @cached_property
    def compares_donors(self) -> bool:
        """Whether the contrast lies between donors. It then cannot be permuted, and has no `hypothesis`."""
        return self.study.design.compares_donors(self.contrast.matrix)

    @cached_property
    def hypothesis(self) -> Hypothesis:
        """The contrast as weights on the samples, without any allowance for their variances."""
        return Hypothesis.of(self.study.design.model, self.contrast.matrix)

    @cached_property
    def scheme(self) -> Scheme:
        """How the weighted samples are permuted."""
        study = self.study
        if study.weights is None:
            return self._unweighted_scheme
        design = study.weighted_rows(study.design.matrix)
        hypothesis = Hypothesis.of(LinearModel(design), self.contrast.matrix)
        return Scheme.build(hypothesis, study.exchangeable, design)

    @cached_property
    def _unweighted_scheme(self) -> Scheme:
        return Scheme.build(self.hypothesis, self.study.exchangeable, self.study.design.matrix)

    @property
    def smallest_pvalue(self) -> float:
        """What permuting these samples can give a lone gene."""
        key = ("smallest p-value", self.contrast.matrix.tobytes())
        return self.study.remembered(key, self._smallest_of_pattern)

    def _smallest_of_pattern(self) -> float:
        """The comparisons of a screen have few shapes between them."""
        pattern = self._unweighted_scheme.pattern()
        key = ("smallest p-value of a shape", pattern.weights.tobytes())
        return self.study.remembered(key, lambda: pattern.smallest_pvalue(self.study.n_genes))

    @property
    def without_donors(self) -> Hypothesis:
        """The contrast as weights on the samples, if donors have no means of their own."""
        fixed = self.study.design.fixed
        return Hypothesis.of(fixed.model, self.contrast.matrix[: fixed.columns.size])
