"""Put a command's values on a log scale, after summing cells if that is asked for."""

from argparse import Namespace

import numpy as np
from anndata import AnnData

from .. import pp
from .._core.normalize import ranks
from .._inputs.depth import LOG_DEPTH, log_depth, looks_like_cells
from .._inputs.logarithm import record_log_base, require_unlogged
from .._inputs.matrix import Matrix
from .._util.messages import info, warn

_LAYER = "normalized"


def prepare(adata: AnnData, args: Namespace, design: str) -> tuple[AnnData, str | None]:
    """The samples to analyse, and their layer."""
    layer, method = args.layer, args.normalize
    if args.pseudobulk is not None:
        n_cells, adata = (
            adata.n_obs,
            pp.pseudobulk(adata, args.pseudobulk, min_cells=args.min_cells, layer=layer),
        )
        info(f"summed {n_cells:,} cells to {adata.n_obs:,} samples")
        layer, method = None, method or "tmm"
    if LOG_DEPTH in design and LOG_DEPTH not in adata.obs:
        adata.obs[LOG_DEPTH] = log_depth(adata, layer)
    if method is None and _are_bulk_counts(adata, layer):
        warn(
            "The values are raw counts, so they are filtered, scaled by TMM and logged. --normalize none "
            "would leave them."
        )
        method = "tmm"
    if method == "tmm":
        pp.normalize_counts(adata, design, min_count=args.min_count, layer=layer)
        return adata, None
    return adata, layer if method in (None, "none") else _logged(adata, layer, method)


def _are_bulk_counts(adata: AnnData, layer: str | None) -> bool:
    matrix = Matrix(adata, layer, np.arange(adata.n_vars), allow_nan=True)
    survey = matrix.surveyed()
    # Mass spectrometers give whole numbers too, but far larger ones, or gaps.
    plausible = survey.high < 1e8 and not matrix.incomplete.any()
    return survey.are_counts and plausible and not looks_like_cells(survey, matrix.shape)


def _logged(adata: AnnData, layer: str | None, method: str) -> str:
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
