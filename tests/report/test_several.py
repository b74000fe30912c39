"""A report of several comparisons or cell types."""

import numpy as np
import pytest
from browser import HOSTILE, by_name, column, downloaded, drawn, is_in_view, settled
from helpers import pipeline, toy, wrap

import annggm as ag


@pytest.fixture(scope="module")
def cells():
    """Type A responds, one type is too rare, and g000 is expressed in A alone."""
    cells = ag.sim.cells()
    types = cells.obs["cell_type"].astype(object).replace({"B": HOSTILE[1]})
    cells.obs["cell_type"] = ["rare", *types[1:]]
    counts = cells.X.toarray()
    counts[cells.obs["cell_type"] != "A", 0] = 0
    cells.X = counts
    sets = {f"from {at}": cells.var_names[at : at + 20] for at in range(0, 200, 20)}
    with pytest.warns(UserWarning, match="Skipped 1"):
        ag.tl.pseudobulk_de(
            cells, "cell_type", "condition", sample="sample", design="~ donor + condition", gene_sets=sets
        )
    return cells


@pytest.mark.parametrize("width", [1300, 380])
@pytest.mark.slow
def test_the_report_across_cell_types(opened, cells, width):
    expected = ag.get.pseudobulk_de_df(cells, HOSTILE[1]).query("called")
    with opened(cells, width) as page:
        assert "most in A" in page.inner_text("#comparisons dt")
        skipped = page.locator("#comparisons .detail")
        assert skipped.inner_text().startswith("rare: No sample has")
        assert skipped.bounding_box()["y"] < 900
        page.select_option("#comparison", label=HOSTILE[1])
        page.select_option("#filter", label="Short list")
        table = downloaded(page)
        assert list(table["Gene"]) == list(expected["gene"])
        np.testing.assert_allclose(table["FDR"], expected["padj"], 1e-4)
        (button := page.locator("#comparisons [data-gene]").first).click()
        effects = ag.get.pseudobulk_de_df(cells).set_index("gene")["effect"][button.inner_text()]
        shown = np.array(column(page, "Effect (log2)", "gene-across"), float)
        assert sorted(shown) == sorted(float(f"{effect:.3g}") for effect in effects)
        assert drawn(page, "leading-sets", "z")[0][0][0] > 3
        assert not page.locator("main img").count()


@pytest.mark.slow
def test_a_gene_shows_its_samples_in_every_type_with_donors_joined(opened, cells):
    gene = cells.var_names[5]
    sums = ag.pp.pseudobulk(cells[cells.obs["cell_type"] == "A"], "sample")
    ag.pp.normalize_counts(sums, "~ donor + condition")
    by_donor = sums.obs.assign(value=sums.to_df()[gene]).pivot(
        index="donor", columns="condition", values="value"
    )
    with opened(cells) as page:
        page.fill("#search", gene)
        heights = by_name(page, "gene-values", "y")
        assert len(heights["treated"]) == 3 * len(by_donor)
        lines = np.reshape(heights["donors"], (3, -1, 3))[1, :, :2].astype(float)  # A is the second type
        np.testing.assert_allclose(
            sorted(map(tuple, lines)), sorted(map(tuple, by_donor.to_numpy())), atol=0.02
        )


@pytest.mark.slow
def test_not_tested_is_not_unchanged(opened, cells):
    gene = cells.var_names[0]
    with opened(cells) as page:
        page.select_option("#comparison", "C")
        page.fill("#search", gene)
        assert f"{gene} was not tested in C" in page.inner_text("#absent")
        assert page.inner_text("#gene-name") == gene
        verdicts = dict(
            zip(*(column(page, name, "gene-across") for name in ("In", "Short list")), strict=True)
        )
        assert (verdicts["A"], verdicts["C"]) == ("up", "not tested here")
        page.fill("#search", "")
        page.select_option("#other", "A")
        page.click("#compare-table tr:has-text('not tested in C')")
        table = ag.get.pseudobulk_de_df(cells)
        only_in_a = set(table.query("group == 'A' and called")["gene"]) - set(
            table.query("group == 'C'")["gene"]
        )
        assert gene in only_in_a == set(column(page, "Gene"))


