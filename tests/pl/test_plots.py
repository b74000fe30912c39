from functools import partial
from itertools import combinations

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from helpers import QUICK, pipeline, reloaded, toy
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex
from matplotlib.text import Text
from scipy import stats

import annggm as ag


@pytest.fixture(scope="module")
def adata(tmp_path_factory):
    fitted = pipeline(
        ag.datasets.bladder(n_genes=400), "~ cancer", ("cancer", "Cancer", "Normal"), n_perms=999
    )
    ag.tl.edge_test(fitted)
    ag.tl.drivers(fitted, ("cancer", "Cancer", "Normal"))
    ag.tl.modules(fitted)
    ag.tl.rewiring(fitted, ("cancer", "Cancer", "Normal"))
    return reloaded(fitted, tmp_path_factory.mktemp("plots"))


def pixels(ax):
    ax.figure.canvas.draw()
    return np.array(ax.figure.canvas.buffer_rgba())


def assert_labels_are_clear(ax):
    """None touches another, and each is nearest to its own point or has a leader."""
    texts = [text for text in ax.texts if text.get_visible()]
    boxes, points = (
        list(map(Text.get_window_extent, texts)),
        ax.transData.transform([text.xy for text in ax.texts]),
    )
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    for text, box in zip(texts, boxes, strict=True):
        distances = np.hypot(*np.maximum(np.maximum(box.min - points, points - box.max), 0).T)
        assert text.arrow_patch.get_visible() or distances.argmin() == list(ax.texts).index(text)


def nodes(ax):
    """Each label's colour, and whether its marker points up or down."""
    looks = {
        tuple(point): (to_hex(colour), points.get_gid())
        for points in ax.collections
        if isinstance(points, PathCollection)
        for point, colour in zip(points.get_offsets(), points.get_facecolors(), strict=False)
    }
    return {text.get_text(): looks[text.xy] for text in ax.texts}


@pytest.mark.parametrize("radius", [1, 2, 4])
def test_networks_are_repeatable_and_labels_do_not_collide(adata, radius):
    hub = adata.var["ggm_degree"].idxmax()
    ax, again = (ag.pl.neighborhood(adata, hub, radius, show=False) for _ in range(2))
    np.testing.assert_array_equal(pixels(ax), pixels(again))
    members = ag.get.neighborhood(adata, hub, radius).index
    assert {text.get_text() for text in ax.texts} <= set(members)
    assert len(ax.texts) == min(60, len(members))
    assert ("60 of" in ax.get_title()) == (len(members) > 60)
    assert sum(text.get_visible() for text in ax.texts) >= 0.9 * len(ax.texts)
    assert_labels_are_clear(ax)
    assert {"DE", "negative partial corr."} <= {text.get_text() for text in ax.get_legend().texts}


def test_connection_shows_the_neighbours_prediction(adata):
    gene = adata.var["diff_dc_score"].abs().idxmax()
    ax, at = ag.pl.connection(adata, gene, show=False), adata.var_names.get_loc(gene)
    row, effects = adata.varp["ggm_precision"][at].toarray().ravel(), adata.var["diff_effect"].to_numpy()
    lines = {line.get_label().split()[0]: line.get_ydata() for line in ax.lines}
    assert lines["observed"][0] == effects[at]
    low, *_, high = adata.varm["diff_null_quantiles"][at] * adata.uns["diff"]["effect_scale"]
    assert [line.get_ydata()[1] for line in ax.lines[:2]] == [low, high]
    assert high == pytest.approx(1.96 * adata.X[:, at].std() * np.sqrt(1 / 40 + 1 / 8), rel=0.3)
    assert lines["predicted"][0] == pytest.approx(effects[at] - row @ effects / row[at])


def test_summary_plots_show_the_stored_numbers(adata):
    for conditional, name in ((False, "T_calibrated"), (True, "T")):
        ax = ag.pl.null_distribution(adata, conditional=conditional, show=False)
        x, y = ax.patches[0].get_xy().T
        assert y[:-1][np.diff(x) > 0].sum() == 999
        assert ax.lines[0].get_xdata()[0] == adata.uns["diff"][name]
    assert sum(len(points.get_offsets()) for points in ag.pl.de_vs_dc(adata, show=False).collections) == 400
    assert [bar.get_height() for bar in ag.pl.degree(adata, show=False).patches] == adata.var[
        "ggm_degree"
    ].value_counts().sort_index().tolist()
    assert {text.get_text() for text in ag.pl.cluster(adata, show=False).texts} <= set(
        ag.get.clusters(adata)[0]
    )


