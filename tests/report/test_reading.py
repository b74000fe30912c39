"""What a reader does next: search, filter, go back, save and print."""

import re

import numpy as np
import pytest
from browser import by_name, column, downloaded, is_in_view, saved, settled
from helpers import reloaded, toy, wrap

import annggm as ag
from annggm._report import Story
from annggm.cli._demo import _knockout

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def counts():
    adata = ag.datasets.kidney_liver()[:, :1500].copy()
    adata.var["symbol"] = ["TNF", "C1QTNF1", *(f"G{at}" for at in range(2, adata.n_vars))]
    adata.X[:, 0] = 0
    adata.X[:, 1] = 500
    ag.pp.normalize_counts(adata, "~ tissue")
    ag.tl.differential(adata, ("tissue", "Liver", "Kidney"), design="~ tissue")
    return adata


def test_a_gene_that_was_filtered_out_is_told_of_and_no_other_opens(opened, counts, tmp_path):
    with opened(reloaded(counts, tmp_path)) as page:
        page.fill("#search", "TNF")
        page.press("#search", "Enter")
        assert "TNF is not among the tested genes: it was filtered out" in page.inner_text("#absent")
        assert page.inner_text("#gene-name") == "TNF"
        assert not page.is_visible("#gene-values")
        assert column(page, "Gene") == ["C1QTNF1"]


def test_filtered_genes_are_found_by_symbols_that_came_after_the_filter(opened):
    adata = ag.datasets.kidney_liver()
    named = ag.pp.annotate_genes(adata, copy=True).var["symbol"]
    ag.pp.normalize_counts(adata, "~ tissue")
    ag.pp.annotate_genes(adata)
    ag.tl.differential(adata, "tissue", design="~ tissue")
    with opened(adata) as page:
        page.fill("#search", named.drop(adata.var_names).loc[lambda symbols: symbols != ""].iloc[0])
        assert "it was filtered out" in page.inner_text("#absent")


def test_a_search_opens_its_gene_also_if_a_filter_hides_it(opened, counts):
    unchanged = counts.var.query("not diff_de")["symbol"].iloc[-1]
    with opened(counts) as page:
        page.locator("#gene-table tbody tr").nth(3).click()
        page.fill("#search", "c1qtnf1")
        assert page.inner_text("#gene-name") == "C1QTNF1"
        page.select_option("#filter", label="Short list")
        page.fill("#search", unchanged)
        assert page.inner_text("#gene-name") == unchanged
        assert f"The filters hide {unchanged}" in page.inner_text("#absent")
        page.click("#absent button")
        assert column(page, "Gene")[0] == unchanged


def test_back_leaves_a_gene_for_its_module_and_the_address_holds_the_view(opened, ecoli):
    with opened(ecoli) as page:
        page.locator("#module-table tbody tr").nth(2).click()
        page.click("#list-module")
        members = column(page, "Gene")
        page.locator("#gene-table tbody tr").nth(2).click()
        address = page.url
        page.go_back()
        assert (page.inner_text("#gene-name"), page.input_value("#filter")) == (members[0], "Module 3")
        page.go_back()
        assert page.input_value("#filter") == ""
        assert page.inner_text("#module-table .chosen td") == "3"

        page.goto("about:blank")
        page.goto(address)
        assert (settled(page).inner_text("#gene-name"), column(page, "Gene")) == (members[2], members)
        assert 0 <= page.locator("#gene-name").bounding_box()["y"] < 900


def test_controls_table_and_download_agree_after_leaving_and_a_fold_is_plain(opened, counts):
    expected = counts.var.query("diff_de and diff_effect <= -1")
    with opened(counts) as page:
        assert (page.inner_text("#fold-name"), page.get_attribute("#fold", "placeholder")) == (
            "Fold change, at least",
            "2 is twofold",
        )
        page.select_option("#filter", label="Short list")
        page.select_option("#direction", label="Down")
        page.fill("#fold", "2")
        page.goto("about:blank")
        page.go_back()
        controls = [settled(page).input_value(name) for name in ("#filter", "#direction", "#fold")]
        assert controls == ["Short list", "down", "2"]
        assert page.inner_text("#count") == f"1 to 15 of {len(expected)}"
        assert set(downloaded(page)["ID"]) == set(expected.index)
        assert (
            saved(page, "#download").suggested_filename == "tissue_Liver_vs_Kidney_Short_list_down_2-fold.csv"
        )