@pytest.mark.slow
def test_cells_whose_counts_are_gone_keep_their_results(opened, cells):
    logged = cells.copy()
    logged.X = np.log1p(logged.X)
    with opened(logged) as page:
        assert "drawn without their values" in page.inner_text(".warnings")
        assert not page.is_visible("#gene-values")
        assert sum(map(len, drawn(page, "pca", "x"))) == cells.obs["sample"].nunique()
        assert len(column(page, "Gene")) == 15


@pytest.mark.slow
def test_the_reader_chooses_a_comparison(opened):
    adata = toy(36, 40, kind=["x", "y", HOSTILE[0]] * 12)
    adata.X[1::3, 10:20] += 3
    adata.X[2::3, 30] -= 6
    contrasts = ag.get.contrasts(adata, "kind", against="x")
    pipeline(adata, "~ group + kind", contrasts)
    ag.tl.drivers(adata, contrasts)
    ag.tl.gene_sets(adata, {"tens": adata.var_names[10:20], "twenties": adata.var_names[20:30]})
    with opened(adata) as page:
        assert column(page, "Comparison", "comparison-table") == list(contrasts)
        assert "most in y vs x" in page.inner_text("#comparisons dt")
        for name in reversed(contrasts):
            page.select_option("#comparison", name)
            genes = ag.get.differential_df(adata, comparison=name)
            assert page.inner_text("#summary h2") == f"The finding: {name}"
            assert page.inner_text("#summary dt").startswith(f"{genes['de'].sum()} of 40 genes")
            assert column(page, "Gene") == list(genes.index[:15])
            assert page.inner_text("#gene-name") == genes.index[0]
            assert (
                column(page, "Gene", "driver-table")[0] == ag.get.drivers_df(adata, comparison=name).index[0]
            )
            assert page.inner_text("#set-note").startswith("No set passed") == (name != "y vs x")
            assert f"The contrast kind: {name} was tested" in page.inner_text("#methods")
        page.go_back()
        assert page.input_value("#comparison") == "y vs x"
        assert page.inner_text("#summary h2") == "The finding: y vs x"


@pytest.mark.slow
def test_two_comparisons_give_the_genes_that_they_share_and_those_that_they_do_not(opened):
    adata = toy(36, 300, kind=list("xyz") * 12)
    adata.X[1::3, 10:40] += 5
    adata.X[2::3, 20:30] += 5
    adata.X[2::3, 30:50] -= 5
    ag.tl.differential(adata, ag.get.contrasts(adata, "kind", against="x"), design="~ group + kind")
    y, z = (ag.get.differential_df(adata, comparison=f"{level} vs x").loc[adata.var_names] for level in "yz")
    agree = y["effect"] * z["effect"] > 0
    with opened(adata) as page:
        assert not page.is_visible("#compare-cut")
        for rule, in_y, in_z in (
            ("Short list", y["de"], z["de"]),
            ("FDR ≤ 0.05", y["de_padj"] <= 0.05, z["de_padj"] <= 0.05),
        ):
            page.select_option("#rule", rule)
            expected = [in_y & in_z & agree, in_y & in_z & ~agree, in_y & ~in_z, ~in_y & in_z]
            assert column(page, "Count", "compare-table") == [str(chosen.sum()) for chosen in expected]
            for row, chosen in enumerate(expected):
                page.locator("#compare-table tbody tr").nth(row).click()
                table = downloaded(page).set_index("Gene")
                assert set(table.index) == set(adata.var_names[chosen])
                np.testing.assert_allclose(table["FDR in z vs x"], z["de_padj"][table.index], 1e-4)


@pytest.mark.slow
def test_comparisons_within_a_factor_show_every_group(opened):
    adata = toy(32, 30, sex=list("ffmm") * 8)
    ag.tl.differential(adata, ag.get.contrasts(adata, "group", within="sex"), design="~ sex * group")
    with opened(adata) as page:
        assert drawn(page, "gene-values", "name")[1:-1] == ["f, a", "f, b", "m, a", "m, b"]