def test_ax_and_show(adata, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    ax = plt.subplots()[1]
    assert ag.pl.degree(adata, ax=ax) is ax
    assert not shown
    assert ag.pl.degree(adata) is None
    assert shown


@pytest.mark.slow
def test_names_are_never_read_as_formulas():
    adata = toy(30, 6, **{"$\\bad{$": ["$^$", "b"] * 15})
    adata.X += 2 * toy(30, 1, 2).X
    adata.var_names, adata.obs_names = [f"$\\nope{k}{{$" for k in range(6)], [f"$^{{{k}$" for k in range(30)]
    adata.layers["rep_1"], adata.layers["rep_2"] = adata.X, adata.X + toy(30, 6, 1).X
    pipeline(adata, adata.obs[[]].assign(one=1, **{"$\\bad{$": [0, 1] * 15}), "$\\bad{$")
    ag.tl.correp(adata)
    ag.tl.correp_cluster(adata, 2)
    ag.tl.edge_test(adata)
    ag.tl.modules(adata, min_size=3)
    ag.tl.rewiring(adata, "$\\bad{$")
    ag.tl.drivers(adata, "$\\bad{$")
    ag.tl.gene_sets(adata, {"$\\bad{$": adata.var_names[:3]}, min_size=3)
    cells = ag.sim.cells()
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.rename_categories({"A": "$\\bad{$"})
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    adata.uns["pseudobulk_de"] = cells.uns["pseudobulk_de"]
    ag.tl.partners(adata)
    other = toy(*adata.shape, seed=1)
    other.var_names = adata.var_names
    genes = {
        "partners": adata.var_names[:1],
        "replication": [other],
        "gene_pair": adata.var_names[:2],
        "neighborhood": adata.var_names[:1],
        "gene": adata.var_names[:1],
        "connection": adata.var_names[:1],
        "correp_pair": adata.var_names[:2],
    }
    several = toy(30, 20, level=["$^$", "b", "c"] * 10)
    ag.tl.differential(several, ag.get.contrasts(several, "level"), design="~ level", **QUICK)
    for name in ag.pl.__all__:
        source = several if name == "similarity" else adata
        draw = partial(getattr(ag.pl, name), source, *genes.get(name, []), show=False)
        assert pixels(draw()).std() > 0
        ax = draw(title="Mine", legend_loc=None, palette=["#123456", "#654321"])
        assert (ax.get_title(), ax.get_legend()) == ("Mine", None)
        assert (pixels(ax) != pixels(draw(title="Mine", legend_loc=None))).any(), name
        plt.close("all")


def test_what_cannot_be_drawn_is_refused(adata):
    with pytest.raises(ValueError, match="one degree of freedom"):
        ag.pl.connection(ag.tl.differential(adata, "cancer", copy=True, **QUICK), adata.var_names[0])
    with pytest.raises(ValueError, match="not among the DE genes"):
        ag.pl.cluster(adata, adata.var["diff_de_pval"].idxmax())
    with pytest.raises(ValueError, match="too many"):
        ag.pl.correp_heatmap(ag.tl.correp(ag.sim.replicates(n_pairs=2501), top_k=1, copy=True))


def test_a_heat_map_of_a_sparse_result_shows_no_false_zeros():
    adata = ag.sim.replicates(n_pairs=10)
    images = [
        ag.pl.correp_heatmap(ag.tl.correp(adata, top_k=k, copy=True), show=False).images[0].get_array()
        for k in (None, 1)
    ]
    np.testing.assert_allclose(*images)


def test_de_is_across_and_dc_is_up(adata):
    ax = ag.pl.de_vs_dc(adata, show=False)
    assert ("expression" in ax.get_xlabel(), "connection" in ax.get_ylabel()) == (True, True)
    for points, name in zip(ax.collections, ("none", "DE", "DC", "both"), strict=True):
        expected = adata.var.loc[adata.var["diff_class"] == name, ["diff_de_score", "diff_dc_score"]]
        np.testing.assert_array_equal(points.get_offsets(), expected)


def test_edges_are_drawn_as_the_legend_says(adata):
    hub = adata.var["ggm_degree"].idxmax()
    ax, members = (
        ag.pl.neighborhood(adata, hub, 3, max_genes=500, show=False),
        ag.get.neighborhood(adata, hub, 3).index,
    )
    edges = ag.get.edges_df(adata[:, members])["partial_corr"]
    keys = {line.get_label().split()[0]: line for line in ax.get_legend().get_lines()}
    drawn = {
        to_hex(lines.get_color()[0]): lines for lines in ax.collections if isinstance(lines, LineCollection)
    }
    for name, chosen, dashed in (("positive", edges > 0, False), ("negative", edges < 0, True)):
        lines = drawn[to_hex(keys[name].get_color())]
        np.testing.assert_allclose(np.sort(lines.get_linewidths()), np.sort(0.4 + 3.5 * edges[chosen].abs()))
        assert (lines.get_linestyle()[0][1] is not None) == keys[name].is_dashed() == dashed
        doubtful = ag.get.edges_df(adata[:, members])["qval"][chosen] > 0.05
        assert (lines.get_color()[:, 3] < 1).sum() == doubtful.sum()


def test_nodes_show_the_call_and_its_direction(adata):
    palette = {"none": "#000001", "DE": "#000002", "DC": "#000003", "both": "#000004"}
    ax = ag.pl.cluster(adata, among=adata.var_names, palette=palette, show=False)
    for gene, (colour, way) in nodes(ax).items():
        row = adata.var.loc[gene]
        assert colour == palette[row["diff_class"]]
        assert way == (None if row["diff_class"] == "none" else "up" if row["diff_effect"] > 0 else "down")
    assert {way for _, way in nodes(ax).values()} == {None, "up", "down"}


def test_nodes_can_show_a_module_and_any_column(adata):
    members = adata.var.query("modules == '2'")
    shown = nodes(ag.pl.cluster(adata, module=2, color="modules_kme", palette="gray", show=False))
    assert set(shown) == set(members.index)
    assert [shown[gene][0] for gene in members["modules_kme"].agg(["idxmin", "idxmax"])] == [
        "#000000",
        "#ffffff",
    ]
    shown = nodes(
        ag.pl.neighborhood(adata, members.index[0], 3, color="modules", palette={2: "red"}, show=False)
    )
    assert all((colour == "#ff0000") == (gene in members.index) for gene, (colour, _) in shown.items())
    with pytest.raises(ValueError, match="no module 999"):
        ag.pl.cluster(adata, module=999)


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_two_panels_in_seven_inches(adata, layout):
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.5), layout=layout)
    ag.pl.neighborhood(adata, adata.var["ggm_degree"].idxmax(), 2, ax=axes[0])
    ag.pl.volcano(adata, ax=axes[1])
    figure.canvas.draw()
    for ax in axes:
        assert_labels_are_clear(ax)
        for box in (ax.title.get_window_extent(), ax.get_legend().get_window_extent()):
            assert ax.bbox.x0 - 1 <= box.x0 < box.x1 <= ax.bbox.x1 + 1
            assert box.y1 <= figure.bbox.y1


