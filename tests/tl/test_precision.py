import io

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import (
    assert_same,
    correlated,
    dense,
    dummies,
    outside,
    reference,
    residuals,
    snapshot,
    toy,
    wrap,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import annggm as ag
from annggm._core.base import resources
from annggm._core.base.graphs import adjacency
from annggm._core.network.cholesky import eliminate, factorize
from annggm._core.network.precision import definiteness


def covariance(adata, design=None):
    centred = residuals(adata.X, np.ones((adata.n_obs, 1)) if design is None else design)
    return centred.T @ centred / adata.n_obs


def shrunken(sample, shrinkage):
    return (1 - shrinkage) * sample + shrinkage * np.diag(sample.diagonal())


def proportional_scaling(sample, graph):
    """Speed and Kiiveri's dense solver: match the marginal of each edge in turn."""
    precision = np.diag(1 / sample.diagonal())
    for _ in range(2000):
        before = precision.copy()
        for edge in graph.edges:
            block = np.ix_(edge, edge)
            precision[block] += np.linalg.inv(sample[block]) - np.linalg.inv(np.linalg.inv(precision)[block])
        if np.abs(precision - before).max() < 1e-11:
            return precision
    raise AssertionError("the reference solver did not converge")


def assert_certificate(adata, design=None, shrinkage=0):
    sample, precision = shrunken(covariance(adata, design), shrinkage), dense(adata.varp["ggm_precision"])
    assert adata.uns["ggm"]["fit"]["shrinkage"] == shrinkage
    pattern = (dense(adata.varp["ggm_graph"]) > 0) | np.eye(adata.n_vars, dtype=bool)
    scale = np.sqrt(np.outer(sample.diagonal(), sample.diagonal()))
    error = np.abs((np.linalg.inv(precision) - sample) / scale)[pattern].max()
    assert adata.uns["ggm"]["fit"]["converged"]
    assert error <= 1e-6
    assert error == pytest.approx(adata.uns["ggm"]["fit"]["max_error"], abs=5e-8)
    assert not precision[~pattern].any()
    np.testing.assert_array_equal(precision, precision.T)


def test_matches_r():
    adata = ag.datasets.bladder()
    adata = adata[adata.obs["cancer"] != "Biopsy", :8].copy()
    graph = nx.cycle_graph(8)
    graph.add_edge(0, 4)
    ag.tl.precision(adata, graph=nx.to_numpy_array(graph), design="~ cancer", tol=1e-10)
    np.testing.assert_allclose(dense(adata.varp["ggm_precision"]), reference("mvama_precision"), rtol=1e-6)


@pytest.mark.parametrize(
    ("seed", "n", "shrinkage"),
    [(0, 15, 0), (1, 20, 0), (2, 60, 0), (3, 200, 0), (4, 3, 1 / 3), (5, 20, 0.05)],
)
def test_matches_a_dense_solver_on_graphs_that_are_not_chordal(seed, n, shrinkage):
    graph, adata = nx.gnm_random_graph(24, 45, seed=seed), toy(n, 24, seed)
    assert not nx.is_chordal(graph)
    ag.tl.precision(adata, graph=nx.to_scipy_sparse_array(graph), shrinkage=shrinkage, tol=1e-10)
    expected = proportional_scaling(shrunken(covariance(adata), shrinkage), graph)
    np.testing.assert_allclose(dense(adata.varp["ggm_precision"]), expected, atol=1e-7)
    partial = np.eye(24) - expected / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(dense(adata.varp["ggm_partial_corr"]), partial, atol=1e-7)
    likelihood = (
        stats.multivariate_normal(adata.X.mean(axis=0), np.linalg.inv(expected)).logpdf(adata.X).sum()
    )
    assert adata.uns["ggm"]["fit"]["log_likelihood"] == pytest.approx(likelihood)


@given(st.integers(0, 999), st.integers(1, 40), st.floats(0, 0.3))
def test_the_likelihood_equations_hold_on_any_sparse_graph(seed, p, density):
    adata = toy(30, p, seed)
    ag.tl.precision(adata, graph=nx.to_numpy_array(nx.gnp_random_graph(p, density, seed=seed)))
    assert_certificate(adata)


@given(st.integers(0, 999), st.integers(3, 12), st.floats(0, 1), st.floats(0.02, 1))
def test_with_shrinkage_they_hold_on_any_graph_at_all(seed, n, density, shrinkage):
    adata = toy(n, 20, seed)
    graph = nx.to_numpy_array(nx.gnp_random_graph(20, density, seed=seed))
    ag.tl.precision(adata, graph=graph, shrinkage=shrinkage)
    assert_certificate(adata, shrinkage=shrinkage)


def awkward(case):
    """Real arrays, and the graph to fit or None for their own."""
    rng = np.random.default_rng(0)
    values = ag.datasets.bladder(n_genes=120).X.astype(float)
    graph = None
    if case == "replicates":
        values = np.repeat(values[:6], 10, axis=0) + 1e-5 * rng.normal(size=(60, 120))
    elif case == "near copies":
        values[:, :40] = values[:, 40:80] + 1e-3 * rng.normal(size=(57, 40))
    elif case == "sums":
        values[:, :40] = values[:, 40:80] + values[:, 80:]
        graph = nx.to_numpy_array(nx.circulant_graph(120, [1, 40]))
    elif case == "hubs":
        values = values[:8]
        graph = nx.to_numpy_array(nx.barabasi_albert_graph(120, 8, seed=0))
    else:
        values = values[:12]
        graph = nx.to_numpy_array(nx.compose(nx.cycle_graph(120), nx.complete_graph(40)))
    return wrap(values), graph


@pytest.mark.filterwarnings("ignore:.*are copies of others")
@pytest.mark.parametrize("case", ["replicates", "near copies", "sums", "hubs", "a large clique"])
def test_both_estimators_find_the_shrunken_estimate_of_awkward_data(case):
    adata, graph = awkward(case)
    if graph is None:
        ag.tl.graph(adata)
    shrinkage = 1 / adata.n_obs
    exact = ag.tl.precision(adata, graph=graph, shrinkage=shrinkage, copy=True)
    assert_certificate(exact, shrinkage=shrinkage)
    with pytest.warns(UserWarning, match=f"shrinkage of {shrinkage:.2g}"):
        ag.tl.precision(adata, graph=graph, method="sampler")
    fit = adata.uns["ggm"]["fit"]
    assert (fit["settled"], fit["shrinkage"]) == (True, shrinkage)
    assert np.linalg.eigvalsh(dense(adata.varp["ggm_precision"]))[0] > 0
    errors = (adata.varp["ggm_partial_corr"] - exact.varp["ggm_partial_corr"]).data
    assert np.sqrt(np.mean(errors**2)) < 0.01


@pytest.mark.parametrize("case", ["sums", pytest.param("hubs", marks=pytest.mark.slow), "a large clique"])
def test_the_default_shrinks_where_no_estimate_exists_and_the_methods_say_so(case, tmp_path):
    adata, graph = awkward(case)
    with pytest.warns(UserWarning, match="has a shrinkage of"):
        ag.tl.precision(adata, graph=graph)
    assert_certificate(adata, shrinkage=1 / adata.n_obs)
    ag.write_report(adata, tmp_path / "report.html")
    assert "correlations were shrunk" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_default_is_the_plain_estimate_where_that_works():
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=300), copy=True)
    for method in ("mle", "sampler"):
        fits = [ag.tl.precision(adata, method=method, shrinkage=s, copy=True) for s in ("auto", 0)]
        assert_same(*(snapshot(fit) for fit in fits))


