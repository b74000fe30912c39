"""Confidence intervals, from redoing the whole estimator on resampled conditions."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ..base.arrays import Floats, Ints, dot, members_of, spans
from ..base.compiled import kernel
from ..base.parallel import Runner
from ..base.resources import require_memory
from ..base.wording import option
from .profiles import Estimator, profile

FEWEST_FOR_JACKKNIFE = 4  # conditions; with one left out, two would correlate perfectly and pass for certain


class Pairs(NamedTuple):
    """Pairs of genes, and how their correlations are estimated."""

    values: Floats  # genes x replicates x conditions
    estimator: Estimator
    rows: Ints
    columns: Ints


def order_statistic(n_boot: int, alpha: float) -> int:
    """The rank k of the lower limit; that of the upper is `n_boot` + 1 - k."""
    k = n_boot * alpha / 2
    if math.isclose(k, round(k)):
        return round(k)
    return math.floor((n_boot + 1) * alpha / 2 + 1e-9)


@kernel
def _resampled_profiles(values: Floats, draws: Ints, estimator: int, disattenuate: bool) -> Floats:
    """Genes x draws x drawn conditions."""
    n_genes, n_replicates, _ = values.shape
    n_draws, n_drawn = draws.shape
    profiles = np.empty((n_genes, n_draws, n_drawn))
    drawn = np.empty((n_replicates, n_drawn))
    for gene in range(n_genes):
        for draw in range(n_draws):
            for replicate in range(n_replicates):
                for place in range(n_drawn):
                    drawn[replicate, place] = values[gene, replicate, draws[draw, place]]
            profile(drawn, estimator, disattenuate, profiles[gene, draw])
    return profiles


@kernel
def _resampled_estimates(profiles: Floats, rows: Ints, columns: Ints) -> Floats:
    """Pairs x draws."""
    estimates = np.empty((rows.size, profiles.shape[1]))
    for pair in range(rows.size):
        for draw in range(profiles.shape[1]):
            estimates[pair, draw] = dot(profiles[rows[pair], draw], profiles[columns[pair], draw])
    return estimates


Summary: TypeAlias = Callable[[Floats], Floats]  # takes pairs x draws to 2 x pairs


def _tile(shared: tuple[Floats, Estimator, Ints, Summary], task: tuple[Ints, Ints]) -> Floats:
    values, estimator, draws, summarize = shared
    genes, places = np.unique(np.concatenate(task), return_inverse=True)
    rows, columns = places.reshape(2, -1)
    profiles = _resampled_profiles(values[genes], draws, *estimator.options)
    summaries = [
        summarize(_resampled_estimates(profiles, rows[first:last], columns[first:last]))
        for first, last in spans(rows.size, 2**19 // len(draws))
    ]
    return np.hstack(summaries)


def _resample(pairs: Pairs, draws: Ints, summarize: Summary, runner: Runner) -> Floats:
    """Estimate the pairs from each row of conditions in `draws`, and summarise those estimates."""
    p = len(pairs.values)
    # Pairs are grouped in tiles, so that a gene's resampled profiles serve many pairs.
    fits_in_memory = max(1, 2**23 // draws.size)
    side = min(fits_in_memory, max(64, p // 4))
    tiles = members_of(pairs.rows // side * p + pairs.columns // side)
    tasks = [(pairs.rows[tile], pairs.columns[tile]) for tile in tiles]
    results = runner.map(_tile, (pairs.values, pairs.estimator, draws, summarize), tasks, "resampling")
    summaries = np.empty((2, pairs.rows.size))
    for tile, of_tile in zip(tiles, results, strict=True):
        summaries[:, tile] = of_tile
    return summaries


def _percentiles(rank_by_count: Ints, estimates: Floats) -> Floats:
    """The limits, or NaN where under half of the resamples have an estimate."""
    n_pairs, n_draws = estimates.shape
    # A resample in which a gene is constant has no estimate. Those sort last, and are not counted.
    ordered = np.sort(estimates)
    n_valid = n_draws - np.isnan(ordered).sum(axis=1)
    ranks = rank_by_count[n_valid]
    low = ordered[np.arange(n_pairs), ranks - 1]
    high = ordered[np.arange(n_pairs), np.minimum(n_valid - ranks, n_draws - 1)]
    enough = (ranks > 0) & (2 * n_valid >= n_draws)
    return np.clip(np.where(enough, [low, high], np.nan), -1, 1)


def _fisher_z(estimates: Floats, n: int, estimator: Estimator) -> Floats:
    """Atanh of estimates from n conditions, as shares of their ceiling."""
    return np.arctanh(np.clip(estimates / estimator.ceiling(n), -1 + 1e-12, 1 - 1e-12))


def _jackknife_errors(estimator: Estimator, estimates: Floats) -> Floats:
    """Minus and plus the standard error of z, from its n values with one condition left out."""
    n = estimates.shape[1]
    variances = (n - 1) * _fisher_z(estimates, n - 1, estimator).var(axis=1)
    return np.outer([-1, 1], np.sqrt(variances))


def jackknife_limits(pairs: Pairs, estimates: Floats, *, alpha: float, runner: Runner) -> Floats:
    """Limits (2 x pairs) from a t interval for atanh of `estimates`, leaving out one condition at a time."""
    n = pairs.values.shape[2]
    if n < FEWEST_FOR_JACKKNIFE:
        return np.outer([-1, 1], np.ones(estimates.size))
    remedy = f"Use the bootstrap, with {option('n_boot')}."
    require_memory(40.0 * n * n * runner.n_jobs, f"The jackknife of {n:,} conditions", remedy)
    all_but_one = (np.arange(n)[:, None] + np.arange(1, n)) % n
    errors = _resample(pairs, all_but_one, partial(_jackknife_errors, pairs.estimator), runner)
    quantile = special.stdtrit(n - 1, 1 - alpha / 2)
    limits_of_z = _fisher_z(estimates, n, pairs.estimator) + quantile * errors
    low, high = pairs.estimator.ceiling(n) * np.tanh(limits_of_z)
    # Absent replicates can lift an estimate above the ceiling; an interval should hold the number beside it.
    estimates = np.clip(estimates, -1, 1)
    return np.array([np.minimum(low, estimates), np.maximum(high, estimates)])


def bootstrap_limits(pairs: Pairs, *, alpha: float, n_boot: int, seed: int, runner: Runner) -> Floats:
    """Percentile limits (2 x pairs)."""
    n = pairs.values.shape[2]
    work = f"Holding {n_boot:,} resamples of {n:,} conditions"
    require_memory(40.0 * n * n_boot * runner.n_jobs, work, f"Lower {option('n_boot')}.")
    draws = np.random.default_rng(seed).integers(n, size=(n_boot, n))
    rank_by_count = np.array([order_statistic(count, alpha) for count in range(n_boot + 1)])
    return _resample(pairs, draws, partial(_percentiles, rank_by_count), runner)