def test_settings_are_followed_and_text_stays_text(adata, tmp_path):
    with plt.rc_context({"figure.figsize": (3, 5), "font.size": 20}):
        ax = ag.pl.volcano(adata, show=False)
    assert (tuple(ax.figure.get_size_inches()), ax.xaxis.label.get_size()) == ((3, 5), 20)
    ax = ag.pl.volcano(adata, show=False)
    for kind, sign in (("svg", f">{ax.texts[0].get_text()}</text>".encode()), ("pdf", b"/CIDFontType2")):
        ax.figure.savefig(tmp_path / f"figure.{kind}")
        assert sign in (tmp_path / f"figure.{kind}").read_bytes()


@pytest.mark.parametrize("test", ["de", "dc"])
def test_volcano(adata, test):
    ax, var = ag.pl.volcano(adata, test=test, y="pval", show=False), adata.var
    called, up = var[f"diff_{test}"], var["diff_effect"] > 0
    for points, chosen in zip(ax.collections, (~called, called & ~up, called & up), strict=True):
        expected = np.c_[var["diff_effect"], -np.log10(var[f"diff_{test}_pval"])][chosen]
        np.testing.assert_allclose(np.sort(points.get_offsets(), axis=0), np.sort(expected, axis=0))
    assert ax.texts[0].get_text() == var[f"diff_{test}_score"].abs().idxmax()


