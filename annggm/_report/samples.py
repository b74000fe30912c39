"""The samples that a report draws: their groups, their values and their principal components."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse.linalg import svds

from .._core.base.arrays import Floats, Ints, members_of
from .._core.base.graphs import as_dense
from .._inputs.contrast import column_of_term
from .._inputs.groups import level_codes, levels_of
from .._inputs.matrix import Matrix, layer_names

_MOST_ROWS = 2000
_MOST_VALUES = 4 * 10**7
_MOST_GROUPS = 12
_PCA_GENES = 2000
_TOTALS = ("library_size", "total_counts")


def evenly(items: Ints, most: int) -> Ints:
    """At most this many, spread from the first to the last."""
    if items.size <= most:
        return items
    return items[np.linspace(0, items.size - 1, most).round().astype(int)]


def evenly_by_group(groups: Ints, most_of_each: int) -> Ints:
    """The positions of at most this many of each group, sorted by group."""
    return np.concatenate([evenly(members, most_of_each) for members in members_of(groups)])


def _values(adata: AnnData, layer: str | None, genes: Ints, rows: Ints) -> Floats:
    """Genes x rows; or no rows, if the matrix is gone."""
    is_present = adata.X is not None if layer is None else layer in layer_names(adata)
    values = np.empty((genes.size, rows.size if is_present else 0), np.float32)
    if values.size:
        for span, band in Matrix(adata, layer, genes, missing="keep").bands():
            inside = (rows >= span.start) & (rows < span.stop)
            values[:, inside] = as_dense(band[rows[inside] - span.start]).T
    return values


def _grouping(adata: AnnData, records: list[Mapping[str, Any]]) -> pd.Series:
    """What was compared or modelled, in a few levels."""
    names = [column_of_term(str(record["params"].get("groupby"))) for record in records]
    for record in records:
        names += reversed(record.get("design", {}).get("variables", ()))
    for name in names:
        if name not in adata.obs or adata.obs[name].isna().any():
            continue
        values = adata.obs[name]
        if values.nunique() <= _MOST_GROUPS:
            return values
        if values.dtype.kind in "iuf":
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
        """The values of `genes` that the first of the results' `records` was computed from."""
        labels = _grouping(adata, records)
        groups = level_codes(labels)
        levels = [str(level) for level in levels_of(labels)]
        most = min(_MOST_ROWS, _MOST_VALUES // max(genes.size, 1))
        rows = evenly_by_group(groups, most if adata.n_obs <= most else most // len(levels))
        values = _values(adata, records[0]["params"].get("layer"), genes, rows)
        return cls(rows, groups[rows], str(labels.name), levels, values)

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
        """The first two principal components of the most variable genes."""
        complete = self.values[~np.isnan(self.values).any(axis=1)]
        if min(complete.shape) < 3:
            return None
        most_variable = np.argsort(-complete.var(axis=1), kind="stable")[:_PCA_GENES]
        centred = complete[most_variable].astype(float)
        centred -= centred.mean(axis=1, keepdims=True)
        if not centred.any():
            return None
        start = np.random.default_rng(0).normal(size=min(centred.shape))
        _, lengths, axes = svds(centred, 2, v0=start)
        order = np.argsort(-lengths)
        return {
            "points": [rounded(lengths[at] * axes[at]) for at in order],
            "shares": rounded(lengths[order] ** 2 / (centred**2).sum()),
            "genes": len(centred),
        }


def rounded(values: Any) -> list[float | None]:
    """Numbers as short JSON, which has no NaN."""
    return [float(f"{value:.4g}") if np.isfinite(value) else None for value in values]