def test_every_called_set_is_listed(opened):
    adata = toy(20, 2000)
    adata.X[1::2, :240] += 3
    sets = {f"from {at}": adata.var_names[at : at + 12] for at in range(0, 600, 3)}
    ag.tl.differential(adata, ("group", "b", "a"), design="~ group")
    ag.tl.gene_sets(adata, sets)
    called = ag.get.gene_sets_df(adata).query("called")
    with opened(adata) as page:
        assert len(column(page, "Gene set", "set-table")) == len(called) > 60
        table = downloaded(page, "#set-download").set_index("Gene set").loc[called.index]
        np.testing.assert_allclose(table["FDR"], called["padj"], 1e-4)
        assert all(map(str.startswith, called["leading_genes"], table["Leading genes"]))
        page.select_option("#set-filter", label="Without repeats")
        assert set(column(page, "Gene set", "set-table")) == set(called.query("similar_to == ''").index)


def test_without_a_called_set_the_closest_are_named_as_such(opened):
    adata = toy(20, 200)
    ag.tl.differential(adata, "group", design="~ group")
    ag.tl.gene_sets(adata, {f"from {at}": adata.var_names[at : at + 20] for at in range(0, 200, 20)})
    with opened(adata) as page:
        closest = page.inner_text("#summary .named:has-text('but not passing') button")
        assert closest == ag.get.gene_sets_df(adata).index[0] == page.inner_text("#set-name")
        assert page.inner_text("#set-note").startswith("No set passed.")


def test_figures_are_saved_under_telling_names(opened, counts):
    with opened(counts) as page:
        image = saved(page, "#volcano-figure button:text('PNG')")
        assert image.suggested_filename == "tissue_Liver_vs_Kidney_volcano.png"
        assert image.path().read_bytes().startswith(b"\x89PNG")
        page.fill("#search", "C1QTNF1")
        drawing = saved(page, "#gene-values-figure button:text('SVG')")
        assert drawing.suggested_filename == "C1QTNF1_in_each_group.svg"
        assert ">Liver<" in drawing.path().read_text("utf-8")


def cut_off(page, selector):
    """Those that reach beyond the window, or beyond the box in which they scroll."""
    return page.eval_on_selector_all(
        selector,
        """(all) => all.filter((each) => {
          const own = each.getBoundingClientRect();
          const box = (each.closest(".scroll") ?? document.body).getBoundingClientRect();
          const limit = Math.min(box.right, document.body.getBoundingClientRect().right);
          return own.width && own.right > limit + 1;
        }).map((each) => each.closest("[id]").id)""",
    )


def test_print_has_whole_plots_and_tables(opened, ecoli):
    with opened(ecoli) as page:
        page.emulate_media(media="print")
        page.evaluate("document.body.style.width = '680px'")  # A4; printing does not resize plots
        assert not cut_off(page, ".main-svg, .xaxislayer-above, table")
        assert page.locator("#sample-table tbody tr:visible").count() == 30 < ecoli.n_obs
        assert page.eval_on_selector_all(
            ".scroll", "(all) => all.every((box) => box.scrollHeight <= box.clientHeight + 1)"
        )


def test_a_phone_shows_the_gene_its_effect_and_its_fdr(opened, ecoli):
    with opened(ecoli, 360) as page:
        assert page.locator("#gene-table th:visible").all_inner_texts() == ["Gene", "log2 fold change", "FDR"]
        assert page.locator("#set-table th:visible").all_inner_texts()[-1] == "FDR"
        assert page.locator("#driver-table th:visible").all_inner_texts()[-1] == "FDR"
        assert not cut_off(page, "#gene-table, #set-table, #driver-table, #edge-table, #module-table")


@pytest.mark.parametrize(
    ("correction", "rule"),
    [("pfer", "About 4 would pass by chance."), ("fdr_bh", "Up to 5% are expected to be false.")],
)
def test_one_count_leads_with_its_rule(opened, counts, correction, rule):
    adata = ag.tl.differential(counts, "tissue", design="~ tissue", correction=correction, copy=True)
    counts_by_rule = [(adata.var["diff_de_padj"] <= 0.05).sum(), counts.var["diff_de"].sum()]
    other, leading = counts_by_rule if correction == "pfer" else counts_by_rule[::-1]
    with opened(adata) as page:
        headline = page.inner_text("#summary dt")
        assert re.fullmatch(rf"{leading:,} of [^.]*\. {rule}", headline)
        assert f"{other:,}" not in headline
        assert f"there are {other:,}" in page.inner_text("#summary .detail")


def test_the_knock_out_leads_with_its_driver(opened):
    with opened(_knockout({}, False)) as page:
        assert page.inner_text("#summary dt").startswith("fur is the likeliest driver")
        assert page.inner_text("#gene-name") == "fur"


def test_the_reader_sets_the_fdr_and_sees_the_intervals(opened, counts):
    expected = ag.get.differential_df(counts).query("de_padj <= 0.2")
    with opened(counts) as page:
        page.fill("#fdr", "0.2")
        table = downloaded(page)
        assert list(table["ID"]) == list(expected.index)
        np.testing.assert_allclose(table[["95% from", "95% to"]], expected[["ci_low", "ci_high"]], atol=2e-3)
        assert "Mean is its average" in page.inner_text("#meanings")


