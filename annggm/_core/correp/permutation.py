"""The permutation test of a correlation. Pairs are given as `rows` and `columns`."""

import numpy as np

from ..base.arrays import Floats, Ints, dot, members_of, spans
from ..base.compiled import simd_kernel
from ..base.parallel import Runner
from ..base.pvalues import TIE, from_counts
from ..base.resources import require_memory
from ..base.wording import option

MAX_EXACT = 10  # conditions; 11! orders would take 440 MB
_BLOCK = 256  # permutations in one product


def all_permutations(n: int) -> Ints:
    """All n! orders, the identity first."""
    table = np.zeros((1, 0), np.int8)
    for item in range(n):
        table = np.vstack([np.insert(table, place, item, axis=1) for place in range(item, -1, -1)])
    return table


@simd_kernel
def _exceedances(fixed: Floats, moved: Floats, permutations: Ints) -> Ints:
    """For each `fixed` profile, the orders of `moved` that correlate with it as strongly as the observed."""
    thresholds = np.empty(len(fixed))
    for pair in range(len(fixed)):
        largest_possible = np.sqrt(dot(fixed[pair], fixed[pair]) * dot(moved, moved))
        thresholds[pair] = abs(dot(fixed[pair], moved)) - TIE * largest_possible

    counts = np.zeros(len(fixed), np.int64)
    for first in range(0, len(permutations), _BLOCK):
        permuted = np.empty((min(_BLOCK, len(permutations) - first), moved.size))
        for draw in range(len(permuted)):
            for condition in range(moved.size):
                permuted[draw, condition] = moved[permutations[first + draw, condition]]
        products = np.dot(fixed, permuted.T)
        for pair in range(len(fixed)):
            row = products[pair]
            threshold = thresholds[pair]
            count = 0
            for draw in range(row.size):
                count += abs(row[draw]) >= threshold
            counts[pair] += count
    return counts


def _permute(shared: tuple[Floats, Ints], task: tuple[Ints, int]) -> Ints:
    profiles, permutations = shared
    fixed, moved = task
    return _exceedances(profiles[fixed], profiles[moved], permutations)


def _permutations(n: int, n_perms: int, seed: int) -> Ints:
    if n <= MAX_EXACT:
        return all_permutations(n)[1:]
    work = f"Holding {n_perms:,} permutations of {n:,} conditions"
    require_memory(8.0 * n * n_perms, work, f"Lower {option('n_perms')}.")
    identity = np.tile(np.arange(n, dtype=np.int32), (n_perms, 1))
    return np.random.default_rng(seed).permuted(identity, axis=1)


def permutation_pvalues(
    profiles: Floats, rows: Ints, columns: Ints, n_perms: int, seed: int, runner: Runner
) -> Floats:
    """Permute the conditions of each pair's second gene: in all orders, up to `MAX_EXACT` conditions."""
    permutations = _permutations(profiles.shape[1], n_perms, seed)
    # Pairs with the same second gene share its permuted profiles.
    batches = [pairs[first:last] for pairs in members_of(columns) for first, last in spans(pairs.size, 512)]
    tasks = [(rows[pairs], int(columns[pairs[0]])) for pairs in batches]
    results = runner.map(_permute, (profiles, permutations), tasks, "permutations")
    counts = np.empty(rows.size, np.int64)
    for pairs, of_batch in zip(batches, results, strict=True):
        counts[pairs] = of_batch
    return from_counts(counts, len(permutations))
