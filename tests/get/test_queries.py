import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, QUICK, dense, pipeline, toy
from hypothesis import given
from hypothesis import strategies as st

import annggm as ag


@pytest.fixture
def figure_1():
    """The five genes of Kiiveri's Figure 1, and a sixth on its own."""
    adata = toy(40, 6)
    adata.var_names, adata.var["symbol"] = list("123456"), ["A", "B", "C /// D", "E", "E", None]
    ag.tl.precision(
        adata, graph=[tuple(edge) for edge in ("12", "14", "23", "25", "35", "34", "45")], design="~ group"
    )
    ag.tl.differential(adata, GROUPS, n_perms=999, n_refits=50)
    assert adata.var["diff_de"].tolist() == [True] * 3 + [False] * 3
    return adata


def test_queries_on_figure_1(figure_1):
    assert ag.get.cliques(figure_1) == [list("235"), list("345"), list("12"), list("14")]
    assert ag.get.cliques(figure_1, "4") == [list("345"), list("14")]
    assert ag.get.cliques(figure_1, min_size=1)[-1] == ["6"]
    assert ag.get.neighborhood(figure_1, "1")["distance"].to_dict() == {"1": 0, "2": 1, "4": 1}
    assert list(ag.get.neighborhood(figure_1, "1", 2).index) == list("12435")
    assert list(ag.get.neighborhood(figure_1, "6", 3).index) == ["6"]
    assert ag.get.shortest_path(figure_1, "1", "5") in (list("125"), list("145"))
    assert ag.get.shortest_path(figure_1, "1", "1") == ["1"]
    assert ag.get.shortest_path(figure_1, "1", "6") == []
    assert ag.get.nearest(figure_1, "5")["distance"].to_dict() == {"2": 1, "3": 1}
    assert list(ag.get.nearest(figure_1, "1").index) == ["2"]
    assert ag.get.nearest(figure_1, "6").empty
    assert ag.get.clusters(figure_1) == [list("123")]
    assert ag.get.clusters(figure_1, list("1356")) == [list("35"), ["1"], ["6"]]
    assert ag.get.clusters(figure_1, []) == []
    figure_1.var["diff_class"] = pd.Categorical(["DE", "DC", "both", "none", "none", "none"])
    assert [ag.get.clusters(figure_1, among) for among in ("DC", "both")] == [[list("23")], [["3"]]]


def test_symbols(figure_1):
    assert ag.get.shortest_path(figure_1, "B", "D", gene_symbols="symbol") == ["2", "3"]
    assert ag.get.neighborhood(figure_1, "A", gene_symbols="symbol")["symbol"].tolist() == ["A", "B", "E"]
    with pytest.raises(ValueError, match=r"ambiguous.*'4 \(position 3\)', '5"):
        ag.get.neighborhood(figure_1, "E", gene_symbols="symbol")
    with pytest.raises(ValueError, match="Did you mean 'A'"):
        ag.get.neighborhood(figure_1, "a", gene_symbols="symbol")
    assert ag.get.shortest_path(figure_1, "B", "D") == ["2", "3"]
    unusual = figure_1.copy()
    unusual.var = unusual.var.rename(columns={"symbol": "alias"})
    with pytest.raises(ValueError, match="gene_symbols="):
        ag.get.neighborhood(unusual, "A")
    with pytest.raises(ValueError, match="among must be"):
        ag.get.clusters(figure_1, "de")


@given(st.integers(0, 999), st.integers(0, 4))
def test_distances_match_powers_of_the_adjacency_matrix(seed, radius):
    adata, graph = toy(30, 20), nx.to_numpy_array(nx.gnm_random_graph(20, 22, seed=seed))
    ag.tl.precision(adata, graph=graph, method="regression")
    reach = np.array([np.linalg.matrix_power(graph + np.eye(20), k)[0] > 0 for k in range(20)])
    assert set(ag.get.neighborhood(adata, "g000", radius).index) == set(adata.var_names[reach[radius]])
    path = adata.var_names.get_indexer(ag.get.shortest_path(adata, "g000", "g007"))
    assert len(path) == (reach[:, 7].argmax() + 1 if reach[-1, 7] else 0)
    assert graph[path[:-1], path[1:]].all()


def test_edges_df(figure_1):
    table = ag.get.edges_df(figure_1)
    a, b = (table[end].astype(int) - 1 for end in ("gene_a", "gene_b"))
    assert len(table) == 7
    assert table["partial_corr"].abs().is_monotonic_decreasing
    np.testing.assert_array_equal(table["partial_corr"], dense(figure_1.varp["ggm_partial_corr"])[a, b])


@pytest.mark.parametrize("shifts", [{"1": 2.0}, {"3": -1.0, "1": 0.5}, dict.fromkeys("123456", 1.0)])
def test_intervene_is_the_conditional_mean(figure_1, shifts):
    ag.tl.intervene(figure_1, shifts)
    held, covariance = (
        [int(gene) - 1 for gene in shifts],
        np.linalg.inv(dense(figure_1.varp["ggm_precision"])),
    )
    expected = covariance[:, held] @ np.linalg.solve(covariance[np.ix_(held, held)], list(shifts.values()))
    np.testing.assert_allclose(figure_1.var["intervene_shift"], expected, atol=1e-12)


def test_intervene_refuses_what_it_cannot_do(figure_1):
    with pytest.raises(ValueError, match="twice"):
        ag.tl.intervene(figure_1, {"1": 1, "A": 2}, gene_symbols="symbol")
    with pytest.raises(ValueError, match="must be a number"):
        ag.tl.intervene(figure_1, {"1": np.nan})
    figure_1.varp["ggm_precision"][0, 0] = 1e-6
    with pytest.raises(ValueError, match="not positive definite"):
        ag.tl.intervene(figure_1, {"1": 1})
    assert "intervene_shift" not in figure_1.var


def test_graphml_keeps_signs_statistics_and_awkward_names(tmp_path):
    adata = toy(30, 12)
    adata.var_names = ["=1+1", "a<b>&c", "$x$", 'p;"q"', *adata.var_names[4:]]
    adata.X[:, 1] *= -1
    pipeline(adata, graph={"mask_var": np.arange(12) < 11})
    ag.write_graphml(adata, tmp_path / "n.graphml")
    graph = nx.read_graphml(tmp_path / "n.graphml")
    assert list(graph) == list(adata.var_names[:11])
    assert graph.edges["=1+1", "a<b>&c"]["partial_corr"] == adata.varp["ggm_partial_corr"][0, 1] < 0
    assert graph.edges["=1+1", "a<b>&c"]["weight"] == -adata.varp["ggm_partial_corr"][0, 1]
    assert graph.number_of_edges() == adata.varp["ggm_graph"].nnz // 2
    assert [graph.nodes["$x$"][name] for name in ("de_pval", "class", "de")] == adata.var.loc[
        "$x$", ["diff_de_pval", "diff_class", "diff_de"]
    ].tolist()
    assert '"p;""q"""' in adata.var.loc["g004", "ggm_neighbors"]
    ag.tl.differential(adata, "group", key_added="other", **QUICK)
    assert "de_pval" in ag.get.to_networkx(adata, diff_key="other").nodes["$x$"]
    assert [path.name for path in tmp_path.iterdir()] == ["n.graphml"]


def test_calls_from_another_network_are_pointed_out():
    adata = pipeline(toy())
    ag.tl.graph(adata, "~ group", kmax=1, key_added="sparser")
    with pytest.warns(UserWarning, match="come from the network 'ggm', not 'sparser'"):
        ag.get.neighborhood(adata, "g000", key="sparser")
