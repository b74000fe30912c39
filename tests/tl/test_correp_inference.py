from itertools import permutations

import numpy as np
import pytest
from helpers import assert_same, galactose, reference, simulated_in_r, snapshot, stacked
from scipy import stats

import annggm as ag
from annggm._core.correp.intervals import order_statistic

# The warnings of few conditions have their own tests, in test_few_conditions.py.
pytestmark = pytest.mark.filterwarnings("ignore:.*has a ceiling of", "ignore:.*no lone pair could")


def fitted(*args, estimator="paper", **options):
    return ag.tl.correp(ag.sim.replicates(*args, **options), estimator=estimator, copy=True)


def partners(n, m, rho, count=1000, estimator="paper"):
    """Independent pairs, without the correlations between them."""
    adata = ag.sim.replicates(n, m, rho=rho, reliability=0.6, n_pairs=count)
    ag.tl.correp(adata, min_abs=1, estimator=estimator)
    return adata, adata.var_names.to_numpy().reshape(-1, 2)


def estimate(x, y):
    x, y = (z / z.std(axis=1, ddof=1, keepdims=True) for z in (x, y))
    return ((x - x.mean()) @ (y - y.mean()).T).mean() / x.shape[1]


@pytest.mark.parametrize("method", ["lrt", "lrt_paper"])
def test_likelihood_ratios_match_r_on_simulated_data(method):
    adata, expected = simulated_in_r(), reference("pairs_replicates").reset_index()
    ag.tl.correp_test(adata, method=method)
    rows, columns = (adata.var_names.get_indexer(expected[end]) for end in "xy")
    np.testing.assert_allclose(adata.varp["correp"][rows, columns], expected["rho"])
    np.testing.assert_allclose(adata.varp["correp_pval"][rows, columns], expected[method], rtol=1e-7)


def test_the_published_lrt_matches_r():
    adata, expected = ag.tl.correp(galactose(), copy=True), reference("correp_pairs").reset_index()
    ag.tl.correp_test(adata, method="lrt_paper", pairs=expected)
    found = [
        ag.get.correp_df(adata, [x, y])["pval"][0] for x, y in zip(expected["x"], expected["y"], strict=True)
    ]
    np.testing.assert_allclose(found, expected["lrt_pval"], rtol=1e-6)


def test_exact_permutation_matches_enumeration():
    adata = fitted(6, 3)
    ag.tl.correp_test(adata)
    x, y = stacked(adata).transpose(2, 0, 1)
    null = np.abs([estimate(x, y[:, order]) for order in permutations(range(6))])
    assert adata.varp["correp_pval"][0, 1] == pytest.approx((null >= null[0] - 1e-12).mean())


def test_ten_conditions_are_exact_and_eleven_are_not():
    for n, smallest in ((10, 1 / 3_628_800), (11, 1 / 1000)):
        adata = ag.tl.correp(ag.sim.replicates(n, 1, rho=0.9999999), copy=True)
        ag.tl.correp_test(adata, n_perms=999)
        assert adata.varp["correp_pval"][0, 1] == pytest.approx(smallest)


def test_lrt_is_the_regression_f_test_with_one_replicate_on_a_side():
    adata = fitted(15, (1, 3))
    ag.tl.correp_test(adata, method="lrt")
    values = stacked(adata)
    x, design = values[0, :, 0], np.column_stack([np.ones(15), values[:, :, 1].T])
    rss = np.linalg.lstsq(design, x, rcond=None)[1][0]
    assert adata.varp["correp_pval"][0, 1] == pytest.approx(
        stats.f.sf((15 * x.var() - rss) / 3 / (rss / 11), 3, 11)
    )


def test_fisher_z():
    adata = fitted(15, 3)
    ag.tl.correp_test(adata, method="fisher_z")
    assert adata.varp["correp_pval"][0, 1] == pytest.approx(
        2 * stats.norm.sf(np.arctanh(np.corrcoef(adata.X.T)[0, 1]) * 12**0.5)
    )


@pytest.mark.parametrize(
    ("method", "n"),
    [("permutation", 5), ("permutation", 20), ("lrt", 8), ("lrt", 20), ("fisher_z", 6), ("fisher_z", 20)],
)
def test_size(method, n):
    adata, pairs = partners(n, 3, 0, 4000)
    ag.tl.correp_test(adata, method=method, pairs=pairs, n_perms=999)
    assert abs((ag.get.correp_df(adata)["pval"] <= 0.05).mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 4000)


@pytest.mark.parametrize("method", ["permutation", "lrt", "fisher_z"])
def test_power(method):
    adata, pairs = partners(40, 3, 0.5, 200)
    ag.tl.correp_test(adata, method=method, pairs=pairs, n_perms=999)
    assert (ag.get.correp_df(adata)["pval"] <= 0.05).mean() > 0.9


def test_the_published_lrt_is_conservative():
    adata, pairs = partners(50, 3, 0, 4000)
    ag.tl.correp_test(adata, method="lrt_paper", pairs=pairs)
    assert (ag.get.correp_df(adata)["pval"] <= 0.05).mean() < 0.01


def test_the_bootstrap_matches_a_loop():
    adata = fitted(12, 3, n_pairs=40)
    ag.tl.correp_ci(adata, n_boot=200, alpha=0.1, rng=3)
    values = stacked(adata)
    for a, b in ((0, 1), (5, 79)):
        draws = np.random.default_rng(3).integers(12, size=(200, 12))
        ordered = np.sort([estimate(values[:, rows, a], values[:, rows, b]) for rows in draws])
        np.testing.assert_allclose(
            [adata.varp[f"correp_ci_{end}"][b, a] for end in ("low", "high")], ordered[[9, 190]]
        )


