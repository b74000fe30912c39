"""The two q-values of an edge: their p-values against slow versions, and their error rates on real values."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, outside, reloaded, residuals, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import annggm as ag
from annggm._core.linear.means import fit_means
from annggm._core.linear.residuals import residualize
from annggm._core.linear.sources import InMemory
from annggm._core.network.direct import given_all_genes
from annggm._core.network.links import Pairs, Ranked, Shapes, pair_qvalues

pytestmark = pytest.mark.filterwarnings(
    "ignore:(About .* by chance alone|No edge has q|.* (genes are|gene is) constant)"
)


def intercept(n):
    return np.full((n, 1), n**-0.5)


def all_pairs(vectors):
    first, second = np.triu_indices(len(vectors), 1)
    return Pairs(first, second, (vectors @ vectors.T)[first, second])


def edges(adata, design="~ 1", **options):
    ag.tl.graph(adata, design, **options)
    ag.tl.edge_test(adata)
    return ag.get.edges_df(adata)


@pytest.fixture(scope="module")
def cultures():
    return np.array(ag.datasets.ecoli(n_genes=400).X, float)


def saddlepoint_pvalues(values):
    basis = intercept(values.shape[1])
    vectors = residualize(values, basis).rows
    shapes = Shapes(len(values), basis)
    shapes.add(vectors[:, :100].copy())
    shapes.add(vectors[:, 100:].copy())
    return shapes.pvalues(all_pairs(vectors))


@pytest.mark.parametrize("shared", [8, 12, 16])
def test_the_saddlepoint_is_near_fishers_exact_test_for_rare_genes(shared):
    values = np.random.default_rng(0).random((400, 2000)) < 0.02
    values[:2] = False
    values[0, :40] = values[1, 40 - shared : 80 - shared] = True
    exact = stats.hypergeom.sf(shared - 1, 2000, 40, 40)
    as_poisson = stats.poisson.sf(shared - 1, 40 * 40 / 2000)
    assert exact / 2 < saddlepoint_pvalues(values.astype(float))[0] < 10 * as_poisson


@pytest.mark.parametrize("kind", ["Gaussian", "sparse", "noisy samples", "small", "small and tied"])
def test_pvalues_are_not_too_small_in_the_tail(kind):
    rng = np.random.default_rng(0)
    n = 20 if "small" in kind else 400
    values = rng.normal(size=(450, n))
    if kind == "sparse":
        values = np.log1p(rng.poisson(0.05, values.shape))
    if kind == "noisy samples":
        values /= np.sqrt(rng.chisquare(5, n) / 5)
    if kind == "small and tied":
        values = (values > 0.7) + np.eye(n)[rng.integers(n, size=450)]
    if n == 20:
        vectors = residualize(values, intercept(n)).rows
        pvalues = Ranked.of(vectors, intercept(n), values).pvalues(all_pairs(vectors))
    else:
        pvalues = saddlepoint_pvalues(values)
    assert pvalues.min() > 0.02 / pvalues.size
    times_expected = (pvalues < 1e-3).mean() / 1e-3
    assert (0.4 if kind in ("Gaussian", "small") else 0) <= times_expected < 1.2


@given(st.integers(0, 99), st.sampled_from([(15, 30), (40, 12)]))
def test_the_dense_test_is_a_correlation_whitened_by_all_other_genes(seed, shape):
    n, p = shape
    values = correlated(np.random.default_rng(seed), n, p)
    unit = stats.zscore(values) / np.sqrt(n)
    pairs = Pairs(np.array([0, 3, 2]), np.array([1, 4, 11]), np.zeros(3))
    expected = []
    for pair in zip(pairs.first, pairs.second, strict=True):
        others = np.delete(unit, pair, axis=1)
        covariance = others @ others.T + 0.25 * max(p / (n - 1), 1) * np.eye(n)
        products = unit[:, pair].T @ np.linalg.solve(covariance, unit[:, pair])
        expected.append(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1]))
    found, _ = fit_means(InMemory(values), intercept(n))
    np.testing.assert_allclose(given_all_genes(found, pairs), expected, atol=1e-9)


def test_qvalues_have_all_pairs_as_their_family_and_doubt_a_lone_edge():
    pvalues = np.array([1e-3, 1e-12, 2e-5, 1e-5, 0.5])
    expected = stats.false_discovery_control(np.r_[pvalues, np.ones(4950 - 5)])[:5]
    np.testing.assert_allclose(pair_qvalues(pvalues, 100)[[0, 2, 3, 4]], expected[[0, 2, 3, 4]])
    assert pair_qvalues(np.array([0.01 / 4950, 0.5]), 100)[0] == pytest.approx(0.1)


@pytest.mark.parametrize(("n", "method", "fewest"), [(25, "stepwise", 80), (250, "lasso", 350)])
@pytest.mark.simulation
def test_direct_edges_keep_their_rate_on_a_truth_fitted_to_real_data(cultures, n, method, fewest):
    fitted = wrap(cultures)
    ag.tl.graph(fitted, kmax=6)
    ag.tl.precision(fitted)
    truth = fitted.varp["ggm_precision"]
    sample = ag.sim.sample(truth, n)
    linked = ag.tl.graph(sample, method=method, fdr=0.05, copy=True)
    direct = ag.tl.graph(sample, method=method, direct=True, copy=True)
    assert (
        ag.sim.edge_metrics(direct, truth)["precision"]
        > 0.95
        > ag.sim.edge_metrics(linked, truth)["precision"]
    )
    assert direct.varp["ggm_graph"].nnz / 2 > fewest
    columns = ["gene_a", "gene_b", "qval", "qval_direct"]
    pd.testing.assert_frame_equal(
        ag.get.edges_df(direct)[columns], ag.get.edges_df(linked, direct=True)[columns]
    )


@pytest.mark.parametrize("n", [10, 20, 100])
def test_shuffled_genes_get_no_edges_while_the_others_keep_theirs(cultures, n):
    rng = np.random.default_rng(n)
    values = cultures[rng.permutation(278)[:n]]
    shuffled = rng.permuted(values, axis=0)
    assert edges(wrap(shuffled))["qval"].min() > 0.05
    values[:, ::2] = shuffled[:, ::2]
    passing = edges(wrap(values)).query("qval <= 0.05")
    ends = passing[["gene_a", "gene_b"]].map(lambda name: name[1:]).astype(int)
    assert len(passing) > (30 if n > 10 else -1)
    assert (ends % 2 == 0).any(axis=1).sum() <= 0.05 * len(passing)


@pytest.mark.parametrize("n", [60, 1000])
def test_one_real_edge_passes_and_genes_that_share_one_sample_do_not(n):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, 200))
    values[:, 1] += 2 * values[:, 0]
    values[:, 2:4] = np.eye(n)[:, [7]] * [1, 2] + [0, 1e-3] * np.eye(n)[:, [9]]
    table = edges(wrap(values, depth=rng.normal(size=n)), "~ depth").set_index(["gene_a", "gene_b"])
    assert list(table.index[table["qval_direct"] <= 0.05]) == [("g000", "g001")]
    assert table.loc[("g002", "g003"), "qval"] == 1


def test_the_seed_changes_no_qvalue_and_direct_survives_h5ad(tmp_path):
    first, second = (ag.tl.graph(toy(30, 60), "~ group", direct=True, rng=seed, copy=True) for seed in (0, 1))
    second = reloaded(second, tmp_path)
    ag.tl.edge_test(second, rng=2)
    assert ag.get.edges_df(first).equals(ag.get.edges_df(second))
    assert (second.uns["ggm"]["params"]["fdr"], second.uns["ggm"]["params"]["direct"]) == (0.05, True)


def test_the_table_leads_with_partial_correlation_and_marks_probes_of_one_gene():
    adata = toy(100, 5)
    table = edges(adata, "~ group", kmax=2).set_index(["gene_a", "gene_b"])
    assert table["partial_corr"].abs().is_monotonic_decreasing
    assert "same_gene" not in table
    left = residuals(adata.X, adata.uns["ggm"]["design"]["matrix"])
    at_second_end = np.corrcoef(residuals(left[:, :2], left[:, [2]]).T)[0, 1]
    expected = (np.corrcoef(left[:, :2].T)[0, 1] + at_second_end) / 2
    assert table.loc[("g000", "g001"), "partial_corr"] == pytest.approx(expected)

    adata.var["Gene Symbol"] = ["A", "B /// A", "C", "---", "---"]
    assert list(ag.get.edges_df(adata).query("same_gene")["gene_b"]) == ["g001"]
    assert ag.get.to_networkx(adata).edges["g000", "g001"]["same_gene"]


def test_35_people_show_many_edges():
    import anndata

    adata = anndata.read_h5ad(outside("pickrell.h5ad"))[:35].copy()
    ag.pp.normalize_counts(adata)
    assert (edges(adata)["qval"] <= 0.05).sum() > 1000
