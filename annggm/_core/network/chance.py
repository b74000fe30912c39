"""A cheap estimate of the share of edges that chance alone would give.

A few genes' residuals are shuffled, each on its own, and choose predictors among the real genes. The estimate
is their mean number of choices over that of the real genes.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Bools, Floats, Ints, row_squares
from ..base.parallel import Runner
from ..linear.least_squares import Responses
from ..linear.residuals import Residuals, ResidualVectors, residualize
from ..linear.sparse_products import ResidualBand
from .selection import Selector, choose

# The estimate's standard error is about √(share / shuffled genes), and its cost is their share of all genes.
_GENES_PER_SHUFFLED = 25  # so it adds 4% to the selection's time
_MOST_SHUFFLED = 500  # for an error of 0.02 at a share of 0.2, where the warning starts
_FEWEST_SHUFFLED = 32  # for 0.08
_FEWEST_IF_SMALL = 96  # for 0.05, where that costs a few milliseconds
_SMALL_STUDY = 10**6  # values

# Chance seldom goes far, so long paths are followed only if more than a few of the short ones fill up.
_FIRST_STEPS = 3
_FEW_FILLED = 0.05

# Jeffreys's prior for a Poisson count. Without it, a graph of a few chance edges would pass for certain
# whenever no shuffled gene happened to choose any.
_PRIOR_CHOICES = 0.5


class ShuffledGenes:
    """The shuffled genes. Where residuals are held as a Gram matrix, `watch` must have seen their bands."""

    def __init__(self, shape: tuple[int, int], basis: Floats, seed: int) -> None:
        n, p = shape
        fewest = _FEWEST_IF_SMALL if n * p < _SMALL_STUDY else _FEWEST_SHUFFLED
        count = int(np.clip(p // _GENES_PER_SHUFFLED, fewest, _MOST_SHUFFLED))
        self._rng = np.random.default_rng([seed, 1])
        self._basis = basis
        self._genes = np.resize(self._rng.permutation(p), count)
        # What `watch` adds up.
        self._products = np.zeros((count, p if n > p else 0))
        self._coordinates = np.zeros((count, basis.shape[1]))
        self._squares = np.zeros(count)

    def watch(self, band: ResidualBand) -> None:
        """Shuffle the genes within a band of samples, and add up their products with all genes."""
        own = np.ascontiguousarray(band.columns(self._genes).T)
        shuffled = self._rng.permuted(own, axis=1)
        self._products += band.times(shuffled)
        self._coordinates += shuffled @ band.basis
        self._squares += row_squares(shuffled)

    def _from_vectors(self, residuals: ResidualVectors) -> Floats:
        genes = np.resize(self._rng.permutation(residuals.p), self._genes.size)
        shuffled = residualize(self._rng.permuted(residuals.rows[genes], axis=1), self._basis)
        return shuffled.rows[shuffled.norms > 0]

    def _from_watched(self, residuals: Residuals, included: Bools) -> Floats:
        rss = self._squares - row_squares(self._coordinates)
        usable = included[self._genes] & (rss > 1e-10 * self._squares)
        products = self._products[np.ix_(usable, included)]
        return products / np.outer(np.sqrt(rss[usable]), residuals.norms)

    def share(
        self, residuals: Residuals, included: Bools, selector: Selector, n_choices: int, runner: Runner
    ) -> float:
        """The estimate. `residuals` are those of the genes `included`, which made `n_choices` in all."""
        if not n_choices:
            return 0.0
        if isinstance(residuals, ResidualVectors):
            rows = self._from_vectors(residuals)
        else:
            rows = self._from_watched(residuals, included)
        count = len(rows)
        if not count:
            return np.nan
        shuffled = Responses(rows, squares=np.ones(count), genes=np.full(count, -1))

        def choices(kmax: int) -> Ints:
            chosen = choose(residuals, replace(selector, kmax=kmax), replace(runner, progress=None), shuffled)
            return (chosen >= 0).sum(axis=1)

        sizes = choices(min(selector.kmax, _FIRST_STEPS))
        if selector.kmax > _FIRST_STEPS and (sizes == _FIRST_STEPS).mean() > _FEW_FILLED:
            sizes = choices(selector.kmax)
        by_chance = (sizes.sum() + _PRIOR_CHOICES) / count
        observed = n_choices / residuals.p
        return min(1.0, float(by_chance / observed))