def test_a_long_search_is_not_even_begun(monkeypatch):
    adata, _ = awkward("near copies")
    ag.tl.graph(adata)
    assert_certificate(ag.tl.precision(adata, copy=True))
    monkeypatch.setattr("annggm._core.network.mle.solver._TRIAL_SECONDS", 0.01)
    monkeypatch.delattr("annggm._core.network.mle.solver._Search._approach_in_stages")
    with pytest.warns(UserWarning, match="out of reach.*shrinkage=0"):
        ag.tl.precision(adata)
    assert_certificate(adata, shrinkage=1 / 57)


def test_genes_that_another_design_leaves_as_copies_are_shrunk():
    adata = toy(30, 10)
    adata.X[:, 1] = adata.X[:, 0] + 0.1 * (adata.obs["group"] == "b")
    ag.tl.graph(adata)
    with pytest.warns(UserWarning, match="has a shrinkage of.*'g000', 'g001'"):
        ag.tl.precision(adata, design="~ group")
    assert_certificate(adata, dummies(adata.obs["group"]), shrinkage=1 / 30)


@pytest.mark.slow
def test_an_intervention_keeps_the_samplers_shrinkage():
    adata, graph = awkward("hubs")
    fits = [
        ag.tl.precision(adata, graph=graph, method=m, shrinkage=0.2, copy=True) for m in ("mle", "sampler")
    ]
    shifts = [ag.tl.intervene(fit, {"g000": 1}, copy=True).var["intervene_shift"] for fit in fits]
    np.testing.assert_allclose(*shifts, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"shrinkage": value} for value in (-0.1, 1.5, "none", None, True, np.nan)]
    + [{"shrinkage": 0.1, "method": "regression"}],
)
def test_a_bad_shrinkage_is_refused(options):
    with pytest.raises(ValueError, match="shrinkage"):
        ag.tl.precision(toy(), graph=np.ones((40, 40)), **options)


