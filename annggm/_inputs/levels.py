"""A contrast of a factor's levels, as a weighted sum of the design's rows at each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import in_formula, option
from .._util.messages import listing, warn
from .annotation import column
from .design import Design
from .groups import crossed, level_codes, level_members, shown
from .labels import has_few_amounts, look_like_codes

REST = "rest"
OTHERS = object()  # the level for which that reference stands
_MOST_NAMED = 12


def means_rest(values: pd.Series, reference: Any) -> bool:
    """Whether `reference` stands for all other levels, and is no level's name."""
    # A category without samples was most likely subset away, and must not turn into all the others.
    levels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.unique()
    return isinstance(reference, str) and reference == REST and REST not in set(levels)


def _warn_of_line(design: Design, values: pd.Series, what: str, aim: str) -> None:
    """Warn if a column's values are named as levels, while the design gives it one slope."""
    term = in_formula(values.name)
    is_slope = any(values.name in name.replace("`", "").split(":") for name in design.terms)
    if not (is_slope and has_few_amounts(values)):
        return
    # For labels that are held as numbers, the design has given its own warning.
    has_been_named = values.name in design.terms and look_like_codes(values)
    if not has_been_named:
        warn(
            f"{option('contrast')}: {values.name!r} is a number in the design, so {what} is read off one "
            f"straight line through all {values.nunique()} values. "
            f"To {aim}, write C({term}) in the design; to keep the line, I({term}).",
            topic=("line", values.name),
        )


def _interacting_with(design: Design, factor: str) -> list[str]:
    """The other variables of the terms that hold this one."""
    has_factor = design.involves[:, design.variables == factor].any(axis=1)
    return [name for name in design.variables[design.involves[has_factor].any(axis=0)] if name != factor]


def over_all_samples(design: Design, factor: str) -> str:
    """What a factor's effect is averaged over, or "" if it is in no interaction."""
    others = _interacting_with(design, factor)
    return f"the samples' {' and '.join(others)}" if others else ""


def over_shared_levels(
    obs: pd.DataFrame, design: Design, factor: str, sides: Sequence[Bools]
) -> tuple[Floats, str] | None:
    """Each side's mean row of the design, over the levels of the interacting columns that all sides have.

    It also gives those levels in words. It is None if the sides have all of them, or share none.
    """
    others = _interacting_with(design, factor)
    if not others or not set(others) <= set(obs):
        return None
    strata = crossed([level_codes(obs[name]) for name in others])
    shared = [each for each in np.unique(strata) if all((strata[side] == each).any() for side in sides)]
    if len(shared) in (0, strata.max() + 1):
        return None
    rows = design.matrix * design.columns_with(factor)
    sizes = np.bincount(strata)[shared]
    by_side = [[rows[side & (strata == each)].mean(axis=0) for each in shared] for side in sides]
    examples = obs[others].iloc[[np.argmax(strata == each) for each in shared]]
    levels = listing(("/".join(map(shown, row)) for row in examples.itertuples(index=False)), _MOST_NAMED)
    words = f"{' and '.join(others)} = {levels}"
    warn(
        f"{option('contrast')}: some combinations of {factor!r} and {listing(others)} have no samples. "
        f"So the effect is averaged only over those that all sides have: {words}.",
        topic=("empty cells", factor),
    )
    return np.average(by_side, axis=1, weights=sizes), words


