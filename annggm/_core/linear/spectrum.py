"""The dense model of the genes: the kernel YYᵀ + λI that they all share, in its principal axes.

Y is samples x genes, and C = YᵀY holds the genes' correlations. Drivers test a contrast under that kernel.
Partners and direct edges compare two genes under it, through H = Yᵀ(YYᵀ + λI)⁻¹Y = C(C + λI)⁻¹. A gene's
entry on the diagonal of H is its leverage.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats
from .residuals import Residuals, ResidualVectors

# In real data the least eigenvalue is seldom below this share of the median. benchmarks/constants.md has
# figures.
_LEAST_EIGENVALUE = 0.05
_ROUNDING = 1e-9  # of an eigenvalue, also where the values were held in single precision

# A full decomposition takes the cube of the number of axes, and at this many a few seconds.
_MOST_AXES = 3000
_LEADING_AXES = 128
_GENES_FOR_RIDGE = 2000
_ITERATIONS = 4  # of the search for those; an axis that is still unsettled then is close to the rest anyway
# As multiples of the mean eigenvalue. At the first all axes count alike, and at the last none is shrunk.
_RIDGES = np.logspace(-2, 4, 25)


def principal_axes(values: Floats, count: int) -> tuple[Floats, Floats]:
    """The largest eigenvalues of YYᵀ, and their eigenvectors as columns.

    An SVD of Y would be slower, and LAPACK's can fail to converge. Its precision is not needed beside λ.
    """
    n_samples, n_genes = values.shape
    if n_samples > n_genes:
        basis, triangle = np.linalg.qr(values)
        eigenvalues, axes = principal_axes(triangle, count)
        return eigenvalues, basis @ axes
    eigenvalues, axes = np.linalg.eigh(values @ values.T)
    return eigenvalues[-count:], axes[:, -count:]


def _typical(eigenvalues: Floats) -> float:
    """The median, without those that are zero, which may be most."""
    positive = eigenvalues[eigenvalues > _ROUNDING]
    return float(np.quantile(positive, 0.5, method="lower")) if positive.size else np.inf


def count_empty_axes(eigenvalues: Floats, residuals: Floats, n_own: int) -> int:
    """Those in which no gene varies, as after copying a sample, among the rising `eigenvalues` of YYᵀ / p.

    The first `n_own` columns of `residuals` are the study's samples.
    """
    p, n = residuals.shape
    m = eigenvalues.size
    if m == p:  # with more samples than genes, empty directions are the rule, and the model allows for them
        return 0
    typical = _typical(eigenvalues)
    if n_own < n:  # a study's replicates may be far closer than a reference's samples
        own = residuals[:, :n_own]
        typical = min(typical, _typical(np.linalg.eigvalsh(own.T @ own / p)))
    by_chance = (1 - np.sqrt(m / p)) ** 2  # the least eigenvalue of independent genes (Marchenko and Pastur)
    return int((eigenvalues < max(_LEAST_EIGENVALUE * by_chance * typical, _ROUNDING)).sum())


def without_pair(first: Floats, second: Floats, between: Floats) -> Floats:
    """A pair's correlation under the kernel of all other genes, from its leverages and its entry of H.

    With G the pair's 2 x 2 block of H, Woodbury's formula takes the two out of the kernel: (I - G)⁻¹ - I.
    """
    determinant = (1 - first) * (1 - second) - between**2
    return between / np.sqrt((1 - first - determinant) * (1 - second - determinant))


@dataclass(frozen=True)
class Spectrum:
    """The genes on the principal axes. Of very many, it has the leading ones, and takes the rest as alike."""

    eigenvalues: Floats
    loadings: Floats  # genes x axes; with all axes, their inner products are C
    dof: int  # without the empty axes
    n_other_axes: int = 0

    @classmethod
    def complete(cls, residuals: Residuals) -> "Spectrum":
        """With all axes."""
        count = min(residuals.dof, residuals.p)
        if isinstance(residuals, ResidualVectors):
            eigenvalues, axes = principal_axes(residuals.rows.T, count)
            loadings = residuals.rows @ axes
        else:
            eigenvalues, axes = np.linalg.eigh(residuals.rows)
            eigenvalues = eigenvalues[-count:]
            loadings = axes[:, -count:] * np.sqrt(eigenvalues.clip(0))
        return cls(eigenvalues.clip(0), loadings, residuals.dof)

    @classmethod
    def leading(cls, residuals: Residuals) -> "Spectrum":
        """By subspace iteration. The last step is Nyström's, so that what is left of C stays a covariance."""

        def times_correlations(weights: Floats) -> Floats:
            return residuals.products(weights.T @ residuals.rows, slice(None))

        images: Floats = np.random.default_rng(0).standard_normal((residuals.p, _LEADING_AXES))
        for _ in range(_ITERATIONS + 1):
            basis, _ = np.linalg.qr(images)
            images = times_correlations(basis)
        values, vectors = np.linalg.eigh(basis.T @ images)
        factor = images @ (vectors / np.sqrt(values.clip(_ROUNDING)))
        eigenvalues, axes = principal_axes(factor.T, _LEADING_AXES)
        n_others = min(residuals.dof, residuals.p) - _LEADING_AXES
        return cls(eigenvalues, factor @ axes, residuals.dof, n_others)

    def without_empty_axes(self, residuals: Residuals) -> "Spectrum":
        """Such axes are no degrees of freedom."""
        if not isinstance(residuals, ResidualVectors):
            return self
        n_empty = count_empty_axes(self.eigenvalues / residuals.p, residuals.rows, residuals.n)
        return Spectrum(self.eigenvalues[n_empty:], self.loadings[:, n_empty:], self.dof - n_empty)

    def weights(self, ridge: float) -> tuple[Floats, float]:
        """The d and the a for which H = L diag(d) Lᵀ + aC, with the loadings L."""
        if not self.n_other_axes:
            return 1 / (self.eigenvalues + ridge), 0.0
        other_eigenvalue = (len(self.loadings) - self.eigenvalues.sum()) / self.n_other_axes
        of_others = 1 / (other_eigenvalue + ridge)
        return 1 / (self.eigenvalues + ridge) - of_others, of_others

    def best_ridge(self) -> float:
        """The λ at which each gene is likeliest under the kernel of all others. It needs all axes.

        But for a constant, twice that log likelihood is Σ[-m log(h / (1 - h)) - log(1 - h)] - p log det V,
        for m degrees of freedom, the leverages h and the kernel V.
        """
        p, n_axes = self.loadings.shape
        ridges = _RIDGES * p / self.dof
        variances = self.eigenvalues[:, None] + ridges
        leverages = np.square(self.loadings) @ (1 / variances)
        leverages = leverages.clip(_ROUNDING, 1 - _ROUNDING)
        log_determinants = np.log(variances).sum(axis=0) + (self.dof - n_axes) * np.log(ridges)
        of_genes = (self.dof - 1) * np.log1p(-leverages) - self.dof * np.log(leverages)
        return float(ridges[np.argmax(of_genes.sum(axis=0) - p * log_determinants)])


def fit_kernel(residuals: Residuals) -> tuple[Spectrum, float]:
    """The axes, or only the leading ones if all would take long; and λ."""
    if min(residuals.dof, residuals.p) <= _MOST_AXES:
        spectrum = Spectrum.complete(residuals).without_empty_axes(residuals)
        return spectrum, spectrum.best_ridge()
    # The leading axes alone overstate λ. Some of the genes tell it, as a multiple of the mean eigenvalue.
    genes = np.linspace(0, residuals.p - 1, _GENES_FOR_RIDGE).astype(np.int64)
    some = residuals.subset(np.isin(np.arange(residuals.p), genes))
    return Spectrum.leading(residuals), Spectrum.complete(some).best_ridge() * residuals.p / some.p
