"""The figures of samples, of single genes and of comparisons."""

import numpy as np
import pytest
from helpers import GROUPS, toy
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from scipy import stats
from sklearn.decomposition import PCA

import annggm as ag
from annggm.pl._style import as_labels


@pytest.fixture(scope="module")
def paired():
    adata = toy(12, 60, donor=np.repeat(list("uvwxyz"), 2))
    adata.X[1::2, :8] += 4
    adata.X[1::2, 8:12] -= 4
    return ag.tl.differential(adata, ("group", "b", "a"), design="~ donor + group", copy=True)


@pytest.fixture(scope="module")
def cells():
    cells = ag.sim.cells()
    cells.X = cells.X.toarray()
    cells.X[cells.obs["cell_type"] != "A", 0] = 0
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    return cells


def ticks(ax, axis):
    return [text.get_text() for text in getattr(ax, f"get_{axis}ticklabels")()]


def test_a_heat_map_has_the_top_genes_as_z_scores_by_group(paired):
    ax = ag.pl.heatmap(paired, n_genes=10, show=False)
    genes, samples = ticks(ax, "y"), ticks(ax, "x")
    assert set(genes) == set(ag.get.differential_df(paired).index[:10])
    assert list(paired.obs["group"][samples]) == ["a"] * 6 + ["b"] * 6
    np.testing.assert_allclose(ax.images[0].get_array(), stats.zscore(paired[samples, genes].X).T)
    assert ticks(ag.pl.heatmap(toy(), ["g003", "g001"], show=False), "y") == ["g003", "g001"]
    with pytest.raises(ValueError, match="Pass genes="):
        ag.pl.heatmap(toy())


def test_samples_lie_on_their_principal_components_in_scanpys_colours(paired):
    adata = paired.copy()
    adata.obs["group"] = adata.obs["group"].astype("category")
    adata.uns["group_colors"] = ["#111111", "#222222"]
    ax = ag.pl.samples(adata, components=(1, 3), show=False)
    pca = PCA(3).fit(adata.X)
    np.testing.assert_allclose(
        np.abs(ax.collections[0].get_offsets()), np.abs(pca.transform(adata.X)[:, [0, 2]])
    )
    assert f"PC3 ({pca.explained_variance_ratio_[2]:.0%}" in ax.get_ylabel()
    assert [to_hex(colour) for colour in ax.collections[0].get_facecolors()] == ["#111111", "#222222"] * 6
    with pytest.warns(UserWarning, match="do not look logged"):
        ag.pl.samples(ag.datasets.kidney_liver(), show=False)
    with pytest.raises(ValueError, match="too few samples"):
        ag.pl.samples(toy()[:2])


def test_a_genes_pairs_are_joined_and_unpaired_samples_are_not(paired):
    ax = ag.pl.gene(paired, "g002", show=False)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], paired.X[:, 2].reshape(6, 2))
    [means] = [each for each in ax.collections if isinstance(each, LineCollection)]
    np.testing.assert_allclose(
        [bar[0, 1] for bar in means.get_segments()], paired.X[:, 2].reshape(6, 2).mean(0)
    )
    assert f"FDR {paired.var['diff_de_padj']['g002']:.2g}" in ax.get_title()
    batched = ag.tl.differential(toy(batch=list("uuuvvv") * 5), "group", design="~ batch + group", copy=True)
    assert not ag.pl.gene(batched, "g002", show=False).lines


def test_cell_types_are_drawn_from_their_sums(cells):
    sums = ag.pp.pseudobulk(cells[cells.obs["cell_type"] == "A"], "sample")
    ag.pp.normalize_counts(sums, "~ donor + condition")
    only_in_a, everywhere = cells.var_names[:2]
    options = {"key": "pseudobulk_de", "show": False}
    ax = ag.pl.gene(cells, only_in_a, **options)
    assert ticks(ax, "x") == ["A"]
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], sums[:, only_in_a].X.ravel())
    assert ticks(ag.pl.gene(cells, everywhere, **options), "x") == list("ABC")
    assert ticks(ag.pl.heatmap(cells, group="A", **options), "x")[0] in sums.obs_names
    with pytest.raises(ValueError, match="group must name"):
        ag.pl.samples(cells, **options)
    with pytest.raises(ValueError, match="too few counts"):
        ag.pl.gene(cells, only_in_a, group="B", **options)
    with pytest.raises(ValueError, match="too few counts"):
        ag.pl.heatmap(cells, [only_in_a], group="B", **options)


