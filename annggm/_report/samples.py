"""The samples that a report draws: their groups, their values and their principal components."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse.linalg import svds

from .._core.base.arrays import Floats, Ints
from .._inputs.groups import level_codes
from .._inputs.matrix import Matrix, layer_names

_MOST_ROWS, _MOST_VALUES, _MOST_GROUPS, _PCA_GENES = 2000, 4 * 10**7, 12, 2000
_TOTALS = ("library_size", "total_counts")


def evenly(items: Ints, most: int) -> Ints:
    """At most this many, spread from the first to the last."""
    return items if items.size <= most else items[np.linspace(0, items.size - 1, most).round().astype(int)]


def _grouping(adata: AnnData, records: list[Mapping[str, Any]]) -> pd.Series:
    """What was compared or modelled, in a few levels."""
    names = [str(each["params"].get("groupby")).removeprefix("C(").removesuffix(")") for each in records]
    names += [name for each in records for name in each.get("design", {}).get("variables", ())[::-1]]
    for values in (adata.obs[name] for name in names if name in adata.obs):
        if values.notna().all() and values.nunique() <= _MOST_GROUPS:
            return values
        if values.notna().all() and values.dtype.kind in "iuf":
            return pd.qcut(values, 4, duplicates="drop")
    return pd.Series("all", adata.obs_names, name="samples")


@dataclass(frozen=True)
class Samples:
    """All samples, or an even spread of each group's if there are thousands."""

    rows: Ints  # sorted by group
    groups: Ints
    factor: str
    levels: list[str]
    values: Floats  # genes x rows; no rows if the matrix is gone

    @classmethod
    def of(cls, adata: AnnData, records: list[Mapping[str, Any]], genes: Ints) -> "Samples":
        labels = _grouping(adata, records)
        codes, most = level_codes(labels), min(_MOST_ROWS, _MOST_VALUES // max(genes.size, 1))
        first = np.unique(codes, return_index=True)[1]
        most = adata.n_obs if adata.n_obs <= most else most // first.size
        rows = np.concatenate([evenly(np.flatnonzero(codes == group), most) for group in range(first.size)])
        layer = records[0]["params"].get("layer")
        present = adata.X is not None if layer is None else layer in layer_names(adata)
        values = np.empty((genes.size, rows.size * present), np.float32)
        for span, band in (
            Matrix(adata, layer, genes, allow_nan=True).native_bands() if present and genes.size else ()
        ):
            inside = (rows >= span.start) & (rows < span.stop)
            part = band[rows[inside] - span.start]
            values[:, inside] = (part if isinstance(part, np.ndarray) else part.toarray()).T
        return cls(rows, codes[rows], str(labels.name), [str(level) for level in labels.iloc[first]], values)

    def overview(self, adata: AnnData) -> dict[str, Any]:
        """What the page needs for the plots of samples."""
        total = next((name for name in _TOTALS if name in adata.obs), None)
        return {
            "factor": self.factor,
            "levels": self.levels,
            "names": adata.obs_names[self.rows].tolist(),
            "groups": self.groups.tolist(),
            "sizes": total and rounded(adata.obs[total].to_numpy(float)[self.rows]),
            "pca": self._components(),
        }

    def _components(self) -> dict[str, Any] | None:
        values = self.values[~np.isnan(self.values).any(axis=1)]
        if min(values.shape) < 3:
            return None
        values = values[np.argsort(-values.var(axis=1), kind="stable")[:_PCA_GENES]].astype(float)
        values -= values.mean(axis=1, keepdims=True)
        if not values.any():
            return None
        _, lengths, axes = svds(values, 2, v0=np.random.default_rng(0).normal(size=min(values.shape)))
        order = np.argsort(-lengths)
        return {
            "points": [rounded(lengths[at] * axes[at]) for at in order],
            "shares": rounded(lengths[order] ** 2 / (values**2).sum()),
            "genes": len(values),
        }


def rounded(values: Any) -> list[float | None]:
    """Numbers as short JSON, which has no NaN."""
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]
