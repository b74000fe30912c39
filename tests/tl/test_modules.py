import anndata
import networkx as nx
import numpy as np
import pytest
import scanpy as sc
from helpers import GROUPS, outside, reloaded, residuals, toy, wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import annggm as ag

TRUTH = np.repeat([1, 2, 3, 0], [30, 20, 10, 60])


def planted(n=80, seed=0):
    """Three modules among unrelated genes. The second rises in group b."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 4)) * [0, 1, 1, 1]
    factors[1::2, 2] += 2
    return wrap(5 + factors[:, TRUTH] + 0.5 * rng.normal(size=(n, TRUTH.size)))


def found(adata, **options):
    ag.tl.graph(adata, "~ group")
    ag.tl.modules(adata, **options)
    return adata


@pytest.fixture(scope="module")
def adata(tmp_path_factory):
    return reloaded(found(planted()), tmp_path_factory.mktemp("modules"))


@given(st.sampled_from([60, 100, 300]), st.integers(0, 99))
def test_planted_modules_are_found_and_numbered_by_size(n, seed):
    labels = found(planted(n, seed)).var["modules"].cat.codes + 1
    assert (labels == TRUTH).mean() > 0.95


def test_membership_and_eigengenes_follow_their_definitions(adata):
    members = adata[:, adata.var["modules"] == "2"]
    values, kme = members.to_df(), members.var["modules_kme"].to_numpy()
    left = stats.zscore((values - values.groupby(np.arange(80) % 2).transform("mean")).to_numpy())
    np.testing.assert_allclose(kme, [np.corrcoef(own, left.sum(axis=1) - own)[0, 1] for own in left.T])
    np.testing.assert_allclose(adata.obsm["modules"]["2"], stats.zscore(values.to_numpy()) @ kme / kme.sum())
    summary = ag.get.module_summary(adata, n_hubs=1)
    assert (list(summary["size"]), summary["hubs"]["2"]) == ([30, 20, 10], members.var_names[kme.argmax()])


def test_scores_keep_the_treatment_here_and_in_another_study(adata):
    other = planted(40, 1)[:, ::-1][:, :-10].copy()
    other.X = sparse.csr_matrix(other.X)
    for scores in (ag.get.module_scores(adata), ag.get.module_scores(adata, other)):
        ag.tl.differential(scores, GROUPS, design="~ group", n_perms=999)
        assert (scores.var["diff_de_pval"] < 0.005).tolist() == [False, True, False]
    assert list(scores.var["n_genes"]) == [20, 20, 10]
    np.testing.assert_allclose(ag.get.module_scores(adata, adata).X, adata.obsm["modules"], atol=1e-12)
    with pytest.warns(UserWarning, match="modules '3'"):
        assert ag.get.module_scores(adata, adata[:, :50]).n_vars == 2
    with pytest.raises(ValueError, match="too few of the modules' genes"):
        ag.get.module_scores(adata, adata[:, 60:])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_the_table_goes_into_decoupler_and_scanpy(adata):
    import decoupler

    adata, table = adata.copy(), ag.get.modules_df(adata)
    decoupler.mt.ulm(adata, table)
    sc.tl.score_genes(adata, table.query("source == '2'")["target"], n_bins=2)
    for scores in (adata.obsm["score_ulm"]["2"], adata.obs["score"]):
        assert np.corrcoef(scores, adata.obsm["modules"]["2"])[0, 1] > 0.8
    adata.obsm["X_umap"] = adata.X[:, :2]
    ax = sc.pl.umap(ag.get.module_scores(adata), color="2", show=False)
    np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(adata.obsm["modules"]["2"]))


@pytest.mark.parametrize("n", [6, 12, 57, 400])
def test_noise_has_no_modules(n, tmp_path):
    adata = wrap(np.random.default_rng(n).standard_t(5, (n, 300)))
    with pytest.warns(UserWarning, match="There are no modules"):
        found(adata)
    adata = reloaded(adata, tmp_path)
    assert adata.var["modules"].isna().all()
    assert ag.get.modules_df(adata).empty
    assert ag.get.module_summary(adata).empty


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_skewed_genes_that_are_shuffled_have_no_modules():
    values = ag.datasets.ecoli(n_genes=1000).X[:10]
    rng = np.random.default_rng(0)
    for _ in range(8):
        adata = ag.tl.graph(wrap(rng.permuted(values, axis=0)), copy=True)
        assert ag.tl.modules(adata, copy=True).var["modules"].isna().all()


def test_merge_joins_related_modules_and_no_others():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(150, 4)) * [0, 1, 1, 1]
    factors[:, 2] = 0.7 * factors[:, 1] + 0.7 * factors[:, 2]
    adata = wrap(factors[:, TRUTH] + 0.5 * rng.normal(size=(150, TRUTH.size)))
    assert list(found(adata).var["modules"].value_counts()) == [30, 20, 10]
    assert list(found(adata, merge=0.8).var["modules"].value_counts()) == [30, 20, 10]
    assert list(found(adata, merge=0.5).var["modules"].value_counts()) == [50, 10]
    assert adata.obsm["modules"].shape == (150, 2)
    with pytest.raises(ValueError, match="merge must be"):
        ag.tl.modules(adata, merge=1.5)


def test_two_sets_that_one_gene_bridges_are_two_modules():
    rng = np.random.default_rng(0)
    loadings = np.zeros((2, 40))
    loadings[0, :8] = loadings[1, 7:14] = 0.7
    adata = wrap(rng.normal(size=(2000, 2)) @ loadings + rng.normal(size=(2000, 40)))
    labels = found(adata, resolution=0.01).var["modules"].to_numpy()
    assert (len(set(labels[:7])), len(set(labels[8:14])), len(set(labels[:14]))) == (1, 1, 2)


@pytest.mark.parametrize(("most", "gene"), [(8, None), (30, None), (8, "g029")])
def test_a_module_is_drawn_in_one_piece(adata, most, gene):
    ax = ag.pl.cluster(adata, gene, module=1, max_genes=most, show=False)
    lines = nx.Graph([tuple(map(tuple, segment)) for segment in ax.collections[0].get_segments()])
    assert (len(lines), nx.is_connected(lines)) == (most, True)


def test_links_are_each_genes_correlations_with_more_central_members(adata):
    links = adata.varp["modules_links"].tocoo()
    left = residuals(adata.X, adata.uns["ggm"]["design"]["matrix"])
    np.testing.assert_allclose(links.data, np.corrcoef(left.T)[links.row, links.col])
    kme = adata.var["modules_kme"].to_numpy()
    assert (kme[links.col] > kme[links.row]).all()
    assert links.nnz == 2 * 60 - 3 * 3


def test_min_size_and_the_shares_of_calls(adata):
    assert found(planted(), min_size=15).var["modules"].nunique() == 2
    tested = ag.tl.differential(adata, GROUPS, precision=np.eye(120), n_perms=999, log_base=2, copy=True)
    assert ag.get.module_summary(tested)["de_share"]["2"] == 1
    assert ag.get.to_networkx(tested).nodes["g030"]["modules"] == "2"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_interferon_genes_form_a_module_in_monocytes():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    cells = cells[cells.obs["cell_type"] == "CD14 Mono"].copy()
    sc.pp.filter_genes(cells, min_cells=90)
    cells.obs["log_depth"], cells.X = np.log(np.ravel(cells.X.sum(axis=1))), cells.X.astype("f4")
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    ag.tl.graph(cells, "~ sample + log_depth", fdr=0.05)
    ag.tl.modules(cells)
    assert (
        cells.var["modules"][["IFIT1", "IFIT2", "IFIT3", "ISG15", "RSAD2", "MX1"]].value_counts().max() >= 4
    )


def test_samples_can_be_renamed_after_modules(tmp_path):
    adata = ag.tl.modules(ag.tl.graph(toy(60), copy=True), min_size=3, copy=True)
    adata.obs.index = [f"new{k}" for k in range(60)]
    scores = ag.get.module_scores(reloaded(adata, tmp_path))
    assert list(scores.obs_names) == list(adata.obs_names)
    np.testing.assert_array_equal(scores.X, adata.obsm["modules"])


def test_the_manuals_recipe_for_testing_modules_runs():
    adata = ag.tl.modules(ag.tl.graph(toy(60), "~ group", copy=True), min_size=3, copy=True)
    scores = ag.get.module_scores(adata)
    ag.tl.differential(scores, GROUPS, design="~ group")
    assert scores.var["diff_de"].any()
