"""What a test assumes of the samples: equal variances and independence. Weights mend the first."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special

from .._core.base.arrays import Floats, Ints
from .._core.inference.permutation import Scheme, within_blocks
from .._core.linear.linear_model import LinearModel, lies_in
from .._core.linear.residuals import residualize, row_squares
from .._core.linear.weights import group_dof, variance_factors
from .._inputs.contrast import Contrast
from .._inputs.depth import looks_like_cells
from .._inputs.design import Design
from .._inputs.groups import label_columns, nesting_column
from .._inputs.matrix import Matrix, complete_column
from .._util.messages import either, info, listing, warn


def sample_weights(adata: AnnData, variance_by: str, values: Floats, design: Design) -> Floats:
    """One over the SD of each sample's group. `values` are the complete genes'."""
    groups, levels = pd.factorize(complete_column(adata, "obs", variance_by, "variance_by"))
    if (few := group_dof(design.model.basis, groups) < 0.5).any():
        raise ValueError(
            f"variance_by: the levels {listing(levels[few])} have too few samples for a variance of their "
            f"own."
        )
    if not len(values):
        raise ValueError("variance_by: it needs some genes without missing values.")
    sd = np.sqrt(variance_factors(values, design.matrix, groups))
    info(
        "the groups' relative SDs are "
        + ", ".join(f"{level}: {sd[groups == at][0]:.2f}" for at, level in enumerate(levels[:10]))
    )
    return 1 / sd


def _tested_labels(adata: AnnData, contrast: Contrast) -> Ints | None:
    column = contrast.groupby.removeprefix("C(").removesuffix(")")
    return pd.factorize(adata.obs[column])[0] if column in adata.obs else None


def warn_of_variances(
    adata: AnnData, values: Floats, design: Design, contrast: Contrast, scheme: Scheme, threshold: float
) -> None:
    """Warn if the groups that decide the contrast are so noisy as to double the false calls."""
    groups, basis = _tested_labels(adata, contrast), design.model.basis
    if groups is None or len(values) < 20 or (dof := group_dof(basis, groups)).min() < 0.5:
        return
    factors, weights = variance_factors(values, design.matrix, groups), scheme.hypothesis.weights
    inflation = (weights**2 @ factors).mean() / np.average(factors, weights=1 - row_squares(basis))
    excess = 2 * special.ndtr(special.ndtri(threshold / 2) / np.sqrt(inflation)) / threshold
    # Genes are correlated, so they count for less than their number.
    error = np.sqrt(special.polygamma(1, dof.min() / 2) / (len(values) / 4))
    if excess > 2 and np.log(inflation) > 2 * error:
        warn(
            f"The groups' SDs differ by a factor of {np.sqrt(factors.max() / factors.min()):.1f}, and the "
            f"noisier is the "
            f"smaller, so there may be {excess:.0f} times the false calls allowed. Pass "
            f"variance_by={contrast.groupby.removeprefix('C(').removesuffix(')')!r}."
        )


def warn_of_cells(matrix: Matrix, contrast: Contrast) -> None:
    """Warn if the rows are cells of a few samples, and it is the samples that were treated."""
    labels = _tested_labels(matrix.adata, contrast)
    are_cells = looks_like_cells(matrix.survey, matrix.shape)
    if labels is not None and (sample := nesting_column(matrix.adata.obs, labels, are_cells=are_cells)):
        warn(
            f"The rows look like cells nested in {sample!r}, and {contrast.groupby!r} does not vary within "
            f"that. Cells of "
            "one sample are not independent, so the p-values are far too small. Test the sums, with "
            + either(f"pp.pseudobulk(adata, {sample!r}).", f"--pseudobulk {sample}.")
        )


def warn_of_pairs(
    adata: AnnData, values: Floats, design: Design, scheme: Scheme, *, out_of_reach: bool
) -> None:
    """Without a block: warn if a column pairs the samples, and the test suffers for not knowing."""
    weights, basis = scheme.hypothesis.weights.T, design.model.basis
    for name, codes in label_columns(adata.obs).items():
        sizes = np.bincount(codes)
        if (
            sizes.size < 3
            or not 2 <= np.median(sizes) <= 4
            or (within_blocks(weights, codes) ** 2).sum() < 0.8 * weights.shape[1]
        ):
            continue
        indicators = np.eye(sizes.size)[codes]
        if lies_in(basis, indicators):
            if out_of_reach:
                warn(
                    f"The samples are paired by {name!r}, and permutations mix the pairs. Pass "
                    f"block={name!r}, with method='auto'."
                )
            return
        some = values[:: -(-len(values) // 2000) or 1]
        before, after = (
            residualize(some, basis),
            residualize(some, LinearModel(np.hstack([basis, indicators])).basis),
        )
        if (
            len(some) >= 20
            and after.dof
            and np.mean(after.norms**2 / after.dof < 0.5 * before.norms**2 / before.dof) > 0.5
        ):
            warn(
                f"The samples look paired by {name!r}, which explains most of a typical gene's noise and so "
                f"limits the "
                f"p-values. Add it to the design, and pass block={name!r}."
            )
            return
