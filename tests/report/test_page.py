"""The report, as a reader's browser shows it."""

import re
from urllib.parse import urlencode

import anndata
import numpy as np
import pytest
from browser import HOSTILE, by_name, column, downloaded, drawn, settled
from helpers import QUICK, TESTS, pipeline, reloaded, toy, wrap
from scipy import stats

import annggm as ag
from annggm._report import Story

OF_SAMPLES = ("pca", "distances", "gene-values", "heatmap")
OF_TEST = ("pvalues", "volcano", "ma")
OF_NETWORK = ("links-0-drawing", "network-drawing")


@pytest.mark.parametrize("width", [1300, 380])
@pytest.mark.slow
def test_search_choose_and_go_on_to_a_neighbour(opened, ecoli, width):
    with opened(ecoli, width) as page:
        finding = page.inner_text("#summary dt")
        assert finding.startswith(f"{ecoli.var['diff_de'].sum()} of 200 genes are differentially expressed")
        assert f"there are {(ecoli.var['diff_de_padj'] <= 0.05).sum()}:" in page.inner_text(
            "#summary .detail"
        )
        page.fill("#search", "GADB")
        assert column(page, "Gene") == ["gadB"]
        page.click("#gene-table td")
        gene = ecoli.var.query("symbol == 'gadB'").iloc[0]
        assert float(column(page, "log2 fold change")[0]) == pytest.approx(gene["diff_effect"], rel=0.01)
        assert float(column(page, "DC p")[0]) == pytest.approx(gene["diff_dc_pval"], rel=0.06)
        for level in ecoli.obs["evolved"].unique():
            values = by_name(page, "gene-values", "y")[level]
            np.testing.assert_allclose(
                values, ecoli[ecoli.obs["evolved"] == level, gene.name].X.ravel(), atol=0.04
            )
        shown = drawn(page, "links-0-drawing", "text")[-1]
        assert set(shown[1:]) == set(ecoli.var["symbol"][gene["ggm_neighbors"].split(";")])
        n_direct = (ecoli.varp["ggm_edge_qval_direct"][ecoli.var_names.get_loc(gene.name)].data <= 0.05).sum()
        assert drawn(page, "links-0-drawing", "line?.dash").count("solid") == n_direct > 0
        page.locator("#links-0-drawing .point").nth(1).click(force=True, delay=50)
        page.wait_for_function("(name) => byId('gene-name').textContent === name", arg=shown[1])
        page.click("#links-0-table td:text('gadB')")
        assert page.inner_text("#gene-name") == "gadB"


@pytest.mark.slow
def test_filters_a_search_for_several_and_the_download(opened, ecoli):
    var = ecoli.var
    with opened(ecoli) as page:
        page.select_option("#filter", label="FDR ≤ 0.05")
        page.select_option("#direction", label="Down")
        page.fill("#fold", str(2**1.5))
        table = downloaded(page).set_index("ID")
        expected = var.query("diff_de_padj <= 0.05 and diff_effect <= -1.5")
        assert 15 < len(table) == len(expected) < var["diff_de"].sum()
        np.testing.assert_allclose(
            table[["log2 fold change", "p"]].loc[expected.index],
            expected[["diff_effect", "diff_de_pval"]],
            1e-4,
        )

        page.select_option("#filter", label="All genes")
        page.select_option("#direction", label="Both")
        page.fill("#fold", "0")
        page.fill("#search", f"gada, {var.index[0]} nosuch gad")
        assert set(column(page, "Gene")) == {"gadA", var["symbol"].iloc[0]}
        assert re.findall(r"(\w+) is not among the tested", page.inner_text("#absent")) == ["nosuch", "gad"]
        assert len(drawn(page, "heatmap", "z")[0]) == 2
        assert len(drawn(page, "volcano", "x")[-1]) == 2
        place = ecoli.obs["evolved"].map({"No": 0, "Endpoint": 1, "Midpoint": 2}).to_numpy(int)
        values = ecoli[np.argsort(place, kind="stable"), var["symbol"] == "gadA"].X.ravel()
        row = page.evaluate("byId('heatmap').layout.yaxis.ticktext").index("gadA")
        np.testing.assert_allclose(drawn(page, "heatmap", "z")[0][row], stats.zscore(values), atol=0.02)


