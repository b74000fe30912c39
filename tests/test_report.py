"""The report, as a reader's browser shows it."""

import contextlib
import json
import os
import shutil
from base64 import b64decode

import anndata
import numpy as np
import pytest
from helpers import QUICK, TESTS, pipeline, reloaded, toy, wrap
from playwright.sync_api import sync_playwright

import annggm as ag

HOSTILE = [
    "</script><script>document.title='run'</script>",
    "<img src=//x onerror=alert(1)>",
    "<b>{{7*7}}</b>",
]


@pytest.fixture(scope="module")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def opened(chromium, tmp_path):
    @contextlib.contextmanager
    def page_of(adata, width=1300, **options):
        ag.write_report(adata, path := tmp_path / "report.html", **options)
        page, faults = chromium.new_page(viewport={"width": width, "height": 900}, offline=True), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.close()
        assert not faults

    return page_of


@pytest.fixture(scope="module")
def ecoli(tmp_path_factory):
    contrast = ("evolved", "Endpoint", "No")
    with pytest.warns(UserWarning, match="nested in 'condition'"):
        adata = pipeline(ag.datasets.ecoli(n_genes=200), "~ evolved", contrast)
    ag.tl.edge_test(adata)
    ag.tl.modules(adata)
    ag.tl.rewiring(adata, contrast, n_perms=20)
    return reloaded(adata, tmp_path_factory.mktemp("report"))


def drawn(page, plot, field):
    return page.evaluate(f"byId('{plot}').data.map((trace) => trace.{field})")


def column(page, number):
    return page.locator(f"#gene-table td:nth-child({number})").all_inner_texts()


@pytest.mark.parametrize("width", [1300, 380])
def test_search_choose_and_go_on_to_a_neighbour(opened, ecoli, width):
    with opened(ecoli, width) as page:
        assert f"{ecoli.var['diff_de'].sum()} of 200 genes are differentially expressed" in page.inner_text(
            "#summary"
        )
        page.fill("#search", "GADB")
        assert column(page, 1) == ["gadB"]
        page.click("#gene-table td")
        gene = ecoli.var.query("symbol == 'gadB'").iloc[0]
        assert float(column(page, 3)[0]) == pytest.approx(gene["diff_effect"], rel=0.01)
        assert float(column(page, 6)[0]) == pytest.approx(gene["diff_dc_pval"], rel=0.06)
        for level, values in zip(
            drawn(page, "gene-values", "name"), drawn(page, "gene-values", "y"), strict=True
        ):
            np.testing.assert_allclose(
                values, ecoli[ecoli.obs["evolved"] == level, gene.name].X.ravel(), atol=0.04
            )
        shown = drawn(page, "gene-network", "text")[-1]
        assert set(shown[1:]) == set(ecoli.var["symbol"][gene["ggm_neighbors"].split(";")])
        page.locator("#gene-network .point").nth(1).click(force=True, delay=50)
        page.wait_for_function("(name) => byId('gene-name').textContent === name", arg=shown[1])
        page.click("#gene-neighbors button:has-text('gadB')")
        assert page.inner_text("#gene-name") == "gadB"


def test_sorting_modules_and_pairs(opened, ecoli):
    with opened(ecoli) as page:
        for expected in (ecoli.var["diff_effect"].idxmin(), ecoli.var["diff_effect"].idxmax()):
            page.click("#gene-table th:has-text('Effect')")
            assert column(page, 2)[0] == expected
        page.locator("#module-table tbody tr").nth(3).click()
        assert set(column(page, 2)) == set(ecoli.var_names[ecoli.var["modules"] == "4"])
        page.locator("#pair-table tbody tr").nth(1).click()
        x, y = (drawn(page, "pair", axis)[0] for axis in "xy")
        assert np.corrcoef(x, y)[0, 1] == pytest.approx(
            ag.get.rewiring_df(ecoli)["corr_Endpoint"][1], abs=0.01
        )
        left = ecoli.X - ecoli.X.mean(axis=0)
        first = np.abs(np.linalg.svd(left)[0][:, 0]) * np.linalg.norm(left, 2)
        np.testing.assert_allclose(
            np.sort(np.abs(np.concatenate(drawn(page, "pca", "x")))), np.sort(first), atol=0.02
        )
        assert f"annggm {ag.__version__}" in page.inner_text("#methods")


