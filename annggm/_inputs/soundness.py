"""Say, in words, which samples look wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats, Ints, indicators
from .._core.linear.sample_checks import distances, misplaced, outliers
from .contrast import column_of_term
from .design import Design
from .groups import level_codes, levels_of

OUTLIER = "is far from every other sample"
_MOST_COMPARED = 12


def sample_flags(centred: Floats, obs: pd.DataFrame, rows: Ints, test: Mapping[str, Any] | None) -> list[str]:
    """What is odd about each of the `rows`, or "". `test` is a record, whose groups are checked."""
    labels = None if test is None else _compared_labels(obs, test)
    groups = np.zeros(rows.size, np.int64) if labels is None else level_codes(labels.iloc[rows])
    flags = [OUTLIER if is_far else "" for is_far in outliers(distances(centred), groups)]
    if test is None or labels is None:
        return flags

    levels = [str(level) for level in levels_of(labels.iloc[rows])]
    params = test["params"]
    pairs = [(level, params["reference"]) for level in levels]
    named = [pair for pair in pairs if params["contrast"] == f"{params['groupby']}: {pair[0]} vs {pair[1]}"]
    compared = [levels.index(level) for level in (named[0] if named else levels) if level in levels]
    covariates = _covariates(obs, test, str(labels.name))[rows]
    for at, other in enumerate(misplaced(centred, groups, covariates, np.array(compared))):
        if other >= 0 and not flags[at]:  # an outlier may lie anywhere
            flags[at] = f"is labelled {levels[groups[at]]}, but sits with {levels[other]}"
    return flags


def _compared_labels(obs: pd.DataFrame, test: Mapping[str, Any]) -> pd.Series | None:
    name = column_of_term(str(test["params"].get("groupby")))
    if name not in obs or obs[name].isna().any() or obs[name].nunique() > _MOST_COMPARED:
        return None
    return obs[name]


def _covariates(obs: pd.DataFrame, test: Mapping[str, Any], factor: str) -> Floats:
    """The design's terms that do not involve the factor, and the blocks."""
    parts: list[Floats] = [np.zeros((len(obs), 0))]
    design = Design.from_record(test["design"]) if "design" in test else None
    if design is not None and not design.edited(obs) and factor in design.variables:
        has_factor = design.involves[:, list(design.variables).index(factor)]
        parts.append(design.matrix[:, ~has_factor[design.term_of_column]])
    block = test["params"].get("block")
    if block in obs and obs[block].notna().all():
        parts.append(indicators(level_codes(obs[block])))
    return np.hstack(parts)