@dataclass(frozen=True)
class Levels:
    """A contrast as the samples of each of its sides, and a weight for each side."""

    obs: pd.DataFrame
    design: Design
    factor: str
    within: list[str]  # other columns, each of which is held at one level
    sides: list[Bools]
    weights: Floats

    @classmethod
    def of(
        cls,
        adata: AnnData,
        design: Design,
        factor: str,
        weighted: Sequence[tuple[Any, float]],
        within: Mapping[str, Any],
    ) -> "Levels":
        """From levels with their weights. The level `OTHERS` stands for all but the first."""
        values = adata.obs[factor]
        sides: list[Bools] = []
        for level, _ in weighted:
            sides.append(
                ~sides[0] & values.notna().to_numpy() if level is OTHERS else level_members(values, level)
            )
        if np.sum(sides, axis=0).max() > 1:
            raise ValueError(f"The contrast compares {weighted[0][0]!r} with itself.")
        for name, held in within.items():
            is_held = level_members(column(adata, "obs", name, "contrast"), held)
            sides = [side & is_held for side in sides]
        names = [REST if level is OTHERS else level for level, _ in weighted]
        for side, name in zip(sides, names, strict=True):
            if not side.any():
                held_levels = "".join(f" and {other} = {held!r}" for other, held in within.items())
                raise ValueError(f"{option('contrast')}: no sample has {factor} = {name!r}{held_levels}.")
        _warn_of_line(design, values, " vs ".join(map(str, names)), "compare those groups")
        for name, held in within.items():
            _warn_of_line(design, adata.obs[name], f"the effect at {held}", "use those samples alone")
        weights = np.array([weight for _, weight in weighted], float)
        return cls(adata.obs, design, factor, list(within), sides, weights)

    def coefficient_weights(self) -> tuple[Floats, str]:
        """The contrast matrix, and in words what the effect is averaged over."""
        design = self.design
        if not self.within and (average := design.average_of(self.factor)) is not None:
            codes, _ = pd.factorize(self.obs[self.factor])
            rows = average["rows"][np.argsort(codes[average["samples"]])][codes]
        else:
            rows = design.matrix * self._own_columns()
        # A mean of equal rows would add rounding error to what should be exactly zero.
        offset = rows[self.sides[0]][0]
        by_side = np.array([(rows[side] - offset).mean(axis=0) for side in self.sides])
        averaged_over = "" if self.within else over_all_samples(design, self.factor)
        if averaged_over and not design.model.estimable(by_side.T @ self.weights[:, None]):
            shared = over_shared_levels(self.obs, design, self.factor, self.sides)
            by_side, averaged_over = shared or (by_side, averaged_over)
        return by_side.T @ self.weights[:, None], averaged_over

    def _own_columns(self) -> Bools:
        """The design's columns that depend on the factor and the held columns alone."""
        design = self.design
        variables = self._variables()
        if design.in_interaction(variables[:1]) and not self.within:
            raise ValueError(
                f"{option('contrast')}: {self.factor!r} has many values and is in an interaction. "
                "Give coefficient weights."
            )
        has_factor = design.involves[:, design.variables == variables[0]].any(axis=1)
        has_other = design.involves[:, ~np.isin(design.variables, variables)].any(axis=1)
        has_all = design.involves[:, np.isin(design.variables, variables)].sum(axis=1) == len(variables)
        if not has_all.any():
            raise ValueError(
                f"{option('contrast')}: the design {design.formula!r} gives {self.factor!r} one effect "
                "for all samples. To test it within levels, "
                f"add {':'.join(map(in_formula, variables))} to the design."
            )
        if (has_factor & has_other).any():
            raise ValueError(
                f"{option('contrast')}: {self.factor!r} also interacts with a column that is not held at "
                "a level. Hold that too, or give coefficient weights."
            )
        return np.asarray(has_factor)[design.term_of_column]

    def _variables(self) -> list[str]:
        """The factor and the held columns; or else one column of the design that names their combinations."""
        named = [self.factor, *self.within]
        if self.factor in self.design.variables:
            return named
        cells = crossed([pd.factorize(self.obs[name], use_na_sentinel=False)[0] for name in named])
        for name in self.design.variables:
            codes, _ = pd.factorize(self.obs[name])
            if codes.max() == cells.max() == crossed([codes, cells]).max():
                return [name]
        raise self.design.lacks(self.factor, self.design.variables)
