"""The values and the design that a step works on, and the fit of one to the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints
from .._core.linear.means import Watch, fit_means
from .._core.linear.residuals import Residuals
from .._core.linear.sources import ResidualStream
from .annotation import Mask, by_name, masked_genes
from .design import Design, build_design
from .matrix import Matrix


@dataclass(frozen=True)
class Inputs:
    """A design, and some genes of X or a layer."""

    design: Design
    layer: str | None
    genes: Ints  # those that the mask keeps, in order of name
    mask_var: str | None  # the mask's name, if it has one

    def fit(self, adata: AnnData, watchers: Sequence[Watch] = ()) -> "Means":
        """Fit the design to each gene. `watchers` are as in `fit_means`."""
        matrix = Matrix(adata, self.layer, self.genes, missing="zero")
        residuals, coordinates = fit_means(matrix, self.design.model.basis, watchers)
        return Means(matrix, self.design, residuals, coordinates)


@dataclass(frozen=True)
class Means:
    """A design, fitted to every gene of a matrix."""

    matrix: Matrix
    design: Design
    residuals: Residuals
    coordinates: Floats  # rank x genes, in the design's basis

    @property
    def incomplete(self) -> Bools:
        """The genes with missing values, whose fit means nothing."""
        return self.matrix.survey().incomplete

    @property
    def coefficients(self) -> Floats:
        """Genes x columns of the design."""
        coefficients = self.design.model.to_coefficients @ self.coordinates
        return np.where(self.incomplete, np.nan, coefficients).T

    @property
    def levels(self) -> Floats:
        """Each gene's mean."""
        return self.design.model.basis.mean(axis=0) @ self.coordinates

    @property
    def sd(self) -> Floats:
        """Of each gene's residuals."""
        return np.where(self.incomplete, np.nan, self.residuals.sd)

    def stream(self, keep: Bools) -> ResidualStream:
        """The unit residuals of some genes, a band of samples at a time."""
        return ResidualStream(
            values=self.matrix.subset(keep),
            basis=self.design.model.basis,
            coordinates=self.coordinates[:, keep],
            norms=self.residuals.norms[keep],
        )


def new_inputs(
    adata: AnnData, design: str | pd.DataFrame | Design, layer: str | None, mask_var: Mask, min_dof: int = 2
) -> Inputs:
    """Inputs as the user names them."""
    built = design if isinstance(design, Design) else build_design(adata, design, min_dof)
    genes = by_name(adata.var_names, masked_genes(adata, mask_var))
    return Inputs(built, layer, genes, mask_var if isinstance(mask_var, str) else None)