def test_edges_pairs_and_modules_show_the_stored_numbers(adata):
    rates, counts = ag.pl.edge_fdr(adata, show=False).lines[0].get_data()
    assert counts[rates <= 0.05].max() == len(ag.get.edges_df(adata, max_q=0.05))

    pairs = ag.get.rewiring_df(adata)
    assert set(nodes(ag.pl.rewiring(adata, n_pairs=5, show=False))) == set(
        pairs.iloc[:5, :2].to_numpy().ravel()
    )
    ax = ag.pl.gene_pair(adata, *pairs.iloc[0, :2], show=False)
    for points, level in zip(ax.collections, ("Cancer", "Normal"), strict=True):
        assert np.corrcoef(points.get_offsets().T)[0, 1] == pytest.approx(pairs[f"corr_{level}"][0], abs=1e-4)
    ax = ag.pl.gene_pair(adata, *pairs.iloc[0, :2], adjusted=False, show=False)
    expected = adata[adata.obs["cancer"] == "Normal", list(pairs.iloc[0, :2])].X
    np.testing.assert_allclose(ax.collections[1].get_offsets(), expected)

    summary = ag.get.module_summary(adata).head(20)
    widths = np.reshape([bar.get_width() for bar in ag.pl.modules(adata, show=False).patches], (3, -1))
    np.testing.assert_allclose(
        [widths.sum(axis=0), widths[:2].sum(axis=0)], [summary["size"], summary["size"] * summary["de_share"]]
    )
    image = ag.pl.module_traits(adata, "cancer", show=False).images[0].get_array()
    assert image[1, 2] == pytest.approx(
        np.corrcoef(adata.obsm["modules"]["2"], adata.obs["cancer"] == "Normal")[0, 1]
    )


def heights(ax):
    return np.concatenate([points.get_offsets()[:, 1] for points in ax.collections])


def test_a_volcano_shows_scores_where_permutations_would_give_a_stripe(adata):
    assert adata.var["diff_de_pval_extended"].sum() > 10
    np.testing.assert_allclose(
        np.sort(heights(ag.pl.volcano(adata, show=False))), np.sort(adata.var["diff_de_score"].abs())
    )
    moderated = ag.tl.differential(
        adata, ("cancer", "Cancer", "Normal"), method="moderated", copy=True, **QUICK
    )
    assert "log10 p" in ag.pl.volcano(moderated, show=False).get_ylabel()


def test_called_drivers_lie_outside_the_cloud(adata):
    ax = ag.pl.drivers(adata, show=False)
    n_called = adata.var["drivers_called"].sum()
    cloud, called = np.split(np.abs(heights(ax)), [adata.n_vars - n_called])
    assert called.min() > cloud.max()


def test_module_traits_have_both_of_two_levels_and_their_pvalues(adata):
    adata = adata.copy()
    adata.obs["tumour"] = np.where(adata.obs["cancer"] == "Cancer", "yes", "no")
    adata.obs.loc[adata.obs_names[:5], "tumour"] = None
    ax = ag.pl.module_traits(adata, "tumour", show=False)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["tumour: no", "tumour: yes"]
    expected = stats.pearsonr(adata.obsm["modules"]["1"][5:], adata.obs["tumour"][5:] == "yes")
    assert ax.texts[1].get_text() == f"{expected.statistic:.2f} ({expected.pvalue:.2g})"


def test_a_large_cluster_keeps_its_strongest_edges_and_stays_connected(adata):
    adata = pipeline(adata.copy(), "~ cancer", "cancer", graph={"kmax": 4, "gamma": 0})
    ax = ag.pl.cluster(adata, among=adata.var_names, show=False)
    name_at = {text.xy: text.get_text() for text in ax.texts}
    lines = [each for each in ax.collections if isinstance(each, LineCollection)]
    drawn = nx.Graph(
        [[name_at[tuple(end)] for end in edge] for each in lines for edge in each.get_segments()]
    )
    edges = ag.get.edges_df(adata[:, list(name_at.values())]).assign(
        weight=lambda table: table["partial_corr"].abs()
    )
    whole = nx.from_pandas_edgelist(edges, "gene_a", "gene_b", "weight")
    assert all(drawn.has_edge(*edge) for edge in nx.maximum_spanning_tree(whole).edges)
    assert len(drawn.edges) <= 1.2 * len(drawn) < len(edges)
    assert f"{len(drawn.edges)} of their {len(edges)} edges" in ax.get_title()
