"""Merge the rows of each sample into one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints, spread
from .._core.base.graphs import as_dense
from .._core.base.wording import either, option
from .._inputs.annotation import check_adata
from .._inputs.groups import grouped, why_dropped
from .._inputs.logarithm import find_log_base, warn_if_unlogged
from .._inputs.matrix import Matrix, from_raw, layer_names, means_raw
from .._inputs.provenance import applied_steps, are_module_scores
from .._inputs.steps import Step, inherit_steps, record_step, steps_behind
from .._store import slots
from .._util import options
from .._util.messages import agreeing, counted, listing, warn
from .._util.names import strings
from ._counts import require_counts


class Sums:
    """Which cells are summed together. Making one reads no counts, so mistakes show before the long pass."""

    def __init__(
        self,
        cells: AnnData,
        keys: Sequence[str],
        layer: str | None,
        min_cells: int,
        used: Bools | None = None,
    ) -> None:
        self._steps = steps_behind(cells, layer)
        self.are_scores = are_module_scores(cells, layer)  # those are averaged
        if any(step.name == "normalize_cells" for step in self._steps) and "counts" in layer_names(cells):
            layer = "counts"
        self._matrix = Matrix(from_raw(cells), None) if means_raw(cells, layer) else Matrix(cells, layer)
        labelled = cells if used is None else AnnData(obs=cells.obs[used])
        groups, self.obs = grouped(labelled, "obs", keys, either("sample or groupby", "--pseudobulk"))
        self.obs["n_cells"] = np.bincount(groups)
        self._groups = groups if used is None else spread(groups, np.flatnonzero(used), cells.n_obs, -1)
        # A fit to the cells says nothing of their sums.
        self.var = self._matrix.adata.var.drop(columns=slots.result_columns(cells), errors="ignore")
        params = _merging(labelled.obs, keys, groups, self.obs) | {"min_cells": min_cells}
        self._step = Step("pseudobulk", None, None, "counts", params=params)
        if self.are_scores:
            self._step = Step("average_cells", None, None, "scores", params=params)

    def compute(self, step: str) -> Floats:
        """Sums x genes, in one pass by bands, so that a matrix on disk can stay there."""
        sums = np.zeros((len(self.obs), len(self.var)))
        for rows, band in self._matrix.bands():
            cells = np.flatnonzero(self._groups[rows] >= 0)
            present, codes = np.unique(self._groups[rows][cells], return_inverse=True)
            members = sparse.csr_matrix((np.ones(cells.size), (codes, cells)), (present.size, band.shape[0]))
            sums[present] += as_dense(members @ band)
        if self.are_scores:
            return sums / self.obs[["n_cells"]].to_numpy()
        require_counts(self._matrix, step, "--pseudobulk")
        return sums

    def as_adata(self, sums: Floats, keep: Bools) -> AnnData:
        """Some of the sums, with the record of how they were made."""
        kept = sums[keep]
        summed = AnnData(kept, obs=self.obs[keep].copy(), var=self.var.copy())
        inherit_steps(summed, self._steps if self.are_scores else [])
        record_step(summed, self._step, kept)
        return summed

    def without_counts(self) -> AnnData:
        """A stand-in for the sums, on which a design can be checked."""
        zeros = np.zeros((len(self.obs), 1))
        stand_in = AnnData(zeros, obs=self.obs.copy())
        record_step(stand_in, self._step, zeros)
        return stand_in


def pseudobulk(
    adata: AnnData,
    sample: str | Sequence[str],
    *,
    groupby: str | Sequence[str] | None = None,
    min_cells: int = 10,
    layer: str | None = None,
) -> AnnData:
    """Sum the counts of each sample's cells, so that samples can be tested in place of cells.

    Parameters
    ----------
    adata
        Raw counts of cells: dense, sparse, backed or Dask. Or the cells' :func:`~annggm.get.module_scores`,
        which are averaged and need no normalising.
    sample
        The column of `.obs` that names each cell's biological sample; or several that do so together, such as
        the donor and the condition.
    groupby
        Columns such as the cell type, whose levels are summed apart.
    min_cells
        Sums of fewer cells are left out, with a warning.
    layer
        A layer that holds the counts, in place of `X`; or ``"raw"`` for all the genes of `.raw`.

    Returns
    -------
    A new AnnData with the sums in `X`. Its `.obs` has `n_cells`, and the columns that are constant within
    each sum.

    See Also
    --------
    annggm.pp.normalize_counts : The next step.
    annggm.tl.pseudobulk_de : Sums, normalises and tests each cell type.

    Examples
    --------
    >>> import annggm as ag
    >>> lanes = ag.datasets.kidney_liver()
    >>> ag.pp.pseudobulk(lanes, "tissue", min_cells=1).obs["n_cells"].tolist()
    [5, 5]
    """
    check_adata(adata)
    min_cells = options.whole("min_cells", min_cells, 1)
    keys = [*options.as_list(sample), *([] if groupby is None else options.as_list(groupby))]
    plan = Sums(adata, keys, layer, min_cells)
    obs = plan.obs
    sums = plan.compute("pp.pseudobulk")

    keep = (obs["n_cells"] >= min_cells).to_numpy()
    if not keep.any():
        raise ValueError(
            f"No sample has {min_cells} cells. "
            f"Is {sample!r} the right column? If so, lower {option('min_cells')}."
        )
    if not keep.all():
        left_out = obs.index[~keep]
        subject = f"{counted(len(left_out), 'sum')} {agreeing(len(left_out), 'has', 'have')}"
        verb = agreeing(len(left_out), "is", "are")
        warn(f"{subject} fewer than {min_cells} cells, and {verb} left out: {listing(left_out)}.")
    return plan.as_adata(sums, keep)


def average_replicates(adata: AnnData, sample: str | Sequence[str], *, layer: str | None = None) -> AnnData:
    """Average the logged values of each sample's replicates, so that samples can be tested in their place.

    Replicates of one donor or culture are not independent, and a test that counts each calls far too much.

    Parameters
    ----------
    adata
        Logged values. A missing one is left out of its mean.
    sample
        The column of `.obs` that names each row's biological sample; or several that do so together.
    layer
        A layer to use in place of `X`.

    Returns
    -------
    A new AnnData with the means in `X`. Its `.obs` has `n_replicates`, and the columns that are constant
    within each sample.

    See Also
    --------
    annggm.pp.pseudobulk : Sums raw counts instead.
    annggm.pp.stack_replicates : Keeps the replicates, for correlations.

    Examples
    --------
    >>> import annggm as ag
    >>> cultures = ag.datasets.ecoli(n_genes=100)
    >>> ag.pp.average_replicates(cultures, ["project", "condition"]).n_obs < cultures.n_obs
    True
    """
    check_adata(adata)
    matrix = Matrix(adata, layer, missing="keep")
    keys = options.as_list(sample)
    groups, obs = grouped(adata, "obs", keys, either("sample", "--average"))
    means = np.ascontiguousarray(pd.DataFrame(matrix.by_gene(3).T).groupby(groups).mean())
    warn_if_unlogged(matrix)

    obs["n_replicates"] = np.bincount(groups)
    averaged = AnnData(means, obs=obs, var=adata.var.drop(columns=slots.result_columns(adata)))
    inherit_steps(averaged, applied_steps(matrix))
    # Means no longer show their base, so what is known of it is handed on.
    found = find_log_base(adata, layer)
    base = None if found.source == "assumed" else found.value
    step = Step(
        "average_replicates", None, None, "unknown", base, params=_merging(adata.obs, keys, groups, obs)
    )
    record_step(averaged, step, means)
    return averaged


def _merging(rows: pd.DataFrame, keys: Sequence[str], groups: Ints, merged: pd.DataFrame) -> dict[str, Any]:
    """What the record says of merged rows: by which columns, and which others did not survive."""
    dropped = rows.columns.difference(merged.columns, sort=False)
    remedies = [why_dropped(rows[name], groups) for name in dropped]
    return {"by": strings(keys), "dropped": strings(dropped), "remedies": strings(remedies)}
