"""Let the table of coefficients follow an assignment to `adata.var.index`, on anndata 0.12.

That version refuses to copy or save an AnnData once a DataFrame in `.varm` has the genes' old names.
Later versions do not mind. The slot has to stay a DataFrame, since programs rely on that, so this
relabels it just before anndata's check. It touches only our own table, in a state that would raise.
"""

from importlib.metadata import version
from typing import Any

import pandas as pd


def _install() -> None:
    from anndata._core.aligned_mapping import AxisArraysBase

    check = AxisArraysBase._validate_value

    def relabel_and_check(self: Any, value: Any, key: str) -> Any:
        if isinstance(value, pd.DataFrame) and str(key).endswith("_coef"):
            parent = self.parent
            is_stored = len(value) == parent.n_vars and getattr(parent, "_varm", {}).get(key) is value
            if is_stored and f"{key.removesuffix('coef')}residual_sd" in parent.var:
                value.index = parent.var_names
        return check(self, value, key)

    AxisArraysBase._validate_value = relabel_and_check


if version("anndata").startswith("0.12."):
    _install()
