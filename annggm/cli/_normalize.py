"""Put a command's values on a log scale."""

import numpy as np
from anndata import AnnData

from .._core.normalize import ranks
from .._inputs.logarithm import record_log_base, require_unlogged
from .._inputs.matrix import Matrix

_LAYER = "normalized"


def normalize(adata: AnnData, layer: str | None, method: str | None) -> str | None:
    """The layer to analyse."""
    if method is None:
        return layer
    matrix = Matrix(adata, layer, np.arange(adata.n_vars), allow_nan=method != "logcpm")
    values = matrix.by_gene(8)
    require_unlogged(matrix.survey, "--normalize", "Leave --normalize out.")
    if method == "logcpm":
        if not (totals := values.sum(axis=0)).all():
            raise ValueError(f"--normalize: sample {adata.obs_names[totals.argmin()]!r} has no counts.")
        values *= 1e6 / totals
    values = np.log2(values + 1)
    adata.layers[_LAYER] = np.ascontiguousarray(
        (ranks.quantile_normalize(values) if method == "quantile" else values).T
    )
    record_log_base(adata, _LAYER, 2)
    return _LAYER