@pytest.mark.parametrize("method", ["mle", "sampler"])
def test_a_real_compendium_gets_an_estimate(method):
    adata = ag.tl.graph(anndata.read_h5ad(outside("bsub_compendium.h5ad")), copy=True)
    with pytest.warns(UserWarning, match="shrinkage of 0.0038"):
        ag.tl.precision(adata, method=method)
    assert adata.uns["ggm"]["fit"]["converged" if method == "mle" else "settled"]


def test_converges_on_real_arrays():
    adata = ag.datasets.bladder(n_genes=1500)
    ag.tl.graph(adata, "~ cancer")
    ag.tl.precision(adata)
    assert_certificate(adata, dummies(adata.obs["cancer"]))


@pytest.mark.parametrize("case", ["hubs", "near duplicates", "few samples"])
@pytest.mark.slow
def test_converges_where_the_warm_start_cannot_help(case):
    adata, rng = ag.datasets.bladder()[:, :600].copy(), np.random.default_rng(0)
    if case == "hubs":
        ag.tl.precision(
            adata,
            graph=nx.to_numpy_array(nx.compose(nx.star_graph(599), nx.barabasi_albert_graph(600, 2, seed=0))),
        )
    else:
        if case == "few samples":
            adata = adata[:5].copy()
        else:
            adata.X[:, :30] = adata.X[:, 30:60] + 1e-3 * rng.normal(size=(57, 30))
        ag.tl.graph(adata)
        ag.tl.precision(adata)
    assert_certificate(adata)


def test_the_factor_agrees_with_dense_algebra():
    matrix, rng = ag.sim.precision(300, 8), np.random.default_rng(0)
    assert 0 < eliminate(adjacency(matrix)).n_core < 300
    factor, order, log_determinant = factorize(matrix)
    ordered, vectors = dense(matrix)[np.ix_(order, order)], rng.normal(size=(300, 3))
    inverse = np.linalg.inv(ordered)
    assert log_determinant == pytest.approx(np.linalg.slogdet(ordered)[1])
    np.testing.assert_allclose(factor.solve(vectors), inverse @ vectors, atol=1e-10)
    root = factor.correlate(np.eye(300))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(np.sort(factor.invert()), np.sort(inverse[np.triu(ordered) != 0]), atol=1e-10)
    np.testing.assert_allclose(factor.solve(vectors), inverse @ vectors, atol=1e-10)


@pytest.mark.parametrize("n", [30, 100])
def test_regression_estimator(n):
    adata = toy(n, 40)
    ag.tl.graph(adata, "~ group", kmax=3, gamma=0)
    ag.tl.precision(adata, method="regression")
    centred, expected = residuals(adata.X, dummies(adata.obs["group"])), np.zeros((40, 40))
    for gene, row in enumerate(dense(adata.varp["ggm_graph"]) > 0):
        expected[gene, gene] = n / (residuals(centred[:, gene], centred[:, row]) ** 2).sum()
        expected[gene, row] = (
            -np.linalg.lstsq(centred[:, row], centred[:, gene], rcond=None)[0] * expected[gene, gene]
        )
    expected = (expected + expected.T) / 2
    np.testing.assert_allclose(dense(adata.varp["ggm_precision"]), expected, atol=1e-9)
    assert adata.uns["ggm"]["fit"]["positive_definite"] == (np.linalg.eigvalsh(expected)[0] > 0)


@pytest.mark.parametrize("p", [200, 5100])
@pytest.mark.parametrize(("weight", "definite"), [(0.49, True), (0.51, False)])
def test_definiteness_of_a_chain(p, weight, definite):
    assert definiteness(sparse.diags([weight, 1, weight], [-1, 0, 1], (p, p), format="csr"))[0] is definite


def test_regression_names_hubs_with_too_many_neighbours():
    with pytest.warns(UserWarning, match="too many neighbours.*g000"):
        adata = ag.tl.precision(
            toy(10, 30), method="regression", graph=nx.to_numpy_array(nx.star_graph(29)), copy=True
        )
    assert np.isfinite(adata.varp["ggm_precision"].data).all()


def test_failure_to_converge_warns_and_is_recorded():
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=300), copy=True)
    with pytest.warns(ag.ConvergenceWarning, match="did not converge"):
        ag.tl.precision(adata, max_iter=2)
    fit = adata.uns["ggm"]["fit"]
    assert (fit["converged"], fit["n_iter"]) == (False, 2)
    assert fit["max_error"] > 1e-6


def test_a_cycle_without_an_estimate_is_not_called_converged():
    # Four directions in a plane, joined in order of angle, admit only a singular completion.
    angles, basis = (
        np.array([0, 0.3, 0.6, 0.9]),
        np.linalg.qr(np.vander([0.0, 1, 2], increasing=True))[0][:, 1:],
    )
    adata = wrap(basis @ np.array([np.cos(angles), np.sin(angles)]))
    with pytest.warns(ag.ConvergenceWarning):
        ag.tl.precision(adata, graph=nx.to_numpy_array(nx.cycle_graph(4)), shrinkage=0)
    assert not adata.uns["ggm"]["fit"]["converged"]


