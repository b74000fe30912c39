from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, dense, dummies, reference, residuals, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import comb
from sklearn.linear_model import lars_path

import annggm as ag
from annggm._core.base.parallel import SERIAL
from annggm._core.linear import rough_products
from annggm._core.linear.least_squares import GeneSpace, Responses
from annggm._core.linear.residuals import residualize
from annggm._core.linear.rough_sums import as_rows
from annggm._core.network import stepwise
from annggm._core.network.selection import stepwise_paths


def unit(values, design):
    centred = residuals(values, design)
    return centred / np.linalg.norm(centred, axis=0)


def slow_path(columns, gene, kmax):
    chosen, residual, rss = [], columns[:, gene], [1.0]
    for _ in range(kmax):
        scores = np.abs(columns.T @ residual)
        scores[[gene, *chosen]] = -1
        chosen.append(int(scores.argmax()))
        residual = residuals(columns[:, gene], columns[:, chosen])
        rss.append(residual @ residual)
    return chosen, np.array(rss)


def paths_by_every_screen(vectors, kmax):
    gram = vectors @ vectors.T
    integers = as_rows(gram)
    for rows, is_gram in ((gram, True), (vectors, False)):
        space = GeneSpace(rows, is_gram)
        genes = Responses(rows, np.ones(len(rows)), np.arange(len(rows)))
        yield stepwise.paths_by_rows(space, integers, genes, integers, 0.0, kmax)
    for in_pairs in (True, False):
        with mock.patch.object(rough_products, "_IN_PAIRS", in_pairs):
            yield stepwise.paths_by_products(space, rough_products.as_rough(vectors), genes, kmax)


def test_takes_the_steps_of_r_lars():
    expected, adata = reference("lars_bladder"), ag.datasets.bladder()
    basis = np.linalg.qr(dummies(adata.obs["cancer"]))[0]
    chosen, rss = stepwise_paths(residualize(np.ascontiguousarray(adata.X.T, float), basis), 3, SERIAL)
    genes, steps = adata.var_names.get_indexer(expected.index), expected["step"].to_numpy()
    assert expected.index.nunique() == 201
    assert list(adata.var_names[chosen[genes, steps - 1]]) == list(expected["predictor"])
    np.testing.assert_allclose(rss[genes, steps], expected["rss_fraction"], rtol=1e-7)


@given(st.integers(0, 999), st.integers(12, 60), st.integers(8, 70), st.integers(1, 6))
def test_every_screen_gives_the_slow_path(seed, n, p, kmax):
    columns = unit(correlated(np.random.default_rng(seed), n, p), np.ones((n, 1)))
    expected = [slow_path(columns, gene, kmax) for gene in range(p)]
    for chosen, rss in paths_by_every_screen(np.ascontiguousarray(columns.T), kmax):
        assert chosen.tolist() == [path for path, _ in expected]
        np.testing.assert_allclose(rss, [values for _, values in expected], rtol=1e-8)


@pytest.mark.parametrize("winner", [1, 599])
def test_a_tie_in_float32_is_settled_in_float64(winner):
    data = np.ascontiguousarray(unit(np.random.default_rng(0).normal(size=(40, 600)), np.ones((40, 1))).T)
    for gene in (1, 599):
        rest, r = data[gene] - (data[gene] @ data[0]) * data[0], 0.9 + 1e-10 * (gene == winner)
        data[gene] = r * data[0] + np.sqrt(1 - r * r) * rest / np.linalg.norm(rest)
    assert [paths.predictors[0, 0] for paths in paths_by_every_screen(data, 1)] == [winner] * 4


