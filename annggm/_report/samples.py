"""The samples that a report draws: their groups, their values, and whether they are sound."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints, members_of
from .._core.base.graphs import as_dense
from .._core.linear.sample_checks import distances, principal_components, variable_genes
from .._de.analysis import Group
from .._inputs import provenance
from .._inputs.groups import is_amount, level_codes, levels_of
from .._inputs.matrix import Matrix, has_values, layer_names
from .._inputs.provenance import applied_steps
from .._inputs.soundness import Compared, sample_flags
from .._inputs.steps import steps_behind
from ..get._grouping import as_groups, check_grouping, is_label, pairing, usual_groups
from .packing import BASE64_GROWTH, as_table, packed, packed_positions, packed_rows, rounded

_MOST_ROWS = 2000
_MOST_VALUES = 4 * 10**7
_MOST_IN_HEATMAP = 200
_MOST_IN_TABLE = 600
_MOST_COLUMNS = 30  # of `.obs`
_N_ON_PHONE = 3  # columns of the table
_N_COMPONENTS = 4
_FEW_GROUPS = 10  # each of which keeps three values, however large the page
_TOTALS = ("library_size", "total_counts")
_BYTES_PER_GENE = 14  # beside its values: two for its place, and four each for its mean, low and step


def evenly(items: Ints, most: int) -> Ints:
    """At most this many, spread from the first to the last."""
    if items.size <= most:
        return items
    return items[np.linspace(0, items.size - 1, most).round().astype(int)]


def evenly_by_group(groups: Ints, most_of_each: int) -> Ints:
    """The positions of at most this many of each group, sorted by group."""
    return np.concatenate([evenly(members, max(most_of_each, 1)) for members in members_of(groups)])


def _matrix(adata: AnnData, layer: str | None, genes: Ints) -> Matrix | None:
    """None if the values are gone."""
    return Matrix(adata, layer, genes, missing="keep") if has_values(adata, layer) and genes.size else None


def _values(matrix: Matrix, rows: Ints) -> Floats:
    values = np.empty((matrix.shape[1], rows.size), np.float32)
    for span, band in matrix.bands():
        inside = (rows >= span.start) & (rows < span.stop)
        values[:, inside] = as_dense(band[rows[inside] - span.start]).T
    return values


def _quantiles(values: Floats, count: int) -> Floats:
    """At most `count` evenly spaced order statistics of each row."""
    if values.shape[1] <= count:
        return values
    n_present = (~np.isnan(values)).sum(axis=1, keepdims=True)
    places = (np.arange(count) + 0.5) / count * n_present
    return np.take_along_axis(np.sort(values), places.astype(int), axis=1)


@dataclass(frozen=True)
class Samples:
    """Those of a study or of a cell type: all, or an even spread of each group's if there are thousands."""

    source: Group
    labels: pd.Series  # each sample's group
    rows: Ints  # sorted by group
    genes: Ints  # their positions among the report's
    values: Floats  # genes x rows; no rows if the matrix is gone
    are_cells: bool
    steps: list[str]  # of preprocessing, that led to the values which were analysed
    have_changed: bool  # since then
    known_flags: pd.Series | None = None  # by sample, if the result keeps them

    @classmethod
    def of(cls, source: Group, columns: Ints, groupby: str | None) -> "Samples":
        """With the values of the source's genes `columns`."""
        adata = source.adata
        matrix = _matrix(adata, source.layer, columns)
        are_cells = (
            matrix is not None and source.name is None and (provenance.are_cells(matrix, or_scaled=True))
        )
        labels = (
            usual_groups(source, are_cells=are_cells) if groupby is None else check_grouping(adata, groupby)
        )
        groups = level_codes(labels)
        most = min(_MOST_ROWS, _MOST_VALUES // max(columns.size, 1))
        rows = evenly_by_group(groups, most if adata.n_obs <= most else most // (groups.max() + 1))
        values = np.empty((columns.size, 0), np.float32) if matrix is None else _values(matrix, rows)
        first = source.records[0]
        steps = first.steps
        if steps is None:  # correlations, and formats 1 to 3, keep none
            steps = [] if matrix is None else [step.name for step in applied_steps(matrix)]
        have_changed = matrix is not None and source.has_changed(columns)
        return cls(source, labels, rows, columns, values, bool(are_cells), list(steps), have_changed)

    def adjusted(self) -> "Samples | None":
        """The same samples in a layer that `pp.remove_effects` made from their values, if there is one."""
        for layer in layer_names(self.adata):
            steps = steps_behind(self.adata, layer)
            source = replace(self.source, layer=layer)
            if steps and steps[-1].source == self.source.layer and self.values.size and source.adjustment:
                values = _values(Matrix(self.adata, layer, self.genes, missing="keep"), self.rows)
                flags = None if self.flags is None else pd.Series(self.flags, self.names)
                return replace(self, source=source, values=values, known_flags=flags)
        return None

    @property
    def adata(self) -> AnnData:
        return self.source.adata

    @property
    def noun(self) -> str:
        return "cell" if self.are_cells else "sample"

    @property
    def names(self) -> list[str]:
        return self.adata.obs_names[self.rows].tolist()

    @property
    def factor(self) -> str:
        return str(self.labels.name)

    @cached_property
    def levels(self) -> list[str]:
        return [str(level) for level in levels_of(self.labels)]

    @cached_property
    def groups(self) -> Ints:
        """Of the rows."""
        return level_codes(self.labels)[self.rows]

    @cached_property
    def means(self) -> Floats:
        """Each gene's, over the values that it has."""
        return np.ma.masked_invalid(self.values).mean(axis=1).filled(np.nan)

    @cached_property
    def _centred(self) -> Floats | None:
        centred = variable_genes(self.values) if self.values.size else None
        return None if centred is None or min(centred.shape) < 3 or not centred.any() else centred

    @cached_property
    def flags(self) -> list[str] | None:
        """What is odd about each row, or None if that cannot be judged. Single cells are too noisy for it."""
        if self.known_flags is not None:
            return self.known_flags[self.names].tolist()
        if self._centred is None or self.are_cells or self.rows.size < 4:
            return None
        return sample_flags(self._centred, self.adata.obs, self.rows, self._compared())

    def _compared(self) -> Compared | None:
        tests = self.source.tests
        if not tests:
            return None
        levels = [level for test in tests for level in (test.level, test.reference)]
        return Compared(tests[0].result.factor, levels, self.source.design, self.source.block)

    def _columns(self) -> list[str]:
        """Those of `.obs` that can colour a plot, with the grouping first."""
        obs = self.adata.obs
        usable = [name for name in obs if name == self.factor or is_label(obs[name]) or is_amount(obs[name])]
        usable = [name for name in usable if obs[name].nunique() > 1]
        usable.sort(key=lambda name: (name != self.factor, is_amount(obs[name])))
        return usable[:_MOST_COLUMNS]

    def table(self) -> dict[str, Any]:
        """A row for each sample, with the flagged ones first; or for each group of cells."""
        obs = self.adata.obs
        if self.are_cells or len(obs) > _MOST_IN_TABLE:
            labels = [name for name in self._columns() if not is_amount(obs[name])]
            parts = [
                (name, str(level), f"{count:,}")
                for name in labels
                for level, count in obs[name].value_counts().items()
            ]
            return as_table(pd.DataFrame(parts, columns=["Column", "Level", f"{self.noun.title()}s"]))
        table = obs.iloc[self.rows][self._columns()].reset_index(drop=True)
        table.insert(0, "Sample", self.names, allow_duplicates=True)
        if not any(self.flags or ()):
            return as_table(table, minor=table.columns[_N_ON_PHONE:])
        flags = np.array(self.flags)
        table.insert(1, "Flag", flags, allow_duplicates=True)
        return as_table(table.iloc[np.argsort(flags == "", kind="stable")], minor=table.columns[_N_ON_PHONE:])

    def overview(self) -> dict[str, Any]:
        """What the page needs for the plots of samples."""
        obs = self.adata.obs.iloc[self.rows]
        total = None if self.are_cells else next((name for name in _TOTALS if name in obs), None)
        donors = pairing(self.source, self.labels)
        return {
            "group": self.source.name,
            "valueName": self.source.value_name,
            "donors": None if donors is None else level_codes(donors)[self.rows].tolist(),
            "donorLevels": None if donors is None else [str(level) for level in levels_of(donors)],
            "adjustment": self.source.adjustment if self.values.size else "",
            "donorName": None if donors is None else str(donors.name),
            "factor": self.factor,
            "levels": self.levels,
            "names": self.names,
            "groups": self.groups.tolist(),
            "total": self.adata.n_obs,
            "areCells": bool(self.are_cells),
            "noun": self.noun,
            "flags": self.flags,
            "sizes": total and rounded(obs[total].to_numpy(float, na_value=np.nan)),
            "columns": [self._colouring(name) for name in self._columns() if name != self.factor],
            "maps": self._maps(),
            "nGenes": None if self._centred is None else self._centred.shape[1],
            "distances": self._distances(),
        }

    def packed_values(self, places: Ints, room: float) -> dict[str, Any] | None:
        """A byte for each value. Without `room` for all, each group has some evenly spaced quantiles."""
        values = self.values
        groups = self.groups
        if not values.size:
            return None
        n_columns = int(room / BASE64_GROWTH / len(values)) - _BYTES_PER_GENE
        fewest_per_group = 1 if len(self.levels) > _FEW_GROUPS else 3
        per_group = max(n_columns // len(self.levels), fewest_per_group)
        is_whole = values.shape[1] <= n_columns or np.bincount(groups).max() <= per_group
        if not is_whole:
            parts = [_quantiles(values[:, members], per_group) for members in members_of(groups)]
            values = np.hstack(parts)
            groups = np.repeat(range(len(parts)), [part.shape[1] for part in parts])
        return packed_rows(values) | {
            "whole": bool(is_whole),
            "genes": packed_positions(places[self.genes]),
            "groups": groups.tolist(),
            "means": packed(self.means, "float32"),
        }

    def _colouring(self, name: str) -> dict[str, Any]:
        values = self.adata.obs[name].iloc[self.rows]
        if is_amount(self.adata.obs[name]):
            return {"name": str(name), "values": packed(values.to_numpy(float, na_value=np.nan), "float32")}
        values = as_groups(values) if values.isna().any() else values
        levels = [str(level) for level in levels_of(values)]
        return {"name": str(name), "levels": levels, "groups": packed(level_codes(values), "uint8")}

    def _maps(self) -> list[dict[str, Any]]:
        """Pairs of principal components, and scanpy's UMAP if there is one."""
        components = None if self._centred is None else principal_components(self._centred, _N_COMPONENTS)
        maps = []
        for first in range(0 if components is None else components.shares.size - 1):
            assert components is not None
            pair = (first, first + 1)
            axes = [f"PC{at + 1} ({components.shares[at]:.0%} of the variance)" for at in pair]
            points = [rounded(components.points[:, at]) for at in pair]
            maps.append({"name": f"PC{first + 1} and PC{first + 2}", "axes": axes, "points": points})
        stored = {"UMAP": "X_umap"} if maps else {"PC": "X_pca", "UMAP": "X_umap"}
        for name, slot in stored.items():
            found = self.adata.obsm.get(slot)
            if isinstance(found, np.ndarray) and found.shape[1] > 1:
                points = [rounded(found[self.rows, at]) for at in (0, 1)]
                maps.append({"name": name, "axes": [f"{name} 1", f"{name} 2"], "points": points})
        return maps

    def _distances(self) -> dict[str, Any] | None:
        """With similar samples side by side."""
        from scipy.cluster import hierarchy
        from scipy.spatial.distance import squareform

        if self._centred is None or self.are_cells:
            return None
        shown = evenly(np.arange(self.rows.size), _MOST_IN_HEATMAP)
        between = distances(self._centred[shown])
        tree = hierarchy.linkage(squareform(between, checks=False), "average", optimal_ordering=True)
        order = hierarchy.leaves_list(tree)
        step = max(float(between.max()), 1e-30) / 255
        codes = np.rint(between[np.ix_(order, order)] / step)
        return {"samples": shown[order].tolist(), "codes": packed(codes, "uint8"), "step": step}
