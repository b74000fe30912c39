"""Statistics and p-values, against R and against their definitions."""

import warnings
from itertools import combinations, product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import (
    GROUPS,
    QUICK,
    assert_same_results,
    dense,
    dummies,
    pipeline,
    reference,
    residuals,
    toy,
    wrap,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import annggm as ag
from annggm._core.inference.arrangements import Arrangements
from annggm._core.inference.refit import default_refits
from annggm._core.inference.strata import Strata


def f_statistic(values, null, full):
    rss0, rss1 = (residuals(values, null) ** 2).sum(axis=0), (residuals(values, full) ** 2).sum(axis=0)
    ranks = np.linalg.matrix_rank(null), np.linalg.matrix_rank(full)
    return (rss0 - rss1) / (ranks[1] - ranks[0]) / (rss1 / (len(values) - ranks[1]))


def slow_scores(values, graph, null, full):
    return np.array(
        [
            f_statistic(values[:, g], np.hstack([null, values[:, row]]), np.hstack([full, values[:, row]]))
            for g, row in enumerate(dense(graph) > 0)
        ]
    )


def below_the_floor(pvalues, draws, floor):
    """The first row of `draws` is the observed one."""
    shares = (draws.max(axis=0) >= draws[0, :, None] - 1e-9).mean(axis=1)
    return np.where(np.isclose(pvalues, floor), floor * shares, pvalues)


def test_matches_mvama():
    expected, adata = reference("mvama_statistics"), ag.datasets.bladder()
    adata = adata[adata.obs["cancer"] != "Biopsy", :8].copy()
    graph = nx.cycle_graph(8)
    graph.add_edge(0, 4)
    ag.tl.precision(adata, graph=nx.to_numpy_array(graph), design="~ cancer", tol=1e-10)
    ag.tl.differential(adata, ("cancer", "Cancer", "Normal"), n_perms=100_000, n_refits=50)
    c, var, omega = 1 / (1 / 40 + 1 / 8), adata.var, adata.varp["ggm_precision"].diagonal()
    np.testing.assert_allclose(var["diff_effect"], expected["mean_difference"], rtol=1e-9)
    np.testing.assert_allclose(var["diff_de_stat"], np.sqrt(c) * expected["mean_difference"], rtol=1e-9)
    np.testing.assert_allclose(
        var["diff_dc_stat"] * omega, np.sqrt(c) * expected["omega_times_difference"], rtol=1e-5
    )
    np.testing.assert_allclose(var["diff_t_component"], c * expected["product"], rtol=1e-5)
    assert adata.uns["diff"]["T"] == pytest.approx(66.17511, rel=1e-6)
    for name in ("de_pval", "dc_pval_conditional"):
        p = expected[name]
        assert (np.abs(var[f"diff_{name}"] - p) < 4 * np.sqrt(2 * p * (1 - p) / 100_000) + 1e-5).all()


@pytest.mark.parametrize(("n", "p"), [(36, 50), (60, 20)])
def test_statistics_with_several_degrees_of_freedom(n, p):
    adata = toy(n, p, three=list("xyz") * (n // 3), age=np.random.default_rng(1).normal(size=n))
    pipeline(adata, "~ age + three", "three", test="permutation")
    null = np.column_stack([np.ones(n), adata.obs["age"]])
    full, omega = np.hstack([null, dummies(adata.obs["three"])[:, 1:]]), dense(adata.varp["ggm_precision"])
    whitener = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(full.T @ full)[2:, 2:]))
    gamma, var = whitener.T @ np.linalg.lstsq(full, adata.X, rcond=None)[0][2:], adata.var
    np.testing.assert_allclose(var["diff_de_stat"], (gamma**2).sum(axis=0))
    np.testing.assert_allclose(var["diff_de_score"], f_statistic(adata.X, null, full))
    np.testing.assert_allclose(var["diff_dc_stat"], ((gamma @ omega / omega.diagonal()) ** 2).sum(axis=0))
    np.testing.assert_allclose(
        var["diff_dc_score"], slow_scores(adata.X, adata.varp["ggm_graph"], null, full)
    )
    np.testing.assert_allclose(var["diff_t_component"], (gamma * (gamma @ omega)).sum(axis=0))
    assert adata.uns["diff"]["T"] == pytest.approx(np.trace(gamma @ omega @ gamma.T))
    assert var["diff_effect"].isna().all()
    other = ag.tl.differential(
        adata, np.array([[0, 0], [0, 0], [1, 2], [3, -1]]), method="permutation", copy=True, **QUICK
    ).var
    for name in ("de_stat", "dc_stat", "de_pval", "dc_pval"):
        np.testing.assert_allclose(other[f"diff_{name}"], var[f"diff_{name}"])


@pytest.mark.parametrize("contrast", [GROUPS, "three"])
def test_pvalues_match_a_literal_freedman_lane(contrast):
    adata = toy(24, 30, three=list("xxyyzz") * 4, age=np.random.default_rng(1).normal(size=24))
    pipeline(adata, "~ age + three + group", contrast, n_perms=99, n_refits=4, rng=7, test="permutation")
    full = np.column_stack([adata.obs["age"], dummies(adata.obs["three"], adata.obs["group"])])
    null = full[:, :4] if contrast == GROUPS else full[:, [0, 4, 5]]
    omega, left = dense(adata.varp["ggm_precision"]), residuals(adata.X, null)
    orders = Arrangements.plan(np.arange(24), np.zeros(24, int), 99, 7).take(0, 99)
    worlds = [adata.X - left + left[np.argsort(order)] for order in orders]
    for name, mix in (("de_pval", np.eye(30)), ("dc_pval_conditional", omega)):
        draws = np.array([f_statistic(world @ mix, null, full) for world in [adata.X, *worlds]])
        expected = (draws >= draws[0]).mean(axis=0)
        if name == "de_pval":
            expected = below_the_floor(expected, draws, 1 / 100)
        np.testing.assert_allclose(adata.var[f"diff_{name}"], expected)
    pool = []
    for world in worlds[:4]:
        refitted = ag.tl.graph(wrap(world, **adata.obs), "~ age + three + group", kmax=2, copy=True)
        pool.extend(slow_scores(world, refitted.varp["ggm_graph"], null, full))
    observed = slow_scores(adata.X, adata.varp["ggm_graph"], null, full)
    counts = (np.array(pool) >= observed[:, None]).sum(axis=1)
    np.testing.assert_allclose(adata.var["diff_dc_pval"][counts > 0], (1 + counts[counts > 0]) / 121)
    assert (adata.var["diff_dc_pval"][counts == 0] < 1 / 121).all()
    assert adata.var["diff_dc_pval_extended"].tolist() == (counts == 0).tolist()


def test_small_designs_are_enumerated():
    adata = pipeline(toy(8, 12), graph={"kmax": 1}, test="permutation")
    omega, signs = (
        dense(adata.varp["ggm_precision"]),
        np.array([np.isin(range(8), c) - 0.5 for c in combinations(range(8), 4)]),
    )
    gammas, observed = signs @ adata.X / np.sqrt(2), adata.var["diff_de_stat"].to_numpy()

    def share(statistic):
        return (np.abs(statistic(gammas)) >= np.abs(statistic(observed)) - 1e-9).mean(axis=0)

    np.testing.assert_allclose(adata.var["diff_de_pval"], share(lambda g: g))
    np.testing.assert_allclose(adata.var["diff_dc_pval_conditional"], share(lambda g: g @ omega))
    np.testing.assert_allclose(
        adata.var["diff_t_component_pval_conditional"], share(lambda g: g * (g @ omega))
    )
    assert adata.uns["diff"]["pval_conditional"] == pytest.approx(
        share(lambda g: (g * (g @ omega)).sum(axis=-1))
    )
    blind = ag.tl.graph(adata, kmax=1, copy=True)
    ag.tl.precision(blind, method="regression")
    omega = dense(blind.varp["ggm_precision"])
    assert adata.uns["diff"]["pval"] == pytest.approx(share(lambda g: (g * (g @ omega)).sum(axis=-1)))
    assert (adata.uns["diff"]["params"]["exact"], adata.uns["diff"]["params"]["n_perms"]) == (True, 69)
    np.testing.assert_allclose(adata.varm["diff_null_quantiles"][:, 2], 0, atol=0.3)


def test_pairs_are_matched_by_block_in_any_row_order():
    adata = toy(14, 20, pair=[f"p{k // 2}" for k in range(14)])
    differences = adata.X[1::2] - adata.X[::2]
    flips = np.array(list(product([-1, 1], repeat=7)))
    draws = np.abs(flips[::-1] @ differences) / np.linalg.norm(differences, axis=0)
    expected = below_the_floor((draws >= draws[0] - 1e-9).mean(axis=0), draws, 2 / 128)
    shuffled = pipeline(
        adata[np.random.default_rng(0).permutation(14)].copy(),
        "~ pair + group",
        block="pair",
        test="permutation",
    )
    np.testing.assert_allclose(shuffled.var["diff_de_pval"], expected)
    np.testing.assert_allclose(shuffled.var["diff_de_score"], stats.ttest_1samp(differences, 0).statistic)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=2, max_size=7))
