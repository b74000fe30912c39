from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import QUICK, pipeline, reloaded, toy
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.text import Text

import annggm as ag


@pytest.fixture(scope="module")
def adata(tmp_path_factory):
    fitted = pipeline(
        ag.datasets.bladder(n_genes=400), "~ cancer", ("cancer", "Cancer", "Normal"), n_perms=999
    )
    return reloaded(fitted, tmp_path_factory.mktemp("plots"))


def pixels(ax):
    ax.figure.canvas.draw()
    return np.array(ax.figure.canvas.buffer_rgba())


@pytest.mark.parametrize("radius", [1, 2, 4])
def test_networks_are_repeatable_and_labels_do_not_collide(adata, radius):
    hub = adata.var["ggm_degree"].idxmax()
    ax, again = (ag.pl.neighborhood(adata, hub, radius, show=False) for _ in range(2))
    np.testing.assert_array_equal(pixels(ax), pixels(again))
    members = ag.get.neighborhood(adata, hub, radius).index
    assert {text.get_text() for text in ax.texts} <= set(members)
    assert len(ax.texts) == min(60, len(members))
    assert ("60 of" in ax.get_title()) == (len(members) > 60)
    assert not any(a.overlaps(b) for a, b in combinations(map(Text.get_window_extent, ax.texts), 2))
    assert {"DE", "negative partial corr."} <= {text.get_text() for text in ax.get_legend().texts}


def test_connection_shows_the_neighbours_prediction(adata):
    gene = adata.var["diff_dc_score"].abs().idxmax()
    ax, at = ag.pl.connection(adata, gene, show=False), adata.var_names.get_loc(gene)
    row, effects = adata.varp["ggm_precision"][at].toarray().ravel(), adata.var["diff_effect"].to_numpy()
    lines = {line.get_label().split()[0]: line.get_ydata() for line in ax.lines}
    assert lines["observed"][0] == effects[at]
    assert lines["predicted"][0] == pytest.approx(effects[at] - row @ effects / row[at])


def test_summary_plots_show_the_stored_numbers(adata):
    for conditional, name in ((False, "T_calibrated"), (True, "T")):
        ax = ag.pl.null_distribution(adata, conditional=conditional, show=False)
        assert sum(bar.get_height() for bar in ax.patches) == 999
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


def test_names_are_never_read_as_formulas():
    adata = toy(30, 6, **{"$\\bad{$": ["$^$", "b"] * 15})
    adata.var_names, adata.obs_names = [f"$\\nope{k}{{$" for k in range(6)], [f"$^{{{k}$" for k in range(30)]
    adata.layers["rep_1"], adata.layers["rep_2"] = adata.X, adata.X + toy(30, 6, 1).X
    pipeline(adata, adata.obs[[]].assign(one=1, **{"$\\bad{$": [0, 1] * 15}), "$\\bad{$")
    ag.tl.correp(adata)
    genes = {
        "neighborhood": adata.var_names[:1],
        "connection": adata.var_names[:1],
        "correp_pair": adata.var_names[:2],
    }
    for name in ag.pl.__all__:
        assert pixels(getattr(ag.pl, name)(adata, *genes.get(name, []), show=False)).std() > 0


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