@pytest.mark.parametrize(
    ("n_boot", "alpha", "k"),
    [(1000, 0.05, 25), (999, 0.05, 25), (1010, 0.05, 25), (100, 0.14, 7), (38, 0.05, 0)],
)
def test_order_statistics(n_boot, alpha, k):
    assert order_statistic(n_boot, alpha) == k


@pytest.mark.parametrize(("n", "low", "high"), [(100, 0.92, 0.97), (5, 0.5, 0.9)])
@pytest.mark.simulation
def test_coverage_is_nominal_only_with_many_conditions(n, low, high):
    adata, pairs = partners(n, 3, 0.4)
    ag.tl.correp_ci(adata, pairs=pairs, n_boot=400)
    table = ag.get.correp_df(adata)
    assert low < ((table["ci_low"] <= 0.4) & (table["ci_high"] >= 0.4)).mean() < high


def test_adjustment_counts_all_pairs_after_top_k():
    full = fitted(30, 3, n_pairs=10, rho=0.5)
    ag.tl.correp_test(full, n_perms=999)
    everything = ag.get.correp_df(full).set_index(["gene_a", "gene_b"])
    np.testing.assert_allclose(everything["padj"], stats.false_discovery_control(everything["pval"]))
    top = ag.tl.correp(full, top_k=1, copy=True)
    ag.tl.correp_test(top, n_perms=999)
    kept = ag.get.correp_df(top).set_index(["gene_a", "gene_b"])
    np.testing.assert_array_equal(kept["pval"], everything["pval"][kept.index])
    padded = np.concatenate([kept["pval"], np.ones(190 - len(kept))])
    np.testing.assert_allclose(kept["padj"], stats.false_discovery_control(padded)[: len(kept)])


@pytest.mark.parametrize("method", ["permutation", "lrt", "lrt_paper", "fisher_z"])
def test_chosen_pairs_agree_with_all_pairs_in_any_gene_order(method):
    adata = fitted(12, 3, n_pairs=4)
    adata.var["symbol"] = list("ABCDEFGH")
    chosen = ag.tl.correp(adata[:, ::-1].copy(), copy=True)
    for each, options in (
        (adata, {}),
        (chosen, {"pairs": [("D", "A"), ("A", "D"), ("y_0", "H")], "gene_symbols": "symbol", "n_jobs": 1}),
    ):
        ag.tl.correp_test(each, method=method, n_perms=199, **options)
        ag.tl.correp_ci(each, n_boot=80, **options)
    assert ag.get.correp_df(chosen)["pval"].notna().sum() == chosen.uns["correp"]["test"]["n_tests"] == 2
    for pair in (["x_0", "y_1"], ["y_0", "y_3"]):
        np.testing.assert_allclose(
            *(ag.get.correp_df(each, pair)[["rho", "pval", "ci_low", "ci_high"]] for each in (adata, chosen))
        )
    assert len(ag.get.correp_df(adata, "A", gene_symbols="symbol")) == 7


def test_lrt_uses_complete_replicates():
    adata = ag.sim.replicates(12, 3)
    expected = ag.tl.correp_test(
        ag.tl.correp(adata, layers=["rep_1", "rep_2"], copy=True), method="lrt", copy=True
    )
    adata.layers["rep_3"][0] = np.nan
    ag.tl.correp(adata, estimator="mle")
    with pytest.warns(UserWarning, match="cover every condition"):
        ag.tl.correp_test(adata, method="lrt")
    np.testing.assert_allclose(adata.varp["correp_pval"], expected.varp["correp_pval"])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda a: ag.tl.correp_test(a, method="lrt"), r"n > m1 \+ m2"),
        (lambda a: ag.tl.correp_test(a, pairs=[("x_0", "x_0")]), "itself"),
        (lambda a: ag.tl.correp_test(a, pairs=[("x_0", "Y_0")]), "Did you mean 'y_0'"),
        (lambda a: ag.tl.correp_test(a, pairs=[]), "at least one pair"),
        (lambda a: ag.tl.correp_ci(a, n_boot=10), "at least 40"),
        (lambda a: ag.tl.correp_cluster(a, 3), "n_clusters"),
        (lambda a: ag.tl.correp_ci(a, key="other"), "no correp result"),
    ],
)
def test_bad_requests_change_nothing(step, message):
    adata = fitted(8, 4)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        step(adata)
    assert_same(snapshot(adata), before)


def test_the_jackknife_matches_a_loop():
    adata = fitted(9, 3)
    ag.tl.correp_ci(adata)
    x, y = stacked(adata).transpose(2, 0, 1)
    left_out = np.arctanh([estimate(np.delete(x, k, 1), np.delete(y, k, 1)) * 8 / 7 for k in range(9)])
    error = np.sqrt(8 / 9 * ((left_out - left_out.mean()) ** 2).sum())
    expected = 8 / 9 * np.tanh(stats.t.interval(0.95, 8, np.arctanh(estimate(x, y) * 9 / 8), error))
    np.testing.assert_allclose([adata.varp[f"correp_ci_{end}"][0, 1] for end in ("low", "high")], expected)


@pytest.mark.parametrize(("n", "rho"), [(6, 0), (6, 0.5), (20, 0.3)])
def test_the_jackknife_covers(n, rho):
    adata, pairs = partners(n, 3, rho)
    ag.tl.correp_ci(adata, pairs=pairs)
    table = ag.get.correp_df(adata)
    estimated = rho * (n - 1) / n
    assert 0.93 <= ((table["ci_low"] <= estimated) & (estimated <= table["ci_high"])).mean() < 0.99
