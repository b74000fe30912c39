"""A cheap estimate of the share of edges that chance alone would give.

A few genes' residuals are shuffled, each on its own, and choose predictors among the real genes.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.parallel import Runner
from ..linear.residuals import Residuals, residualize, row_squares
from ..linear.sparse_products import Band
from .selection import Selector, choose

_FIRST_STEPS = 3


class Shuffled:
    """The shuffled genes. Where residuals are a Gram matrix, `watch` must have seen their bands."""

    def __init__(self, shape: tuple[int, int], basis: Floats, seed: int) -> None:
        n, p = shape
        self._rng, self._basis = np.random.default_rng([seed, 1]), basis
        # One gene in 25 keeps the cost under a tenth of the selection's. Small problems can afford more.
        count = int(np.clip(p // 25, 96 if n * p < 10**6 else 32, 500))
        self._genes = np.resize(self._rng.permutation(p), count)
        self._products = np.zeros((count, p if n > p else 0))
        self._coordinates, self._squares = np.zeros((count, basis.shape[1])), np.zeros(count)

    def watch(self, rows: slice, band: Band) -> None:
        shuffled = self._rng.permuted(np.ascontiguousarray(band.columns(self._genes).T), axis=1)
        self._products += band.times(shuffled)
        self._coordinates += shuffled @ self._basis[rows]
        self._squares += row_squares(shuffled)

    def _rows(self, residuals: Residuals, included: Bools) -> Floats:
        """Rows to put below the data of `residuals`, which has the genes `included`."""
        if not residuals.is_gram:
            genes = np.resize(self._rng.permutation(residuals.p), self._genes.size)
            found = residualize(self._rng.permuted(residuals.data[genes], axis=1), self._basis)
            return found.data[found.norms > 0]
        rss = self._squares - row_squares(self._coordinates)
        usable = included[self._genes] & (rss > 1e-10 * self._squares)
        return self._products[np.ix_(usable, included)] / np.outer(np.sqrt(rss[usable]), residuals.norms)

    def share(
        self, residuals: Residuals, included: Bools, selector: Selector, n_choices: int, runner: Runner
    ) -> float:
        """The shuffled genes' mean number of choices, over that of the real genes, which made `n_choices`."""
        if not n_choices:
            return 0.0
        if not len(rows := self._rows(residuals, included)):
            return np.nan
        extended, runner = (
            replace(residuals, data=np.vstack([residuals.data, rows])),
            replace(runner, progress=None),
        )
        # Chance seldom goes far, so long paths are followed only if the short ones fill up.
        sizes = (choose(extended, replace(selector, kmax=min(selector.kmax, _FIRST_STEPS)), runner) >= 0).sum(
            axis=1
        )
        if selector.kmax > _FIRST_STEPS and (sizes == _FIRST_STEPS).mean() > 0.05:
            sizes = (choose(extended, selector, runner) >= 0).sum(axis=1)
        # The half keeps a graph of a few chance edges from passing because no shuffled gene chose any.
        return min(1.0, float((sizes.sum() + 0.5) / len(rows) / (n_choices / residuals.p)))
