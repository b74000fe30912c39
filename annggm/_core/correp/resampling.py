"""The permutation test, and the intervals. Pairs are given as `rows` and `columns`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ..base.arrays import Floats, Ints, dot, spans
from ..base.compiled import kernel, simd_kernel
from ..base.parallel import Runner
from ..base.resources import require_memory
from ..inference.pvalues import TIE, from_counts
from .profiles import Estimator, profile

MAX_EXACT = 10


def all_permutations(n: int) -> Ints:
    """All n! orders, the identity first."""
    table = np.zeros((1, 0), np.int8)
    for item in range(n):
        table = np.vstack([np.insert(table, place, item, axis=1) for place in range(item, -1, -1)])
    return table


def _groups(keys: Ints) -> list[Ints]:
    """The positions of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if keys.size else []


@simd_kernel
def _exceedances(fixed: Floats, moved: Floats, permutations: Ints) -> Ints:
    n, size = moved.size, 256
    thresholds = np.empty(len(fixed))
    for a in range(len(fixed)):
        thresholds[a] = abs(dot(fixed[a], moved)) - TIE * np.sqrt(dot(fixed[a], fixed[a]) * dot(moved, moved))
    counts = np.zeros(len(fixed), np.int64)
    for first in range(0, len(permutations), size):
        permuted = np.empty((min(size, len(permutations) - first), n))
        for b in range(len(permuted)):
            for j in range(n):
                permuted[b, j] = moved[permutations[first + b, j]]
        products = np.dot(fixed, permuted.T)
        for a in range(len(fixed)):
            row, threshold, count = products[a], thresholds[a], 0
            for b in range(row.size):
                count += abs(row[b]) >= threshold
            counts[a] += count
    return counts


def _permute(shared: tuple[Floats, Ints], task: tuple[Ints, int]) -> Ints:
    profiles, permutations = shared
    return _exceedances(profiles[task[0]], profiles[task[1]], permutations)


def permutation_pvalues(
    profiles: Floats, rows: Ints, columns: Ints, n_perms: int, seed: int, runner: Runner
) -> Floats:
    """Permute the conditions of each pair's second gene: all orders up to `MAX_EXACT` conditions."""
    n = profiles.shape[1]
    if n <= MAX_EXACT:
        permutations = all_permutations(n)[1:]
    else:
        require_memory(
            8.0 * n * n_perms, f"Holding {n_perms:,} permutations of {n:,} conditions", "Lower n_perms."
        )
        identity = np.tile(np.arange(n, dtype=np.int32), (n_perms, 1))
        permutations = np.random.default_rng(seed).permuted(identity, axis=1)
    groups = [group[a:b] for group in _groups(columns) for a, b in spans(group.size, 512)]
    tasks = [(rows[group], int(columns[group[0]])) for group in groups]
    counts = np.empty(rows.size, np.int64)
    for group, found in zip(
        groups, runner.map(_permute, (profiles, permutations), tasks, "permutations"), strict=True
    ):
        counts[group] = found
    return from_counts(counts, len(permutations))


def order_statistic(n_boot: int, alpha: float) -> int:
    """The rank k of the lower limit; that of the upper is `n_boot` + 1 - k."""
    k = n_boot * alpha / 2
    return round(k) if math.isclose(k, round(k)) else math.floor((n_boot + 1) * alpha / 2 + 1e-9)


@kernel
def _resampled_profiles(values: Floats, draws: Ints, estimator: int, disattenuate: bool) -> Floats:
    p, m, n = values.shape[0], values.shape[1], draws.shape[1]
    out, drawn = np.empty((p, len(draws), n)), np.empty((m, n))
    for gene in range(p):
        for b in range(len(draws)):
            for k in range(m):
                for j in range(n):
                    drawn[k, j] = values[gene, k, draws[b, j]]
            profile(drawn, estimator, disattenuate, out[gene, b])
    return out


@kernel
def _resampled_products(profiles: Floats, rows: Ints, columns: Ints) -> Floats:
    out = np.empty((rows.size, profiles.shape[1]))
    for pair in range(rows.size):
        for b in range(profiles.shape[1]):
            out[pair, b] = dot(profiles[rows[pair], b], profiles[columns[pair], b])
    return out


