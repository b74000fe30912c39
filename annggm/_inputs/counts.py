"""Whether a test takes voom's weights, and the counts that they need."""

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats
from .._core.base.wording import either, setting
from .._core.normalize.voom import Counts
from .._util import options
from .._util.messages import TooLittleDataError
from .matrix import Matrix, layer_names

UNEVEN = 3  # the ratio of library sizes beyond which a trend no longer serves (Law et al. 2014)
_FEWEST_GENES = 20  # through which to draw the trend


def checked_weights(
    weights: str | None, method: str, variance_by: str | None, *, trend: bool = True
) -> str | None:
    """The option, or None where "auto" gives way to another option."""
    if weights is None:
        return None
    options.one_of("weights", weights, ("auto", "voom"))
    rivals = {
        setting("method", "permutation"): method == "permutation",
        setting("variance_by"): variance_by is not None,
    }
    for rival, is_chosen in rivals.items():
        if is_chosen and weights == "voom":
            raise ValueError(f"{setting('weights', 'voom')} does not go with {rival}. Leave one of them out.")
    return None if weights == "auto" and (any(rivals.values()) or not trend) else weights


def library_sizes(matrix: Matrix) -> tuple[Floats, Floats] | None:
    """The library sizes and factors that `pp.normalize_counts` left, if its counts are there too."""
    obs = matrix.adata.obs
    names = ("library_size", "norm_factor")
    if "counts" not in layer_names(matrix.adata):
        return None
    if not all(name in obs and pd.api.types.is_numeric_dtype(obs[name]) for name in names):
        return None
    sizes, factors = (obs[name].to_numpy(float, na_value=np.nan) for name in names)
    return (sizes, factors) if (sizes * factors > 0).all() else None


def counts_for_voom(matrix: Matrix, values: Floats, weights: str | None) -> Counts | None:
    """The counts from which `values` were made, or None if the test is not to have voom's weights."""
    kept = None if weights is None else library_sizes(matrix)
    counts = None
    if kept is not None:
        sizes, factors = kept
        if weights == "voom" or sizes.max() > UNEVEN * sizes.min():
            counts = Counts(
                Matrix(matrix.adata, "counts", matrix.genes, missing="keep").by_gene(), sizes * factors
            )
    if counts is None or not counts.are_behind(values):
        if weights == "voom":
            raise ValueError(
                f"{setting('weights', 'voom')} needs the values as "
                f"{either('pp.normalize_counts', '--normalize tmm')} left them, with their counts."
            )
        return None
    if counts.counts.any(axis=1).sum() < _FEWEST_GENES:
        if weights == "voom":
            raise TooLittleDataError(f"voom's weights need at least {_FEWEST_GENES} genes with counts.")
        return None
    return counts