def test_an_address_lands_on_its_gene_by_any_name(opened, counts):
    with opened(counts, 380) as page:
        path = page.url.partition("#")[0]
        page.click("nav a:text('Methods')")
        page.fill("#search", "G7")
        searched = page.url
        page.evaluate("location.hash = 'gene=c1qtnf1'")  # as if it were pasted
        page.wait_for_selector("#gene-name:text('C1QTNF1')")
        assert is_in_view(page, "#gene-name")
        for address, facts in ((searched, "log2 fold change"), (f"{path}#gene=nosuch", "no gene here has")):
            page.goto("about:blank")
            page.goto(address)
            assert is_in_view(page, "#gene-name")
            assert facts in page.inner_text("#gene-facts")


def test_on_a_phone_a_click_brings_its_panel_into_view(opened, ecoli):
    with opened(ecoli, 380) as page:
        for table, panel in (("gene", "gene"), ("set", "set"), ("module", "module"), ("pair", "pair")):
            page.click(f"#{table}-table tbody tr:nth-child(2)")
            assert is_in_view(page, f"#{panel}")


FRAMES = {
    "srcdoc": "(html) => { document.querySelector('iframe').srcdoc = html; }",
    # JupyterLab gives the page a base of its own, and a sandbox.
    "viewer": """(html) => {
      const based = html.replace('<head>', `<head><base href="${location.href}">`);
      const src = URL.createObjectURL(new Blob([based], { type: 'text/html' }));
      Object.assign(document.querySelector('iframe'), { sandbox: 'allow-scripts', src });
    }""",
}


@pytest.mark.parametrize("how", FRAMES)
def test_the_page_works_in_a_frame(opened, counts, tmp_path, how):
    (tmp_path / "host.html").write_text("<body aria-busy=false><iframe width=1200 height=800></iframe>")
    with opened(counts) as page:
        page.goto((tmp_path / "host.html").as_uri())
        page.evaluate(FRAMES[how], (tmp_path / "report.html").read_text("utf-8"))
        frame = page.frame_locator("iframe")
        frame.locator("body[aria-busy=false] #next").click()
        assert frame.locator("#count").inner_text().startswith("16 to 30")
        frame.locator("#search").fill("C1QTNF1")
        assert frame.locator("#gene-name").inner_text() == "C1QTNF1"


def test_the_reference_is_on_the_left_and_lines_name_their_donors(opened):
    adata = toy(12, 30, donor=np.repeat([f"mouse {letter}" for letter in "uvwxyz"], 2))
    adata.X += np.repeat(np.arange(6), 2)[:, None]
    ag.tl.differential(adata, ("group", "a", "b"), design="~ donor + group")
    ag.pp.remove_effects(adata, "~ donor + group", remove="donor")
    with opened(adata) as page:
        page.fill("#search", "g020")
        assert settled(page).evaluate("byId('gene-values').layout.xaxis.ticktext") == ["b", "a"]
        assert page.evaluate("byId('heatmap').layout.xaxis.ticktext")[0] == "s001"
        ends = page.evaluate("byId('gene-values').layout.annotations.map(({ text, y }) => [text, y])")
        expected = dict(zip(adata.obs["donor"][::2], adata.X[::2, 20], strict=True))
        assert dict(ends) == pytest.approx(expected, abs=0.03)

        page.select_option("#values-of-gene", label="Adjusted for donor")
        np.testing.assert_allclose(
            by_name(page, "gene-values", "y")["a"], adata.layers["adjusted"][::2, 20], atol=0.02
        )
        assert page.input_value("#values") == "adjusted"
        drawing = saved(page, "#gene-values-figure button:text('SVG')").path().read_text("utf-8")
        assert ">g020, in each group, adjusted for donor<" in drawing


def test_on_a_phone_every_sample_has_its_name_and_none_covers_another(opened):
    adata = ag.pp.normalize_counts(
        ag.pp.pseudobulk(ag.sim.cells(n_donors=12, n_cells=5), "sample"), copy=True
    )
    ag.tl.differential(adata, "condition", design="~ donor + condition")
    with opened(adata, 360) as page:
        for plot in ("sizes", "distances", "heatmap"):
            boxes = [each.bounding_box() for each in page.locator(f"#{plot} .xtick text:visible").all()]
            assert len(boxes) == adata.n_obs
            assert np.diff([box["x"] for box in boxes]).min() >= 10


def test_one_is_singular():
    adata = wrap(np.random.default_rng(0).normal(size=(12, 200)))
    adata.X[1::2, 0] += 50
    ag.tl.differential(adata, "group", design="~ group", correction="fdr_bh", max_false=0.01)
    ag.tl.drivers(adata, "group", design="~ group", correction="fdr_bh")
    text = str(Story(adata, None).first_findings)
    assert "1 of 200 genes is differentially" in text
    assert "there is 1:" in text
    assert "about 0.01 would" in text