def test_enumeration_lists_each_arrangement_once(samples):
    from itertools import permutations

    classes, blocks = np.array(samples).T
    orders = np.array(list(permutations(range(classes.size))))
    expected = {tuple(row) for row in classes[orders[(blocks[orders] == blocks).all(axis=1)]]} - {
        tuple(classes)
    }
    plan = Arrangements.plan(classes, blocks, 5040, 0)
    assert sorted(map(tuple, classes[plan.take(0, plan.count)])) == sorted(expected)


def test_random_draws_stay_in_blocks_and_ignore_the_batching():
    blocks = np.arange(30) % 4
    plan = Arrangements.plan(np.arange(30), blocks, 100, 3)
    draws = plan.take(0, 100)
    np.testing.assert_array_equal(draws, np.vstack([plan.take(0, 7), plan.take(7, 61), plan.take(61, 100)]))
    assert (blocks[draws] == blocks).all()
    assert (np.sort(draws) == np.arange(30)).all()
    assert len(np.unique(draws, axis=0)) == 100


@pytest.mark.parametrize("n", [1, 2, 63, 64, 65, 3000])
def test_random_draws_are_the_orders_of_their_keys(n):
    blocks = np.arange(n) // 20
    keys = np.random.default_rng([3, 0]).random((20, n))
    np.testing.assert_array_equal(Arrangements(20, blocks, 3, None).all(), np.argsort(blocks + keys))


