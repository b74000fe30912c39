"""Estimators and clustering."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, dense, galactose, reference, reloaded, simulated_in_r, snapshot, stacked, toy
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score

import annggm as ag
from annggm._core.base import resources


def block_means(scaled):
    """Mean cross-block entry of every pair, and mean off-diagonal entry of each gene's own block."""
    m, n, p = scaled.shape
    covariance = np.einsum("aji,bjk->ikab", scaled, scaled) / n
    own = covariance[range(p), range(p)][:, ~np.eye(m, dtype=bool)].mean(axis=1)
    return np.where(np.eye(p), 1, covariance.mean(axis=(2, 3))), own


def test_matches_r():
    adata, expected = ag.tl.correp(galactose(), copy=True), reference("correp_balance")
    np.testing.assert_allclose(adata.varp["correp"][:40, :40], expected, atol=1e-9)
    pairs = reference("correp_pairs")
    for name in ("rep_3", "rep_4"):
        adata.layers[name][:, adata.var_names.isin(pairs.index)] = np.nan
    ag.tl.correp(adata)
    found = adata.varp["correp"][
        adata.var_names.get_indexer(pairs.index), adata.var_names.get_indexer(pairs["y"])
    ]
    np.testing.assert_allclose(found, pairs["rho_x_reps_1to2_y_reps_1to4"], atol=1e-12)
    assert set(adata.var.loc[pairs.index, "correp_n_replicates"]) == {2}


@pytest.mark.filterwarnings("ignore:.*has a ceiling of")
@given(st.integers(0, 999), st.integers(3, 30), st.integers(2, 5))
def test_estimators_follow_their_definitions(seed, n, m):
    adata = ag.sim.replicates(n, m, n_pairs=3, rng=seed)
    values = stacked(adata)
    scaled = values / values.std(axis=1, ddof=1, keepdims=True)
    pooled = (values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1))
    expected = {
        "paper": (
            block_means(scaled - scaled.mean(axis=(0, 1)))[0],
            block_means(scaled - scaled.mean(axis=1, keepdims=True))[1],
        ),
        "mle": block_means(pooled),
        "pearson": (np.corrcoef(values.mean(axis=0).T), block_means(pooled)[1]),
    }
    for estimator, (rho, reliability) in expected.items():
        ag.tl.correp(adata, estimator=estimator)
        np.testing.assert_allclose(adata.varp["correp"], rho, atol=1e-12)
        np.testing.assert_allclose(adata.var["correp_reliability"], reliability, atol=1e-12)


def test_one_replicate_is_scaled_pearson():
    adata = ag.tl.correp(ag.sim.replicates(12, 1, n_pairs=4), copy=True)
    np.testing.assert_allclose(adata.varp["correp"], np.where(np.eye(8), 1, 11 / 12 * np.corrcoef(adata.X.T)))
    assert adata.var["correp_reliability"].isna().all()


@pytest.mark.filterwarnings("ignore:Conditions have unequal")
@pytest.mark.parametrize("estimator", ["paper", "mle", "pearson"])
@given(seed=st.integers(0, 999), gaps=st.booleans())
def test_results_ignore_order_and_units(estimator, seed, gaps):
    adata, rng = ag.sim.replicates(12, 3, n_pairs=4, rng=seed), np.random.default_rng(seed)
    if gaps:
        adata.layers["rep_3"][:5] = np.nan
    other = adata[rng.permutation(12), rng.permutation(8)].copy()
    scale, shift = 10 ** rng.uniform(-6, 6, 8), rng.normal(size=8) * 100
    for name in ("rep_1", "rep_2", "rep_3"):
        other.layers[name] = (other.layers[name] + shift) * scale
    ag.tl.correp(adata, estimator=estimator)
    ag.tl.correp(other, estimator=estimator, n_jobs=1)
    other = other[:, adata.var_names]
    np.testing.assert_allclose(other.varp["correp"], adata.varp["correp"], atol=1e-9)
    np.testing.assert_allclose(other.var["correp_reliability"], adata.var["correp_reliability"], atol=1e-9)


