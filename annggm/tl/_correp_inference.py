import math
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.base.parallel import Runner
from .._core.base.pvalues import benjamini_hochberg
from .._core.base.wording import either, option, setting
from .._core.correp import intervals, parametric, permutation
from .._core.correp.matrix import pair_products
from .._core.correp.profiles import Estimator, profiles, with_gaps
from .._store import slots
from .._store.correp_pairs import ChosenPairs
from .._util import options
from .._util.docs import documented
from .._util.messages import agreeing, counted, keeps_warnings, listing, warn

_USUAL_FDR = 0.05


@keeps_warnings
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
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)
    chosen = ChosenPairs.take(adata, key, pairs, gene_symbols)

    params: dict[str, Any] = {"method": method, "n_tests": chosen.n_tests}
    if method == "permutation":
        pvalues = permutation.permutation_pvalues(
            chosen.profiles, chosen.rows, chosen.columns, n_perms, seed, runner
        )
        params["exact"] = chosen.n_conditions <= permutation.MAX_EXACT
        if not params["exact"]:
            params |= {"n_perms": n_perms, "rng": seed}
    elif method == "fisher_z":
        pvalues = _fisher_z(chosen)
    else:
        pvalues = _likelihood_ratio(chosen, method == "lrt_paper", runner)
    # A p-value that underflows to 0 would be dropped from a sparse matrix.
    pvalues = np.maximum(pvalues, np.finfo(float).tiny)
    adjusted = benjamini_hochberg(pvalues, chosen.n_tests)
    if method == "permutation" and not (adjusted <= _USUAL_FDR).any():
        _warn_of_floor(chosen, n_perms)

    update = slots.Update(adata, key)
    chosen.store(update, {"pval": pvalues, "padj": adjusted})
    update.extend_record(test=params | slots.warning_entries())
    return update.commit(copy)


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

    They are not adjusted for the number of pairs, or for selection by `top_k`. They are on the scale of the
    estimates, so with n conditions those of the estimator ``"paper"`` are for (n − 1) / n times ρ.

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
        n_boot = _checked_resamples(1000 if n_boot is None else n_boot, alpha)
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)
    chosen = ChosenPairs.take(adata, key, pairs, gene_symbols)

    work = intervals.Pairs(chosen.replicates.values, chosen.replicates.estimator, chosen.rows, chosen.columns)
    params: dict[str, Any]
    if n_boot is None:
        estimates = pair_products(chosen.profiles, chosen.rows, chosen.columns)
        low, high = intervals.jackknife_limits(work, estimates, alpha=alpha, runner=runner)
        params = {"method": "jackknife", "alpha": alpha}
        if chosen.n_conditions < intervals.FEWEST_FOR_JACKKNIFE:
            warn("Fewer than 4 conditions cannot bound a correlation, so every interval is from -1 to 1.")
    else:
        low, high = intervals.bootstrap_limits(work, alpha=alpha, n_boot=n_boot, seed=seed, runner=runner)
        params = {"method": "bootstrap", "alpha": alpha, "n_boot": n_boot, "rng": seed}
    if n_failed := np.isnan(low).sum():
        subject = f"{counted(n_failed, 'pair')} {agreeing(n_failed, 'has', 'have')}"
        whose = agreeing(n_failed, "its", "their")
        warn(f"{subject} no estimate in too many resamples, so {whose} limits are NaN.")

    update = slots.Update(adata, key)
    chosen.store(update, {"ci_low": low, "ci_high": high})
    update.extend_record(ci=params)
    return update.commit(copy)


def _warn_of_floor(pairs: ChosenPairs, n_perms: int) -> None:
    """Where no pair passes, say so if not even a perfect one could have."""
    n = pairs.n_conditions
    is_exact = n <= permutation.MAX_EXACT
    n_orders = math.factorial(n) if is_exact else n_perms + 1
    if pairs.n_tests / n_orders <= _USUAL_FDR:
        return
    remedies = [either("name a few pairs beforehand, with pairs=", "choose fewer genes, with --mask-var")]
    if n > 3:
        remedies.append(f"assume normality, with {either(setting('method', 'fisher_z'), '--test fisher_z')}")
    if not is_exact:
        remedies.append(f"raise {option('n_perms')}")
    warn(
        f"No pair has an adjusted p ≤ {_USUAL_FDR}, and no lone pair could, however strong. "
        f"The smallest p-value from these permutations of {n} conditions is 1/{n_orders:,}, and it is "
        f"adjusted for {counted(pairs.n_tests, 'pair')}. To mend that, {'; or '.join(remedies)}."
    )


def _checked_resamples(n_boot: int, alpha: float) -> int:
    n_boot = options.whole("n_boot", n_boot, 1, options.MAX_DRAWS)
    if intervals.order_statistic(n_boot, alpha) < 1:
        raise ValueError(
            f"{setting('n_boot', n_boot)} is too few for {setting('alpha', alpha)}: "
            f"use at least {math.ceil(2 / alpha)}."
        )
    return n_boot


def _use_permutation() -> str:
    return "Use " + either("method='permutation'.", "--test permutation.")


def _fisher_z(pairs: ChosenPairs) -> Floats:
    if pairs.n_conditions <= 3:
        raise ValueError(f"Fisher's z needs more than 3 conditions. {_use_permutation()}")
    means, _ = profiles(pairs.replicates.values, Estimator("pearson"))
    return parametric.fisher_z_pvalues(pair_products(means, pairs.rows, pairs.columns), pairs.n_conditions)


def _likelihood_ratio(pairs: ChosenPairs, as_published: bool, runner: Runner) -> Floats:
    values = pairs.replicates.values
    names = pairs.replicates.names
    n_complete = (~np.isnan(values)).all(axis=2).sum(axis=1)
    together = n_complete[pairs.rows] + n_complete[pairs.columns]
    if (together >= pairs.n_conditions).any():
        worst = together.argmax()
        raise ValueError(
            f"The likelihood-ratio test needs n > m1 + m2, but there are {pairs.n_conditions} conditions, "
            f"and {listing(names[[pairs.rows[worst], pairs.columns[worst]]])} "
            f"have {together[worst]} replicates together. {_use_permutation()}"
        )
    bases, ranks = parametric.replicate_bases(values, as_published)
    used = np.union1d(pairs.rows, pairs.columns)
    without_basis = used[ranks[used] == 0]
    if without_basis.size:
        raise ValueError(
            f"{listing(names[without_basis])}: no replicate covers every condition. {_use_permutation()}"
        )
    if with_gaps(values[used]).any():
        warn("The likelihood-ratio test uses only the replicates that cover every condition.")
    return parametric.likelihood_ratio_pvalues(bases, ranks, pairs.rows, pairs.columns, as_published, runner)
