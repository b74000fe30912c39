"""Which edges are real: the share of chance, scores, q-values and what follows from a cut."""

import warnings

import anndata
import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, QUICK, correlated, dense, pipeline, reloaded, residuals, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import annggm as ag


def slow_score(values, graph, i, j, dof):
    def z(u, e, dof):
        u, e = u / np.linalg.norm(u), e / np.linalg.norm(e)
        return abs(u @ e) * np.sqrt(dof / max(1 + 2 * (u @ e) ** 2, len(u) * (u**2 @ e**2)))

    def partial(a, b):
        others = np.setdiff1d(np.flatnonzero(graph[a]), [b])
        return z(*residuals(values[:, [a, b]], values[:, others]).T, dof - others.size - 1)

    return min(partial(i, j), partial(j, i)) ** 0.75 * z(values[:, i], values[:, j], dof) ** 0.25


@given(st.integers(0, 999), st.sampled_from([(40, 60), (150, 25)]))
def test_scores_follow_their_definition(seed, shape):
    adata = toy(*shape, seed)
    adata.X = adata.X**3
    with warnings.catch_warnings(action="ignore"):
        ag.tl.graph(adata, "~ group", kmax=3)
    ag.tl.edge_test(adata)
    values, graph = residuals(adata.X, adata.uns["ggm"]["design"]["matrix"]), dense(adata.varp["ggm_graph"])
    rows, columns = np.nonzero(graph)
    scores, qvalues = (dense(adata.varp[f"ggm_edge_{name}"])[rows, columns] for name in ("score", "qval"))
    np.testing.assert_allclose(
        scores,
        [slow_score(values, graph, *ends, shape[0] - 2) for ends in zip(rows, columns, strict=True)],
        rtol=1e-3,
    )
    assert 0 < qvalues.min() <= qvalues.max() <= 1
    assert (dense(adata.varp["ggm_edge_qval_direct"])[rows, columns] >= qvalues).all()


@pytest.mark.parametrize(("n", "p"), [(6, 1500), (20, 1500), (600, 400)])
def test_independent_genes_are_called_chance_and_none_pass(n, p):
    rng = np.random.default_rng(0)
    # With many samples, it is rare genes that share a cell or two.
    adata = wrap(rng.normal(size=(n, p)) * (rng.random((n, p)) < (0.015 if n > p else 1)))
    with pytest.warns(UserWarning, match="by chance alone.*fdr=0.05"):
        ag.tl.graph(adata)
    assert adata.uns["ggm"]["chance_share"] > 0.6
    with pytest.warns(UserWarning, match="No edge has q"):
        ag.tl.graph(adata, fdr=0.05)
    assert adata.varp["ggm_graph"].nnz == 0


@pytest.mark.parametrize("method", ["stepwise", "lasso"])
@pytest.mark.parametrize(("n", "heavy"), [(150, False), (150, True), (800, True)])
@pytest.mark.simulation
def test_the_error_rate_holds_and_true_edges_are_kept(method, n, heavy):
    truth = ag.sim.precision(500, 4)
    adata = ag.sim.sample(truth, n)
    if heavy:
        adata.X /= np.sqrt(np.random.default_rng(1).chisquare(5, (n, 1)) / 5)
    found = ag.sim.edge_metrics(ag.tl.graph(adata, method=method, fdr=0.05, copy=True), truth)
    assert found["precision"] > 0.93
    assert found["recall"] > 0.3
    assert heavy or ag.tl.graph(adata, method=method, copy=True).uns["ggm"]["chance_share"] < 0.1