def test_corrections_and_classes():
    adata = pipeline(toy(40, 200), n_perms=999, max_false=2)
    var = adata.var
    for test in ("de", "dc"):
        assert var[f"diff_{test}"].tolist() == (var[f"diff_{test}_pval"] <= 0.01).tolist()
        np.testing.assert_allclose(
            var[f"diff_{test}_padj"], stats.false_discovery_control(var[f"diff_{test}_pval"])
        )
    names = {(False, False): "none", (True, False): "DE", (False, True): "DC", (True, True): "both"}
    assert var["diff_class"].tolist() == [
        names[calls] for calls in zip(var["diff_de"], var["diff_dc"], strict=True)
    ]
    ag.tl.differential(adata, GROUPS, n_perms=999, n_refits=10, correction="fdr_bh", alpha=0.2)
    assert adata.var["diff_de"].tolist() == (adata.var["diff_de_padj"] <= 0.2).tolist()
    ag.tl.differential(adata, GROUPS, n_perms=999, n_refits=10, max_false=100)
    assert adata.var["diff_de"].tolist() == (adata.var["diff_de_pval"] <= 0.05).tolist()
    table = ag.get.differential_df(adata)
    assert set(table.index[:3]) == {"g000", "g001", "g002"}
    pd.testing.assert_series_equal(
        table["dc_pval"][adata.var_names], adata.var["diff_dc_pval"], check_names=False, check_index=False
    )


def test_default_number_of_refits():
    adata = pipeline(toy(20, 1000), n_perms=999, n_refits=None, method="regression")
    assert adata.uns["diff"]["params"]["n_refits"] == 30
    ag.tl.differential(adata, "group", n_perms=999, empirical_null=False)
    assert adata.uns["diff"]["params"]["n_refits"] == 200
    assert pipeline(toy(20, 10), n_perms=50, n_refits=None).uns["diff"]["params"]["n_refits"] == 50


def test_a_given_precision_uses_the_published_test():
    truth = ag.sim.precision(30, 4)
    adata = wrap(ag.sim.sample(truth, 20).X)
    ag.tl.differential(adata, GROUPS, design="~ group", precision=truth, n_perms=199)
    gamma = adata.var["diff_de_stat"].to_numpy()
    np.testing.assert_allclose(adata.var["diff_dc_stat"], truth @ gamma / truth.diagonal())
    np.testing.assert_array_equal(adata.var["diff_dc_pval"], adata.var["diff_dc_pval_conditional"])
    assert adata.uns["diff"]["pval"] == adata.uns["diff"]["pval_conditional"]
    with pytest.raises(ValueError, match="slice of a precision"):
        ag.tl.differential(adata, GROUPS, design="~ group", precision=truth, mask_var=np.arange(30) < 20)
    with pytest.raises(ValueError, match="symmetric"):
        ag.tl.differential(adata, GROUPS, design="~ group", precision=np.triu(dense(truth)))
    with pytest.raises(ValueError, match="positive diagonal"):
        ag.tl.differential(adata, GROUPS, design="~ group", precision=-truth)


