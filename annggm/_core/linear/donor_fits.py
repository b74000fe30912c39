"""Contrasts between donors, each of whom may have several samples.

The samples are whitened by one correlation within donors, which all genes share. A gene's own correlation
differs from that, so the variance of its contrast is estimated from the donors' summed residuals. That is the
estimator CR2 of Bell and McCaffrey (2002), with Satterthwaite's degrees of freedom.

Stacks have the axes weightings x samples x columns. Genes that share their weights are the columns of one
weighting, and any other gene is a weighting of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats, Ints, members_of, row_squares, spans, thinned, unit_rows
from .gene_fits import Estimates
from .linear_model import Hypothesis, LinearModel
from .moderation import Departure, departure_of_mixture
from .weighted_fits import inverse_roots

_BAND_VALUES = 2**21
_ROUNDING = 1e-6  # of quantities whose scale is one
_MOST_CORRELATION = 0.99
_N_CORRELATIONS = 30  # that are tried; the mean over genes is far finer than their steps
_N_TYPICAL = 50  # genes, whose weightings stand for all
_TRIMMED = 0.15  # of the genes' correlations, from each end (Smyth, Michaud and Scott 2005)


def whitened(columns: Floats, roots: Floats, donors: Ints, correlation: float) -> Floats:
    """Whiten a stack. `roots` are weightings x samples: one over the SD, or 0 for a missing value."""
    result = columns * roots[..., None]
    for rows in members_of(donors):
        is_present = roots[:, rows, None] > 0
        count = np.maximum(is_present.sum(axis=1, keepdims=True), 1)
        share = 1 - np.sqrt((1 - correlation) / (1 + (count - 1) * correlation))
        own = result[:, rows]
        result[:, rows] = own - is_present * (share / count * own.sum(axis=1, keepdims=True))
    return result


def consensus_correlation(values: Floats, design: Floats, donors: Ints) -> float:
    """Within donors: the trimmed mean of the genes' restricted-likelihood estimates, on Fisher's scale."""
    from scipy.stats import trim_mean  # slow to import

    basis = LinearModel(design).basis
    residuals = values - values @ basis @ basis.T
    residuals = residuals[row_squares(residuals) > _ROUNDING**2 * row_squares(values)]
    if not len(residuals):
        return 0.0
    sizes = np.bincount(donors)
    n, rank = basis.shape
    lowest = -_MOST_CORRELATION / (sizes.max() - 1)
    tried = np.linspace(np.arctanh(lowest), np.arctanh(_MOST_CORRELATION), _N_CORRELATIONS)
    stack = np.hstack([basis, residuals.T])[None]
    deviances = []
    for correlation in np.tanh(tried):
        [tried_stack] = whitened(stack, np.ones((1, n)), donors, correlation)
        axes, triangle = np.linalg.qr(tried_stack[:, :rank])
        genes = tried_stack[:, rank:].T
        rss = row_squares(genes) - row_squares(genes @ axes)
        of_donors = np.log((1 + (sizes - 1) * correlation) / (1 - correlation)).sum()
        deviances.append((n - rank) * np.log(rss) + of_donors + np.log(triangle.diagonal() ** 2).sum())
    return max(float(np.tanh(trim_mean(tried[np.argmin(deviances, axis=0)], _TRIMMED))), 0.0)


@dataclass(frozen=True)
class DonorContrast:
    """One contrast in each gene. It is read as `GeneFits` is, but has a residual for each donor."""

    found: Estimates
    residuals: Floats
    variances: Floats
    dof: Floats

    def estimates(self, _contrast: Floats) -> Estimates:
        return self.found


@dataclass(frozen=True)
class _Band:
    """Some genes, whitened and fitted."""

    genes: Ints
    values: Floats
    basis: Floats  # orthonormal, but for directions that a gene's gaps leave unknown
    to_shared: Floats  # takes its coordinates to those in the design's own basis
    known: Floats  # the projection, in the design's own basis, on the directions that are not unknown

    def estimators(self, directions: Floats) -> tuple[Floats, Floats]:
        """The samples' weights that estimate some directions of the design; and the same, whitened."""
        estimator = self.basis @ (self.to_shared @ directions)
        return estimator, estimator @ inverse_roots(estimator.mT @ estimator)


def _by_gene(stack: Floats) -> Floats:
    """From weightings x anything x genes to a row for each gene."""
    return stack.mT.reshape(-1, stack.shape[1])


def _squares(stack: Floats) -> Floats:
    return (stack**2).sum(axis=(1, 2))


