"""Median ratios, and the proteins that one side lacks."""

import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, assert_same, outside, reloaded, snapshot, wrap

import annggm as ag
from annggm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")


@pytest.fixture
def proteins():
    """Group b lacks its weak proteins. g000 and g001 are only in b, and g002 is in no sample of either."""
    rng = np.random.default_rng(0)
    values = np.linspace(20, 30, 200) + rng.normal(0, 0.2, (9, 200))
    values[1:6:2, 3:60] = np.nan
    values[0:6:2, :3] = values[1:6:2, 2] = values[1, 0] = np.nan
    return wrap(values, group=[*"ababab", *"ccc"])


def test_median_ratios_remove_loading_and_not_the_gaps(proteins):
    true = proteins.X.copy()
    loading = np.linspace(-1, 1, 9)
    proteins.X += loading[:, None]
    ag.pp.median_normalize(proteins)
    np.testing.assert_allclose(proteins.X, true, atol=0.06)
    complete = pd.DataFrame(true + loading[:, None]).dropna(axis=1)
    shifts = (complete - complete.mean()).median(axis=1).to_numpy()
    np.testing.assert_allclose(proteins.X, true + (loading - shifts)[:, None])


def test_median_ratios_refuse_what_they_cannot_serve(proteins):
    unlogged = wrap(2**proteins.X)
    proteins.X[4, 65:] = np.nan
    for adata, message in ((unlogged, "needs logged values"), (proteins, "there are 5.*'s004'")):
        before = snapshot(adata)
        with pytest.raises(ValueError, match=message):
            ag.pp.median_normalize(adata)
        assert_same(snapshot(adata), before)


def test_the_samples_with_a_value_are_counted(proteins, tmp_path):
    contrasts = {"ba": GROUPS, "ca": ("group", "c", "a")}
    ag.tl.differential(proteins, contrasts, design="~ group", log_base=2)
    table = ag.get.differential_df(reloaded(proteins, tmp_path), comparison="ba").sort_index()
    counts = table[["n_present", "n_present_reference"]].to_numpy()
    assert counts[[0, 1, 2, 3, 60]].tolist() == [[2, 0], [3, 0], [0, 0], [0, 3], [3, 3]]
    assert table[["effect", "de_pval"]][:60].isna().all(axis=None)
    complete = proteins[:, 60:].copy()
    ag.tl.differential(complete, GROUPS, design="~ group", log_base=2)
    assert "n_present" not in ag.get.differential_df(complete)


def test_the_command_lists_those_on_one_side(proteins, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._figures._DPI", 40)
    (2 ** proteins.to_df().T).to_csv("table.csv")
    proteins.obs.to_csv("sheet.csv")
    words = (
        "run table.csv --samples sheet.csv --design group --contrast group b a --normalize median --out out"
    )
    assert main(words.split()) == 0
    printed = capsys.readouterr().out
    assert (
        "59 genes have values on one side alone: 2 only in b (1 of them in 3 samples) and 57 only" in printed
    )
    assert "Only in b: g001, g000" in printed
    listed = pd.read_csv("out/one_sided.csv")
    assert listed["gene"].tolist() == ["g001", "g000", *proteins.var_names[3:60]]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.split('id="one-sided-table"')[1].split("</table>")[0].count("<tr") == 60
    assert "median log ratio" in page


def test_ubilength():
    folder = outside("ubilength")
    with pytest.warns(UserWarning, match="decoys"):
        adata = ag.read_table(folder / "proteinGroups.csv.gz", folder / "design.csv.gz")
    adata.X = np.log2(adata.X)
    ag.pp.median_normalize(adata)
    ag.tl.differential(adata, ("condition", "Ubi6", "Ctrl"), design="~ condition", correction="fdr_bh")
    table = ag.get.differential_df(adata)
    assert np.sign(table.query("de")["effect"]).value_counts().to_dict() == {1: 98, -1: 84}
    assert len(table.query("n_present == 3 and n_present_reference == 0")) == 100
