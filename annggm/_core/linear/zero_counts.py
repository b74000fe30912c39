"""Keep zero counts from passing for a difference between deep and shallow samples.

voom adds the same half count in every sample, so a zero is higher where the sample is shallow. A prior count
that grows with the depth errs the other way. A gene that has zeros is believed only as far as both agree.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, row_squares
from .gene_fits import Estimates, Fits


@dataclass(frozen=True)
class CheckedFits:
    """voom's fits, and a second opinion on the genes with zeros. It is read as `GeneFits` is."""

    fits: Fits
    has_zeros: Bools
    second: Fits  # of those genes, with the same weights and a prior count that grows with the depth

    @property
    def residuals(self) -> Floats:
        return self.fits.residuals

    @property
    def variances(self) -> Floats:
        return self.fits.variances

    @property
    def dof(self) -> Floats:
        return self.fits.dof

    def estimates(self, contrast: Floats) -> Estimates:
        found = self.fits.estimates(contrast)
        gamma = found.gamma[self.has_zeros]
        agreed = np.vecdot(gamma, self.second.estimates(contrast).gamma)
        shares = np.nan_to_num(agreed / np.maximum(row_squares(gamma), np.finfo(float).tiny))
        trusted_share = np.ones(self.has_zeros.size) * found.trusted_share
        trusted_share[self.has_zeros] *= np.clip(shares, 0, 1) ** 2
        return found._replace(trusted_share=trusted_share)