@pytest.mark.parametrize(("n", "p"), [(40, 60), (80, 30), (160, 170)])
@pytest.mark.parametrize(("criterion", "gamma"), [("ebic", 1), ("ebic", 0.5), ("ebic", 0), ("bic2p", 1)])
def test_criteria_and_rules(n, p, criterion, gamma):
    adata = toy(n, p, batch=list("wwxxyyzz") * (n // 8))
    columns, size, k = unit(adata.X, dummies(adata.obs["group"], adata.obs["batch"])), n - 5 + 2, np.arange(7)
    penalty = (
        k * np.log(size) + 2 * gamma * np.log(comb(p - 1, k))
        if criterion == "ebic"
        else 2 * k * np.log(p - 1)
    )
    expected = np.zeros((p, p), bool)
    for gene in range(p):
        chosen, rss = slow_path(columns, gene, 6)
        expected[gene, chosen[: np.argmin(size * np.log(rss) + penalty)]] = True
    for rule, edges in (("or", expected | expected.T), ("and", expected & expected.T)):
        ag.tl.graph(adata, "~ batch + group", kmax=6, criterion=criterion, gamma=gamma, rule=rule)
        np.testing.assert_array_equal(dense(adata.varp["ggm_predictors"]), expected)
        np.testing.assert_array_equal(dense(adata.varp["ggm_graph"]), edges)
        assert adata.var["ggm_degree"].tolist() == edges.sum(axis=1).tolist()
        assert adata.var["ggm_neighbors"].tolist() == [";".join(adata.var_names[row]) for row in edges]


@pytest.mark.parametrize(("n", "kmax"), [(6, 1), (29, 1), (57, 3), (200, 10), (900, 25)])
def test_default_kmax(n, kmax):
    assert ag.tl.graph(toy(n, 10), "~ group", copy=True).uns["ggm"]["params"]["kmax"] == kmax


def test_a_paired_design_does_not_fill_the_graph_with_noise():
    adata = wrap(np.random.default_rng(0).normal(size=(60, 1000)), pair=[f"p{k // 2}" for k in range(60)])
    ag.tl.graph(adata, "~ pair + group", kmax=3)
    assert adata.varp["ggm_predictors"].nnz < 500


@pytest.mark.parametrize("n", [20, 100])
def test_an_exact_linear_combination_is_never_completed(n):
    adata = toy(n, 40)
    adata.X[:, 0] = adata.X[:, 10] + adata.X[:, 20]
    ag.tl.graph(adata, kmax=3, gamma=0)
    assert dense(adata.varp["ggm_predictors"])[0, [10, 20]].sum() == 1


@pytest.mark.parametrize(("n", "p"), [(30, 60), (60, 25)])
def test_lasso_follows_the_path_of_scikit_learn(n, p):
    rng = np.random.default_rng(1)
    adata = wrap(correlated(rng, n, p) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)))
    ag.tl.graph(adata, method="lasso", kmax=10, gamma=0)
    columns, n_drops = unit(adata.X, np.ones((n, 1))), 0
    for gene in range(p):
        others = np.delete(np.arange(p), gene)
        path = lars_path(columns[:, others], columns[:, gene], method="lasso", max_iter=20)[2]
        active = np.abs(path[:, 1:] + path[:, :-1]).T > 1e-12
        active = active[: np.argmax(active.sum(axis=1) == 10) + 1]
        n_drops += (np.diff(active.sum(axis=1)) < 0).sum()
        scores = [
            n * np.log((residuals(columns[:, gene], columns[:, others[s]]) ** 2).sum()) + s.sum() * np.log(n)
            for s in active
        ]
        expected = others[active[np.argmin(scores)]] if min(scores) < 0 else []
        assert sorted(adata.varp["ggm_predictors"][gene].indices) == list(expected)
    assert n_drops > 0


def test_pruning_matches_repeated_regressions():
    adata = toy(60, 40)
    edges = dense(ag.tl.graph(adata, "~ group", kmax=4, gamma=0, copy=True).varp["ggm_graph"]) > 0
    before, columns = edges.sum(), unit(adata.X, dummies(adata.obs["group"]))
    for threshold in (1, 1.5, 2, 2.5, 3):
        t = np.zeros(edges.shape)
        for gene, row in enumerate(edges):
            inverse = np.linalg.inv(columns[:, row].T @ columns[:, row])
            variance = (residuals(columns[:, gene], columns[:, row]) ** 2).sum() / (58 - row.sum())
            t[gene, row] = (
                inverse @ columns[:, row].T @ columns[:, gene] / np.sqrt(variance * inverse.diagonal())
            )
        edges = (np.abs(t) >= threshold) & (np.abs(t.T) >= threshold)
    ag.tl.graph(adata, "~ group", kmax=4, gamma=0, prune=True)
    np.testing.assert_array_equal(dense(adata.varp["ggm_graph"]), edges)
    assert 0 < edges.sum() < before


@pytest.mark.parametrize("p", [10, 50])
def test_coefficients_are_least_squares(p):
    adata = toy(30, p, age=np.linspace(20, 70, 30))
    ag.tl.graph(adata, "~ group + age")
    design = pd.DataFrame(
        {"Intercept": 1.0, "group[T.b]": adata.obs["group"] == "b", "age": adata.obs["age"]}
    )
    expected = np.linalg.lstsq(design.to_numpy(float), adata.X, rcond=None)[0].T
    np.testing.assert_allclose(adata.varm["ggm_coef"], expected, atol=1e-10)
    np.testing.assert_allclose(ag.get.coef_df(adata)[design.columns], expected, atol=1e-10)


def test_kmax_beyond_the_degrees_of_freedom_is_lowered():
    with pytest.warns(UserWarning, match="leaves no residual"):
        adata = ag.tl.graph(toy(8, 20), "~ group", kmax=10, copy=True)
    assert adata.uns["ggm"]["params"]["kmax"] == 5
