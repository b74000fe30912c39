"""Partners, edges and modules, as a reader walks along them."""

import numpy as np
import pytest
from browser import column, downloaded, drawn, is_in_view, settled
from helpers import GROUPS, toy, wrap

import annggm as ag

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cohort():
    """Twenty genes follow g000, and the runs of five among the others are modules."""
    adata = toy(400, 80)
    adata.X[:, 1:21] = adata.X[:, :1] + np.random.default_rng(1).normal(size=(400, 20))
    adata.X[1::2, 40:45] -= 1
    ag.tl.graph(adata, "~ group", kmax=4)
    ag.tl.edge_test(adata)
    ag.tl.precision(adata)
    ag.tl.partners(adata, "~ group")
    ag.tl.modules(adata, min_size=3)
    ag.tl.differential(adata, GROUPS, n_perms=999, n_refits=3)
    return adata


def test_a_gene_has_all_its_partners_and_edges_to_download_and_walk_along(opened, cohort):
    partners = ag.get.partners_df(cohort, "g000", max_q=0.05).set_index("gene_b")
    edges = ag.get.edges_df(cohort).query("gene_a == 'g000'").set_index("gene_b")
    assert len(edges) >= 20
    with opened(cohort) as page:
        page.fill("#search", "g000")
        found = downloaded(page, "#links-0-download").set_index("Gene")
        assert list(found.index) == list(partners.index)
        np.testing.assert_allclose(found["Correlation"], partners["corr"], atol=1e-4)
        found = downloaded(page, "#links-1-download").set_index("Gene").loc[edges.index]
        assert page.inner_text("#links-1-name") == f"Edges of g000: {len(edges)}"
        np.testing.assert_allclose(found["Partial correlation"], edges["partial_corr"], atol=1e-4)
        np.testing.assert_allclose(found["q"], edges["qval"], rtol=0.06)
        assert (found["The edge is"] == "direct").equals(edges["qval_direct"] <= 0.05)

        page.press("#links-1-table tbody tr", "Enter")
        assert page.inner_text("#gene-name") in edges.index
        assert is_in_view(page, "#links-1-name")
        page.keyboard.press("Enter")  # the focus is still in the table
        assert page.inner_text("#gene-name") == "g000"


def test_the_table_of_edges_is_searched_and_saved_and_each_name_opens_its_gene(opened, cohort):
    direct = ag.get.edges_df(cohort, direct=True)
    with opened(cohort) as page:
        page.select_option("#edge-filter", "Direct edges")
        pairs = downloaded(page, "#edge-download")[["Gene A", "Gene B"]].to_numpy()
        assert set(map(frozenset, pairs)) == set(map(frozenset, direct[["gene_a", "gene_b"]].to_numpy()))
        page.fill("#edge-search", "G042")
        ends = column(page, "Gene A", "edge-table") + column(page, "Gene B", "edge-table")
        assert ends.count("g042") == len(ends) / 2 == (direct[["gene_a", "gene_b"]] == "g042").sum().sum()
        for button in page.locator("#edge-table tbody tr:first-child button").all():
            button.click()
            assert page.inner_text("#gene-name") == button.inner_text()
        page.fill("#edge-search", "nosuch")
        assert "nosuch is not among" in page.inner_text("#edge-note")


def test_a_page_without_room_for_all_pairs_keeps_each_genes_best_and_says_so(opened, cohort, monkeypatch):
    monkeypatch.setattr("annggm._report.links._MOST_PAIRS", 136)
    with opened(cohort) as page:
        page.select_option("#edge-filter", "Partners")
        kept = downloaded(page, "#edge-download")[["Gene A", "Gene B"]].to_numpy()
        partners = ag.get.partners_df(cohort, max_q=0.05)[["gene_a", "gene_b"]].to_numpy()
        [gene, _] = sorted(min(set(map(frozenset, partners)) - set(map(frozenset, kept)), key=sorted))
        page.fill("#search", gene)
        assert "it holds only the best" in page.inner_text("#links-0-note")
        assert page.inner_text("#links-1-name").endswith(f": {cohort.var.loc[gene, 'ggm_degree']}")
        page.select_option("#edge-filter", "All edges")
        assert "each gene's best: 68 of" in page.inner_text("#edge-note")
        kept = downloaded(page, "#edge-download")[["Gene A", "Gene B"]].to_numpy()
        assert set(kept.ravel()) == set(cohort.var_names[cohort.var["ggm_degree"] > 0])


