"""Let our tables follow an assignment to `adata.var.index` or `adata.obs.index`, on anndata 0.12.

That version refuses to copy or save an AnnData once a DataFrame in `.varm` or `.obsm` has the old names.
Later versions do not mind. The coefficients and the eigengenes have to stay DataFrames, since programs rely
on that, so this relabels them just before anndata's check. It touches only our own tables.
"""

from importlib.metadata import version
from typing import Any

import pandas as pd


def _is_ours(parent: Any, slot: str, key: str) -> bool:
    """By the column of `.var` that is written with the table."""
    if slot == "varm":
        return key.endswith("_coef") and f"{key.removesuffix('coef')}residual_sd" in parent.var
    return f"{key}_kme" in parent.var


def _install() -> None:
    from anndata._core.aligned_mapping import AxisArraysBase

    check = AxisArraysBase._validate_value

    def relabel_and_check(self: Any, value: Any, key: str) -> Any:
        if isinstance(value, pd.DataFrame) and _is_ours(self.parent, self.attrname, str(key)):
            is_stored = getattr(self.parent, f"_{self.attrname}", {}).get(key) is value
            if is_stored and len(value) == len(self.dim_names):
                value.index = self.dim_names
        return check(self, value, key)

    AxisArraysBase._validate_value = relabel_and_check


if version("anndata").startswith("0.12."):
    _install()
