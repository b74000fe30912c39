"""Tell whether values are still those that a step left, or that a test saw. Other tools keep no record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.normalize import scale
from .matrix import Matrix
from .steps import Step, steps_behind

_MERGING = ("pseudobulk", "average_cells", "average_replicates")
_ROWS_TO_JUDGE = 2000
_ROUNDING = 1e-5  # relative to the largest value, as from single precision


def agrees_with(matrix: Matrix, witness: Mapping[str, Any] | None) -> bool | None:
    """Whether the witnessed genes have only values that they had then. None if all of them are gone."""
    if witness is None:
        return None
    rows = pd.Index(witness["genes"]).get_indexer(matrix.adata.var_names)
    genes = np.flatnonzero(rows >= 0)
    if not genes.size:
        return None
    values_now = Matrix(matrix.adata, matrix.layer, genes, missing="keep").by_gene()
    for now, then in zip(values_now, np.asarray(witness["values"])[rows[genes]], strict=True):
        now = now[~np.isnan(now)]
        slack = _ROUNDING * np.abs(now).max(initial=0)
        if (np.searchsorted(then, now - slack) == np.searchsorted(then, now + slack, side="right")).any():
            return False
    return True


def applied_steps(matrix: Matrix) -> list[Step]:
    """The steps that led to the values, or none if those have been replaced since."""
    steps = steps_behind(matrix.adata, matrix.layer)
    if not steps:
        return []
    are_as_left = agrees_with(matrix, steps[-1].witness)
    if are_as_left is None:
        survey = matrix.survey()
        are_as_left = steps[-1].holds(survey.low, survey.high)
    return steps if are_as_left else []


def removed_effects(matrix: Matrix) -> list[str]:
    """The terms that `pp.remove_effects` has taken out of the values."""
    if not any(step.name == "remove_effects" for step in steps_behind(matrix.adata, matrix.layer)):
        return []
    steps = [step for step in applied_steps(matrix) if step.name == "remove_effects"]
    return [str(name) for step in steps for name in step.params["remove"]]


def are_cells(matrix: Matrix, *, or_scaled: bool = False) -> bool:
    """Whether the rows are cells: by the record of steps, and where that is silent by their zeros.

    With `or_scaled`, it also looks for the zeros where scaling would have moved them.
    """
    for step in reversed(steps_behind(matrix.adata, matrix.layer)):
        if step.name in _MERGING:
            break
        if step.name == "normalize_cells" or step.params.get("of_cells"):
            return True
    if scale.are_cells(matrix.survey()):
        return True
    return or_scaled and scale.are_scaled_cells(matrix.head(_ROWS_TO_JUDGE).T)


def are_module_scores(adata: AnnData, layer: str | None) -> bool:
    """Whether the columns are the modules of `get.module_scores`, and not genes."""
    return any(step.name == "module_scores" for step in steps_behind(adata, layer))


def are_means_of_scores(adata: AnnData, layer: str | None) -> bool:
    """Whether the rows are samples, each with the mean module scores of its cells."""
    return any(step.name == "average_cells" for step in steps_behind(adata, layer))
