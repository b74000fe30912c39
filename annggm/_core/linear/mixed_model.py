"""Test a contrast in each gene, given all the other genes.

Y (m x p) holds the genes and D (m x s) the tested columns, both with the untested columns projected out. Each
gene has a mean square of one. Regressing gene y on all others, with a normal prior on the coefficients, is
the mixed model

    y ~ N(Dβ, σ²(K + λI)),  K = (YYᵀ - yyᵀ) / p.

Its generalised least-squares fit needs V = YYᵀ / p + λI only, which all genes share, since the
Sherman-Morrison formula takes the gene itself out. With

    a = yᵀV⁻¹y,  G = DᵀV⁻¹D,  b = DᵀV⁻¹y,  c² = bᵀG⁻¹b,  r = a - c²,

the estimate is β = G⁻¹b / (1 - r/p), and its statistic is F = (m - s) c² / (s r (1 - a/p)). Each gene takes
the λ that minimises -2 log (restricted likelihood), which but for a constant is

    (m - s) log r - (m - s - 1) log(1 - r/p) + log det V + log det G.

One eigendecomposition of YYᵀ makes V diagonal for every λ.

Subtracting batch means, or copying a sample, leaves directions among the samples in which no gene varies. The
model would trust those without limit, so they are treated as untested columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, members_of, row_squares, spans
from .spectrum import count_empty_axes, principal_axes

# K has a mean eigenvalue of one. So at the first λ the other genes explain all that they can, and at the last
# the test is the ordinary t or F. The likelihood is flat enough for steps of a half decade.
LAMBDAS = np.logspace(-3, 3, 13)
_PERFECT_FIT = 1e-12  # the least r / a, which keeps the statistic finite
_TILE_VALUES = 2**16  # so that a tile's arrays stay in the cache


class Fitted(NamedTuple):
    """Each gene's test."""

    statistics: Floats  # F
    coefficients: Floats  # genes x s: β, in the values' units
    lambdas: Floats


class _Filters(NamedTuple):
    """What the tests of some contrasts need of them. The first two axes are contrasts x λ."""

    weights: Floats  # x s x axes: L⁻¹DᵀV⁻¹, where LLᵀ = G. A gene times these has the squared length c²
    cholesky: Floats  # x s x s: L
    log_determinants: Floats  # log det V + log det G


@dataclass(frozen=True)
class DenseModel:
    """The genes in the eigenvectors ("axes") of YYᵀ, of which there are min(m, p)."""

    axes: Floats  # samples x axes
    eigenvalues: Floats  # of YYᵀ / p
    genes: Floats  # axes x genes
    scales: Floats  # each gene's root mean square, which was divided out
    totals: Floats  # λ x genes: a
    m: int
    n_empty: int  # the directions in which no gene varies, which m does not count

    @classmethod
    def of(cls, residuals: Floats, m: int, n_own: int) -> "DenseModel":
        """From genes x samples `residuals`, which span m dimensions and are overwritten. All must vary.

        The first `n_own` samples are the study's, and any others a reference's.
        """
        p = len(residuals)
        scales = np.sqrt(row_squares(residuals) / m)
        residuals /= scales[:, None]
        squares, axes = principal_axes(residuals.T, min(m, p))
        n_empty = count_empty_axes(squares / p, residuals, n_own)
        eigenvalues = squares[n_empty:] / p
        axes = axes[:, n_empty:]
        genes = axes.T @ residuals.T
        totals = 1 / (eigenvalues + LAMBDAS[:, None]) @ genes**2
        return cls(axes, eigenvalues, genes, scales, totals, m - n_empty, n_empty)

    def testable(self, contrasts: Floats) -> Floats:
        """Contrasts of the study's samples (last axis), over all samples and without the empty directions."""
        n_reference = len(self.axes) - contrasts.shape[-1]
        padded = np.pad(contrasts, [(0, 0)] * (contrasts.ndim - 1) + [(0, n_reference)])
        return padded @ self.axes @ self.axes.T if self.n_empty else padded

    def shifts(self, contrast: Floats) -> Floats:
        """Genes x s: the ordinary least-squares coefficients of Dᵀ, in the values' units."""
        coefficients = np.linalg.solve(contrast @ contrast.T, contrast @ self.axes) @ self.genes
        return (coefficients * self.scales).T

    def fit(self, contrast: Floats) -> Fitted:
        """Test Dᵀ, which is s x samples."""
        p = self.scales.size
        filters = self._filters(contrast[None])
        [statistics], [best] = self._tests(filters, slice(p))
        coefficients = np.empty((p, len(contrast)))
        for at, genes in zip(np.unique(best), members_of(best), strict=True):
            whitened = filters.weights[0, at] @ self.genes[:, genes]
            left = self.totals[at, genes] - row_squares(whitened.T)
            solved = np.linalg.solve(filters.cholesky[0, at].T, whitened)
            coefficients[genes] = (solved / (1 - left / p)).T
        return Fitted(statistics, coefficients * self.scales[:, None], LAMBDAS[best])

    def statistics(self, contrasts: Floats) -> Floats:
        """Contrasts x genes: the F of each of several such contrasts."""
        filters = self._filters(contrasts)
        width = _TILE_VALUES // (len(contrasts) * LAMBDAS.size)
        found = np.empty((len(contrasts), self.scales.size))
        for first, last in spans(self.scales.size, width):
            found[:, first:last], _ = self._tests(filters, slice(first, last))
        return found

    def _filters(self, contrasts: Floats) -> _Filters:
        along = contrasts @ self.axes
        # With more samples than genes, D also has a part outside the axes, where V is λI.
        outside = contrasts - along @ self.axes.T
        variances = self.eigenvalues + LAMBDAS[:, None]
        weighted = along[:, None] / variances[:, None]
        information = weighted @ along[:, None].mT + (outside @ outside.mT)[:, None] / LAMBDAS[:, None, None]
        cholesky = np.linalg.cholesky(information)

        n_outside = self.m - self.eigenvalues.size
        of_covariance = np.log(variances).sum(axis=1) + n_outside * np.log(LAMBDAS)
        of_information = 2 * np.log(np.diagonal(cholesky, axis1=2, axis2=3)).sum(axis=2)
        return _Filters(np.linalg.solve(cholesky, weighted), cholesky, of_covariance + of_information)

    def _tests(self, filters: _Filters, genes: slice) -> tuple[Floats, Ints]:
        """Contrasts x genes: F at the best λ, and the number of that λ."""
        n_contrasts, n_lambdas, s, n_axes = filters.weights.shape
        p = self.scales.size
        dof = self.m - s
        totals = self.totals[:, genes]
        whitened = filters.weights.reshape(-1, n_axes) @ self.genes[:, genes]
        squares = np.square(whitened, out=whitened).reshape(n_contrasts, n_lambdas, s, -1)
        explained = squares[:, :, 0] if s == 1 else squares.sum(axis=2)
        left = totals - explained
        np.maximum(left, _PERFECT_FIT * totals, out=left)

        # In place, since making new arrays would take as long as the logarithms.
        deviance = np.log(left)
        deviance *= dof
        of_itself = np.multiply(left, -1 / p)
        of_itself += 1
        np.log(of_itself, out=of_itself)
        of_itself *= dof - 1
        deviance -= of_itself
        deviance += filters.log_determinants[..., None]
        best = deviance.argmin(axis=1)

        def at_best(values: Floats) -> Floats:
            return np.take_along_axis(values, best[:, None], axis=1)[:, 0]

        without_itself = 1 - at_best(totals[None]) / p
        return dof / s * at_best(explained) / (at_best(left) * without_itself), best