@pytest.mark.slow
def test_comparisons_of_cell_types_and_those_that_only_drivers_have(opened):
    cells = ag.sim.cells()
    both_ways = {"up": ("condition", "treated", "control"), "down": ("condition", "control", "treated")}
    ag.tl.pseudobulk_de(cells, "cell_type", both_ways, sample="sample", design="~ donor + condition")
    ag.tl.gene_sets(cells, {"first": cells.var_names[:20]}, key="pseudobulk_de")
    with opened(cells) as page:
        row = column(page, "Comparison", "comparison-table").index("A: down")
        assert int(column(page, "Down", "comparison-table")[row]) >= 20
        assert drawn(page, "leading-sets", "z")[0][0][row] < -3
        page.locator("#comparison-table tbody tr").nth(row).click()
        assert column(page, "Way", "set-table") == ["down"]

    adata = toy(sex=["f"] * 15 + ["m"] * 15)
    ag.tl.differential(adata, "group", design="~ sex + group")
    ag.tl.drivers(adata, {"by sex": "sex", "by group": "group"}, design="~ sex + group")
    with opened(adata) as page:
        assert column(page, "Changed", "comparison-table")[1] == ""
        page.select_option("#comparison", "by sex")
        assert "differentially expressed" not in page.inner_text("#summary")
        assert "candidate driver (sex: m vs f)" in page.inner_text("#summary")


@pytest.mark.slow
def test_a_page_that_would_be_too_large_keeps_the_comparisons_with_most_calls(opened, monkeypatch):
    monkeypatch.setattr("annggm._report.content._MOST_CHAPTERS", 2)
    adata = toy(36, 40, kind=list("xyz") * 12)
    adata.X[2::3, 10:20] += 3
    ag.tl.differential(adata, ag.get.contrasts(adata, "kind"), design="~ group + kind")
    with opened(adata) as page:
        assert page.locator("#comparison option").all_inner_texts() == ["z vs x", "z vs y"]
        assert len(column(page, "Comparison", "comparison-table")) == 3
        assert "only the 2 with the most calls" in page.inner_text("#comparisons")


@pytest.mark.slow
def test_a_call_that_the_page_has_no_room_for_is_not_told_as_no_call(opened, monkeypatch):
    monkeypatch.setattr("annggm._report.content._BYTES_OF_SEVERAL", 60_000)
    adata = toy(36, 2000, kind=list("xyz") * 12)
    adata.X[np.arange(36) % 3 > 0, :1500] += 6
    ag.tl.differential(adata, ag.get.contrasts(adata, "kind", against="x"), design="~ group + kind")
    with opened(adata) as page:
        shared, _, *alone = map(int, column(page, "Count", "compare-table"))
        assert 0 < shared < 1000
        assert max(alone) < 10
        assert page.is_visible("#compare-cut")


@pytest.mark.slow
def test_a_screen_of_transcriptomes_keeps_every_call_within_15_mb(opened, tmp_path):
    targets = np.arange(258) % 86
    values = np.random.default_rng(0).standard_normal((258, 15_000), "f4")
    values[np.arange(258), targets] -= 8 * (targets > 0)
    adata = wrap(values, target=[f"t{number}" for number in targets])
    ag.tl.differential(
        adata,
        ag.get.contrasts(adata, "target", against="t0"),
        design="~ target",
        method="moderated",
        n_perms=19,
    )
    genes = ag.get.differential_df(adata, comparison="t85 vs t0")
    with opened(adata) as page:
        assert page.locator("#comparison option").count() == 85
        page.select_option("#comparison", "t85 vs t0")
        page.select_option("#filter", "Short list")
        assert list(downloaded(page)["Gene"]) == list(genes.query("de").index)
        assert "it holds only the" in page.inner_text("#left-out")
        page.fill("#search", genes.index[-1])
        assert "was tested in t85 vs t0, but is not among its strongest" in settled(page).inner_text(
            "#absent"
        )
    assert (tmp_path / "report.html").stat().st_size < 15e6


