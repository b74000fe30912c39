"""Fold changes are in the base of the values, which is recorded, stated or told to be assumed."""

import numpy as np
import pytest
import scanpy as sc
from helpers import wrap
from simulated import calls, counts, log1p, logged, study

import annggm as ag
from annggm.cli import main


def fold_changes(adata, **options):
    calls(adata, **options)
    return (
        sc.get.rank_genes_groups_df(adata, "b", key="diff").set_index("names")["logfoldchanges"].sort_index()
    )


@pytest.mark.parametrize("keeps_record", [True, False])
@pytest.mark.parametrize("given", [None, 2])
def test_stating_the_right_base_changes_nothing(given, keeps_record):
    rng = np.random.default_rng(0)
    adata = log1p(
        wrap(counts(rng, np.outer(np.arange(80) % 2, np.arange(99) < 20) * 0.7, level=-0.7)), base=2
    )
    sc.tl.rank_genes_groups(adata, "group", groups=["b"], reference="a", method="t-test")
    scanpys = sc.get.rank_genes_groups_df(adata, "b").set_index("names")["logfoldchanges"].sort_index()
    if not keeps_record:
        del adata.uns["log1p"]
    np.testing.assert_allclose(fold_changes(adata, log_base=given), scanpys, atol=1e-4)


def test_scanpys_note_is_not_about_another_layer():
    adata = study(list("ab" * 4), changed=20)
    adata.layers["log2"] = np.log2(adata.X * np.random.default_rng(0).uniform(9, 11, adata.shape) + 0.5)
    before = fold_changes(adata, layer="log2")
    sc.pp.log1p(adata)
    np.testing.assert_array_equal(fold_changes(adata, layer="log2"), before)
    assert before[:20].mean() == pytest.approx(2, abs=0.15)


def test_a_lost_base_is_not_assumed_in_silence():
    adata = study(list("ab" * 4), changed=20)
    adata.X = np.log1p((adata.X + 1) * np.random.default_rng(0).uniform(0.04, 0.06, adata.shape))
    with pytest.warns(UserWarning, match="assumed to be logarithms to base 2.*log_base="):
        fold_changes(adata)


@pytest.mark.parametrize("options", [{}, {"max_value": 1.2}, {"zero_center": False}])
def test_scaled_values_have_no_fold_changes(options):
    adata = logged(study(list("ab" * 6), changed=20))
    adata.layers["logged"] = adata.X.copy()
    sc.pp.scale(adata, **options)
    with pytest.warns(UserWarning, match="sc.pp.scale"):
        assert fold_changes(adata).isna().all()
    assert "log2" not in ag.pl.volcano(adata, show=False).get_xlabel()
    assert fold_changes(adata, layer="logged")[:20].mean() == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_zeros_among_intensities_are_questioned(tmp_path, capsys):
    rng = np.random.default_rng(0)
    adata = wrap(
        2 ** rng.normal(20, 1.5, 500) * rng.lognormal(0, 0.2, (6, 500)) * (rng.random((6, 500)) > 0.1)
    )
    adata.to_df().T.rename_axis("gene").to_csv(tmp_path / "in.csv")
    adata.obs.to_csv(tmp_path / "samples.csv")
    words = [
        "run",
        str(tmp_path / "in.csv"),
        "--samples",
        str(tmp_path / "samples.csv"),
        "--normalize",
        "log2",
    ]
    words += ["--design", "~ group", "--contrast", "group", "--out", str(tmp_path / "out"), "--overwrite"]
    for extra, expected in (([], 1), (["--missing", "0"], 0)):
        assert main([*words, *extra]) == 0
        assert capsys.readouterr().err.count("not measured") == expected
    adata.X = np.log2(adata.X + 1)
    with pytest.warns(UserWarning, match="not measured.*missing=0"):
        calls(adata)
