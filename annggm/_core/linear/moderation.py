"""Shrink each gene's variance towards a prior that is fitted to all genes (Smyth 2004; Law et al. 2014)."""

import numpy as np
from scipy import special

from ..base.arrays import Floats
from .linear_model import LinearModel


def log_bias(dof: Floats) -> Floats:
    """The mean of log(s² / σ²)."""
    return special.digamma(dof / 2) - np.log(dof / 2)


def _natural_spline(x: Floats, knots: Floats) -> Floats:
    """A basis of the cubic splines that are linear beyond the outer knots, with a column for each knot."""
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(x.size), x - knots[0], steps[:, :-1] - steps[:, -1:]])


def _inverse_trigamma(value: float) -> float:
    low, high = 1e-8, 1e10
    for _ in range(60):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if special.polygamma(1, middle) > value else (low, middle)
    return low


def moderate(variances: Floats, dof: Floats, covariate: Floats | None) -> tuple[Floats, Floats, float]:
    """The posterior variances, their degrees of freedom, and the prior's.

    With a `covariate`, the prior variance is a spline in it. A gene without residuals gets the prior.
    """
    known = (dof > 0) & (variances > 0)
    if known.sum() < 3:
        return np.where(known, variances, np.nan), dof, 0.0
    # A variance that is all but zero would otherwise decide the prior. Exact zeros are ties, and stay out.
    floored = np.maximum(variances[known], 1e-5 * np.median(variances[known]))
    logs = np.log(floored) - log_bias(dof[known])
    basis: Floats = np.ones((dof.size, 1))
    if covariate is not None and np.ptp(covariate[known]) > 1e-6 * np.sqrt(floored.mean()):
        knots = np.unique(
            np.quantile(
                covariate[known], np.linspace(0, 1, 4 if known.sum() >= 30 else 2 if known.sum() >= 6 else 1)
            )
        )
        basis = _natural_spline(covariate, knots) if knots.size > 1 else basis
    model = LinearModel(basis[known])
    level = basis @ (model.to_coefficients @ (model.basis.T @ logs))
    spread = ((logs - level[known]) ** 2).sum() / (logs.size - model.rank)
    excess = spread - special.polygamma(1, dof[known] / 2).mean()
    if excess <= 0:  # the variances differ by no more than sampling explains
        prior = np.exp(level) if basis.shape[1] > 1 else np.full(dof.size, floored.mean())
        return prior, np.full(dof.size, dof.sum()), np.inf
    prior_dof = 2 * _inverse_trigamma(excess)
    prior = np.exp(level + log_bias(np.array(prior_dof)))
    posterior = (prior_dof * prior + dof * np.where(known, variances, 0)) / (prior_dof + dof)
    return posterior, np.minimum(dof + prior_dof, dof.sum()), prior_dof
