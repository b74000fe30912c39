"""Notice cells whose residuals follow their sequencing depth, which links genes that share nothing else."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import either, setting
from .._core.normalize import scale
from .._util.messages import NetworkWarning, warn
from .fit import Means
from .matrix import Matrix

LOG_DEPTH = "log_depth"
_TOTALS = ("total_counts", "n_counts", "nCount_RNA", "nUMI")
_STANDS_FOR_DEPTH = 0.7  # a column's rank correlation with the genes detected

_MOSTLY_EXPLAINED = 0.5  # where the design leaves less than this share of the depth's SD, it holds the depth
# A gene follows depth if their correlation is beyond chance, and large enough to make edges.
_STANDARD_ERRORS = 3
_LEAST_CORRELATION = 0.1
_MANY_GENES = 0.05


def _total_column(adata: AnnData) -> str | None:
    return next((name for name in _TOTALS if name in adata.obs), None)


def log_depth(adata: AnnData, layer: str | None) -> Floats:
    """The log of each cell's total counts or size factor if `.obs` has one, else of its detected genes."""
    total = _total_column(adata)
    if total is not None:
        return np.log1p(adata.obs[total].to_numpy(float))
    if "size_factor" in adata.obs:
        return np.log(adata.obs["size_factor"].to_numpy(float))
    return np.log1p(Matrix(adata, layer, missing="keep").survey().detected)


def _following_depth(means: Means) -> Bools:
    """Of the genes that vary, those whose residuals follow the number of genes that a cell shows."""
    survey = means.matrix.survey()
    basis = means.design.model.basis
    root_n = np.sqrt(len(basis))
    depth = np.log1p(survey.detected)
    explained = basis.T @ depth
    length_left = np.linalg.norm(depth - basis @ explained)
    varies = means.residuals.norms > 0
    if not length_left / root_n > _MOSTLY_EXPLAINED * depth.std():
        return np.zeros(varies.sum(), bool)

    products = survey.depth_products - explained @ means.coordinates
    correlations = products[varies] / (length_left * means.residuals.norms[varies])
    # A gene counts towards the number detected itself, with an SD of at most a half.
    sd_of_detected = length_left / root_n * np.exp(depth.mean())
    by_chance = 0.5 / sd_of_detected + _STANDARD_ERRORS / root_n
    return np.abs(correlations) > max(_LEAST_CORRELATION, by_chance)


def _design_has_depth(means: Means) -> bool:
    """Whether the design has the column that would be advised, or a number that follows the depth."""
    obs = means.matrix.adata.obs
    used = [name for name in means.design.variables if name in obs and obs[name].dtype.kind in "iuf"]
    if LOG_DEPTH in used or _total_column(means.matrix.adata) in used:
        return True
    detected = pd.Series(means.matrix.survey().detected, obs.index).rank()
    with np.errstate(all="ignore"):  # a constant has no correlation
        return any(abs(obs[name].rank().corr(detected)) > _STANDS_FOR_DEPTH for name in used)


def warn_of_depth(means: Means) -> None:
    """Warn if the rows are cells, and many genes' residuals follow their depth."""
    design = means.design
    if not scale.are_cells(means.matrix.survey()) or _design_has_depth(means):
        return
    following = _following_depth(means)
    if following.mean() <= _MANY_GENES:
        return
    total = _total_column(means.matrix.adata)
    term = LOG_DEPTH if total is None else f"log({total})"
    remedy = "use " + setting("design", f"{design.formula or '~ 1'} + {term}")
    if total is None:  # the command makes that column by itself
        make_column = f"set adata.obs[{LOG_DEPTH!r}] = np.log1p(np.ravel((adata.X > 0).sum(axis=1)))"
        remedy = either(f"{make_column}, then {remedy}", remedy)
    warn(
        f"The rows look like cells, and the residuals of {following.sum():,} genes follow sequencing depth. "
        f"That gives false edges which no q-value can see. To mend it, {remedy}.",
        NetworkWarning,
    )
