"""A design's terms and labels are read as the user meant them, and say which way they run."""

import numpy as np
import pytest
import scanpy as sc
from helpers import toy
from simulated import calls, logged, study, warned

import annggm as ag
from annggm.cli import main


@pytest.mark.parametrize(
    "batches", [(20230105, 20230312, 20230620), (230105.0, 230312.0, 230620.0), (1, 20, 300)]
)
def test_batches_written_as_numbers_are_not_one_slope(batches):
    batch = np.repeat([0, 1, 2, 0, 1, 2], [4, 1, 3, 1, 6, 1])
    extra = np.random.default_rng(1).normal(0, 0.4, (3, 1000))[batch]
    adata = logged(study(list("a" * 8 + "b" * 8), extra=extra, batch=np.array(batches)[batch]))
    with warned() as texts:
        calls(adata, "~ batch + group")
    assert sum("C(batch)" in text for text in texts) == 1
    assert calls(adata, "~ C(batch) + group") <= 10


def test_two_times_are_not_compared_along_a_line():
    time = np.repeat([0, 2, 6, 24], 3)
    adata = logged(study(np.where(time == 6, "b", "a"), changed=20, time=time))
    del adata.obs["group"]
    with pytest.warns(UserWarning, match=r"C\(time\)"):
        calls(adata, "~ time", ("time", 6, 0))
    calls(adata, "~ C(time)", ("time", 6, 0))
    assert adata.var["diff_effect"][:20].mean() == pytest.approx(2, abs=0.2)
    calls(adata, "~ time", "time")
    assert "rises with time" in adata.uns["diff"]["params"]["direction"]


@pytest.mark.parametrize(
    ("design", "contrast"),
    [("~ strain", "strain"), ("~ strain", "strain[T.WT]"), ("~ C(strain, contr.treatment('WT'))", "strain")],
)
def test_a_term_of_two_levels_says_which_way_it_runs(design, contrast):
    adata = logged(study(list("ab" * 3), changed=20, strain=["WT", "KO"] * 3))
    calls(adata, design, contrast)
    params = adata.uns["diff"]["params"]
    higher_in_ko = adata.var["diff_effect"][:20].mean() > 0
    assert params["contrast"].endswith("KO vs WT" if higher_in_ko else "WT vs KO")
    assert params["reference"] == ("WT" if higher_in_ko else "KO")
    assert ag.pl.volcano(adata, show=False).get_title() == params["contrast"]
    assert len(sc.get.rank_genes_groups_df(adata, contrast, key="diff")) == 1000


def test_every_output_of_a_command_has_the_direction(tmp_path, capsys):
    study(list("ab" * 3), changed=20, strain=["WT", "KO"] * 3).write_h5ad(tmp_path / "in.h5ad")
    words = ["run", str(tmp_path / "in.h5ad"), "--design", "~ strain", "--contrast", "strain"]
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    texts = [(tmp_path / "out" / name).read_text("utf-8") for name in ("differential.csv", "report.html")]
    assert all("WT vs KO" in text for text in (*texts, *capsys.readouterr()))


@pytest.mark.parametrize("untreated", ["vehicle", "control"])
def test_an_interaction_is_spelt_out(untreated):
    genotype, drug = np.repeat(["KO", "WT"], 6), np.tile(np.repeat([untreated, "drug"], 3), 2)
    both = np.where((genotype == "WT") & (drug == "drug"), "b", "a")
    adata = logged(study(both, changed=20, genotype=genotype, drug=drug))
    calls(adata, "~ genotype * drug", "genotype:drug")
    first, second = ("drug", untreated) if adata.var["diff_effect"][:20].mean() > 0 else (untreated, "drug")
    expected = f"The effect is (WT − KO) in {first}, less (WT − KO) in {second}."
    assert adata.uns["diff"]["params"]["direction"] == expected


@pytest.mark.parametrize("typo", ["ctrl.", "Ctrl", "ctrl ", "crtl", "ctl", "cntrl"])
def test_a_mistyped_label_is_named(typo):
    adata = toy(9, arm=["ctrl"] * 3 + [typo] + ["drug"] * 5)
    with pytest.warns(UserWarning, match=f"level {typo!r} in 1 sample"):
        calls(adata, "~ arm", ("arm", "drug", "ctrl"))


@pytest.mark.parametrize(
    "labels",
    [
        "ER+ ER-",
        "drugA drugB",
        "day1 day10",
        "1.5 15",
        "AA Aa",
        "WT MT",
        "T_activated B_activated",
        "male female",
    ],
)
def test_labels_that_differ_on_purpose_are_not(labels):
    common, rare = labels.split()
    calls(toy(9, arm=[common] * 8 + [rare]), "~ arm", "arm")


@pytest.mark.parametrize(
    ("term", "ours"), [("factor(x)", "C(x)"), ("as.factor(x)", "C(x)"), ("ns(x, 3)", "cr(")]
)
def test_rs_functions_get_our_spelling_which_works(term, ours):
    adata = toy(x=np.arange(30) // 5)
    with pytest.raises(ValueError, match="is R's") as error:
        calls(adata, f"~ {term} + group")
    spelling = str(error.value).split("written ")[1].removesuffix(".")
    assert spelling.startswith(ours)
    assert calls(adata, f"~ {spelling} + group") >= 3
