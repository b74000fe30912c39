"""The command on other programs' files, and its remedies, followed."""

import re
import shutil
from types import SimpleNamespace

import anndata
import numpy as np
import pytest
import scanpy as sc
from helpers import CASES, clean_counts, wrap

import annggm as ag
from annggm.cli import main


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._output.Output.add_figure", lambda *_: None)

    def call(source, *extra):
        model = ["--design", "~ group", "--contrast", "group", "drug", "ctrl", "--n-refits", "10"]
        words = [
            "run",
            CASES / source,
            "--samples",
            CASES / "samples.csv",
            *model,
            "--out",
            "out",
            "--overwrite",
            "--quiet",
            *extra,
        ]
        status = main(list(map(str, words)))
        result = anndata.read_h5ad("out/result.h5ad") if status == 0 else None
        return SimpleNamespace(status=status, messages=capsys.readouterr().err, adata=result)

    return call


def assert_right(done):
    assert done.status == 0, done.messages
    changes = sc.get.rank_genes_groups_df(done.adata, None, key="diff").set_index("names")["logfoldchanges"]
    assert done.adata.var["diff_de"][:10].all()
    assert done.adata.var["diff_de"].sum() < 25
    assert changes[done.adata.var_names[:10]].mean() == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    "words",
    [
        "star_summary_rows.tsv --normalize logcpm",
        "diann2_pg_matrix.tsv --normalize log2",
        "maxquant_like.txt --normalize log2",
        "tenx --normalize log2",
        "nullable_strings.h5ad",
        "seuratdisk_raw_index.h5ad",
        "categorical_var_names.h5ad",
        "series_matrix.txt --samples " + str(CASES / "series_matrix_rnaseq.txt"),
    ],
)
def test_files_give_the_truth(run, words):
    assert_right(run(*words.split(maxsplit=2)))


def test_the_scale_is_questioned_and_the_remedies_work(run):
    assert "--normalize log2" in run("counts_one_fraction.tsv").messages
    assert_right(run("counts_one_fraction.tsv", "--normalize", "log2"))
    done = run("log.csv", "--normalize", "logcpm")
    assert done.status == 1
    assert re.search("logged already.*Leave --normalize out", done.messages)
    assert_right(run("log.csv"))


def test_a_layers_base_is_not_that_of_x(run, tmp_path):
    adata = anndata.AnnData(clean_counts().T + np.random.default_rng(0).random((12, 120)))
    adata.layers["counts"], adata.X = adata.X.copy(), adata.X.copy()
    sc.pp.log1p(adata)
    adata.write_h5ad("in.h5ad")
    assert_right(run(tmp_path / "in.h5ad", "--layer", "counts", "--normalize", "log2"))
    assert_right(run(tmp_path / "in.h5ad"))


def test_a_table_can_have_a_mask_and_chosen_samples(run, tmp_path):
    table = np.log2(clean_counts()).assign(drug_7=lambda table: table["drug_1"])
    table.insert(0, "keep", ["TRUE"] * 100 + ["FALSE"] * 20)
    table.to_csv("in.csv")
    assert "with --sample-columns" in run(tmp_path / "in.csv").messages
    done = run(tmp_path / "in.csv", "--sample-columns", "_[1-6]", "--mask-var", "keep")
    assert_right(done)
    assert done.adata.var["diff_de_pval"].notna().sum() == 100


def test_what_cannot_be_written_is_found_first(run, tmp_path, monkeypatch):
    monkeypatch.setattr(ag.tl, "graph", lambda *_, **__: pytest.fail("the long work started"))
    np.log2(clean_counts()).rename({"G5": "G\x015"}).to_csv("in.csv")
    assert "control characters" in run(tmp_path / "in.csv").messages
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    assert "MB free" in run("log.csv").messages


def cohort_counts(share_kept=1.0):
    """110 samples of uneven depth, in a table that also lists many genes which none expresses."""
    rng = np.random.default_rng(0)
    means = np.r_[rng.lognormal(4, 1.5, 250), np.full(350, 0.01)]
    is_drug = np.arange(110) % 2
    counts = rng.poisson(np.outer(1 + is_drug, means)) * (rng.random((110, 600)) < share_kept)
    wrap(counts, group=np.where(is_drug, "drug", "ctrl")).write_h5ad("cohort.h5ad")
    flags = "--design ~group --contrast group --n-perms 499 --kmax 0 --out out"
    return ["run", "cohort.h5ad", *flags.split()]


@pytest.mark.usefixtures("run")
def test_an_unfiltered_table_of_many_samples_is_normalised(capsys):
    assert main(cohort_counts()) == 0
    result = anndata.read_h5ad("out/result.h5ad")
    assert "norm_factor" in result.obs
    assert result.var["diff_de"].sum() < 12
    assert "drivers" in result.uns
    assert "look like cells" not in capsys.readouterr().err


@pytest.mark.usefixtures("run")
def test_the_user_says_what_rows_are_that_could_be_either(capsys):
    command = cohort_counts(share_kept=0.5)
    assert main(command) == 1
    assert re.search("could be samples or cells.*--normalize tmm.*--pseudobulk", capsys.readouterr().err)
    assert main([*command, "--normalize", "tmm"]) == 0
