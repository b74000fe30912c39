"""The values and the design that a step works on."""

from dataclasses import dataclass

import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.linear.residuals import Residuals, fit_means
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
        return Matrix(adata, self.layer, self.genes, expect_logs=first_look)

    def fit_means(self, adata: AnnData, *, first_look: bool) -> tuple[Residuals, Floats]:
        """The residuals, and the coefficients (genes x columns of the design)."""
        residuals, coordinates = fit_means(self.matrix(adata, first_look=first_look), self.design.model.basis)
        return residuals, (self.design.model.to_coefficients @ coordinates).T


def new_inputs(
    adata: AnnData, design: str | pd.DataFrame | Design, layer: str | None, mask_var: Mask
) -> Inputs:
    """Inputs as the user names them."""
    built = design if isinstance(design, Design) else build_design(adata, design)
    genes = by_name(adata.var_names, masked_genes(adata, mask_var))
    return Inputs(built, layer, genes, mask_var if isinstance(mask_var, str) else None)
