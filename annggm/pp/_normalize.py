from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.normalize import ranks
from .._inputs.annotation import check_adata
from .._inputs.logarithm import find_log_base, is_unlogged, question_zeros
from .._inputs.matrix import Matrix
from .._inputs.provenance import applied_steps
from .._inputs.steps import Step, note_base, record_step
from .._store import slots
from .._util.docs import documented
from .._util.messages import info

_COPIES = 8  # of the values, while they are ranked
_FEWEST_COMPLETE = 10  # genes; the median of fewer would add more noise than it removes


@documented
def quantile_normalize(
    adata: AnnData, *, layer: str | None = None, key_added: str | None = None, copy: bool = False
) -> AnnData | None:
    """Give every sample the same distribution of values: the mean of their sorted values.

    Parameters
    ----------
    adata
        Expression values, usually logged.
    layer
        A layer to transform in place of `X`.
    key_added
        A layer for the result. The default is to replace the values.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. The new values are dense float64.

    See Also
    --------
    annggm.pp.normalize_counts : For counts.
    annggm.pp.median_normalize : For proteins, whose weak values are often missing.
    scanpy.pp.log1p : Takes the logarithm first.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.pp.quantile_normalize(adata)
    >>> float(adata.X.max(axis=1).std().round(6))
    0.0
    """
    destination = checked_destination(adata, layer, key_added, copy)
    matrix = Matrix(adata, layer, missing="keep")
    values = ranks.quantile_normalize(matrix.by_gene(_COPIES))
    question_zeros(matrix)
    target = store_on_same_scale(matrix, "quantile_normalize", destination, values, copy)
    return target if copy else None


@documented
def median_normalize(
    adata: AnnData, *, layer: str | None = None, key_added: str | None = None, copy: bool = False
) -> AnnData | None:
    """Shift each sample's logged values by their median difference from the genes' means.

    The medians are taken over the genes that all samples have. So a sample that lacks its weak proteins is
    not shifted for that, as it would be by quantiles or by its own median.

    Parameters
    ----------
    adata
        Logged values, with NaN for those that are missing.
    layer
        A layer to transform in place of `X`.
    key_added
        A layer for the result. The default is to replace the values.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. The new values are dense float64, and missing ones stay missing.

    See Also
    --------
    annggm.pp.quantile_normalize : For arrays, which have all their values.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.pp.median_normalize(adata, key_added="shifted")
    >>> float((adata.layers["shifted"] - adata.X).std(axis=1).max().round(4))
    0.0
    """
    destination = checked_destination(adata, layer, key_added, copy)
    matrix = Matrix(adata, layer, missing="keep")
    values = matrix.by_gene(_COPIES)
    if is_unlogged(matrix):
        raise ValueError(
            "pp.median_normalize needs logged values, and these look unlogged. Take their logarithm first."
        )
    question_zeros(matrix)
    complete = values[~matrix.survey().incomplete]
    if len(complete) < _FEWEST_COMPLETE:
        emptiest = adata.obs_names[np.isnan(values).sum(axis=0).argmax()]
        raise ValueError(
            f"Median ratios need at least {_FEWEST_COMPLETE} genes that all samples have, and there are "
            f"{len(complete)}. Leave out the samples that lack the most, such as {emptiest!r}."
        )
    shifts = np.median(complete - complete.mean(axis=1, keepdims=True), axis=0)
    info(f"shifted the samples by up to {np.abs(shifts).max():.2f}, from {len(complete):,} complete genes")
    target = store_on_same_scale(matrix, "median_normalize", destination, values - shifts, copy)
    return target if copy else None


@documented
def nonparanormal(
    adata: AnnData, *, layer: str | None = None, key_added: str | None = None, copy: bool = False
) -> AnnData | None:
    """Replace each gene's values by truncated normal scores, with mean 0 and SD 1.

    This is the transformation of Liu, Lafferty and Wasserman (2009). It makes the network robust to
    skew and outliers. Effects are then in SDs of the scores, not in log fold changes.

    Parameters
    ----------
    adata
        Expression values.
    layer
        A layer to transform in place of `X`.
    key_added
        A layer for the result. The default is to replace the values.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. The new values are dense float64; a constant gene becomes 0.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.pp.nonparanormal(adata, key_added="scores")
    >>> ag.tl.graph(adata, "~ cancer", layer="scores")
    """
    destination = checked_destination(adata, layer, key_added, copy)
    matrix = Matrix(adata, layer)
    scores = ranks.normal_scores(matrix.by_gene(_COPIES))
    question_zeros(matrix)
    target = _store(matrix, Step("nonparanormal", layer, destination, "scores"), scores, copy)
    return target if copy else None


def checked_destination(adata: AnnData, layer: str | None, key_added: str | None, copy: bool) -> str | None:
    """The layer for the result, once it is known that it can be written."""
    check_adata(adata)
    destination = layer if key_added is None else slots.check_key(key_added)
    if adata.n_obs < 2:
        raise ValueError("This transformation needs at least two samples.")
    if adata.isbacked and not copy and (destination is None or adata.is_view):
        raise ValueError("A backed AnnData cannot be changed in place. Use copy=True, or .to_memory() first.")
    return destination


def store_on_same_scale(
    source: Matrix,
    name: str,
    destination: str | None,
    by_gene: Floats,
    copy: bool,
    params: Mapping[str, Any] | None = None,
) -> AnnData:
    """The new values no longer show their base, so what is known of it is handed on."""
    base = find_log_base(source.adata, source.layer)
    step = Step(name, source.layer, destination, "unknown", params=params or {})
    if base.source == "assumed":
        return _store(source, step, by_gene, copy)
    target = _store(source, replace(step, scale="log", base=base.value), by_gene, copy)
    if destination is not None or base.source == "inferred":
        note_base(target, destination, base.value)
    return target


def _store(source: Matrix, step: Step, by_gene: Floats, copy: bool) -> AnnData:
    """Write the values, and their step."""
    values = np.ascontiguousarray(by_gene.T)
    step = replace(step, follows=bool(applied_steps(source)))
    target = slots.writable(source.adata, copy)
    if step.layer is None:
        target.X = values
    else:
        target.layers[step.layer] = values
    record_step(target, step, values)
    return target
