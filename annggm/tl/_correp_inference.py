from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints
from .._core.base.graphs import symmetric
from .._core.base.parallel import Runner
from .._core.correp import parametric, resampling
from .._core.correp.matrix import pair_products
from .._core.correp.profiles import Estimator, profiles, with_gaps
from .._core.inference.pvalues import benjamini_hochberg
from .._inputs.lookup import Genes
from .._store import slots
from .._store.correp import Replicates, load_replicates, stored_correlations, stored_pairs
from .._util import options
from .._util.docs import documented
from .._util.messages import listing, warn


@documented
def correp_test(
    adata: AnnData,
    *,
    method: Literal["permutation", "lrt", "lrt_paper", "fisher_z"] = "permutation",
    pairs: Any = None,
    n_perms: int = 10_000,
    gene_symbols: str | None = None,
    key: str = "correp",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Test whether pairs of genes are correlated.

    The Benjamini–Hochberg adjustment counts the `pairs` given, so choose those without looking at the
    correlations. Otherwise it counts all pairs, also those that `top_k` or `min_abs` dropped.

    Parameters
    ----------
    adata
        With correlations from :func:`~annggm.tl.correp`.
    method
        ``"permutation"`` permutes one gene's conditions, in every order if there are at most 10.
        ``"lrt"`` is the likelihood-ratio test with Rao's F, and ``"lrt_paper"`` has the published χ², which
        does not hold its size. ``"fisher_z"`` tests Pearson's correlation of the means.
    pairs
        Pairs of names, or a table with them in `gene_a` and `gene_b` or in its first two columns.
        The default is every stored pair.
    n_perms
        Random permutations, with more than 10 conditions.
    {gene_symbols}
    {key_of_correp}
    rng
        A seed or generator for the permutations.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.varp["correp_pval"]`` and ``["correp_padj"]``, which are
    CSR unless all pairs were tested, and ``.uns["correp"]["test"]``. A pair that a sparse
    ``.varp["correp"]`` lacks is added to it. Read the results with :func:`~annggm.get.correp_df`.

    See Also
    --------
    annggm.tl.correp_ci : Intervals for the same pairs.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(50, 4, rho=0.5, reliability=0.6)
    >>> ag.tl.correp(adata)
    >>> ag.tl.correp_test(adata, method="lrt")
    >>> bool(adata.varp["correp_pval"][0, 1] < 0.01)
    True
    """
    slots.check_writable(adata, key, "correp", copy)
    options.one_of("method", method, ("permutation", "lrt", "lrt_paper", "fisher_z"))
    n_perms = options.whole("n_perms", n_perms, 1, options.MAX_DRAWS)
    seed, runner = options.seed(rng), options.runner(n_jobs, client)
    chosen = _Pairs.take(adata, key, pairs, gene_symbols)
    entry: dict[str, Any] = {"method": method, "n_tests": chosen.n_tests}

    n = chosen.replicates.values.shape[2]
    if method == "permutation":
        pvalues = resampling.permutation_pvalues(
            chosen.profiles, chosen.rows, chosen.columns, n_perms, seed, runner
        )
        entry |= (
            {"exact": True}
            if n <= resampling.MAX_EXACT
            else {"exact": False, "n_perms": n_perms, "rng": seed}
        )
    elif method == "fisher_z":
        pvalues = _fisher_z(chosen)
    else:
        pvalues = _likelihood_ratio(chosen, method == "lrt_paper", runner)

    # A p-value that underflows to 0 would be dropped from a sparse matrix.
    pvalues = np.maximum(pvalues, np.finfo(float).tiny)
    results = {"pval": pvalues, "padj": benjamini_hochberg(pvalues, chosen.n_tests)}
    return chosen.store(adata, key, results, {"test": entry}, copy)


@documented
def correp_ci(
    adata: AnnData,
    *,
    pairs: Any = None,
    alpha: float = 0.05,
    method: Literal["jackknife", "bootstrap"] = "jackknife",
    n_boot: int | None = None,
    gene_symbols: str | None = None,
    key: str = "correp",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Confidence intervals for the correlations.

    They are not adjusted for the number of pairs, or for selection by `top_k`.

    Parameters
    ----------
    adata
        With correlations from :func:`~annggm.tl.correp`.
    pairs
        As in :func:`~annggm.tl.correp_test`.
    alpha
        One minus the confidence level.
    method
        The jackknife over conditions; or the paper's bootstrap, which is too narrow with few conditions.
    n_boot
        Resamples for the bootstrap, 1,000 by default. Giving it chooses the bootstrap.
    {gene_symbols}
    {key_of_correp}
    rng
        A seed or generator for the resamples.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.varp["correp_ci_low"]`` and ``["correp_ci_high"]``, laid
    out as the p-values of :func:`~annggm.tl.correp_test` are, and ``.uns["correp"]["ci"]``.

    See Also
    --------
    annggm.tl.correp_test : Tests the same pairs.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(50, 4, rho=0.5, reliability=0.6)
    >>> ag.tl.correp(adata)
    >>> ag.tl.correp_ci(adata)
    >>> list(ag.get.correp_df(adata).columns)
    ['gene_a', 'gene_b', 'rho', 'ci_low', 'ci_high']
    """
    slots.check_writable(adata, key, "correp", copy)
    options.one_of("method", method, ("jackknife", "bootstrap"))
    alpha = options.between("alpha", alpha, 0, 1)
    if method == "bootstrap" or n_boot is not None:
        n_boot = options.whole("n_boot", 1000 if n_boot is None else n_boot, 1, options.MAX_DRAWS)
        if resampling.order_statistic(n_boot, alpha) < 1:
            raise ValueError(
                f"n_boot={n_boot} is too few for alpha={alpha:g}: use at least {np.ceil(2 / alpha):.0f}."
            )
    seed, runner = options.seed(rng), options.runner(n_jobs, client)
    chosen = _Pairs.take(adata, key, pairs, gene_symbols)

    work = chosen.replicates.values, chosen.replicates.estimator, chosen.rows, chosen.columns
    entry: dict[str, Any] = {"method": "jackknife", "alpha": alpha}
    if n_boot is None:
        estimates = pair_products(chosen.profiles, chosen.rows, chosen.columns)
        low, high = resampling.jackknife_limits(*work, estimates, alpha=alpha, runner=runner)
        if work[0].shape[2] < 4:
            warn("Fewer than 4 conditions cannot bound a correlation, so every interval is from -1 to 1.")
    else:
        low, high = resampling.bootstrap_limits(*work, alpha=alpha, n_boot=n_boot, seed=seed, runner=runner)
        entry |= {"method": "bootstrap", "n_boot": n_boot, "rng": seed}
    if missing := np.isnan(low).sum():
        warn(f"{missing:,} pairs have no estimate in too many resamples, so their limits are NaN.")
    return chosen.store(adata, key, {"ci_low": low, "ci_high": high}, {"ci": entry}, copy)


@dataclass(frozen=True)
class _Pairs:
    """The pairs to work on, as indices rows < columns into the replicates' items."""

    replicates: Replicates
    profiles: Floats
    rows: Ints
    columns: Ints
    n_tests: int
    dense: bool

    @classmethod
    def take(cls, adata: AnnData, key: str, pairs: Any, gene_symbols: str | None) -> "_Pairs":
        replicates, (axis, matrix) = load_replicates(adata, key), stored_correlations(adata, key)
        scaled = replicates.profiles()
        defined = np.flatnonzero(~np.isnan(scaled[:, 0]))
        if pairs is None:
            n_tests = defined.size * (defined.size - 1) // 2
            return cls(
                replicates,
                scaled,
                *stored_pairs(matrix, replicates.items),
                n_tests,
                not sparse.issparse(matrix),
            )
        positions = _named_pairs(pairs, Genes(adata, gene_symbols, axis))
        indices = slots.spread(defined, replicates.items[defined], len(replicates.all_names), -1)[positions]
        if (indices < 0).any():
            names = listing(replicates.all_names[np.unique(positions[indices < 0])])
            raise ValueError(f"pairs: tl.correp gave no correlation for {names}.")
        rows, columns = np.unique(np.sort(indices, axis=1), axis=0).T
        return cls(replicates, scaled, rows, columns, rows.size, False)

    def store(
        self, adata: AnnData, key: str, results: dict[str, Floats], entry: dict[str, Any], copy: bool
    ) -> AnnData | None:
        axis, matrix = stored_correlations(adata, key)
        size, rows, columns = (
            matrix.shape[0],
            self.replicates.items[self.rows],
            self.replicates.items[self.columns],
        )
        update = slots.Update(adata, key)
        for suffix, values in results.items():
            if self.dense:
                result = np.full((size, size), np.nan)
                result[rows, columns] = result[columns, rows] = values
            else:
                result = symmetric(rows, columns, values, size)
            update.set(f"{axis}p", suffix, result)
        if sparse.issparse(matrix):
            upper = sparse.triu(matrix).tocoo()
            codes = np.minimum(rows, columns) * size + np.maximum(rows, columns)
            if (new := ~np.isin(codes, upper.row.astype(np.int64) * size + upper.col)).any():
                added = pair_products(self.profiles, self.rows[new], self.columns[new])
                update.set(f"{axis}p", "", matrix + symmetric(rows[new], columns[new], added, size))
        update.set("uns", "", {**adata.uns[key], **entry})
        return update.commit(copy)


def _named_pairs(pairs: Any, genes: Genes) -> Ints:
    if isinstance(pairs, pd.DataFrame):
        pairs = pairs[["gene_a", "gene_b"]] if {"gene_a", "gene_b"} <= set(pairs) else pairs.iloc[:, :2]
    table = np.asarray(pairs if hasattr(pairs, "shape") else list(pairs), dtype=object)
    table = table[None] if table.shape == (2,) and isinstance(table[0], str) else table
    if table.ndim != 2 or table.shape[1] != 2 or not table.size:
        raise ValueError("pairs must hold at least one pair of names, such as [('A', 'B')].")
    positions = np.array([[genes.find(a), genes.find(b)] for a, b in table])
    if (same := positions[:, 0] == positions[:, 1]).any():
        raise ValueError(f"pairs: {listing(table[same, 0])} is paired with itself.")
    return positions


def _fisher_z(pairs: _Pairs) -> Floats:
    n = pairs.replicates.values.shape[2]
    if n <= 3:
        raise ValueError("Fisher's z needs more than 3 conditions. Use method='permutation'.")
    means = profiles(pairs.replicates.values, Estimator("pearson"))[0]
    return parametric.fisher_z_pvalues(pair_products(means, pairs.rows, pairs.columns), n)


def _likelihood_ratio(pairs: _Pairs, as_published: bool, runner: Runner) -> Floats:
    values, names = pairs.replicates.values, pairs.replicates.names
    n, used = values.shape[2], np.union1d(pairs.rows, pairs.columns)
    bases, ranks = parametric.replicate_bases(values, as_published)
    complete = (~np.isnan(values)).all(axis=2).sum(axis=1)
    sizes = complete[pairs.rows] + complete[pairs.columns]
    if (sizes >= n).any():
        worst = sizes.argmax()
        raise ValueError(
            f"The likelihood-ratio test needs n > m1 + m2, but there are {n} conditions and "
            f"{listing(names[[pairs.rows[worst], pairs.columns[worst]]])} have {sizes[worst]} replicates "
            "together. Use method='permutation'."
        )
    if (none := used[ranks[used] == 0]).size:
        raise ValueError(
            f"{listing(names[none])}: no replicate covers every condition. Use method='permutation'."
        )
    if with_gaps(values[used]).any():
        warn("The likelihood-ratio test uses only the replicates that cover every condition.")
    return parametric.likelihood_ratio_pvalues(bases, ranks, pairs.rows, pairs.columns, as_published, runner)