def test_a_cut_graph_is_the_tested_one_and_later_steps_use_it(tmp_path):
    whole = ag.tl.graph(toy(60, 300), "~ group", gamma=0.3, copy=True)
    ag.tl.edge_test(whole, n_subsamples=4)
    cut = reloaded(pipeline(toy(60, 300), graph={"kmax": 3, "gamma": 0.3, "fdr": 0.05}), tmp_path)
    expected, found = (
        set(map(tuple, table[["gene_a", "gene_b", "qval"]].values))
        for table in (ag.get.edges_df(whole, max_q=0.05), ag.get.edges_df(cut))
    )
    assert found == expected
    assert 100 < len(found) < whole.varp["ggm_graph"].nnz / 2
    assert cut.varp["ggm_partial_corr"].nnz == 2 * len(found)
    assert cut.uns["ggm"]["chance_share"] <= 0.05
    before = dense(cut.varp["ggm_edge_qval"])
    ag.tl.edge_test(cut)
    np.testing.assert_array_equal(dense(cut.varp["ggm_edge_qval"]), before)
    assert "diff" in cut.uns

    table = ag.get.edges_df(whole)
    assert (
        table["stability"][table["qval"] <= 0.05].mean()
        > 0.8
        > table["stability"][table["qval"] > 0.3].mean()
    )
    ag.tl.graph(whole, "~ group")
    assert "ggm_edge_qval" not in whole.varp


@pytest.mark.slow
def test_refits_cut_their_graphs_too():
    calls = []
    for seed in range(12):
        adata = toy(40, 400, seed)
        adata.obs["group"] = np.random.default_rng(seed).permutation(adata.obs["group"].to_numpy())
        calls.append(
            pipeline(adata, graph={"gamma": 0.3, "fdr": 0.05}, method="regression", n_refits=20)
            .var["diff_dc"]
            .sum()
        )
    assert 2 < np.mean(calls) < 6


def test_everything_runs_without_edges(tmp_path):
    adata = wrap(np.random.default_rng(0).normal(size=(30, 40)))
    with pytest.warns(UserWarning, match="No edge has q"):
        ag.tl.graph(adata, "~ group", fdr=0.05)
    adata = reloaded(adata, tmp_path)
    ag.tl.edge_test(adata, n_subsamples=2)
    ag.tl.precision(adata)
    with pytest.warns(UserWarning, match="no edges"):
        ag.tl.differential(adata, GROUPS, method="permutation", **QUICK)
    np.testing.assert_allclose(adata.var["diff_dc_score"], adata.var["diff_de_score"])
    assert ag.get.edges_df(adata, max_q=0.1).empty
    ag.write_graphml(adata, tmp_path / "g.graphml", isolated=False)
    assert "No edges" in ag.pl.edge_fdr(adata, show=False).get_title()


@pytest.mark.parametrize("storage", ["sparse", "backed", "dask"])
def test_cells_in_any_storage(storage, tmp_path, monkeypatch):
    monkeypatch.setattr("annggm._inputs.matrix._BAND_VALUES", 5000)
    adata = toy(400, 50)
    adata.X = np.maximum(adata.X, 0)
    other = wrap(da.from_array(adata.X, (70, 20)) if storage == "dask" else sparse.csr_matrix(adata.X))
    if storage == "backed":
        other.write_h5ad(tmp_path / "a.h5ad")
        other = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for each in (adata, other):
        with warnings.catch_warnings(action="ignore"):
            ag.tl.graph(each, "~ group", gamma=0)
        ag.tl.edge_test(each, n_subsamples=2)
    pd.testing.assert_frame_equal(ag.get.edges_df(adata), ag.get.edges_df(other), rtol=1e-3)
    assert adata.uns["ggm"]["chance_share"] == other.uns["ggm"]["chance_share"]


@pytest.mark.parametrize("total", [False, True])
def test_depth_is_noticed_and_the_design_mends_it(total):
    rng = np.random.default_rng(0)
    depth = np.exp(rng.normal(0, 0.8, (600, 1)))
    counts = rng.poisson(depth * np.exp(rng.normal(-1.5, 1, 400)))
    adata = wrap(np.log1p(counts / depth), **({"total_counts": counts.sum(axis=1)} if total else {}))
    with pytest.warns(UserWarning, match="follow sequencing depth") as caught:
        ag.tl.graph(adata)
    message = next(str(each.message) for each in caught if "depth" in str(each.message))
    if not total:
        exec(message.split("set ")[1].split(", then")[0], {"adata": adata, "np": np})
    ag.tl.graph(adata, message.split("design=")[1].strip("'."))
    ag.tl.edge_test(adata)
    assert ag.get.edges_df(adata, max_q=0.05).empty