@pytest.mark.filterwarnings("ignore:Conditions have unequal")
@pytest.mark.parametrize("estimator", ["paper", "mle"])
@pytest.mark.parametrize("gaps", [False, True])
def test_estimates_recover_the_truth(estimator, gaps):
    adata = ag.sim.replicates(20_000, (3, 4), rho=0.3, reliability=(0.4, 0.7))
    if gaps:
        adata.layers["rep_2"][::3] = adata.layers["rep_3"][:15_000] = np.nan
    ag.tl.correp(adata, estimator=estimator)
    assert adata.varp["correp"][0, 1] == pytest.approx(0.3, abs=0.015)
    np.testing.assert_allclose(adata.var["correp_reliability"], [0.4, 0.7], atol=0.015)
    ag.tl.correp(adata, estimator=estimator, disattenuate=True)
    assert adata.varp["correp"][0, 1] == pytest.approx(0.3 / np.sqrt(0.28), abs=0.025)


def test_a_missing_probe_value_does_not_let_probe_offsets_in():
    adata = ag.sim.replicates(30, 4)
    adata.layers["rep_1"][:3] = np.nan
    with pytest.warns(UserWarning, match="unequal numbers"):
        expected = ag.tl.correp(adata, copy=True).varp["correp"]
    adata.layers["rep_1"] += 50
    with pytest.warns(UserWarning, match="estimator='mle'"):
        np.testing.assert_allclose(ag.tl.correp(adata, copy=True).varp["correp"], expected, atol=1e-9)


def test_an_undefined_correlation_is_nan_not_zero():
    adata = ag.sim.replicates(30, 2, n_pairs=2)
    adata.layers["rep_2"][:, 0] = 0.1 * adata.layers["rep_2"][:, 0] - adata.layers["rep_1"][:, 0]
    for options in ({}, {"top_k": 3}):
        with pytest.warns(UserWarning, match="'x_0'.*not positive"):
            ag.tl.correp(adata, disattenuate=True, **options)
        assert options or np.isnan(adata.varp["correp"][0]).all()
        ag.tl.correp_test(adata, method="fisher_z")
        table = ag.get.correp_df(adata)
        assert len(table) == adata.uns["correp"]["test"]["n_tests"] == 3
        assert "x_0" not in {*table["gene_a"], *table["gene_b"]}
        with pytest.raises(ValueError, match="NaN"):
            ag.tl.correp_cluster(adata, 2)


@pytest.mark.parametrize(("top_k", "min_abs"), [(5, None), (None, 0.3), (5, 0.42), (5000, None)])
def test_sparse_results_are_the_largest_of_the_dense_one(top_k, min_abs):
    adata = ag.sim.replicates(n_pairs=800)
    full = ag.tl.correp(adata, copy=True).varp["correp"]
    np.testing.assert_array_equal(full, full.T)
    sizes = np.abs(full) - 2 * np.eye(1600)
    keep = (sizes >= (min_abs or 0)) & (sizes >= np.sort(sizes)[:, -min(top_k or 1599, 1599), None])
    ag.tl.correp(adata, top_k=top_k, min_abs=min_abs)
    np.testing.assert_allclose(dense(adata.varp["correp"]), np.where(keep | keep.T, full, 0), atol=1e-14)


def test_samples_can_be_correlated(tmp_path):
    adata = ag.sim.replicates(8, 3, n_pairs=10)
    flipped = ag.tl.correp(adata.T, copy=True)
    ag.tl.correp(adata, axis="obs")
    np.testing.assert_allclose(adata.obsp["correp"], flipped.varp["correp"], atol=1e-14)
    adata = reloaded(adata, tmp_path)
    for each in (adata, flipped):
        ag.tl.correp_test(each, method="lrt")
        ag.tl.correp_cluster(each, 2)
    pd.testing.assert_frame_equal(ag.get.correp_df(adata), ag.get.correp_df(flipped))
    assert adata.obs["correp_cluster"].tolist() == flipped.var["correp_cluster"].tolist()
    assert ag.pl.correp_pair(adata, "condition_0", "condition_1", show=False).has_data()