@pytest.mark.parametrize("width", [1300, 380])
def test_each_name_in_the_drawing_is_nearest_to_its_own_gene(opened, ecoli, width):
    with opened(ecoli, width) as page:
        names = drawn(page, "network-drawing", "text")
        names = next(each for each in names if each)
        nodes, labels = (
            np.array(
                [
                    list(each.bounding_box().values())
                    for each in page.locator(f"#network-drawing {part}").all()
                ]
            )
            for part in (".scatterlayer .point", ".annotation-text")
        )
        texts = page.locator("#network-drawing .annotation-text").all_text_contents()
        assert len(texts) > 0.8 * len(names)
        for text, (x, y, w, h) in zip(texts, labels, strict=True):
            apart = (
                np.abs(nodes[:, :2] + nodes[:, 2:] / 2 - (x + w / 2, y + h / 2)) - (nodes[:, 2:] + (w, h)) / 2
            )
            assert np.delete(apart.max(axis=1), names.index(text)).min() > max(
                apart[names.index(text)].max(), 0
            )
        page.locator("#network-drawing .annotation-text-g").last.click()
        assert page.inner_text("#gene-name") == texts[-1]


def test_modules_are_ranked_by_their_change_and_named_by_their_closest_set(opened, cohort):
    summary = ag.get.module_summary(cohort)
    lowest = summary["mean_effect"].idxmin()
    sets = {"the hub's": cohort.var_names[:21], "every other": cohort.var_names[::2]}
    with opened(cohort, gene_sets=sets) as page:
        page.press("#module-table th:has-text('Mean effect') button", "Enter")
        table = downloaded(page, "#module-download")
        np.testing.assert_allclose(table["Mean effect"], summary["mean_effect"].sort_values(), rtol=1e-4)
        assert (str(table["Module"][0]), table["Way"][0], table["Changed"][0]) == (lowest, "down", 1)
        assert table["Best gene set"][0].startswith("None passes. Closest: every other")
        assert page.inner_text("#module-name").startswith(f"Module {lowest}:")
        scores = np.concatenate(drawn(page, "eigengene", "y")[1:-1])
        np.testing.assert_allclose(np.sort(scores), np.sort(cohort.obsm["modules"][lowest]), atol=0.02)
        page.press("#module-table th:has-text('Mean effect') button", "Enter")
        assert column(page, "Module", "module-table")[0] == summary["mean_effect"].idxmax()
        assert "the hub's (21 genes)" in column(page, "Best gene set", "module-table")


def test_a_modules_plot_says_if_it_lacks_samples(opened, cohort, monkeypatch):
    monkeypatch.setattr("annggm._report.modules._MOST_SCORES", 100 * len(ag.get.module_summary(cohort)))
    with opened(cohort) as page:
        assert page.inner_text("#module-note") == "It shows 100 of the 400 samples."


def test_a_references_links_keep_their_signs(opened):
    reference = toy(100, 10)
    reference.X[:, 1] *= -1
    ag.tl.graph(reference, "~ group")
    study = toy(6, 10, 1)
    ag.tl.differential(study, GROUPS, design="~ group", reference=reference)
    with opened(study) as page:
        strengths = downloaded(page, "#edge-download")["Partial correlation"]
        pairs = zip(column(page, "Gene A", "edge-table"), column(page, "Gene B", "edge-table"), strict=True)
        by_pair = dict(zip(pairs, strengths, strict=True))
        assert by_pair["g000", "g001"] < -0.3 < 0.3 < by_pair["g005", "g006"]


def test_a_screen_shows_its_targets_and_which_act_alike(opened):
    rng = np.random.default_rng(0)
    target = np.repeat(["control", "g000", "g001", "g002", "unknown"], 5)
    values = rng.normal(size=(25, 300))
    values[5:15] += rng.normal(size=300)
    for gene in range(3):
        values[target == f"g00{gene}", gene] -= 8 + 4 * gene
    adata = wrap(values, target=target)
    ag.tl.differential(adata, ag.get.contrasts(adata, "target", against="control"), design="~ target")
    ag.tl.drivers(adata, ag.get.contrasts(adata, "target", against="rest"), design="~ target")
    with opened(adata, 380) as page:
        assert column(page, "Target", "target-table") == ["g000", "g001", "g002", "unknown"]
        assert column(page, "Its effect", "target-table")[-1] == "not measured"
        assert "Top driver" in page.locator("#comparison-table th:visible").all_inner_texts()
        expected = ag.get.similarity_df(adata)["g000 vs control"].iloc[1:].sort_values(ascending=False)
        assert column(page, "Most like g000 vs control", "alike-table") == list(expected.index)
        np.testing.assert_allclose(
            np.array(column(page, "Similarity", "alike-table"), float), expected, atol=0.006
        )

        page.click("#comparisons .named:has-text('Strongest') button:text('g002')")
        score = ag.get.drivers_df(adata, comparison="g002 vs rest").loc["g002", "score"]
        assert page.input_value("#comparison") == "g002 vs control"
        assert f"vs rest): {score:.3g}" in page.inner_text("#gene-facts")
        page.click("#target-table tbody tr:nth-child(2)")
        assert settled(page).inner_text("#gene-facts").startswith("In g001 vs control")
        assert page.inner_text("#gene-name") == "g001"