@pytest.mark.slow
def test_drivers_and_sets_lead_to_their_genes(opened, ecoli):
    with opened(ecoli) as page:
        page.locator("#driver-table tbody tr").nth(1).click()
        assert (
            page.inner_text("#gene-name") == ag.get.drivers_df(ecoli, gene_symbols="symbol")["symbol"].iloc[1]
        )
        for kind, shown in (("gene", "#gene-name"), ("set", "#set-name")):
            (button := page.locator(f"#summary [data-{kind}]").last).click()
            assert page.inner_text(shown) == button.inner_text()
        page.click("#list-set")
        assert set(column(page, "ID")) == set(
            ecoli.var_names[ecoli.var["operon"] == page.inner_text("#set-name")]
        )
        best = ag.get.module_enrichment_df(ecoli, ecoli.var.groupby("operon", observed=True).groups).iloc[0]
        assert column(page, "Best gene set", "module-table")[0].startswith(best["set"])


@pytest.mark.slow
def test_sorting_modules_and_pairs(opened, ecoli):
    with opened(ecoli) as page:
        for expected in (ecoli.var["diff_effect"].idxmin(), ecoli.var["diff_effect"].idxmax()):
            page.click("#gene-table th:has-text('fold change')")
            assert column(page, "ID")[0] == expected
        page.locator("#module-table tbody tr").nth(3).click()
        page.click("#list-module")
        assert set(column(page, "ID")) == set(ecoli.var_names[ecoli.var["modules"] == "4"])
        page.locator("#pair-table tbody tr").nth(1).click()
        x, y = (drawn(page, "pair", axis)[0] for axis in "xy")
        assert np.corrcoef(x, y)[0, 1] == pytest.approx(
            ag.get.rewiring_df(ecoli)["corr_Endpoint"][1], abs=0.01
        )
        page.select_option("#colour", label="medium")
        assert drawn(page, "pca", "name")[0] == ecoli.obs["medium"].cat.categories[0]
        left = ecoli.X - ecoli.X.mean(axis=0)
        first = np.abs(np.linalg.svd(left)[0][:, 0]) * np.linalg.norm(left, 2)
        points = np.concatenate(drawn(page, "pca", "x")[: ecoli.obs["medium"].nunique()])
        np.testing.assert_allclose(np.sort(np.abs(points)), np.sort(first), atol=0.02)
        assert f"annggm {ag.__version__}" in page.inner_text("#methods")


@pytest.mark.slow
def test_names_stay_text_and_warnings_are_shown(opened, tmp_path):
    adata = toy(30, 12, group=HOSTILE[:2] * 15)
    adata.var_names = [*HOSTILE, '=1+"1",2', *adata.var_names[4:]]
    adata.obs_names = [*HOSTILE, *adata.obs_names[3:]]
    adata.X[:, -1] = 1
    with pytest.warns(UserWarning, match="constant"):
        pipeline(adata, contrast="group")
    ag.tl.gene_sets(adata, {HOSTILE[1]: HOSTILE}, min_size=3, alpha=0.5)
    adata = reloaded(adata, tmp_path)
    adata.obs[HOSTILE[1]] = HOSTILE * 10  # h5ad cannot hold a column whose name has a slash
    with opened(adata, title=HOSTILE[0]) as page:
        assert set(HOSTILE) <= set(column(page, "Gene"))
        assert {*HOSTILE, '\'=1+"1",2'} <= set(downloaded(page)["Gene"])
        assert page.title() == page.inner_text("h1") == HOSTILE[0]
        assert page.inner_text("#set-name") == HOSTILE[1]
        assert not page.locator("main img, main a[href*='//']").count()
        assert page.locator("#pca .legendtext").all_text_contents() == sorted(HOSTILE[:2])
        assert "1 gene is constant" in page.inner_text(".warnings")
        page.fill("#search", adata.var_names[-1])
        assert "it is constant" in page.inner_text("#absent")
        page.fill("#search", HOSTILE[1])
        page.click("#gene-table td")
        page.reload()
        assert settled(page).inner_text("#gene-name") == page.input_value("#search") == HOSTILE[1]
        keys = (
            "comparison",
            "gene",
            "search",
            "list",
            "fold",
            "sort",
            "page",
            "set",
            "colour",
            "module",
            "at",
        )
        page.goto(f"{page.url.partition('#')[0]}#{urlencode(dict.fromkeys(keys, '<img src=x> __proto__'))}")
        assert "<img is not among" in settled(page).inner_text("#absent")
        assert not page.locator("main img").count()