@pytest.mark.parametrize("size", [10, 300])
def test_a_clique_too_large_for_n_is_named(size):
    adata, graph = toy(10, 400), nx.to_numpy_array(nx.gnm_random_graph(400, 600, seed=0))
    graph[20 : 20 + size, 20 : 20 + size] = 1
    before = snapshot(adata)
    with pytest.raises(ValueError, match=f"No maximum likelihood estimate.* {size} genes 'g020', 'g021'"):
        ag.tl.precision(adata, graph=graph, shrinkage=0)
    assert_same(snapshot(adata), before)


def test_a_small_singular_clique_is_named():
    adata = toy(30, 3)
    adata.X[:, 2] = adata.X[:, 0] - adata.X[:, 1]
    with pytest.raises(ValueError, match="No maximum likelihood estimate"):
        ag.tl.precision(adata, graph=np.ones((3, 3)), shrinkage=0)


@pytest.fixture
def log():
    before = sc.settings.logfile, sc.settings.verbosity
    sc.settings.logfile = io.StringIO()
    yield sc.settings.logfile
    sc.settings.logfile, sc.settings.verbosity = before


def test_work_is_announced_and_refused(monkeypatch, log):
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=500), copy=True)
    ag.tl.precision(adata)
    assert log.getvalue() == ""
    sc.settings.verbosity = 2
    ag.tl.precision(adata)
    assert "500 genes" in log.getvalue()
    assert "dense core" not in log.getvalue()
    sc.settings.verbosity = 3
    ag.tl.precision(adata)
    assert "dense core" in log.getvalue()
    monkeypatch.setattr(resources, "available_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match="method='regression'"):
        ag.tl.precision(adata)


def test_logging_gets_the_lines_once_it_is_configured(caplog, log):
    sc.settings.verbosity = 2
    with caplog.at_level("INFO", "annggm"):
        ag.tl.graph(ag.datasets.bladder(n_genes=100))
    assert "neighbours of 100 genes" in caplog.text
    assert log.getvalue() == ""


def test_every_form_of_a_given_graph_gives_one_estimate():
    adata = wrap(correlated(np.random.default_rng(0), 30, 6))
    adata.var["alias"] = list("ABCDEF")
    matrix = nx.to_numpy_array(nx.cycle_graph(6))
    adata.varp["mine"] = sparse.csr_matrix(np.triu(matrix))
    labelled = pd.DataFrame(matrix, adata.var_names, adata.var_names).iloc[[3, 1, 0, 2, 5, 4], ::-1]
    names = [(f"g00{k}", f"g00{(k + 1) % 6}") for k in range(6)]
    expected = dense(ag.tl.precision(adata, graph=matrix, copy=True).varp["ggm_precision"])
    for graph in ("mine", labelled, names, pd.DataFrame(names).assign(score=0.5), matrix > 0):
        np.testing.assert_array_equal(
            dense(ag.tl.precision(adata, graph=graph, copy=True).varp["ggm_precision"]), expected
        )
    table = pd.DataFrame({"a": list("ABCDEFA"), "b": list("BCDEFAZ")})
    with pytest.warns(UserWarning, match="not in adata.*'Z'"):
        ag.tl.precision(adata, graph=table, gene_symbols="alias")
    np.testing.assert_array_equal(dense(adata.varp["ggm_precision"]), expected)
    with pytest.raises(ValueError, match="gene_symbols"):
        ag.tl.precision(adata, graph=table)
    with pytest.raises(ValueError, match="all 6 genes"):
        ag.tl.precision(adata, graph=np.eye(5))


def test_another_design_is_used_and_passed_on():
    adata = ag.tl.graph(toy(), copy=True)
    ag.tl.precision(adata, design="~ group")
    assert_certificate(adata, dummies(adata.obs["group"]))
    ag.tl.differential(adata, "group", n_perms=99, n_refits=5)
    assert adata.uns["diff"]["params"]["design"] == "~ group"


def test_early_steps_in_single_precision_end_at_the_same_estimate(monkeypatch):
    adata = ag.tl.graph(ag.datasets.bladder(n_genes=800), "~ cancer", copy=True)
    expected = ag.tl.precision(adata, tol=1e-9, copy=True)
    monkeypatch.setattr("annggm._core.network.mle.solver._ROUGH_CORE", 0)
    ag.tl.precision(adata, tol=1e-9)
    assert adata.uns["ggm"]["fit"]["converged"]
    np.testing.assert_allclose(*(each.varp["ggm_partial_corr"].data for each in (adata, expected)), atol=1e-7)
