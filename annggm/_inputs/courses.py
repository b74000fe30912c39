"""Which conditions form one course, such as the times of one strain."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .annotation import complete_column
from .groups import crossed, level_codes


def course_codes(adata: AnnData, groupby: str | None) -> Ints:
    """Each condition's course: its level of `groupby`, or what the factors of `.obs` show."""
    if groupby is not None:
        return level_codes(complete_column(adata, "obs", groupby, "groupby"))
    return _guessed(adata.obs)


def _guessed(obs: pd.DataFrame) -> Ints:
    """There are several courses if one factor's levels recur in each combination of some others."""
    n = len(obs)
    one_course = np.zeros(n, np.int64)
    complete = obs.dropna(axis=1).astype(str)
    factors = {name: pd.factorize(complete[name])[0] for name in complete if 1 < complete[name].nunique() < n}

    def is_like_time(name: str) -> tuple[bool, int]:
        """A number is, and so is the factor that changes most often from one condition to the next."""
        is_number = pd.to_numeric(complete[name], errors="coerce").notna().all()
        has_three_levels = factors[name].max() > 1  # two numbers may as well code a strain
        n_changes = np.count_nonzero(np.diff(factors[name]))
        return bool(is_number and has_three_levels), int(n_changes)

    for name in sorted(factors, key=is_like_time, reverse=True):
        steps = factors[name]
        # A factor that merely follows the steps, such as early and late, does not part the courses.
        crossing = [codes for codes in factors.values() if crossed([codes, steps]).max() > steps.max()]
        courses = crossed([one_course, *crossing])
        has_each_once = crossed([courses, steps]).max() + 1 == n
        if has_each_once and np.median(np.bincount(courses)) > 1:
            return courses
    return one_course
