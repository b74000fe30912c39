"""What the tests of one contrast found, in the form in which it is stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Bools, Ints
from .overall import Overall


@dataclass
class Outcome:
    """Each test adds to it. The columns are over `genes`, and are NaN or False where one was not tested."""

    genes: Ints
    columns: dict[str, Any] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)  # how it was tested
    numbers: dict[str, Any] = field(default_factory=dict)  # single results, such as the prior's dof
    overall: dict[str, Overall] = field(default_factory=dict)
    smallest_pvalues: dict[str, float] = field(default_factory=dict)  # of "de" and "dc", if they have a floor

    def add(self, columns: dict[str, Any], covered: Bools, valid: Bools | bool = True) -> None:
        """Fill in columns that have a value for each `covered` gene, where those are `valid`."""
        for name, values in columns.items():
            blank = False if values.dtype == bool else np.nan
            column = self.columns.setdefault(name, np.full(covered.size, blank))
            column[covered] = np.where(valid, values, blank)