def only_de():
    adata = ag.pp.normalize_counts(ag.datasets.kidney_liver(), copy=True)
    return ag.tl.differential(adata, "tissue", design="~ tissue", key_added="organs", copy=True)


def only_correp():
    return ag.tl.correp_test(
        ag.tl.correp(ag.sim.replicates(n_pairs=20), copy=True), n_perms=19_999, copy=True
    )


@pytest.mark.parametrize(
    ("make", "plots"),
    [
        (only_de, {*OF_SAMPLES, *OF_TEST, "sizes"}),
        (only_correp, {*OF_SAMPLES, "links-0-drawing", "reliability"}),
        (lambda: ag.tl.graph(toy(), copy=True), {*OF_SAMPLES, *OF_NETWORK}),
        (lambda: ag.tl.drivers(toy(), "group", copy=True), {*OF_SAMPLES, "driver-shifts"}),
        (
            lambda: pipeline(toy(group=list("abc") * 10), contrast="group")[:, :9],
            {*OF_SAMPLES, *OF_TEST, *OF_NETWORK},
        ),
        (
            lambda: anndata.read_h5ad(TESTS / "format_1.h5ad"),
            {*OF_SAMPLES, *OF_TEST, *OF_NETWORK, "links-1-drawing", "reliability"},
        ),
    ],
)
@pytest.mark.slow
def test_whichever_results_exist_are_shown(opened, make, plots):
    with opened(make()) as page:
        assert {plot.get_attribute("id") for plot in page.locator(".js-plotly-plot").all()} == plots
        assert "nan" not in page.inner_text("main").lower().split()


@pytest.mark.slow
def test_a_cohorts_transcriptome_stays_under_10_mb(opened, tmp_path):
    adata = wrap(np.random.default_rng(0).standard_normal((200, 30_000), "f4"))
    ag.tl.differential(adata, "group", design="~ group", method="moderated", n_perms=QUICK["n_perms"])
    with opened(adata) as page:
        values = adata[::2, page.inner_text("#gene-name")].X.ravel()
        assert np.median(by_name(page, "gene-values", "y")["a"]) == pytest.approx(np.median(values), abs=0.1)
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_nothing_is_written_without_results(tmp_path):
    with pytest.raises(ValueError, match="no results"):
        ag.write_report(toy(), tmp_path / "report.html")
    with pytest.raises(ValueError, match="'other' is no result"):
        ag.write_report(pipeline(toy()), tmp_path / "report.html", keys="other")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_chance_network_gets_one_sentence_and_a_swap_gets_a_flag(opened):
    adata = ag.pp.normalize_counts(ag.datasets.kidney_liver()[:6, :1500], copy=True)
    adata.X[[0, 1]] = adata.X[[1, 0]]
    with pytest.warns(UserWarning, match="mostly chance"):
        pipeline(adata, "~ tissue", "tissue", graph={"kmax": 1})
    with opened(adata) as page:
        assert page.inner_text("#network dl").endswith("so no network is drawn.")
        assert not re.search("edge|DC|overall", page.inner_text("#summary") + page.inner_text("#genes"))
        assert "2 of 6 samples need a look" in page.inner_text("#summary")
        assert column(page, "Flag", "sample-table")[0] == "is labelled Kidney, but sits with Liver"
        assert sum(drawn(page, "pvalues", "y")[0]) == adata.n_vars


def test_cells_are_coloured_by_what_the_study_is_about():
    cells = ag.sim.cells()
    cells.obs["total_counts"] = np.ravel(cells.X.sum(axis=1))
    cells.X = cells.X.multiply(cells.X > 2).tocsr().log1p()
    ag.tl.graph(cells, "~ sample + cell_type + log(total_counts)")
    assert Story(cells, None).samples.factor == "condition"
    assert Story(cells, None, groupby="cell_type").samples.levels == list("ABC")