def _tile(
    shared: tuple[Floats, Ints, Estimator, Callable[[Floats], Floats]], task: tuple[Ints, Ints]
) -> Floats:
    values, draws, estimator, summarize = shared
    genes, local = np.unique(np.concatenate(task), return_inverse=True)
    rows, columns = local.reshape(2, -1)
    profiles = _resampled_profiles(values[genes], draws, *estimator.options)
    pieces = spans(rows.size, 2**19 // len(draws))
    return np.hstack([summarize(_resampled_products(profiles, rows[a:b], columns[a:b])) for a, b in pieces])


def _resample(
    values: Floats,
    estimator: Estimator,
    rows: Ints,
    columns: Ints,
    draws: Ints,
    summarize: Callable[[Floats], Floats],
    runner: Runner,
) -> Floats:
    """Redo the whole estimator on each draw of conditions; `summarize` takes pairs x draws to 2 x pairs."""
    p = len(values)
    # Pairs are grouped in tiles, so that a gene's resampled profiles serve many pairs.
    side = max(1, min(2**23 // draws.size, max(64, p // 4)))
    groups = _groups(rows // side * p + columns // side)
    tasks, summaries = [(rows[group], columns[group]) for group in groups], np.empty((2, rows.size))
    for group, found in zip(
        groups, runner.map(_tile, (values, draws, estimator, summarize), tasks, "resampling"), strict=True
    ):
        summaries[:, group] = found
    return summaries


def _percentiles(rank_of: Ints, estimates: Floats) -> Floats:
    # A resample in which a gene is constant has no estimate. Those sort last, and are not counted.
    ordered, count = np.sort(estimates), estimates.shape[1]
    valid = count - np.isnan(ordered).sum(axis=1)
    k, pairs = rank_of[valid], np.arange(len(ordered))
    found = ordered[pairs, k - 1], ordered[pairs, np.minimum(valid - k, count - 1)]
    return np.clip(np.where((k > 0) & (2 * valid >= count), found, np.nan), -1, 1)


def _fisher_z(estimates: Floats, n: int, estimator: Estimator) -> Floats:
    """Atanh of estimates from n conditions, without the factor (n - 1) / n that the paper's has."""
    shrunk = estimator.name == "paper" and not estimator.disattenuate
    return np.arctanh(np.clip(estimates * (n / (n - 1) if shrunk else 1), -1 + 1e-12, 1 - 1e-12))


def _jackknife_error(estimator: Estimator, estimates: Floats) -> Floats:
    n = estimates.shape[1]
    return np.outer([-1, 1], np.sqrt((n - 1) * _fisher_z(estimates, n - 1, estimator).var(axis=1)))


def jackknife_limits(
    values: Floats,
    estimator: Estimator,
    rows: Ints,
    columns: Ints,
    estimates: Floats,
    *,
    alpha: float,
    runner: Runner,
) -> Floats:
    """Limits (2 x pairs) from a t interval for atanh of `estimates`, leaving out one condition at a time."""
    n = values.shape[2]
    if n < 4:  # two conditions correlate perfectly, which would pass for certainty
        return np.outer([-1, 1], np.ones(rows.size))
    require_memory(
        40.0 * n * n * runner.n_jobs, f"The jackknife of {n:,} conditions", "Use the bootstrap, with n_boot."
    )
    draws = (np.arange(n)[:, None] + np.arange(1, n)) % n
    errors = _resample(values, estimator, rows, columns, draws, partial(_jackknife_error, estimator), runner)
    low, high = np.tanh(_fisher_z(estimates, n, estimator) + special.stdtrit(n - 1, 1 - alpha / 2) * errors)
    # The paper's shrunk estimate can lie outside; an interval should hold the number beside it.
    estimates = np.clip(estimates, -1, 1)
    return np.array([np.minimum(low, estimates), np.maximum(high, estimates)])


def bootstrap_limits(
    values: Floats,
    estimator: Estimator,
    rows: Ints,
    columns: Ints,
    *,
    alpha: float,
    n_boot: int,
    seed: int,
    runner: Runner,
) -> Floats:
    """Percentile limits (2 x pairs). Conditions are resampled, and the whole estimator is redone."""
    n = values.shape[2]
    require_memory(
        40.0 * n * n_boot * runner.n_jobs,
        f"Holding {n_boot:,} resamples of {n:,} conditions",
        "Lower n_boot.",
    )
    draws = np.random.default_rng(seed).integers(n, size=(n_boot, n))
    rank_of = np.array([order_statistic(valid, alpha) for valid in range(n_boot + 1)])
    return _resample(values, estimator, rows, columns, draws, partial(_percentiles, rank_of), runner)