def test_diana_matches_r_at_every_depth():
    adata, expected = simulated_in_r(), reference("diana_replicates")
    for name, labels in expected.filter(regex="^k").items():
        ag.tl.correp_cluster(adata, int(name[1:]))
        assert adjusted_rand_score(labels, adata.var["correp_cluster"]) == 1
    np.testing.assert_allclose(adata.uns["correp"]["linkage"][:, 2], expected["height"].dropna())


def test_diana_matches_r_and_the_paper():
    adata, expected = ag.tl.correp(galactose(), copy=True), reference("diana_galactose")
    for k in (10, 4):
        ag.tl.correp_cluster(adata, k)
        assert adjusted_rand_score(expected[f"k{k}"], adata.var["correp_cluster"]) == 1
    assert adjusted_rand_score(adata.var["class"], adata.var["correp_cluster"]) == pytest.approx(
        0.947, abs=5e-4
    )


@pytest.mark.parametrize("method", ["diana", "average", "complete"])
def test_the_linkage_is_scipys_in_the_order_of_var(method):
    adata, keep = ag.sim.replicates(n_pairs=20), np.arange(40) != 3
    distances = 1 - ag.tl.correp(adata, copy=True).varp["correp"][np.ix_(keep, keep)]
    ag.tl.correp(adata, top_k=2, mask_var=keep)
    ag.tl.correp_cluster(adata, 5, method=method)
    tree, labels = adata.uns["correp"]["linkage"], adata.var["correp_cluster"]
    assert hierarchy.is_valid_linkage(tree)
    assert hierarchy.is_monotonic(tree)
    assert labels.isna().tolist() == (~keep).tolist()
    assert adjusted_rand_score(hierarchy.fcluster(tree, 5, "maxclust"), labels[keep]) == 1
    if method == "diana":
        for node in hierarchy.to_tree(tree, rd=True)[1][39:]:
            # A cluster's height is its diameter; part of a tied split may be narrower.
            members = np.flatnonzero(squareform(hierarchy.cophenet(tree))[node.pre_order()[0]] <= node.dist)
            assert node.dist == pytest.approx(distances[np.ix_(members, members)].max())
    else:
        np.testing.assert_allclose(
            hierarchy.cophenet(tree), hierarchy.cophenet(hierarchy.linkage(squareform(distances), method))
        )


@pytest.mark.parametrize("method", ["diana", "average", "complete"])
def test_the_tree_ignores_the_order_of_genes(method):
    adata = ag.sim.replicates(n_pairs=30)
    trees = [
        ag.tl.correp_cluster(ag.tl.correp(each, copy=True), 3, method=method, copy=True).uns["correp"][
            "linkage"
        ]
        for each in (adata, adata[:, ::-1])
    ]
    a, b = (squareform(hierarchy.cophenet(tree)) for tree in trees)
    np.testing.assert_allclose(a, b[::-1, ::-1])


