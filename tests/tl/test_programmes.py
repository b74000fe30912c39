"""Modules of cells, and their scores between conditions."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, outside, reloaded, wrap
from scipy import stats

import annggm as ag

DONORS = np.repeat(range(8), 150)


@pytest.fixture(scope="module")
def cells():
    """Five programmes vary by donor. The first rises in group b, and the last is only in 30 cells."""
    rng = np.random.default_rng(9)
    activity = 0.6 * rng.normal(size=(DONORS.size, 5)) + 0.4 * rng.normal(size=(8, 5))[DONORS]
    activity[:, 0] += 2 * (DONORS % 2)
    activity[:, 4] = 3 * (np.arange(DONORS.size) % 40 == 0)
    log_rates = np.tile(rng.normal(-0.3, 0.8, 300), (DONORS.size, 1))
    log_rates[:, :75] += np.repeat(activity, 15, axis=1)
    cells = wrap(
        rng.poisson(np.exp(log_rates)).astype(np.float32),
        donor=[f"d{number}" for number in DONORS],
        group=np.where(DONORS % 2, "b", "a"),
        cell_type=np.resize(["x", "y", "y"], DONORS.size),
    )
    ag.pp.normalize_cells(cells)
    ag.tl.graph(cells, "~ donor + log(size_factor)", fdr=0.05)
    ag.tl.modules(cells)
    return cells


def donors_means(scores):
    means = scores.to_df().astype(float).groupby(scores.obs["donor"].astype(str)).mean()
    return means.iloc[1::2], means.iloc[::2]


def test_programmes_get_t_tests_of_the_samples_means(cells, tmp_path):
    scores = reloaded(ag.get.module_scores(cells), tmp_path)
    ag.tl.pseudobulk_de(scores, "cell_type", GROUPS, sample="donor", design="~ group", correction="fdr_bh")
    table = ag.get.pseudobulk_de_df(scores).set_index(["group", "gene"])
    for name in ("x", "y"):
        treated, controls = donors_means(scores[scores.obs["cell_type"] == name])
        found = table.loc[name].loc[scores.var_names]
        np.testing.assert_allclose(found["pval"], stats.ttest_ind(treated, controls).pvalue, rtol=1e-4)
        np.testing.assert_allclose(found["effect"], treated.mean() - controls.mean(), atol=1e-5)
        assert found.loc[cells.var["modules"].iloc[0], "called"]

    ag.write_report(scores, tmp_path / "report.html")
    assert "moderated" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    ax = ag.pl.gene(scores, "1", key="pseudobulk_de", group="x", show=False)
    assert ax.get_ylabel() == "Module score"


def test_pseudobulk_averages_scores_for_any_design(cells):
    scores = ag.get.module_scores(cells)
    means = ag.pp.pseudobulk(scores, "donor")
    ag.tl.differential(means, GROUPS, design="~ group")
    expected = stats.ttest_ind(*donors_means(scores)).pvalue
    np.testing.assert_allclose(means.var["diff_de_pval"], expected, rtol=1e-4)


def test_cells_that_are_tested_as_samples_get_the_warning_with_five_columns(cells):
    scores = ag.get.module_scores(cells)
    assert scores.n_vars == 5
    with pytest.warns(UserWarning, match="donor"):
        ag.tl.differential(scores, GROUPS, design="~ group", method="moderated", n_perms=99)


def test_traits_count_samples(cells):
    ax = ag.pl.module_traits(cells, "group", show=False)
    assert "8 levels of donor" in ax.get_xlabel()
    shown = {text.get_text().split("(")[1][:-1] for text in ax.texts}
    expected = stats.ttest_ind(*donors_means(ag.get.module_scores(cells))).pvalue
    assert shown == {f"{pvalue:.2g}" for pvalue in expected}

    nameless = cells.copy()
    del nameless.obs["donor"]
    assert not ag.pl.module_traits(nameless, "group", show=False).texts


def test_the_summary_shows_a_module_of_few_cells(cells):
    summary = ag.get.module_summary(cells)
    rare = cells.var["modules"].iloc[60]
    assert summary.loc[rare, "n_carrying"] <= 30
    assert summary.drop(rare)["n_carrying"].min() > 100
    depth = np.log(cells.obs["size_factor"])
    expected = [np.corrcoef(cells.obsm["modules"][name], depth)[0, 1] for name in summary.index]
    np.testing.assert_allclose(summary["depth_corr"], expected, atol=1e-5)


def test_scores_are_named_by_their_hubs(cells):
    hubs = cells.var[cells.var["modules"] == "1"].nlargest(3, "modules_kme").index
    assert ag.get.module_scores(cells).var.loc["1", "symbol"] == f"1: {', '.join(hubs)}"


@pytest.mark.simulation
def test_donors_in_random_arms_keep_the_error_rate(cells):
    scores = ag.get.module_scores(cells)
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(150):
        of_donors = rng.normal(size=(8, 5)) * [0.1, 0.3, 1, 3, 10]
        scores.X = (rng.normal(size=scores.shape) + of_donors[DONORS]).astype(np.float32)
        ag.tl.pseudobulk_de(scores, "cell_type", GROUPS, sample="donor", design="~ group")
        pvalues.append(ag.get.pseudobulk_de_df(scores, group="x")["pval"])
    assert 0.03 < (pd.concat(pvalues) <= 0.05).mean() < 0.07


@pytest.mark.slow
def test_interferon_programmes_rise_in_kangs_cells():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    ag.pp.normalize_cells(cells, min_share=0.05)
    ag.tl.graph(cells, "~ sample + cell_type + log(size_factor)", fdr=0.05)
    ag.tl.modules(cells)
    scores = ag.get.module_scores(cells)
    scores = scores[scores.obs["cell_type"].str.contains("CD14|CD4")].copy()
    stimulated = ("condition", "stim", "ctrl")
    ag.tl.pseudobulk_de(scores, "cell_type", stimulated, sample="sample", design="~ donor + condition")
    table = ag.get.pseudobulk_de_df(scores)
    of_interferon = table[table["gene"] == cells.var.loc["ISG15", "modules"]]
    assert len(of_interferon) == 3
    assert (of_interferon["effect"] > 0).all()
    assert (of_interferon["padj"] < 1e-3).all()
