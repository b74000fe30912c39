from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.normalize import ranks
from .._inputs.annotation import check_adata
from .._inputs.logarithm import find_log_base
from .._inputs.matrix import Matrix
from .._inputs.provenance import applied_steps
from .._inputs.steps import Step, note_base, record_step
from .._store import slots
from .._util.docs import documented

_COPIES = 8  # of the values, while they are ranked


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
    scanpy.pp.log1p : Takes the logarithm first.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.pp.quantile_normalize(adata)
    >>> float(adata.X.max(axis=1).std().round(6))
    0.0
    """
    destination = _checked_destination(adata, layer, key_added, copy)
    matrix = Matrix(adata, layer, missing="keep")
    values = ranks.quantile_normalize(matrix.by_gene(_COPIES))
    # The scale stays, but the new values no longer show their base, so what is known of it is handed on.
    base = find_log_base(adata, layer)
    if base.source == "assumed":
        step = Step("quantile_normalize", layer, destination, "unknown")
    else:
        step = Step("quantile_normalize", layer, destination, "log", base=base.value)

    target = _store(matrix, step, values, copy)
    if step.base is not None and (destination is not None or base.source == "inferred"):
        note_base(target, destination, step.base)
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
    destination = _checked_destination(adata, layer, key_added, copy)
    matrix = Matrix(adata, layer)
    scores = ranks.normal_scores(matrix.by_gene(_COPIES))
    target = _store(matrix, Step("nonparanormal", layer, destination, "scores"), scores, copy)
    return target if copy else None


def _checked_destination(adata: AnnData, layer: str | None, key_added: str | None, copy: bool) -> str | None:
    """The layer for the result, once it is known that it can be written."""
    check_adata(adata)
    destination = layer if key_added is None else slots.check_key(key_added)
    if adata.n_obs < 2:
        raise ValueError("This transformation needs at least two samples.")
    if adata.isbacked and not copy and (destination is None or adata.is_view):
        raise ValueError("A backed AnnData cannot be changed in place. Use copy=True, or .to_memory() first.")
    return destination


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
