"""Shrink each gene's variance towards a prior that is fitted to all genes (Smyth 2004; Law et al. 2014).

A gene's variance s² has d degrees of freedom, and the prior s₀² has d₀. The posterior variance is
(d₀s₀² + ds²) / (d₀ + d). The prior is fitted by matching the mean and the variance of log s².
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import Floats
from .linear_model import LinearModel

# With these three, the results are limma's; the tests compare them.
_FEWEST_GENES = 3
_VARIANCE_FLOOR = 1e-5  # times the median, since a variance that is all but zero would decide the prior
_KNOTS_BY_GENES = {30: 4, 6: 3, 3: 2}  # the trend's knots, from this many genes on


class Posterior(NamedTuple):
    """Each gene's moderated variance and its degrees of freedom, and the prior's."""

    variances: Floats
    dof: Floats
    prior_dof: float


def log_bias(dof: Floats) -> Floats:
    """The mean of log(s² / σ²)."""
    return special.digamma(dof / 2) - np.log(dof / 2)


def log_variance(dof: Floats | float) -> Floats:
    """The variance of log(s² / σ²)."""
    return special.polygamma(1, dof / 2)


class Departure(NamedTuple):
    """What to add to `log_bias` and `log_variance` where s² is not a multiple of a χ²."""

    bias: float = 0
    variance: float = 0


def departure_of_mixture(shares: Floats) -> Departure:
    """How far a weighted sum of χ²₁ departs from the χ² with Satterthwaite's degrees of freedom.

    Each row of `shares` holds one sum's weights, and the result is the mean over the rows.
    The moments of the logarithm are integrals of the sum's Laplace transform.
    """
    shares = shares / shares.sum(axis=1, keepdims=True)
    dof = 1 / (shares**2).sum(axis=1)
    logs, step = np.linspace(-25, 60, 341, retstep=True)  # beyond these the integrand is below 1e-12
    points = np.exp(logs)
    transform = np.exp(-np.log1p(2 * shares[..., None] * points).sum(axis=1) / 2)
    integrand = (np.exp(-points) - transform) * step
    mean = integrand.sum(axis=1)
    variance = -2 * integrand @ (logs + np.euler_gamma) - mean**2
    return Departure(float((mean - log_bias(dof)).mean()), float((variance - log_variance(dof)).mean()))


def _dof_with_log_variance(target: float) -> float:
    """The inverse of `log_variance`, which falls steadily."""
    from scipy.optimize import brentq  # slow to import

    lowest, highest = np.log(1e-8), np.log(1e10)
    target = max(target, float(log_variance(np.exp(highest - 1))))
    log_dof = brentq(lambda log_dof: log_variance(np.exp(log_dof)) - target, lowest, highest)
    return float(np.exp(log_dof))


def _trend_basis(covariate: Floats, known: Floats) -> Floats:
    """Genes x knots: natural cubic splines of `covariate`, with knots at quantiles of its `known` values."""
    from formulaic.transforms.cubic_spline import natural_cubic_spline

    n_knots = next((knots for genes, knots in _KNOTS_BY_GENES.items() if known.size >= genes), 1)
    knots = np.unique(np.quantile(known, np.linspace(0, 1, n_knots)))
    if knots.size <= 2:  # a constant or a line
        return np.vander(covariate - knots[0], knots.size, increasing=True)
    columns = natural_cubic_spline(
        covariate, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1], _state={}
    )
    return np.column_stack(list(columns.values()))


def unmoderated(variances: Floats, dof: Floats) -> Posterior:
    """Each variance as it is, with no prior."""
    return Posterior(np.where((dof > 0) & (variances > 0), variances, np.nan), dof, 0.0)


def moderate(
    variances: Floats, dof: Floats, covariate: Floats | None, departure: Departure | None = None
) -> Posterior:
    """With a `covariate`, the prior variance is a spline in it. A gene without residuals gets the prior."""
    # Exact zeros come from tied values, and say nothing of the prior.
    known = (dof > 0) & (variances > 0)
    if known.sum() < _FEWEST_GENES:
        return unmoderated(variances, dof)
    floored = np.maximum(variances[known], _VARIANCE_FLOOR * np.median(variances[known]))
    departure = departure or Departure()
    logs = np.log(floored) - log_bias(dof[known]) - departure.bias

    basis: Floats = np.ones((dof.size, 1))
    # The means of centred genes differ by rounding error alone, which is no trend.
    if covariate is not None and np.ptp(covariate[known]) > 1e-6 * np.sqrt(floored.mean()):
        basis = _trend_basis(covariate, covariate[known])
    model = LinearModel(basis[known])
    trend = basis @ (model.to_coefficients @ (model.basis.T @ logs))
    scatter = ((logs - trend[known]) ** 2).sum() / (logs.size - model.rank)
    beyond_sampling = scatter - log_variance(dof[known]).mean() - departure.variance

    if beyond_sampling <= 0:  # the genes share one variance, or one trend
        prior = np.exp(trend) if basis.shape[1] > 1 else np.full(dof.size, floored.mean())
        return Posterior(prior, np.full(dof.size, dof.sum()), np.inf)
    prior_dof = _dof_with_log_variance(beyond_sampling)
    prior = np.exp(trend + log_bias(np.array(prior_dof)))
    posterior = (prior_dof * prior + dof * np.where(known, variances, 0)) / (prior_dof + dof)
    # No gene can borrow more degrees of freedom than all genes have.
    return Posterior(posterior, np.minimum(dof + prior_dof, dof.sum()), prior_dof)