@dataclass(frozen=True)
class DonorFits:
    """Each gene's generalised least-squares fit."""

    values: Floats  # genes x samples, with NaN for a missing value
    roots: Floats  # one over the SD: of each sample, or of each value
    model: LinearModel
    donors: Ints
    correlation: float

    def _bands(self) -> Iterator[_Band]:
        is_missing = np.isnan(self.values)
        is_shared = ~is_missing.any(axis=1) & (self.roots.ndim == 1)
        if is_shared.any():
            yield self._band(np.flatnonzero(is_shared), self.values[is_shared].T[None], self.roots[None])
        others = np.flatnonzero(~is_shared & ~is_missing.all(axis=1))
        for start, stop in spans(others.size, _BAND_VALUES // self.model.basis.size):
            genes = others[start:stop]
            roots = np.broadcast_to(self.roots, self.values.shape)[genes] * ~is_missing[genes]
            yield self._band(genes, np.nan_to_num(self.values[genes])[..., None], roots)

    def _band(self, genes: Ints, values: Floats, roots: Floats) -> _Band:
        design = whitened(self.model.basis[None], roots, self.donors, self.correlation)
        information = design.mT @ design
        to_shared = inverse_roots(information)
        values = whitened(values, roots, self.donors, self.correlation)
        return _Band(genes, values, design @ to_shared, to_shared, to_shared @ information @ to_shared)

    def of_contrast(self, contrast: Floats) -> DonorContrast:
        """With several columns, a gene's variance is the mean of theirs."""
        hypothesis = Hypothesis.of(self.model, contrast)
        directions = self.model.basis.T @ hypothesis.weights.T
        n_genes = len(self.values)
        s = contrast.shape[1]
        gamma, shifts = np.full((2, n_genes, s), np.nan)
        scores = np.zeros((n_genes, (self.donors.max() + 1) * s))
        dof = np.zeros(n_genes)
        lengths = np.full(n_genes, np.nan)
        varies = np.fmax.reduce(self.values, axis=1) > np.fmin.reduce(self.values, axis=1)
        for band in self._bands():
            estimator, unit_estimator = band.estimators(directions)
            own_scores, own_dof = self._scores(band, unit_estimator)
            is_estimable = _squares(band.known @ directions - directions) < _ROUNDING
            own_dof = np.broadcast_to(own_dof * is_estimable, band.genes.shape)
            kept = (own_dof > 0) & varies[band.genes]
            genes = band.genes[kept]
            shifts[genes] = _by_gene(estimator.mT @ band.values)[kept]
            gamma[genes] = _by_gene(unit_estimator.mT @ band.values)[kept]
            lengths[genes] = np.broadcast_to(np.sqrt(_squares(estimator)), band.genes.shape)[kept]
            scores[genes] = own_scores[kept]
            dof[genes] = own_dof[kept]
        found = Estimates(
            gamma, shifts[:, 0] * hypothesis.effect_scale, shifts, lengths * hypothesis.effect_scale
        )
        return DonorContrast(found, unit_rows(scores), row_squares(scores), dof)

    def departure(self, contrast: Floats) -> Departure:
        """Of a typical gene's variance from a χ². Without it, the prior would be too strong."""
        genes = thinned(np.flatnonzero(~np.isnan(self.values).all(axis=1)), _N_TYPICAL)
        roots = self.roots if self.roots.ndim == 1 else self.roots[genes]
        directions = self.model.basis.T @ Hypothesis.of(self.model, contrast).weights.T
        shares = []
        for band in replace(self, values=self.values[genes], roots=roots)._bands():
            # The scores of the unit vectors are the scores' own weights on the samples.
            units = replace(band, values=np.eye(self.donors.size)[None])
            scores, dof = self._scores(units, band.estimators(directions)[1])
            weights = scores.reshape(len(dof), self.donors.size, -1)
            own = np.maximum(np.linalg.eigvalsh(weights.mT @ weights), 0)[dof > 0]
            shares.append(np.repeat(own, band.genes.size // len(dof), axis=0))
        typical = np.vstack(shares)
        return departure_of_mixture(typical) if typical.size else Departure()

    def _scores(self, band: _Band, estimator: Floats) -> tuple[Floats, Floats]:
        """Genes x (donors x s), whose squares sum to the variance; and its degrees of freedom."""
        basis = band.basis
        residuals = band.values - basis @ (basis.mT @ band.values)
        scores = []
        # The scores' covariance is a matrix of a block for each donor, less FFᵀ. These are its moments.
        trace = np.zeros(len(basis))
        squares = np.zeros(len(basis))
        overlap = np.zeros(band.known.shape)
        for rows in members_of(self.donors):
            own = basis[:, rows]
            adjusted = inverse_roots(np.eye(rows.size) - own @ own.mT) @ estimator[:, rows]
            scores.append(adjusted.mT @ residuals[:, rows])
            fitted = adjusted.mT @ own  # its rows of F
            trace += _squares(adjusted) - _squares(fitted)
            squares += _squares(adjusted.mT @ adjusted) - 2 * _squares(adjusted @ fitted)
            overlap += fitted.mT @ fitted
        squares += _squares(overlap)
        # The trace is s, unless a donor is alone in a group. The others then stand in for that donor.
        has_replicates = trace > _ROUNDING
        trace = np.where(has_replicates, trace, 1)
        dof = has_replicates * trace**2 / np.where(has_replicates, squares, 1)
        return _by_gene(np.concatenate(scores, axis=1) / np.sqrt(trace)[:, None, None]), dof

    def coefficients(self) -> Floats:
        """Genes x columns of the design. They are NaN for a gene whose gaps leave some of them unknown."""
        found = np.full((len(self.values), len(self.model.to_coefficients)), np.nan)
        for band in self._bands():
            coordinates = band.to_shared @ (band.basis.mT @ band.values)
            coordinates[_squares(band.known - np.eye(self.model.rank)) > _ROUNDING] = np.nan
            found[band.genes] = _by_gene(coordinates) @ self.model.to_coefficients.T
        return found
