"""The sampler as an estimator, the choice between it and the exact solver, and a solver that stalls."""

from unittest import mock

import networkx as nx
import numpy as np
import pytest
from helpers import assert_same, dense, reloaded, snapshot, toy, wrap
from scipy import sparse

import annggm as ag
from annggm._core.network.mle import sampler, solver

CANCER = ("cancer", "Cancer", "Normal")


@pytest.fixture(scope="module")
def with_hub():
    """Real arrays, on their own graph with a hub of over 120 neighbours added."""
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=600), "~ cancer", copy=True)
    graph = dense(adata.varp["ggm_graph"])
    graph[0, 1:121] = graph[1:121, 0] = 1
    return {
        method: ag.tl.precision(adata, graph=graph, method=method, copy=True) for method in ("mle", "sampler")
    }


def error(fit, exact):
    differences = sparse.triu(fit.varp["ggm_partial_corr"] - exact.varp["ggm_partial_corr"], 1).data
    return np.sqrt(np.mean(differences**2))


def test_it_is_close_positive_definite_and_zero_off_the_graph(with_hub):
    exact, sampled = with_hub.values()
    precision = dense(sampled.varp["ggm_precision"])
    assert exact.uns["ggm"]["fit"]["converged"]
    assert 0 < error(sampled, exact) < 0.005
    assert np.linalg.eigvalsh(precision)[0] > 0
    np.testing.assert_allclose(precision, precision.T)
    np.testing.assert_array_equal(precision != 0, dense(sampled.varp["ggm_graph"]) + np.eye(600) != 0)


def test_sweeps_in_rounds_are_as_close_and_do_not_depend_on_the_threads(with_hub, monkeypatch):
    monkeypatch.setattr(sampler, "_TASK_COST", 10**5)
    exact = with_hub["mle"]
    one, three = (ag.tl.precision(exact, method="sampler", n_jobs=count, copy=True) for count in (1, 3))
    assert_same(snapshot(one)["varp"], snapshot(three)["varp"])
    assert error(one, with_hub["sampler"]) > 0
    assert error(one, exact) < 0.005


def test_a_dense_graph_gets_half_the_sweeps_and_is_as_close(monkeypatch):
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=300), "~ cancer", kmax=10, gamma=0, copy=True)
    exact = ag.tl.precision(adata, copy=True)
    sample = mock.Mock(wraps=sampler.sample)
    monkeypatch.setattr("annggm._core.network.precision.sample", sample)
    assert error(ag.tl.precision(adata, method="sampler", copy=True), exact) < 0.005
    ag.tl.precision(adata, method="sampler", shrinkage=0.1)
    ag.tl.graph(adata, "~ cancer")
    ag.tl.precision(adata, method="sampler")
    assert [call.args[1] for call in sample.call_args_list] == [32, 64, 64]


