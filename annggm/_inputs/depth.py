"""Notice cells whose residuals follow their sequencing depth, which links genes that share nothing else."""

import re

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.normalize.scale import Survey
from .._util.messages import either, warn
from .design import Design
from .matrix import Matrix

_TOTALS = ("total_counts", "n_counts", "nCount_RNA", "nUMI")
LOG_DEPTH = "log_depth"


def looks_like_cells(survey: Survey, shape: tuple[int, int]) -> bool:
    """Many rows, mostly of zeros."""
    return (
        shape[0] >= 100 and survey.low >= 0 and sum(map(np.sum, survey.detected)) < 0.6 * shape[0] * shape[1]
    )


def log_depth(adata: AnnData, layer: str | None) -> Floats:
    """The log of each cell's total counts if `.obs` has them, and else of its detected genes."""
    if total := next((name for name in _TOTALS if name in adata.obs), None):
        return np.log1p(adata.obs[total].to_numpy(float))
    survey = Matrix(adata, layer, np.arange(adata.n_vars), allow_nan=True).surveyed()
    return np.log1p(np.concatenate(survey.detected))


def warn_of_depth(matrix: Matrix, design: Design, coordinates: Floats, norms: Floats) -> None:
    """Warn if many genes' residuals, of these lengths, follow the number of genes that a cell shows."""
    survey, (n, p), basis = matrix.survey, matrix.shape, design.model.basis
    if not looks_like_cells(survey, (n, p)) or any(
        re.search(r"(?i)depth|count|umi|genes", name) for name in design.variables
    ):
        return
    depth = np.log1p(np.concatenate(survey.detected))
    explained = basis.T @ depth
    left = np.linalg.norm(depth - basis @ explained)
    if not left > 0.5 * np.sqrt(n) * depth.std():
        return
    correlations = (survey.depth_products - explained @ coordinates)[norms > 0] / (left * norms[norms > 0])
    # A gene counts towards the number detected itself, with an SD of at most a half.
    own = 0.5 / (left / np.sqrt(n) * np.exp(depth.mean()))
    following = np.abs(correlations) > max(0.1, own + 3 / np.sqrt(n))
    if following.mean() > 0.05:
        total = next((name for name in _TOTALS if name in matrix.adata.obs), None)
        formula = f"{design.formula or '~ 1'} + {f'log({total})' if total else LOG_DEPTH}"
        first = (
            ""
            if total
            else "set adata.obs['log_depth'] = np.log1p(np.ravel((adata.X > 0).sum(axis=1))), then "
        )
        warn(
            f"The rows look like cells, and the residuals of {following.sum():,} genes follow sequencing "
            f"depth. That "
            f"gives false edges which no q-value can see. To mend it, {either(first, '')}use "
            f"design={formula!r}."
        )