def test_comparisons_tell_a_call_from_none_and_from_no_test(cells):
    ax = ag.pl.comparisons(cells, key="pseudobulk_de", show=False)
    table = ag.get.pseudobulk_de_df(cells).pivot(index="gene", columns="group").loc[ticks(ax, "y")]
    effects = ax.images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(effects, table["effect"][ticks(ax, "x")])
    assert np.isnan(effects[ticks(ax, "y").index(cells.var_names[0])]).tolist() == [False, True, True]
    dots = {(row, column) for column, row in ax.collections[0].get_offsets()}
    assert dots == set(zip(*np.nonzero(table["called"].eq(True)), strict=True))


def test_profiles_are_each_clusters_mean_course():
    adata = ag.tl.correp(ag.sim.replicates(n_pairs=10), copy=True)
    with pytest.raises(ValueError, match="tl.correp_cluster"):
        ag.pl.correp_profiles(adata)
    ag.tl.correp_cluster(adata, 3)
    ax = ag.pl.correp_profiles(adata, show=False)
    courses = stats.zscore(
        np.mean([adata.layers[name] for name in adata.uns["correp"]["params"]["layers"]], axis=0)
    )
    means = [line for line in ax.lines if line.get_gid()]
    for line, baseline, name in zip(
        means, ax.get_yticks(), adata.var["correp_cluster"].cat.categories, strict=True
    ):
        expected = courses[:, adata.var["correp_cluster"] == name].mean(axis=1)
        np.testing.assert_allclose(line.get_ydata() - baseline, expected, atol=1e-6)


def course():
    adata = toy(36, minute=np.repeat([0, 15, 120], 12))
    return ag.tl.differential(adata, "group:minute", design="~ group * C(minute)", log_base=2, copy=True)


def test_a_course_has_a_line_through_each_groups_means():
    adata = course()
    ax = ag.pl.gene(adata, "g000", x="minute", show=False)
    means = adata.to_df()["g000"].groupby([adata.obs["group"], adata.obs["minute"]]).mean()
    assert [line.get_label() for line in ax.lines] == ["a", "b"]
    for line in ax.lines:
        np.testing.assert_allclose(line.get_xydata(), means[line.get_label()].reset_index())
    with pytest.raises(ValueError, match="hue needs x"):
        ag.pl.gene(adata, "g000", hue="group")


def test_ma_draws_each_effect_over_its_mean():
    adata = ag.tl.differential(toy(), GROUPS, design="~ group", log_base=2, copy=True)
    points = np.vstack([each.get_offsets() for each in ag.pl.ma(adata, show=False).collections])
    expected = np.column_stack([adata.X.mean(axis=0), adata.var["diff_effect"]])
    np.testing.assert_allclose(points[points[:, 0].argsort()], expected[expected[:, 0].argsort()])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.text("ab_ …", max_size=14), unique=True, max_size=8), st.integers(3, 10))
def test_labels_that_differ_stay_different(names, most):
    assert len(set(as_labels(names, most))) == len(names)


def test_long_names_stay_apart_and_clear_of_the_colour_bar():
    names = [f"Dexamethasone_100nM_24h_{end}" for end in ("treated", "vehicle", "washed", "mock")]
    adata = toy(24, 6, group=names * 6)
    adata.obs_names = "Project_2024_lung_RNAseq_" + adata.obs_names
    ax = ag.pl.heatmap(adata, adata.var_names, groupby="group", show=False)
    ax.figure.draw_without_rendering()
    assert len({text.get_text() for text in ax.get_xticklabels()}) == 24
    assert len({text.get_text() for text in ax.get_legend().texts}) == 4
    [bar] = [each for each in ax.child_axes if each.get_ylabel()]
    assert not ax.get_legend().get_window_extent().overlaps(bar.get_tightbbox())


def test_sets_that_are_not_called_show_their_direction():
    adata = ag.tl.differential(toy(p=120), GROUPS, design="~ group", log_base=2, copy=True)
    ag.tl.gene_sets(adata, {str(at): list(adata.var_names[at : at + 10]) for at in range(10, 120, 10)})
    legend = ag.pl.gene_sets(adata, show=False).get_legend()
    assert [text.get_text() for text in legend.texts] == ["down, not called", "up, not called"]