def test_our_own_fit_handed_back_is_still_calibrated():
    adata = pipeline(toy())
    expected = adata.var["diff_dc_pval"].copy()
    for given_precision in ("ggm_precision", dense(adata.varp["ggm_precision"])):
        ag.tl.differential(adata, GROUPS, precision=given_precision, **QUICK)
        np.testing.assert_array_equal(adata.var["diff_dc_pval"], expected)
    ag.tl.precision(adata, graph="ggm_graph", key="again")
    ag.tl.differential(adata, GROUPS, key="again", **QUICK)
    np.testing.assert_array_equal(adata.var["diff_dc_pval"], expected)


def test_the_seed_decides_the_draws():
    adata = pipeline(toy())
    draws = [
        ag.tl.differential(adata, GROUPS, rng=rng, copy=True, **QUICK).uns["diff"]["null"]
        for rng in (0, 1, np.random.default_rng(5), np.random.default_rng(5))
    ]
    np.testing.assert_array_equal(draws[0], adata.uns["diff"]["null"])
    np.testing.assert_array_equal(draws[2], draws[3])
    assert not np.array_equal(draws[0], draws[1])


@pytest.mark.parametrize(
    ("design", "graph"),
    [("~ group", {}), ("~ batch + group", {"kmax": 3}), ("~ age + batch + group", {"fdr": 0.2})],
)
def test_workers_that_share_each_refit_give_the_same_pvalues(design, graph, monkeypatch):
    def fitted():
        adata = toy(40, 700, batch=list("xxyy") * 10, age=np.sqrt(np.arange(40)))
        return pipeline(adata, design, method="regression", graph=graph, n_refits=20).var["diff_dc_pval"]

    expected = fitted()
    monkeypatch.setattr("annggm._core.inference.refit._LARGE_STUDY", 0)
    np.testing.assert_array_equal(fitted(), expected)


def test_single_precision_keeps_ties_and_all_but_the_same_counts(monkeypatch):
    adata = toy(30, 300)
    adata.X[:, 200:] = np.round(adata.X[:, 200:]) / 3
    names = ["diff_de_pval", "diff_dc_pval_conditional", "diff_t_component_pval_conditional"]
    expected = pipeline(adata, n_perms=4999).var[names].to_numpy()
    monkeypatch.setattr("annggm._core.inference.permutation.MANY_DRAWS", 0)
    extra = np.rint((pipeline(adata, n_perms=4999).var[names].to_numpy() - expected) * 5000)
    assert 0 == extra.min() <= extra.max() <= 2


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("~ donor + group", {}),
        ("~ donor + age + group", {"variance_by": "group"}),
        ("~ 0 + donor + age + group", {"block": "site"}),
    ],
)
def test_many_donors_give_what_dense_directions_give(design, options, monkeypatch):
    donors = np.repeat(np.arange(20), [2] * 16 + [4, 5, 1, 6])
    labels = {"donor": donors.astype(str), "site": (np.arange(48) // 6).astype(str)}
    adata = toy(48, 300, age=np.random.default_rng(0).normal(size=48), **labels)
    options = options | {"design": design, "test": "permutation", "n_perms": 300, "n_refits": 2}
    passes = []
    lengths = Strata.lengths
    monkeypatch.setattr(Strata, "lengths", lambda *given: passes.append(1) or lengths(*given))
    with warnings.catch_warnings(action="ignore"):
        quick = pipeline(adata.copy(), **options)
        assert passes
        monkeypatch.setattr(Strata, "find", lambda *_: None)
        plain = pipeline(adata, **options)
    assert_same_results(quick, plain)
    for name in ("pval", "pval_adaptive"):
        assert quick.uns["diff"][name] == plain.uns["diff"][name]


@pytest.mark.parametrize(
    ("n_genes", "empirical_null", "expected"),
    [(20_000, True, 3), (2000, True, 15), (20_000, False, 10), (2000, False, 100), (200_000, True, 2)],
)
def test_the_default_number_of_refits(n_genes, empirical_null, expected):
    assert default_refits(n_genes, 20_000, empirical_null=empirical_null) == expected


def test_workers_that_share_each_refit_give_the_same(monkeypatch):
    expected = pipeline(toy(30, 600), n_jobs=1)
    monkeypatch.setattr("annggm._core.inference.refit.MANY_GENES", 0)
    assert_same_results(pipeline(toy(30, 600), n_jobs=3), expected, rtol=1e-12)