@pytest.fixture(scope="module")
def three_kinds():
    """Genes 0 to 39 rise in y. In z, 20 to 39 fall, and so do 40 to 59, while 60 to 79 rise."""
    adata = toy(36, 600, kind=list("xyz") * 12)
    adata.X[1::3, :40] += 5
    adata.X[2::3, 20:60] -= 5
    adata.X[2::3, 60:80] += 3
    adata.X[1::3, 40:80] += np.repeat([0.3, -0.3], 20)
    ag.tl.differential(
        adata, ag.get.contrasts(adata, "kind", against="x"), design="~ group + kind", log_base=2
    )
    ag.tl.gene_sets(adata, {f"from {at}": adata.var_names[at : at + 20] for at in range(0, 600, 20)})
    return adata


@pytest.mark.slow
def test_filters_and_a_phones_columns_are_of_the_comparison_in_which_the_genes_passed(opened, three_kinds):
    y, z = (ag.get.differential_df(three_kinds, comparison=f"{level} vs x") for level in "yz")
    with opened(three_kinds, 380) as page:
        page.fill("#rule-fdr", "0.001")
        page.click("#compare-table tr:has-text('Passed in z vs x; tested')")
        alone = z[(z["de_padj"] <= 0.001) & (y["de_padj"].loc[z.index] > 0.001)]
        assert list(downloaded(page)["Gene"]) == list(alone.index)
        page.select_option("#direction", label="Down")
        page.fill("#fold", "30")
        expected = alone[alone["effect"] <= -np.log2(30)]
        assert 0 < len(expected) < 20
        assert list(downloaded(page)["Gene"]) == list(expected.index)
        shown = page.locator("#gene-table th:visible").all_inner_texts()
        assert shown == ["Gene", "log2 fold change in z vs x", "FDR in z vs x"]


@pytest.mark.slow
def test_sets_are_compared_as_genes_are_and_any_tested_one_is_found(opened, three_kinds):
    y, z = (ag.get.gene_sets_df(three_kinds, comparison=f"{level} vs x") for level in "yz")
    with opened(three_kinds) as page:
        assert page.inner_text("#leading-sets-note") == ""
        assert page.inner_text("#leading-genes-note").startswith("It shows 30 of the ")
        only_in_z = z.index[z["called"] & ~y["called"].loc[z.index]]
        assert column(page, "Count", "compare-sets") == ["0", "1", "1", str(len(only_in_z))]
        page.click("#compare-sets tr:has-text('Passed in z vs x; tested')")
        table = downloaded(page, "#set-download").set_index("Gene set")
        assert set(table.index) == set(only_in_z) >= {"from 40"}
        np.testing.assert_allclose(table["FDR in y vs x"], y["padj"][table.index], 1e-4)

        page.select_option("#set-filter", "")
        page.fill("#set-search", "from 500")
        assert column(page, "Passed", "set-table") == ["no"]
        shown = np.array(column(page, "FDR", "set-across"), float)
        np.testing.assert_allclose(shown, [each.loc["from 500", "padj"] for each in (y, z)], 0.06)
        assert sum(map(len, drawn(page, "set-genes", "x"))) == 20
        page.fill("#set-search", "")
        page.fill("#set-fdr", "0.9")
        assert set(column(page, "Gene set", "set-table")) == set(y.index[y["padj"] <= 0.9])


@pytest.mark.slow
def test_a_skipped_type_says_why_and_a_quiet_one_how_few_cells_it_had(opened, cells):
    with opened(cells) as page:
        page.select_option("#comparison", "rare")
        assert page.inner_text("#skipped-reason").startswith("No sample has at least 10")
        assert is_in_view(page, "#skipped")
        assert not page.is_visible("#gene-table")
        page.select_option("#comparison", "C")
        assert "The type had 320 cells in 8 samples" in page.inner_text("#summary")
        page.select_option("#comparison", "A")
        page.click("#list-set")
        assert page.inner_text("#list-note") == "10 leading of the 20 genes of from 0"
