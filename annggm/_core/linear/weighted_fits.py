"""A design, fitted to genes whose values each have a weight of their own.

Weights w that are too steep leave the weighted values with variances of wᵇ, for some b above zero. A contrast
leans on the heavy values, and the residuals on the light ones, so its t is then too large. One b is estimated
from all genes, and the p-values allow for it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, row_squares, spans, spread, thinned, unit_rows
from .gene_fits import Estimates
from .linear_model import Hypothesis, LinearModel

_BAND_VALUES = 2**21
_CACHED_VALUES = 2**18  # in a band of genes that is fitted together, so that it stays in the cache
_MOST_KEPT_VALUES = 2**25  # beyond these 256 MB, each contrast inverts the genes' matrices again
_FEWEST_JUDGED = 100  # genes, from which b is estimated
_STANDARD_ERRORS = 2
_GENES_PER_INDEPENDENT = 4  # genes are correlated, so they count for less than their number
_CLEAR_GAIN = _STANDARD_ERRORS**2 * _GENES_PER_INDEPENDENT  # in deviance; with less, b is taken as zero
_SINGULAR = 1e-9  # an eigenvalue below this, of a matrix whose largest is about one


def inverse_roots(matrices: Floats) -> Floats:
    """The symmetric M^-1/2 of each in a stack. A direction in which M is singular stays zero."""
    eigenvalues, axes = np.linalg.eigh(matrices)
    scales = (eigenvalues > _SINGULAR) / np.sqrt(np.maximum(eigenvalues, _SINGULAR))
    return (axes * scales[..., None, :]) @ axes.mT


def _pairs(basis: Floats) -> Floats | None:
    """Each row's outer product with itself, if they are small. With them, one product serves all genes."""
    n, rank = basis.shape
    if n * rank**2 > _BAND_VALUES:
        return None
    return (basis[:, :, None] * basis[:, None]).reshape(n, -1)


def _fitted_variances(basis: Floats, covariances: Floats) -> Floats:
    """The diagonal of B C Bᵀ for each C in a stack."""
    pairs = _pairs(basis)
    if pairs is None:
        return np.vecdot(basis @ covariances, basis)
    return covariances.reshape(len(covariances), -1) @ pairs.T


def _information(basis: Floats, weights: Floats) -> Floats:
    """Bᵀ diag(w) B for each row w."""
    pairs = _pairs(basis)
    if pairs is None:
        return (basis.T * weights[:, None]) @ basis
    rank = basis.shape[1]
    return (weights @ pairs).reshape(-1, rank, rank)


