"""Say, in words, which samples look wrong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, Ints, indicators
from .._core.linear.sample_checks import distances, misplaced, outliers
from .design import Design
from .groups import level_codes, levels_of

OUTLIER = "is far from every other sample"
_MOST_COMPARED = 12


class Compared(NamedTuple):
    """What a test compared, as far as the check of its samples needs to know."""

    factor: str | None
    levels: Sequence[str | None]  # the two of each comparison; None where it is not of two levels
    design: Design | None
    block: str | None


def sample_flags(centred: Floats, obs: pd.DataFrame, rows: Ints, compared: Compared | None) -> list[str]:
    """What is odd about each of the `rows`, or ""."""
    labels = None if compared is None else _compared_labels(obs, compared.factor)
    groups = np.zeros(rows.size, np.int64) if labels is None else level_codes(labels.iloc[rows])
    flags = [OUTLIER if is_far else "" for is_far in outliers(distances(centred), groups)]
    if compared is None or labels is None:
        return flags

    levels = [str(level) for level in levels_of(labels.iloc[rows])]
    named = dict.fromkeys(compared.levels) if set(compared.levels) <= set(levels) else levels
    checked = np.array([levels.index(str(level)) for level in named])
    for at, other in enumerate(misplaced(centred, groups, _covariates(obs, compared)[rows], checked)):
        if other >= 0 and not flags[at]:  # an outlier may lie anywhere
            flags[at] = f"is labelled {levels[groups[at]]}, but sits with {levels[other]}"
    return flags


def _compared_labels(obs: pd.DataFrame, name: str | None) -> pd.Series | None:
    if name not in obs or obs[name].isna().any() or obs[name].nunique() > _MOST_COMPARED:
        return None
    return obs[name]


def _covariates(obs: pd.DataFrame, compared: Compared) -> Floats:
    """The design's terms that do not involve the factor, and the blocks."""
    parts: list[Floats] = [np.zeros((len(obs), 0))]
    factor, _, design, block = compared
    if design is not None and not design.edited(obs) and factor in design.variables:
        parts.append(design.matrix[:, ~design.columns_with(str(factor))])
    if block in obs and obs[block].notna().all():
        parts.append(indicators(level_codes(obs[block])))
    return np.hstack(parts)
