"""Each gene's profile and reliability, under each estimator."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints, dot
from ..base.compiled import kernel

ESTIMATORS = ("paper", "mle", "pearson")
_PAPER, _PEARSON = 0, 2


@dataclass(frozen=True)
class Estimator:
    """An entry of `ESTIMATORS`, and whether to divide by the root of the reliabilities."""

    name: str
    disattenuate: bool = False

    @property
    def options(self) -> tuple[int, bool]:
        """The form that kernels take."""
        return ESTIMATORS.index(self.name), self.disattenuate


@kernel
def _condition_means(values: Floats, means: Floats) -> None:
    for j in range(means.size):
        total, count = 0.0, 0
        for k in range(values.shape[0]):
            if not np.isnan(values[k, j]):
                total += values[k, j]
                count += 1
        means[j] = total / count


@kernel
def _remove_offsets(values: Floats, means: Floats) -> None:
    """Centre the replicates by an additive fit of replicate and condition effects.

    With every value present that is each replicate's own mean, found in one pass. With gaps, a
    replicate's own mean would also hold the effects of the conditions that it happens to cover.
    """
    for _ in range(200):
        _condition_means(values, means)
        grand, moved, gaps = means.mean(), 0.0, False
        for k in range(values.shape[0]):
            total, count = 0.0, 0
            for j in range(means.size):
                if not np.isnan(values[k, j]):
                    total += values[k, j] - means[j]
                    count += 1
            if count:
                gaps |= count < means.size
                moved = max(moved, abs(total / count))
                for j in range(means.size):
                    values[k, j] -= grand + total / count
        if not gaps or moved <= 1e-12 * means.std():
            break


@kernel
def _moments(values: Floats) -> tuple[float, float]:
    """The mean square, and the mean product of two replicates, with conditions weighted equally."""
    m, n = values.shape
    square, product, replicated = 0.0, 0.0, 0
    for j in range(n):
        total, squares, count = 0.0, 0.0, 0
        for k in range(m):
            if not np.isnan(values[k, j]):
                total += values[k, j]
                squares += values[k, j] ** 2
                count += 1
        square += squares / count
        if count > 1:
            product += (total**2 - squares) / (count * (count - 1))
            replicated += 1
    return square / n, product / replicated if replicated else np.nan


@kernel
def _scale_replicates(values: Floats, floor: float) -> bool:
    """Divide each centred replicate by its SD. False if one is constant."""
    m, n = values.shape
    pooled = _moments(values)[0]
    for k in range(m):
        squares, count = 0.0, 0
        for j in range(n):
            if not np.isnan(values[k, j]):
                squares += values[k, j] ** 2
                count += 1
        # A replicate that covers few conditions cannot give an SD of its own.
        variance = squares / count if count == n or count >= max(3, n / 2) else pooled
        if variance <= floor:
            return False
        scale = np.sqrt((n - 1) / (n * variance))
        for j in range(n):
            values[k, j] *= scale
    return True


@kernel
def profile(values: Floats, estimator: int, disattenuate: bool, out: Floats) -> float:
    """Write one gene's profile to `out`, or NaN if it has none, and return its reliability.

    `values` is overwritten.
    """
    n = out.size
    floor = 1e-24 * _moments(values)[0]
    usable = True
    if estimator == _PAPER:
        _remove_offsets(values, out)
        usable = _scale_replicates(values, floor)
    _condition_means(values, out)
    grand = out.mean()
    values -= grand
    out -= grand
    variance, covariance = _moments(values)
    spread = dot(out, out) / n
    if estimator == _PAPER:
        # Gaps can lift the mean profile's variance above 1, and a correlation with it.
        unit, reliability = max(1.0, spread), covariance / max(1.0, variance)
    else:
        unit, reliability = spread if estimator == _PEARSON else variance, covariance / variance
        usable = unit > floor
    if disattenuate:
        unit *= reliability
    out *= 1 / np.sqrt(n * unit) if usable and unit > 0 else np.nan
    return reliability if usable else np.nan


@kernel
def _profiles(values: Floats, estimator: int, disattenuate: bool) -> tuple[Floats, Floats]:
    out, reliability = np.empty((values.shape[0], values.shape[2])), np.empty(values.shape[0])
    for gene in range(values.shape[0]):
        reliability[gene] = profile(values[gene].copy(), estimator, disattenuate, out[gene])
    return out, reliability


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
