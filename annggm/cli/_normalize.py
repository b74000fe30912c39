"""Put a command's values on a log scale, after summing cells if that is asked for."""

from argparse import Namespace

import numpy as np
from anndata import AnnData

from .. import pp
from .._core.normalize import scale
from .._core.normalize.survey import Survey
from .._inputs.depth import LOG_DEPTH, log_depth
from .._inputs.logarithm import require_unlogged, warn_of_zeros
from .._inputs.matrix import Matrix
from .._inputs.provenance import applied_steps
from .._inputs.steps import Step, note_base, record_step
from .._util.messages import info, warn
from . import _flags

_LAYER = "normalized"


def prepare(adata: AnnData, args: Namespace, design: str) -> tuple[AnnData, str | None]:
    """The samples to analyse, and their layer."""
    adata, layer = _normalized(adata, args, design)
    if args.average is None:
        return adata, layer
    averaged = pp.average_replicates(adata, args.average, layer=layer)
    info(f"averaged {adata.n_obs:,} replicates to {averaged.n_obs:,} samples")
    return averaged, None


def _normalized(adata: AnnData, args: Namespace, design: str) -> tuple[AnnData, str | None]:
    layer = args.layer
    method = args.normalize
    if args.pseudobulk is not None:
        n_cells = adata.n_obs
        adata = pp.pseudobulk(adata, args.pseudobulk, min_cells=args.min_cells, layer=layer)
        info(f"summed {n_cells:,} cells to {adata.n_obs:,} samples")
        layer = None
        method = method or "tmm"
    if LOG_DEPTH in design and LOG_DEPTH not in adata.obs:
        adata.obs[LOG_DEPTH] = log_depth(adata, layer)
    if method is None and _are_counts_of_samples(Matrix(adata, layer, missing="keep").survey()):
        warn(
            "The values are raw counts, so they are filtered, scaled by TMM and logged. "
            "--normalize none would leave them."
        )
        method = "tmm"

    if method != "tmm":
        _flags.refuse_unused(args, ["min_count"], "unless counts are normalised, by --normalize tmm")
    if method in (None, "none"):
        return adata, layer
    if method == "tmm":
        pp.normalize_counts(adata, design, min_count=args.min_count, layer=layer)
        return adata, None
    _logged(adata, layer, per_million=method == "logcpm")
    if method == "quantile":
        pp.quantile_normalize(adata, layer=_LAYER)
    if method == "median":
        pp.median_normalize(adata, layer=_LAYER)
    return adata, _LAYER


def _are_counts_of_samples(survey: Survey) -> bool:
    """Where the rows could as well be cells, the user must say."""
    if not scale.are_read_counts(survey):
        return False
    if scale.may_be_cells_or_samples(survey):
        raise ValueError(
            f"The values are raw counts, and their {survey.detected.size:,} rows could be samples or cells. "
            "For samples, pass --normalize tmm. For cells, pass --pseudobulk with the column that names "
            "each cell's sample. --normalize none leaves the counts as they are."
        )
    return not scale.are_cells(survey)


def _logged(adata: AnnData, layer: str | None, *, per_million: bool) -> None:
    """Write log2(x + 1) to a layer of its own."""
    matrix = Matrix(adata, layer, missing="refuse" if per_million else "keep")
    values = matrix.by_gene(4)
    require_unlogged(matrix, "--normalize", "Leave --normalize out.")
    if per_million:
        totals = values.sum(axis=0)
        if not totals.all():
            raise ValueError(f"--normalize: sample {adata.obs_names[totals.argmin()]!r} has no counts.")
        values *= 1e6 / totals
    logged = np.ascontiguousarray(np.log2(values + 1).T)
    follows = bool(applied_steps(matrix))
    adata.layers[_LAYER] = logged
    name = "logcpm" if per_million else "log2"
    record_step(adata, Step(name, layer, _LAYER, "log", base=2.0, follows=follows), logged)
    note_base(adata, _LAYER, 2)
    warn_of_zeros(Matrix(adata, _LAYER, missing="keep"))