def test_graphml_holds_qvalues_and_subsets(tmp_path):
    adata = pipeline(toy(40, 200), graph={"gamma": 0.2})
    with pytest.raises(ValueError, match="tl.edge_test"):
        ag.get.edges_df(adata, max_q=0.1)
    ag.tl.edge_test(adata)
    genes = adata.var_names[::-1][:100]
    ag.write_graphml(adata, tmp_path / "g.graphml", genes=genes, max_q=0.1, isolated=False)
    graph, table = nx.read_graphml(tmp_path / "g.graphml"), ag.get.edges_df(adata[:, genes], max_q=0.1)
    assert set(graph) == {*table["gene_a"], *table["gene_b"]}
    assert graph.number_of_edges() == len(table)
    for edge in table.itertuples():
        assert graph.edges[edge.gene_a, edge.gene_b]["qval"] == edge.qval


def test_sparse_products_of_many_cells_equal_the_dense_ones(monkeypatch):
    monkeypatch.setattr("annggm._inputs.matrix._LARGE_PRODUCT", 0)
    monkeypatch.setattr("annggm._inputs.matrix._BAND_VALUES", 40 * 700)
    rng = np.random.default_rng(0)
    values = np.log1p(rng.poisson(np.exp(correlated(rng, 3000, 40) - 2.5 + np.arange(3000)[:, None] % 2 / 2)))
    results = [wrap(each, depth=np.arange(3000) % 7) for each in (values, sparse.csr_matrix(values))]
    for adata in results:
        ag.tl.graph(adata, "~ group + I(depth)", gamma=0)
        ag.tl.edge_test(adata)
    assert results[0].uns["ggm"]["chance_share"] == pytest.approx(results[1].uns["ggm"]["chance_share"])
    assert results[0].varp["ggm_graph"].nnz > 40
    for name in ("graph", "edge_score", "edge_qval"):
        np.testing.assert_allclose(*(adata.varp[f"ggm_{name}"].toarray() for adata in results), rtol=1e-4)


def test_a_part_of_very_many_cells_gives_nearly_their_scores(monkeypatch):
    rng = np.random.default_rng(0)
    cells = ag.sim.sample(ag.sim.precision(12, 3), 40_000)
    cells.X *= rng.uniform(0.2, 2, (cells.n_obs, 1))  # so that the moments matter to the scores
    whole = ag.tl.graph(cells, fdr=0.05, copy=True)
    monkeypatch.setattr("annggm._core.network.edge_scores._ENOUGH_SAMPLES", 10_000)
    part = ag.tl.graph(cells, fdr=0.05, copy=True)
    scores = [each.varp["ggm_edge_score"].data for each in (whole, part)]
    assert not np.array_equal(*scores)
    np.testing.assert_allclose(*scores, rtol=0.05)
    np.testing.assert_array_equal(whole.varp["ggm_edge_qval"].data, part.varp["ggm_edge_qval"].data)


@pytest.mark.parametrize("first_rare", [100, 300, 600])
def test_a_few_cells_that_carry_an_edge_are_seen_wherever_they_stand(monkeypatch, first_rare):
    values = np.random.default_rng(0).normal(size=(40_000, 12))
    values[first_rare : first_rare + 4, :2] += 100
    whole = ag.tl.graph(wrap(values), copy=True)
    part = whole.copy()
    ag.tl.edge_test(whole)
    monkeypatch.setattr("annggm._core.network.edge_scores._ENOUGH_SAMPLES", 10_000)
    ag.tl.edge_test(part)
    scores = [each.varp["ggm_edge_score"][0, 1] for each in (whole, part)]
    assert 0 < scores[0] < 3  # about the root of the four cells
    assert scores[1] == pytest.approx(scores[0], rel=0.01)
