"""Each gene's profile and reliability, under each estimator."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints, dot
from ..base.compiled import kernel

ESTIMATORS = ("paper", "mle", "pearson")
_PAPER = ESTIMATORS.index("paper")
_PEARSON = ESTIMATORS.index("pearson")

_ROUNDING = 1e-12  # an SD below this share of the values' size is none
_MAX_PASSES = 200  # of the additive fit, which usually takes a few


@dataclass(frozen=True)
class Estimator:
    """An entry of `ESTIMATORS`, and whether to divide by the root of the reliabilities."""

    name: str
    disattenuate: bool = False

    @property
    def options(self) -> tuple[int, bool]:
        """The form that kernels take."""
        return ESTIMATORS.index(self.name), self.disattenuate

    def ceiling(self, n: int) -> float:
        """The largest estimate from n conditions. The paper's SDs divide by n - 1, and its sum by n."""
        return (n - 1) / n if self.name == "paper" and not self.disattenuate else 1.0


@kernel
def _condition_means(values: Floats, means: Floats) -> None:
    """Fill `means` from one gene's replicates x conditions."""
    for condition in range(means.size):
        total = 0.0
        count = 0
        for replicate in range(len(values)):
            if not np.isnan(values[replicate, condition]):
                total += values[replicate, condition]
                count += 1
        means[condition] = total / count


@kernel
def _remove_offsets(values: Floats, means: Floats) -> None:
    """Centre the replicates by an additive fit of replicate and condition effects.

    With every value present that is each replicate's own mean, found in one pass. With gaps, a
    replicate's own mean would also hold the effects of the conditions that it happens to cover.
    """
    for _ in range(_MAX_PASSES):
        _condition_means(values, means)
        grand_mean = means.mean()
        largest_offset = 0.0
        has_gaps = False
        for replicate in range(len(values)):
            total = 0.0
            count = 0
            for condition in range(means.size):
                if not np.isnan(values[replicate, condition]):
                    total += values[replicate, condition] - means[condition]
                    count += 1
            if not count:
                continue
            offset = total / count
            has_gaps |= count < means.size
            largest_offset = max(largest_offset, abs(offset))
            for condition in range(means.size):
                values[replicate, condition] -= grand_mean + offset
        if not has_gaps or largest_offset <= _ROUNDING * means.std():
            break


@kernel
def _moments(values: Floats) -> tuple[float, float]:
    """The mean square, and the mean product of two replicates, with conditions weighted equally."""
    n_replicates, n_conditions = values.shape
    mean_squares = 0.0
    mean_products = 0.0
    n_replicated = 0
    for condition in range(n_conditions):
        total = 0.0
        squares = 0.0
        count = 0
        for replicate in range(n_replicates):
            if not np.isnan(values[replicate, condition]):
                total += values[replicate, condition]
                squares += values[replicate, condition] ** 2
                count += 1
        mean_squares += squares / count
        if count > 1:
            mean_products += (total**2 - squares) / (count * (count - 1))
            n_replicated += 1
    product = mean_products / n_replicated if n_replicated else np.nan
    return mean_squares / n_conditions, product


@kernel
def _scale_replicates(values: Floats, floor: float) -> bool:
    """Divide each centred replicate by its SD, with the divisor n - 1. False if one is constant."""
    n_replicates, n = values.shape
    pooled_variance, _ = _moments(values)
    for replicate in range(n_replicates):
        squares = 0.0
        count = 0
        for condition in range(n):
            if not np.isnan(values[replicate, condition]):
                squares += values[replicate, condition] ** 2
                count += 1
        # A replicate that covers few conditions cannot give an SD of its own.
        covers_enough = count == n or count >= max(3, n / 2)
        variance = squares / count if covers_enough else pooled_variance
        if variance <= floor:
            return False
        scale = np.sqrt((n - 1) / (n * variance))
        for condition in range(n):
            values[replicate, condition] *= scale
    return True


@kernel
def profile(values: Floats, estimator: int, disattenuate: bool, out: Floats) -> float:
    """Write one gene's profile to `out`, or NaN if it has none, and return its reliability.

    The profile is the centred condition means over √(n v), where the estimator decides the variance v.
    `values` (replicates x conditions) is overwritten.
    """
    n = out.size
    mean_square, _ = _moments(values)
    floor = _ROUNDING**2 * mean_square
    usable = True
    if estimator == _PAPER:
        _remove_offsets(values, out)
        usable = _scale_replicates(values, floor)
    _condition_means(values, out)
    grand_mean = out.mean()
    values -= grand_mean
    out -= grand_mean

    of_measurements, covariance = _moments(values)
    of_means = dot(out, out) / n
    if estimator == _PAPER:
        # Gaps can lift the scaled values' variances above 1, and a correlation with them.
        variance = max(1.0, of_means)
        reliability = covariance / max(1.0, of_measurements)
    else:
        variance = of_means if estimator == _PEARSON else of_measurements
        reliability = covariance / of_measurements
        usable = variance > floor
    if disattenuate:
        variance *= reliability
    out *= 1 / np.sqrt(n * variance) if usable and variance > 0 else np.nan
    return reliability if usable else np.nan


@kernel
def _profiles(values: Floats, estimator: int, disattenuate: bool) -> tuple[Floats, Floats]:
    n_genes, _, n_conditions = values.shape
    found = np.empty((n_genes, n_conditions))
    reliability = np.empty(n_genes)
    for gene in range(n_genes):
        reliability[gene] = profile(values[gene].copy(), estimator, disattenuate, found[gene])
    return found, reliability


def profiles(values: Floats, estimator: Estimator) -> tuple[Floats, Floats]:
    """Genes x conditions profiles, NaN for a gene that has none, and the reliabilities."""
    return _profiles(values, *estimator.options)


def replicate_counts(values: Floats) -> Ints:
    """How many replicates of each gene have any value."""
    return (~np.isnan(values)).any(axis=2).sum(axis=1)


def with_gaps(values: Floats) -> Bools:
    """Genes x replicates: whether the replicate covers some conditions but not all."""
    absent = np.isnan(values)
    return np.asarray(absent.any(axis=2) & ~absent.all(axis=2))