def test_tied_heights_still_give_the_clusters_asked_for():
    adata = ag.sim.replicates(n_pairs=3)
    for name in ("rep_1", "rep_2", "rep_3", "rep_4"):
        adata.layers[name][:] = adata.layers[name][:, :1]
    ag.tl.correp(adata)
    for k in range(1, 7):
        assert ag.tl.correp_cluster(adata, k, copy=True).var["correp_cluster"].nunique() == k


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda a: [a.layers.pop(f"rep_{k}") for k in (1, 2)], {}, "no replicate layers"),
        (lambda a: a.layers["rep_1"][:, 1].fill(0.1), {}, "'y_0': a replicate is constant"),
        (
            lambda a: [a.layers[f"rep_{k}"][:, 1].fill(0.1) for k in (1, 2)],
            {"estimator": "mle"},
            "'y_0'.*constant",
        ),
        (
            lambda a: [a.layers[f"rep_{k}"][3, :1].fill(np.nan) for k in (1, 2)],
            {},
            "'x_0': every replicate is NaN",
        ),
        (lambda a: a.layers["rep_1"][0].fill(np.inf), {}, "infinite"),
        (len, {"layers": ["rep_1", "rep_9"]}, "no layer 'rep_9'"),
        (len, {"layers": ["rep_1"], "disattenuate": True}, "two replicates"),
        (len, {"min_abs": 2}, "min_abs"),
    ],
)
def test_bad_input_is_refused(spoil, options, message):
    adata = ag.sim.replicates(10, 2)
    spoil(adata)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        ag.tl.correp(adata, **options)
    assert_same(snapshot(adata), before)


def test_a_dense_result_too_large_points_to_top_k(monkeypatch):
    adata = ag.sim.replicates(n_pairs=2000)
    monkeypatch.setattr(resources, "available_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match="top_k"):
        ag.tl.correp(adata)
    assert ag.tl.correp(adata, top_k=5, copy=True).varp["correp"].nnz >= 5 * 4000


def test_stacking_takes_rows_in_any_order_and_unequal_groups():
    adata = toy(
        10,
        4,
        condition=list("aaabbccccd"),
        dose=[1, 1, 1, 2, 2, np.nan, np.nan, np.nan, np.nan, 4],
        run=[1, 2, 3, 1, 3, 1, 2, 3, 4, 2],
    )
    adata.var["symbol"] = list("WXYZ")
    shuffled = adata[np.random.default_rng(0).permutation(10)]
    result = ag.pp.stack_replicates(shuffled, "condition")
    assert_same(snapshot(result), snapshot(ag.pp.stack_replicates(adata, "condition")))
    assert (list(result.obs_names), list(result.obs), list(result.var)) == (
        list("abcd"),
        ["condition", "dose"],
        ["symbol"],
    )
    np.testing.assert_allclose(result.X, adata.to_df().groupby(adata.obs["condition"]).mean())
    gap = np.full(4, np.nan)
    np.testing.assert_array_equal(result.layers["rep_2"], [adata.X[1], adata.X[4], adata.X[6], gap])
    keyed = ag.pp.stack_replicates(shuffled, "condition", replicate_key="run")
    np.testing.assert_array_equal(keyed.layers["rep_2"], [adata.X[1], gap, adata.X[6], adata.X[9]])
    assert list(ag.pp.stack_replicates(adata, ["condition", "group"]).obs_names[:2]) == ["a_a", "a_b"]
    with pytest.raises(ValueError, match="share a label"):
        ag.pp.stack_replicates(adata, "condition", replicate_key="group")
    with pytest.raises(ValueError, match="missing for 's005'"):
        ag.pp.stack_replicates(adata, "dose")


def test_probes_become_layers():
    adata = toy(10, 5)
    adata.var["set"], adata.var["chromosome"], adata.var["start"] = list("babba"), list("21221"), range(5)
    result = ag.pp.probes_as_replicates(adata, "set")
    assert (list(result.var_names), list(result.var), list(result.obs)) == (
        ["a", "b"],
        ["set", "chromosome"],
        ["group"],
    )
    np.testing.assert_array_equal(
        result.layers["rep_3"], np.column_stack([np.full(10, np.nan), adata.X[:, 3]])
    )
    assert ag.tl.correp(result, copy=True).var["correp_n_replicates"].tolist() == [2, 3]


def test_a_stacked_object_goes_through_graph():
    adata = toy(60, 20, condition=[f"c{k // 2}" for k in range(60)])
    result = ag.tl.graph(ag.pp.stack_replicates(adata, "condition"), copy=True)
    assert "g006" in ag.get.neighborhood(result, "g005").index