def test_a_hub_with_half_the_draws_that_it_should_have_is_still_close(with_hub, monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_BYTES", 0)
    exact = with_hub["mle"]
    sampled = ag.tl.precision(exact, method="sampler", copy=True)
    assert error(with_hub["sampler"], exact) < error(sampled, exact) < 0.01
    assert np.linalg.eigvalsh(dense(sampled.varp["ggm_precision"]))[0] > 0


@pytest.mark.parametrize(("p", "hub", "expected"), [(500, 10, 256), (500, 100, 400), (200_000, 100, 320)])
def test_the_draws_follow_the_largest_hub_within_256_mib(p, hub, expected):
    star = sparse.csr_matrix((np.ones(hub), (np.zeros(hub, int), np.arange(1, hub + 1))), (p, p))
    assert sampler.count_draws(star + star.T) == expected


def test_it_is_marked_and_claims_no_certificate(with_hub, tmp_path):
    adata = reloaded(with_hub["sampler"], tmp_path)
    fit = adata.uns["ggm"]["fit"]
    assert (fit["approximate"], fit["converged"], fit["positive_definite"]) == (True, False, True)
    assert np.isnan(fit["max_error"])
    assert not with_hub["mle"].uns["ggm"]["fit"]["approximate"]
    ag.write_report(adata, tmp_path / "report.html")
    assert "approximate maximum-likelihood" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_tests_hardly_change(with_hub):
    exact, sampled = (
        ag.tl.differential(each, CANCER, n_perms=499, n_refits=5, copy=True) for each in with_hub.values()
    )
    np.testing.assert_array_equal(sampled.var["diff_dc_pval"], exact.var["diff_dc_pval"])
    assert sampled.var["diff_dc_stat"].corr(exact.var["diff_dc_stat"]) > 0.999
    assert sampled.uns["diff"]["T"] == pytest.approx(exact.uns["diff"]["T"], rel=0.03)


@pytest.mark.parametrize("order", [np.arange(200), np.random.default_rng(0).permutation(200)])
def test_an_intervention_uses_the_exact_estimate_in_any_order_of_the_genes(order):
    adata = ag.datasets.bladder(n_genes=200)[:, order].copy()
    ag.tl.graph(adata, "~ cancer")
    exact, sampled = (ag.tl.precision(adata, method=method, copy=True) for method in ("mle", "sampler"))
    hub = exact.var["ggm_degree"].argmax()
    ag.tl.intervene(sampled, {exact.var_names[hub]: 1})
    covariances = np.linalg.inv(dense(exact.varp["ggm_precision"]))[hub]
    np.testing.assert_allclose(sampled.var["intervene_shift"], covariances / covariances[hub], atol=1e-4)


def test_only_the_seed_changes_it(with_hub):
    def estimate(**options):
        fit = ag.tl.precision(with_hub["mle"], method="sampler", copy=True, **options)
        return dense(fit.varp["ggm_precision"])

    np.testing.assert_array_equal(estimate(n_jobs=1), estimate(n_jobs=3))
    assert not np.array_equal(estimate(rng=1), estimate())


def test_trees_are_solved_exactly():
    chain = nx.to_numpy_array(nx.path_graph(40))
    exact, sampled = (ag.tl.precision(toy(), graph=chain, method=m, copy=True) for m in ("mle", "sampler"))
    np.testing.assert_allclose(dense(sampled.varp["ggm_precision"]), dense(exact.varp["ggm_precision"]))


def test_auto_samples_where_the_core_is_large(with_hub):
    small = ag.tl.precision(with_hub["sampler"], method="auto", copy=True)
    assert small.uns["ggm"]["params"]["estimator"] == "mle"
    assert small.uns["ggm"]["fit"]["converged"]
    graph = nx.to_scipy_sparse_array(nx.random_regular_graph(10, 3500, seed=0))
    large = ag.tl.precision(toy(60, 3500), graph=graph, method="auto", copy=True)
    assert large.uns["ggm"]["params"]["estimator"] == "sampler"


def without_estimate():
    """Directions in a plane, joined in order of angle, admit only a singular completion."""
    angles = np.array([0, 0.3, 0.6, 0.9])
    basis = np.linalg.qr(np.vander([0.0, 1, 2], increasing=True))[0][:, 1:]
    return wrap(basis @ np.array([np.cos(angles), np.sin(angles)])), nx.to_numpy_array(nx.cycle_graph(4))


def test_a_sampler_that_does_not_settle_says_so():
    adata, graph = without_estimate()
    with pytest.warns(ag.ConvergenceWarning, match="did not settle.*2 residual degrees.*method='regression'"):
        ag.tl.precision(adata, graph=graph, method="sampler", shrinkage=0)


def test_a_breakdown_is_an_error_and_auto_goes_on_exactly(monkeypatch):
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=200), copy=True)
    monkeypatch.setattr(sampler, "_redraw", lambda chain, genes: chain.betas.fill(np.nan))
    monkeypatch.setattr("annggm.tl._estimation._FEW_SECONDS", -1)
    before = snapshot(adata)
    with pytest.raises(ValueError, match="sampler broke down.*neighbours"):
        ag.tl.precision(adata, method="sampler")
    assert_same(snapshot(adata), before)
    ag.tl.precision(adata, method="auto")
    assert adata.uns["ggm"]["fit"]["converged"]


def test_slow_iterations_that_gain_nothing_are_stopped(monkeypatch):
    monkeypatch.setattr(solver, "_PATIENT_SECONDS", 0)
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=300), copy=True)
    assert ag.tl.precision(adata, copy=True).uns["ggm"]["fit"]["converged"]
    monkeypatch.setattr(solver, "_DAMPING", 1e-30)
    with pytest.warns(ag.ConvergenceWarning, match="stopped improving.*neighbours.*method='sampler'"):
        ag.tl.precision(adata)
    assert adata.uns["ggm"]["fit"]["n_iter"] < 40


def test_a_hub_with_more_neighbours_than_draws_is_still_close(monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_BYTES", 0)
    adata, graph = ag.datasets.bladder(n_genes=600), nx.to_numpy_array(nx.wheel_graph(600))
    exact, sampled = (ag.tl.precision(adata, graph=graph, method=m, copy=True) for m in ("mle", "sampler"))
    assert error(sampled, exact) < 0.01
    assert np.linalg.eigvalsh(dense(sampled.varp["ggm_precision"]))[0] > 0
