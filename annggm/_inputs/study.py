"""The values and the design that a step works on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints
from .._core.linear.residuals import Residuals, Stream, Watch, fit_means
from .design import Design, build_design
from .matrix import Mask, Matrix, by_name, masked_genes


@dataclass(frozen=True)
class Inputs:
    """A design, and some genes of X or a layer."""

    design: Design
    layer: str | None
    genes: Ints  # those that the mask keeps, in order of name
    mask_var: str | None  # the mask's name, if it has one

    def matrix(self, adata: AnnData, *, first_look: bool) -> Matrix:
        return Matrix(adata, self.layer, self.genes, allow_nan=True, expect_logs=first_look)

    def fit(self, adata: AnnData, *, first_look: bool, watch: Watch | None = None) -> "Means":
        matrix = replace(self.matrix(adata, first_look=first_look), zero_nan=True)
        return Means(matrix, self.design, *fit_means(matrix, self.design.model.basis, watch))


@dataclass(frozen=True)
class Means:
    """A design, fitted to every gene of a matrix."""

    matrix: Matrix
    design: Design
    residuals: Residuals
    coordinates: Floats  # in the design's basis

    @property
    def coefficients(self) -> Floats:
        """Genes x columns of the design."""
        return np.where(
            self.matrix.incomplete, np.nan, self.design.model.to_coefficients @ self.coordinates
        ).T

    @property
    def sd(self) -> Floats:
        return np.where(self.matrix.incomplete, np.nan, self.residuals.sd)

    def stream(self, keep: Bools) -> Stream:
        """The unit residuals of some genes, a band of samples at a time."""
        return Stream(
            self.matrix.subset(keep),
            self.design.model.basis,
            self.coordinates[:, keep],
            self.residuals.norms[keep],
        )


def new_inputs(
    adata: AnnData, design: str | pd.DataFrame | Design, layer: str | None, mask_var: Mask, min_dof: int = 2
) -> Inputs:
    """Inputs as the user names them."""
    built = design if isinstance(design, Design) else build_design(adata, design, min_dof)
    genes = by_name(adata.var_names, masked_genes(adata, mask_var))
    return Inputs(built, layer, genes, mask_var if isinstance(mask_var, str) else None)