class WeightedFits:
    """Each gene's weighted least-squares fit. It is read as `GeneFits` is."""

    def __init__(self, values: Floats, weights: Floats, design: Floats) -> None:
        """From genes x samples of each. A gene has all its values, or else is NaN throughout."""
        self._model = LinearModel(design)
        self._fitted: Bools = ~np.isnan(values[:, 0])
        genes = slice(None) if self._fitted.all() else self._fitted  # a slice makes no copy
        self._weights = weights[genes]
        values = values[genes]
        basis = self._model.basis
        self._coordinates = np.empty((len(values), self._model.rank))
        residuals = np.empty(values.shape)
        squares = np.empty(len(values))
        for band, covariances in self._covariances():
            along = (values[band] * self._weights[band]) @ basis
            self._coordinates[band] = (covariances @ along[..., None])[..., 0]
            weighted = (values[band] - self._coordinates[band] @ basis.T) * np.sqrt(self._weights[band])
            residuals[band] = unit_rows(weighted)
            squares[band] = row_squares(weighted)
        dof = len(basis) - self._model.rank
        self.residuals = self._of_all(residuals, 0)
        self.variances = self._of_all(squares / dof, 0)
        self.dof = self._fitted * float(dof)

    def _of_all(self, of_fitted: Floats, fill: float = np.nan) -> Floats:
        if self._fitted.all():
            return of_fitted
        return spread(of_fitted, np.flatnonzero(self._fitted), self._fitted.size, fill)

    def _inverted(self) -> Iterator[tuple[slice, Floats]]:
        basis = self._model.basis
        for start, stop in spans(len(self._weights), _CACHED_VALUES // basis.size):
            yield slice(start, stop), np.linalg.inv(_information(basis, self._weights[start:stop]))

    @cached_property
    def _kept(self) -> list[tuple[slice, Floats]]:
        return list(self._inverted())

    def _covariances(self) -> Iterator[tuple[slice, Floats]]:
        """Bands of genes, and the covariance of each gene's coordinates for a residual variance of one."""
        has_room = len(self._weights) * self._model.rank**2 <= _MOST_KEPT_VALUES
        return iter(self._kept) if has_room else self._inverted()

    @cached_property
    def excess(self) -> float:
        """b, from 0 to 1, by restricted likelihood. Each gene has a variance of its own."""
        from scipy.optimize import minimize_scalar  # slow to import

        basis = self._model.basis
        dof = len(basis) - self._model.rank
        count = max(_BAND_VALUES // basis.size, _FEWEST_JUDGED)
        genes = thinned(np.flatnonzero(self.variances[self._fitted] > 0), count)
        weights = self._weights[genes]
        residuals = self.residuals[np.flatnonzero(self._fitted)[genes]] / np.sqrt(weights)
        logs = np.log(weights)
        log_sums = logs.sum(axis=1)
        flatter = np.empty(weights.shape)

        def deviance(excess: float) -> float:
            np.exp(np.multiply(logs, 1 - excess, out=flatter), out=flatter)
            information = _information(basis, flatter)
            weighted = np.multiply(flatter, residuals, out=flatter)
            along = weighted @ basis
            explained = np.vecdot(along, np.linalg.solve(information, along[..., None])[..., 0])
            rss = np.vecdot(weighted, residuals) - explained
            determinants = np.linalg.slogdet(information).logabsdet - (1 - excess) * log_sums
            return float((dof * np.log(rss) + determinants).sum())

        if dof < 2:  # one residual says nothing of how the variance is shared among the samples
            return 0.0
        best = minimize_scalar(deviance, bounds=(0, 1), options={"xatol": 1e-3})
        return float(best.x) if deviance(0) - best.fun > _CLEAR_GAIN else 0.0

    @cached_property
    def _residual_scales(self) -> Floats:
        """What each gene's residual variance estimates, if its weighted values have variances of wᵇ."""
        basis = self._model.basis
        scales = np.empty(len(self._weights))
        for genes, covariances in self._covariances():
            weights = self._weights[genes]
            leverages = weights * _fitted_variances(basis, covariances)
            scales[genes] = np.average(weights**self.excess, axis=1, weights=1 - leverages)
        return scales

    def estimates(self, contrast: Floats) -> Estimates:
        """Estimate a contrast matrix that has a row for each column of the design."""
        hypothesis = Hypothesis.of(self._model, contrast)
        directions = hypothesis.weights @ self._model.basis
        shifts = self._coordinates @ directions.T
        gamma = np.empty(shifts.shape)
        scales = np.empty(len(shifts))
        trusted_share = np.empty(len(shifts))
        for genes, covariances in self._covariances():
            roots = inverse_roots(directions @ covariances @ directions.T)
            gamma[genes] = (roots @ shifts[genes, :, None])[..., 0]
            scales[genes] = hypothesis.effect_scale / roots[:, 0, 0]
            estimators = self._model.basis @ (covariances @ directions.T @ roots)
            of_contrast = np.vecdot((estimators**2).mean(axis=2), self._weights[genes] ** (1 + self.excess))
            trusted_share[genes] = np.minimum(self._residual_scales[genes] / of_contrast, 1)
        effects = shifts[:, 0] * hypothesis.effect_scale
        return Estimates(*map(self._of_all, (gamma, effects, shifts, scales, trusted_share)))

    def coefficients(self) -> Floats:
        """Genes x columns of the design."""
        return self._of_all(self._coordinates @ self._model.to_coefficients.T)
