"""Results beside samples, values or other results that are not theirs."""

from collections import Counter

import anndata
import numpy as np
import pytest
import scanpy as sc
from helpers import GROUPS, TESTS, pipeline, reloaded, toy

import annggm as ag
from annggm._core.normalize.voom import Counts
from annggm.cli import main
from annggm.pp import _counts
from annggm.pp._merge import Sums

SETS = {"first": [f"g{at:03}" for at in range(10)], "last": [f"g{at:03}" for at in range(30, 40)]}


@pytest.fixture
def report(tmp_path):
    def text_of(adata):
        ag.write_report(adata, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text(encoding="utf-8").partition("<script")[0]

    return text_of


RESULTS = {
    "de": lambda adata: ag.tl.differential(adata, GROUPS, design="~ group"),
    "drivers": lambda adata: ag.tl.drivers(adata, GROUPS),
    "network": lambda adata: ag.tl.graph(adata, "~ group"),
    "correp": lambda adata: ag.tl.correp(adata, layers=["one", "two"]),
}


@pytest.mark.parametrize("result", RESULTS)
def test_a_report_refuses_a_subset_of_the_samples(result, report, tmp_path):
    adata = toy()
    adata.layers["one"] = adata.X + toy(seed=1).X
    adata.layers["two"] = adata.X + toy(seed=2).X
    RESULTS[result](adata)
    with pytest.raises(ValueError, match="samples were subset.*saw 30, and the data now have 20"):
        report(reloaded(adata[:20], tmp_path))
    assert not (tmp_path / "report.html").exists()
    assert "30 samples and 20 genes" in report(adata[::-1, :20].copy())
    adata.obs_names = "renamed " + adata.obs_names
    assert "renamed s000" in report(adata)


def test_the_other_readers_share_that_check():
    adata = toy()
    RESULTS["de"](adata)
    with pytest.raises(ValueError, match="samples were subset"):
        ag.tl.gene_sets(adata[:20].copy(), SETS)
    course = ag.tl.correp(ag.sim.replicates(), copy=True)
    with pytest.raises(ValueError, match="samples were subset"):
        ag.pl.correp_pair(course[:5], "x_0", "y_0", show=False)


@pytest.mark.parametrize("result", ["de", "drivers"])
def test_swapped_labels_are_refused(result, report):
    adata = toy()
    RESULTS[result](adata)
    adata.obs.loc[["s000", "s001"], "group"] = ["b", "a"]
    with pytest.raises(ValueError, match="'group'.* has changed"):
        report(adata)


def test_drivers_of_another_comparison_stand_under_its_name(report):
    adata = toy(sex=["f"] * 15 + ["m"] * 15)
    adata.X[15:, 9] += 5
    ag.tl.drivers(adata, ("sex", "m", "f"))
    RESULTS["de"](adata)
    page = report(adata)
    assert "<h1>Genes that change with group: b vs a, and drivers of sex: m vs f</h1>" in page
    assert "<h2>Drivers of sex: m vs f</h2>" in page
    assert "is a candidate driver (sex: m vs f)" in page
    ag.tl.drivers(adata, GROUPS)
    assert "<h2>Drivers</h2>" in report(adata)


def test_a_step_that_drops_an_earlier_tests_settings_says_so():
    adata = toy(pair=np.arange(30) // 2, age=np.random.default_rng(0).normal(size=30))
    pipeline(adata, block="pair", variance_by="group")
    with pytest.warns(UserWarning, match="'diff' used block='pair' and variance_by='group', and tl.drivers"):
        ag.tl.drivers(adata, GROUPS)
    with pytest.warns(UserWarning, match="used block='pair', and tl.rewiring does not"):
        ag.tl.rewiring(adata, GROUPS)
    ag.tl.drivers(adata, GROUPS, block="pair", variance_by="group")

    ag.tl.differential(adata, GROUPS, design="~ age + group", n_perms=199, n_refits=10)
    with pytest.warns(UserWarning, match="used the design '~ age . group', and tl.drivers uses '~ group'"):
        ag.tl.drivers(adata, GROUPS)


def normalised():
    return ag.pp.normalize_counts(ag.datasets.kidney_liver()[:, :900], "~ tissue", copy=True)


def with_test(adata):
    return ag.tl.differential(adata, "tissue", design="~ tissue", log_base=2, copy=True)


def test_methods_tell_of_the_steps_behind_the_tested_values(report, tmp_path):
    adata = reloaded(normalised()[:8, ::3], tmp_path)
    adata.X = adata.X.astype(np.float32)
    assert "scaled by TMM" in report(with_test(adata))

    adata.X = 0.9 * adata.X + 0.1 * adata.X.mean()  # within the range that TMM left
    page = report(with_test(adata))
    assert "TMM" not in page
    assert "used as they were given" in page

    ag.pp.quantile_normalize(adata)
    page = report(with_test(adata))
    assert "TMM" not in page
    assert "quantile-normalised" in page


def test_values_that_change_after_the_test_leave_its_methods(report):
    adata = with_test(normalised())
    assert "changed after the test" not in report(adata)
    sc.pp.scale(adata)
    page = report(adata)
    assert "scaled by TMM" in page
    assert "The values were changed after the test" in page


def test_a_result_is_checked_by_its_inputs_and_not_by_its_statistics():
    adata = toy()
    RESULTS["de"](adata)
    expected = ag.get.gene_sets_df(ag.tl.gene_sets(adata, SETS, copy=True))
    adata.var["diff_de_stat"] *= 1.5  # as if another release had computed it
    adata.X = adata.X.astype(np.float32)
    adata.obs_names = "renamed " + adata.obs_names
    found = ag.get.gene_sets_df(ag.tl.gene_sets(adata[:, ::-1], SETS, copy=True))
    np.testing.assert_allclose(found["pval"], expected["pval"], rtol=1e-4)
    adata.X[7, 21] += 0.01
    with pytest.raises(ValueError, match="values.*changed after the test"):
        ag.tl.gene_sets(adata, SETS)


def test_a_file_without_checksums_may_have_been_computed_a_little_differently():
    old = anndata.read_h5ad(TESTS / "format_4.h5ad")
    old.varm["pairs_de_stat"] *= 1.005
    assert ag.get.coef_df(old, key="pairs").notna().all(axis=None)
    with pytest.raises(ValueError, match="order of the samples changed"):
        ag.get.coef_df(old[::-1], key="pairs")


@pytest.mark.parametrize("by_type", [False, True])
def test_the_command_sums_normalises_and_fits_once(by_type, tmp_path, monkeypatch):
    calls = Counter()

    def count(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.update([name]) or real(*given))

    for step in ((Sums, "compute"), (_counts, "tmm_factors"), (Counts, "voom")):
        count(*step)
    monkeypatch.setattr("annggm.cli._output.Output.add_figure", draw_if_of_samples)
    cells = ag.sim.cells(2, n_genes=60)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    (tmp_path / "sets.gmt").write_text("\t".join(["first", "", *cells.var_names[:20]]), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    flags = "--pseudobulk sample --contrast condition treated control --weights voom --gene-sets sets.gmt"
    flags += " --groupby cell_type" if by_type else ""
    assert main(["run", "cells.h5ad", "--design", "~ donor + condition", "--out", "out", *flags.split()]) == 0
    n_groups = 3 if by_type else 1
    assert calls == {"compute": 1, "tmm_factors": n_groups, "voom": n_groups}


def draw_if_of_samples(_, stem, draw):
    if stem in ("gene", "heatmap", "samples"):
        assert draw(show=False).has_data()


def test_figures_never_set_a_statistic_over_other_values_or_labels():
    adata = toy()
    RESULTS["de"](adata)
    assert "FDR" in ag.pl.gene(adata[::-1], "g000", show=False).get_title()
    adata.X = toy(seed=1).X
    with pytest.warns(UserWarning, match="changed after the test"):
        assert ag.pl.gene(adata, "g000", show=False).get_title() == "g000"
    with pytest.warns(UserWarning, match="changed after the test"):
        ag.pl.heatmap(adata, show=False)

    cells = ag.sim.cells(n_genes=30)
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    cells.obs["condition"] = np.where(cells.obs["condition"] == "treated", "control", "treated")
    with pytest.raises(ValueError, match="relabelled"):
        ag.pl.gene(cells, "gene_19", key="pseudobulk_de", show=False)


def test_results_that_were_concatenated_are_replaced_or_refused():
    adata = toy(group=list("abc") * 10)
    contrasts = ag.get.contrasts(adata, "group")

    def tested(part, contrast):
        return ag.tl.differential(part, contrast, design="~ group", n_perms=99, copy=True)

    lone = tested(adata, GROUPS)
    without_record = anndata.concat([lone[:6], lone[6:]], merge="same")
    assert "diff_de" not in tested(without_record, contrasts).var
    halves = [tested(adata[:, :20], contrasts), tested(adata[:, 20:], dict(reversed(contrasts.items())))]
    for way in ("first", "same"):
        with pytest.raises(ValueError, match="anndata.concat"):
            ag.get.differential_df(anndata.concat(halves, axis=1, merge="same", uns_merge=way))
