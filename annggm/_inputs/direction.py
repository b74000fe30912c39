"""Say which way a contrast of one degree of freedom runs.

The words are read off the weights that the effect gives the samples, so they hold for any coding of a design.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats
from .groups import level_codes, levels_of, shown

_ROUNDING = 1e-8
_MOST_TERMS = 6  # in a sum of coefficients


class Sides(NamedTuple):
    """The level that counts up, and the one that counts down."""

    level: object
    reference: object


def _sides(values: pd.Series, weights: Floats) -> Sides | None:
    """None, unless the weights compare just two levels."""
    totals = np.bincount(level_codes(values), weights)
    is_used = np.abs(totals) > _ROUNDING * np.abs(weights).sum()
    if is_used.sum() != 2 or totals[is_used].prod() > 0:
        return None
    levels = levels_of(values)
    return Sides(levels[totals.argmax()], levels[totals.argmin()])


def is_amount(values: pd.Series) -> bool:
    """Whether a column has numbers that a slope can run through."""
    return values.dtype.kind in "iuf" and values.nunique() > 2


def compared_levels(values: pd.Series, weights: Floats) -> Sides | None:
    """The two levels of a column whose difference the effect is, if there are such."""
    sides = _sides(values, weights)
    if sides is None or is_amount(values):
        return None
    # A slope over two amounts, or a coding by ±1, gives a part of the difference.
    is_whole_difference = abs(weights[(values == sides.level).to_numpy(bool)].sum() - 1) < 1e-6
    return sides if is_whole_difference else None


def of_levels(level: object, reference: object, where: str = "") -> str:
    """The direction of a difference, which may be `where` other columns have some levels."""
    among = f", within {where}" if where else ""
    return f"A positive effect means higher in {shown(level)} than in {shown(reference)}{among}."


def of_sum(text: str, where: str) -> str:
    """The direction of a sum of levels."""
    return f"The effect is {text}, within {where}." if where else f"The effect is {text}."


def _of_one_column(values: pd.Series, weights: Floats) -> str | None:
    if is_amount(values):
        way = "rises" if weights @ values.to_numpy(float) > 0 else "falls"
        return f"A positive effect means that the gene {way} with {values.name}."
    sides = _sides(values, weights)
    return None if sides is None else of_levels(*sides)


def _of_interaction(first: pd.Series, second: pd.Series, weights: Floats) -> str | None:
    """A difference of differences, or of slopes."""
    if is_amount(second):
        first, second = second, first
    if is_amount(second):
        return None
    if is_amount(first):
        change = f"the slope with {first.name}"
        changed = first.to_numpy(float)
    else:
        used = first[np.abs(weights) > _ROUNDING * np.abs(weights).max()]
        if used.nunique() != 2:
            return None
        reference, level = levels_of(used)
        change = f"({level} − {reference})"
        changed = (first == level).to_numpy(float)
    sides = _sides(second, weights * changed)
    if sides is None:
        return None
    return f"The effect is {change} in {sides.level}, less {change} in {sides.reference}."


def of_columns(columns: pd.DataFrame, weights: Floats) -> str | None:
    """The direction of an effect that involves these columns of `.obs`, or None if it has no short words."""
    series = [columns[name] for name in columns]
    if len(series) == 1:
        return _of_one_column(series[0], weights)
    return _of_interaction(series[0], series[1], weights) if len(series) == 2 else None


def of_coefficients(names: list[str], weights: Floats) -> str:
    """The direction of any effect, as a sum of the design's coefficients."""
    is_used = np.abs(weights) > _ROUNDING * np.abs(weights).max()
    parts = [f"{weights[at]:+.3g} × {names[at]}" for at in np.flatnonzero(is_used)]
    return f"The effect is {' '.join(parts[:_MOST_TERMS])}{' …' if len(parts) > _MOST_TERMS else ''}."


def as_title(names: list[str], contrast: Floats) -> str:
    """A contrast matrix in a few words, such as "dose[high] − 0.5 × dose[low]"."""
    is_used = np.abs(contrast).max(axis=1, initial=0) > _ROUNDING * np.abs(contrast).max(initial=0)
    used = np.flatnonzero(is_used)[:_MOST_TERMS]
    plain = [name.replace("[T.", "[") for name in names]
    more = " …" if is_used.sum() > used.size else ""
    if contrast.shape[1] != 1:
        return ", ".join(plain[at] for at in used) + more
    terms = []
    for at in used:
        weight = contrast[at, 0]
        times = "" if abs(weight) == 1 else f"{abs(weight):.3g} × "
        terms.append(f"{'−' if weight < 0 else '+'} {times}{plain[at]}")
    return " ".join(terms).removeprefix("+ ") + more
