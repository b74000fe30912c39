import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import index_natsorted

from .._core.base.arrays import Floats, Ints
from .._core.base.resources import require_memory
from .._core.base.wording import either, option
from .._inputs.annotation import check_adata, complete_column
from .._inputs.groups import grouped, level_codes
from .._inputs.logarithm import warn_if_unlogged
from .._inputs.matrix import Matrix
from .._inputs.provenance import applied_steps
from .._inputs.steps import inherit_steps
from .._store.correp import layer_name
from .._util.messages import listing, warn

MAX_REPLICATES = 1000


def stack_replicates(
    adata: AnnData,
    groupby: str | Sequence[str],
    *,
    replicate_key: str | None = None,
    layer: str | None = None,
) -> AnnData:
    """Gather the samples of each condition into one row, with a layer for each replicate.

    Parameters
    ----------
    adata
        A sample in each row, in any order.
    groupby
        The column or columns of `.obs` that define a condition.
    replicate_key
        A column of `.obs` that says which replicate a sample is. The default numbers each condition's
        samples in the natural order of their names.
    layer
        A layer to use in place of `X`.

    Returns
    -------
    A new AnnData with the layers ``rep_1`` to ``rep_m``, NaN where a condition has fewer replicates, and
    their mean in `X`. It keeps `.var`, and the columns of `.obs` that are constant within every condition.

    See Also
    --------
    annggm.tl.correp : The next step.

    Examples
    --------
    >>> import annggm as ag
    >>> stacked = ag.pp.stack_replicates(ag.datasets.bladder(n_genes=200), "outcome")
    >>> stacked.shape
    (5, 200)
    """
    check_adata(adata)
    groups, obs = _groups(adata, "obs", groupby)
    labels = None if replicate_key is None else complete_column(adata, "obs", replicate_key, "replicate_key")
    numbers = _numbers(groups, adata.obs_names, labels)
    matrix = Matrix(adata, layer, missing="keep")
    values = matrix.by_gene()
    warn_if_unlogged(matrix)
    stacked = _assemble(_stack(values.T, groups, numbers), obs, adata.var.copy())
    inherit_steps(stacked, applied_steps(matrix))
    return stacked


def probes_as_replicates(
    adata: AnnData, groupby: str | Sequence[str], *, layer: str | None = None
) -> AnnData:
    """Gather the probes of each probe set into one column, with a layer for each probe.

    Parameters
    ----------
    adata
        A probe in each column, in any order.
    groupby
        The column or columns of `.var` that define a probe set.
    layer
        A layer to use in place of `X`.

    Returns
    -------
    A new AnnData with the layers ``rep_1`` to ``rep_m``, NaN where a set has fewer probes, and their mean
    in `X`. It keeps `.obs`, and the columns of `.var` that are constant within every set.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=6)
    >>> adata.var["set"] = ["a", "a", "b", "b", "b", "a"]
    >>> ag.pp.probes_as_replicates(adata, "set").shape
    (57, 2)
    """
    check_adata(adata)
    groups, var = _groups(adata, "var", groupby)
    matrix = Matrix(adata, layer, missing="keep")
    values = matrix.by_gene()
    replicates = _stack(values, groups, _numbers(groups, adata.var_names, None))
    stacked = _assemble(replicates.mT, adata.obs.copy(), var)
    inherit_steps(stacked, applied_steps(matrix))
    return stacked


def _groups(adata: AnnData, axis: str, groupby: Any) -> tuple[Ints, pd.DataFrame]:
    groups, summary = grouped(adata, axis, groupby)
    if len(summary) == groups.size:
        warn(
            f"{option('groupby')}: "
            f"{groupby!r} puts every row in a group of its own, so there are no replicates."
        )
    return groups, summary


def _numbers(groups: Ints, names: pd.Index, labels: pd.Series | None) -> Ints:
    """The layer of each row."""
    ranks = np.argsort(index_natsorted(names)) if labels is None else level_codes(labels)
    repeated = pd.DataFrame({"group": groups, "rank": ranks}).duplicated(keep=False).to_numpy()
    if repeated.any():
        raise ValueError(
            f"{option('replicate_key')}: samples of one condition share a label: {listing(names[repeated])}."
        )
    # Labels that conditions share, such as a dye or a run, keep their own layers.
    if np.unique(ranks).size < ranks.size:
        return ranks
    return pd.Series(ranks).groupby(groups).rank().to_numpy(np.int64) - 1


def _stack(rows: Floats, groups: Ints, numbers: Ints) -> Floats:
    """Replicates x groups x columns, with NaN where a group lacks a replicate."""
    n_replicates = int(numbers.max()) + 1
    shape = (n_replicates, int(groups.max()) + 1, rows.shape[1])
    remedy = (
        f"Check {option('groupby')}. To average many cells, use {either('pp.pseudobulk', '--pseudobulk')}."
    )
    if n_replicates > MAX_REPLICATES:
        raise ValueError(
            f"A group has {n_replicates:,} replicates, and the limit is {MAX_REPLICATES:,}. {remedy}"
        )
    require_memory(20.0 * math.prod(shape), f"Stacking {n_replicates} replicates", remedy)
    stacked = np.full(shape, np.nan)
    stacked[numbers, groups] = rows
    return stacked


def _assemble(stacked: Floats, obs: pd.DataFrame, var: pd.DataFrame) -> AnnData:
    with np.errstate(invalid="ignore"):
        means = np.nansum(stacked, axis=0) / (~np.isnan(stacked)).sum(axis=0)
    layers = {layer_name(k): np.ascontiguousarray(values) for k, values in enumerate(stacked)}
    return AnnData(np.ascontiguousarray(means), obs=obs, var=var, layers=layers)
