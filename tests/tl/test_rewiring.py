from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, assert_same, correlated, reloaded, residuals, snapshot, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import annggm as ag
from annggm._core.base.parallel import SERIAL
from annggm._core.inference.gene_changes import _by_samples, _by_tiles
from annggm._core.inference.groupings import Groupings, by_row
from annggm._core.inference.pair_changes import edge_factor, scan_pairs

FLIPPED, LOST = ("g003", "g004"), ("g008", "g009")


def changed(n=200, p=40, seed=0, **obs):
    """In group b, the last gene of one run is turned over, and that of another cut loose."""
    rng = np.random.default_rng(seed)
    values = correlated(rng, n, p)
    values[1::2, 4] *= -1
    values[1::2, 9] = rng.normal(size=n // 2) + 3
    return wrap(values, **obs)


def compared(adata, design="~ group", contrast=GROUPS, **options):
    ag.tl.graph(adata, design)
    ag.tl.rewiring(adata, contrast, **options)
    return ag.get.rewiring_df(adata).set_index(["gene_a", "gene_b"])


def slow_correlations(data, groups):
    return np.array([np.corrcoef(data[groups == g].T) for g in range(groups.max() + 1)])


def spread(values, weights):
    return np.tensordot(weights, (values - np.average(values, axis=0, weights=weights)) ** 2, 1)


@given(st.integers(2, 4), st.sampled_from([7, 60, 400]), st.booleans(), st.integers(0, 99))
def test_tiles_equal_whole_correlation_matrices(n_groups, p, in_units, seed):
    rng = np.random.default_rng(seed)
    data, bounds = correlated(rng, 48, p).astype("f4"), np.arange(0, 49, 4) if in_units else None
    labels = np.array([rng.permutation(12 if in_units else 48) % n_groups for _ in range(4)])
    groupings = Groupings.of(data, bounds, labels, weights := rng.uniform(5, 20, (4, n_groups)))
    graph = sparse.csr_matrix(np.eye(p, k=2) + np.eye(p, k=-2))
    r = [slow_correlations(data, by_row(labels[draw], bounds)) for draw in range(4)]
    scores = np.sqrt([spread(np.arctanh(0.9999999 * each), w) for each, w in zip(r, weights, strict=True)])
    scores *= np.where(graph.toarray(), edge_factor(p, p - 2, n_groups), 1)
    unadjusted = SimpleNamespace(graph=graph, pairs=lambda rows, columns: [data[:, np.r_[rows, columns]]])
    upper = scores[:, *np.triu_indices(p, 1)]

    found = scan_pairs(groupings, unadjusted, 15, SERIAL)
    np.testing.assert_allclose(found.scores, np.sort(upper[0])[:-16:-1], rtol=1e-3)
    np.testing.assert_allclose(found.scores, scores[0, found.rows, found.columns], rtol=1e-3)
    fewest, most = (
        [(upper[1:] >= score * slack).sum() for score in found.scores] for slack in (1.001, 0.999)
    )
    assert ((fewest <= found.null_counts) & (found.null_counts <= most)).all()
    by_gene = [spread(each, w).sum(axis=1) for each, w in zip(r, weights, strict=True)]
    np.testing.assert_allclose([_by_samples(groupings, draw) for draw in range(4)], by_gene, rtol=2e-3)
    tiles = sum(_by_tiles(groupings, (top, min(top + 384, p))) for top in range(0, p, 384))
    np.testing.assert_allclose(tiles, by_gene, rtol=2e-3)


def test_direct_changes_are_found_and_described(tmp_path):
    table = compared(adata := changed())
    assert list(table.index[:2]) == [FLIPPED, LOST]
    assert list(table["change"][:2]) == ["flipped", "lost"]
    assert table.loc[LOST, "mean_change_b"] == pytest.approx(3, abs=0.4)
    with pytest.warns(UserWarning, match="more pairs can be false than alpha allows"):
        assert 2 <= table["called"].sum() < compared(changed(), kind="marginal")["called"].sum()
    assert table["qval"].is_monotonic_increasing
    assert adata.uns["rewiring"]["pval"] < 0.05
    assert adata.var["rewiring_qval"]["g004"] <= 0.1
    assert compared(changed(), contrast=("group", "a", "b")).loc[LOST, "change"] == "gained"
    assert ag.get.rewiring_df(reloaded(adata, tmp_path)).equals(ag.get.rewiring_df(adata))
    ag.write_graphml(adata, tmp_path / "network.graphml")
    assert nx.read_graphml(tmp_path / "network.graphml").edges[FLIPPED]["rewiring_change"] == "flipped"


def test_marginal_scores_are_fishers_z_of_the_residuals():
    adata = changed(age=np.random.default_rng(1).normal(size=200))
    adata.X += adata.obs[["age"]].to_numpy()
    with pytest.warns(UserWarning, match="kind='marginal'"):
        top = compared(adata, "~ age + group", kind="marginal").loc[FLIPPED]
    left = residuals(adata.X[:, 3:5], np.c_[np.ones(200), np.arange(200) % 2, adata.obs["age"]])
    r = [np.corrcoef(left[start::2].T)[0, 1] for start in (1, 0)]
    np.testing.assert_allclose([top["corr_b"], top["corr_a"]], r, atol=1e-5)
    assert top["score"] == pytest.approx(np.ptp(np.arctanh(r)) / np.sqrt(2 / 97), rel=0.01)


def test_the_table_shows_the_correlations_that_were_tested():
    table = compared(adata := changed())
    ends = [adata.var_names.get_indexer(table.index.get_level_values(end)) for end in (0, 1)]
    graph = adata.varp["rewiring_graph"].toarray()
    favour = np.where(graph[*ends], edge_factor(40, int(graph.sum()) // 2, 2), 1)
    fishers_z = np.abs(np.arctanh(table["corr_b"]) - np.arctanh(table["corr_a"])) / np.sqrt(2 / 97)
    np.testing.assert_allclose(table["score"], fishers_z * favour, rtol=1e-3, atol=1e-3)
    legend = ag.pl.gene_pair(adata, *FLIPPED, legend_loc="best", show=False).get_legend()
    assert f"r = {table.loc[FLIPPED, 'corr_b']:.2f}" in legend.get_texts()[0].get_text()


def test_a_pair_that_two_samples_carry_is_not_called():
    adata = changed()
    adata.X[[0, 2], 20] = adata.X[[0, 2], 30] = 15
    table = compared(adata)
    assert list(table.index[:2]) == [FLIPPED, LOST]
    assert ("g020", "g030") not in table.index[table["called"]]


def test_three_groups():
    table = compared(changed(240, group=["a", "b", "c", "b"] * 60), contrast="group")
    assert (table.index[0], table["change"].iloc[0]) == (FLIPPED, "varies")
    assert table["corr_b"].iloc[0] < 0 < min(table["corr_a"].iloc[0], table["corr_c"].iloc[0])


@pytest.mark.parametrize(("n", "paired"), [(16, True), (16, False), (60, False)])
@pytest.mark.simulation
def test_changes_of_mean_and_variance_are_not_called(n, paired):
    hits = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        values = correlated(rng, n, 100) + paired * np.repeat(rng.normal(size=(n // 2, 100)), 2, axis=0)
        values[1::2] = values[1::2] * rng.lognormal(0, 0.5, 100) + rng.normal(size=100)
        adata = wrap(values, donor=[f"d{k // 2}" for k in range(n)])
        table = compared(adata, "~ donor + group", block="donor") if paired else compared(adata)
        hits.append(
            [
                table["called"].any(),
                adata.var["rewiring_qval"].min() <= 0.1,
                adata.uns["rewiring"]["pval"] <= 0.05,
            ]
        )
    assert np.mean(hits, axis=0).max() <= 0.2


def test_whole_samples_are_permuted():
    rng, sample = np.random.default_rng(0), np.repeat(np.arange(8), 100)
    values = rng.normal(size=(800, 30))
    values[sample == 1, 1] += 9 * values[sample == 1, 0]  # one donor's quirk
    adata = wrap(values, group=np.where(sample % 2, "b", "a"), sample=[f"s{k}" for k in sample])
    with pytest.warns(UserWarning, match="sample='sample'"):
        assert compared(adata)["called"].any()
    assert not compared(adata, "~ sample", sample="sample")["called"].any()
    values[sample % 2 == 1, 3] += values[sample % 2 == 1, 2]
    adata.X = values
    table = compared(adata, "~ sample", sample="sample")
    assert table.loc[("g002", "g003"), "called"]


@pytest.mark.slow
def test_storage_and_threads_change_nothing(tmp_path):
    import anndata

    expected, adata = compared(changed(p=500), n_jobs=1), changed(p=500)
    adata.X = sparse.csr_matrix(adata.X)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    for each in (adata, backed := anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")):
        pd.testing.assert_frame_equal(compared(each, n_jobs=2)[:20], expected[:20], rtol=1e-3)
    backed.file.close()


def test_genes_that_are_off_in_a_group_are_named():
    adata = changed()
    adata.X[1::2, 20], adata.X[:190:2, 21] = 5, 0
    with pytest.warns(UserWarning, match="2 genes .* 'g020', 'g021'"):
        compared(adata)
    assert list(adata.var_names[adata.var["rewiring_qval"].isna()]) == ["g020", "g021"]


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (8, {}, "at least 5 samples"),
        (40, {"sample": "few"}, "regrouped in only 2"),
        (40, {"sample": "mixed"}, "varies within"),
        (40, {"kind": "direct"}, "kind must be"),
    ],
)
def test_what_cannot_be_compared_is_refused(n, options, message):
    adata = changed(n, few=np.arange(n) % 4, mixed=np.arange(n) // 4)
    ag.tl.graph(adata, "~ group")
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        ag.tl.rewiring(adata, GROUPS, **options)
    assert_same(before, snapshot(adata))


def test_an_alpha_out_of_reach_is_named_and_a_new_graph_removes_the_result():
    with pytest.warns(UserWarning, match="Raise n_perms"):
        compared(adata := changed(), alpha=0.01)
    ag.tl.graph(adata)
    assert not [name for name in (*adata.uns, *adata.var, *adata.varp) if name.startswith("rewiring")]
