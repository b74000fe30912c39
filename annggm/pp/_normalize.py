from collections.abc import Callable

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.normalize import ranks
from .._inputs.logarithm import find_log_base, record_log_base
from .._inputs.matrix import Matrix, check_adata
from .._store import slots
from .._util.docs import documented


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
    return _transform(adata, ranks.quantile_normalize, layer, key_added, copy)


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
    return _transform(adata, ranks.normal_scores, layer, key_added, copy)


def _transform(
    adata: AnnData, function: Callable[[Floats], Floats], layer: str | None, key_added: str | None, copy: bool
) -> AnnData | None:
    check_adata(adata)
    destination = layer if key_added is None else slots.check_key(key_added)
    if adata.n_obs < 2:
        raise ValueError("This transformation needs at least two samples.")
    if adata.isbacked and not copy and (destination is None or adata.is_view):
        raise ValueError("A backed AnnData cannot be changed in place. Use copy=True, or .to_memory() first.")
    values = np.ascontiguousarray(
        function(
            Matrix(
                adata, layer, np.arange(adata.n_vars), allow_nan=function is ranks.quantile_normalize
            ).by_gene(8)
        ).T
    )
    base, target = find_log_base(adata, layer), slots.writable(adata, copy)
    # The new values no longer show their base.
    if (
        function is ranks.quantile_normalize
        and base.source != "assumed"
        and (destination is not None or base.source == "inferred")
    ):
        record_log_base(target, destination, base.value)
    if destination is None:
        target.X = values
    else:
        target.layers[destination] = values
    return target if copy else None