def test_names_stay_text_and_warnings_are_shown(opened, tmp_path):
    adata = toy(30, 12, group=HOSTILE[:2] * 15)
    adata.var_names, adata.obs_names = [*HOSTILE, *adata.var_names[3:]], [*HOSTILE, *adata.obs_names[3:]]
    adata.X[:, -1] = 1
    with pytest.warns(UserWarning, match="constant"):
        pipeline(adata, contrast="group")
    with opened(reloaded(adata, tmp_path), title=HOSTILE[0]) as page:
        assert set(HOSTILE) <= set(column(page, 1))
        assert page.title() == page.inner_text("h1") == HOSTILE[0]
        assert not page.locator("main img, main a[href*='//']").count()
        assert page.locator("#pca .legendtext").all_text_contents() == sorted(HOSTILE[:2])
        assert "1 genes are constant" in page.inner_text(".warnings")


def only_de():
    adata = ag.pp.normalize_counts(ag.datasets.kidney_liver(), copy=True)
    return ag.tl.differential(adata, "tissue", design="~ tissue", key_added="organs", copy=True)


def only_correp():
    return ag.tl.correp_test(ag.tl.correp(ag.sim.replicates(n_pairs=20), copy=True), n_perms=99, copy=True)


@pytest.mark.parametrize(
    ("make", "plots"),
    [
        (only_de, {"pca", "sizes", "volcano", "gene-values"}),
        (only_correp, {"pca", "gene-values", "gene-network", "reliability"}),
        (lambda: ag.tl.graph(toy(), copy=True), {"pca", "gene-values", "gene-network"}),
        (
            lambda: pipeline(toy(group=list("abc") * 10), contrast="group")[:, :9],
            {"pca", "volcano", "gene-values", "gene-network"},
        ),
        (
            lambda: anndata.read_h5ad(TESTS / "format_1.h5ad"),
            {"pca", "volcano", "gene-values", "gene-network", "reliability"},
        ),
    ],
)
def test_whichever_results_exist_are_shown(opened, make, plots):
    with opened(make()) as page:
        assert {plot.get_attribute("id") for plot in page.locator(".js-plotly-plot").all()} == plots
        assert "nan" not in page.inner_text("main").lower().split()


def test_a_cohorts_transcriptome_stays_under_10_mb(opened, tmp_path):
    adata = wrap(np.random.default_rng(0).standard_normal((200, 30_000), "f4"))
    ag.tl.differential(adata, "group", design="~ group", method="moderated", n_perms=QUICK["n_perms"])
    with opened(adata) as page:
        values = adata[::2, page.inner_text("#gene-name")].X.ravel()
        assert np.median(drawn(page, "gene-values", "y")[0]) == pytest.approx(np.median(values), abs=0.1)
    assert (tmp_path / "report.html").stat().st_size < 10e6


def test_nothing_is_written_without_results(tmp_path):
    with pytest.raises(ValueError, match="no results"):
        ag.write_report(toy(), tmp_path / "report.html")
    with pytest.raises(ValueError, match="'other' is no result"):
        ag.write_report(pipeline(toy()), tmp_path / "report.html", keys="other")
    assert not list(tmp_path.iterdir())


def test_a_references_links_keep_their_signs(opened):
    reference = toy(100, 10)
    reference.X[:, 1] *= -1
    ag.tl.graph(reference, "~ group")
    study = toy(6, 10, 1)
    ag.tl.differential(study, ("group", "b", "a"), design="~ group", reference=reference)
    with opened(study) as page:
        packed = json.loads(page.text_content("#data"))["genes"]
    links = {
        name: np.frombuffer(b64decode(part["data"]), part["kind"])
        for name, part in packed["neighbors"].items()
        if isinstance(part, dict)
    }
    names = np.array(packed["names"])
    ends = zip(names.repeat(links["counts"]), names[links["genes"]], strict=True)
    strengths = dict(zip(ends, links["strengths"], strict=True))
    assert strengths["g000", "g001"] < -30 < 30 < strengths["g005", "g006"]
