import gzip
import signal
import subprocess
import sys
import warnings

import anndata
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import assert_same_results, pipeline, toy

import annggm as ag
from annggm.cli import main

NAMES = ["=1+1", "1-Mar", "@x", "007"]
RUN = ["run", "table.csv", "--samples", "sheet.csv", "--design", "~ group", "--contrast", "group", "b", "a"]
RUN += ["--kmax", "2", "--n-perms", "199", "--n-refits", "10", "--out", "out", "--quiet"]


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = toy(30, 40, condition=[f"c{k // 3}" for k in range(30)])
    adata.var_names = [*NAMES, *adata.var_names[4:]]
    adata.to_df().T.to_csv("table.csv")
    adata.obs.iloc[::-1].to_csv("sheet.csv")
    adata.copy().write_h5ad("input.h5ad")
    return adata


def test_run_writes_what_the_library_computes(adata, tmp_path, capsys):
    assert main(RUN) == 0
    assert_same_results(pipeline(adata), anndata.read_h5ad("out/result.h5ad"))
    assert "overall p" in capsys.readouterr().out
    assert len(list(tmp_path.glob("out/*.png"))) == 6
    assert len(nx.read_graphml("out/network.graphml")) == 40
    assert {"'=1+1", "'@x"} <= set(pd.read_csv("out/differential.csv")["gene"])
    cells = {row[0].value: row[0].data_type for row in openpyxl.load_workbook("out/differential.xlsx").active}
    assert [cells[name] for name in NAMES] == ["s"] * 4

    before = (tmp_path / "out/result.h5ad").read_bytes()
    assert main(RUN) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([RUN[0], "out/result.h5ad", *RUN[2:], "--overwrite"]) == 1
    assert (tmp_path / "out/result.h5ad").read_bytes() == before
    assert main([RUN[0], "input.h5ad", *RUN[4:], "--overwrite", "--kmax", "0"]) == 0
    assert not (tmp_path / "out/neighborhood.png").exists()


def test_counts_can_be_normalised(adata):
    counts = np.round(np.exp(adata.to_df() + 4))
    counts.T.to_csv("table.csv")
    assert main([*RUN, "--normalize", "logcpm", "--contrast", "group"]) == 0
    expected = np.log2(counts.div(counts.sum(axis=1), axis=0) * 1e6 + 1)
    np.testing.assert_allclose(anndata.read_h5ad("out/result.h5ad").layers["normalized"], expected)


@pytest.mark.parametrize("method", ["log2", "quantile"])
def test_intensities_can_be_normalised(adata, method):
    intensities = np.exp(adata.to_df() + 4)
    intensities.T.to_csv("table.csv")
    assert main([*RUN, "--normalize", method]) == 0
    expected = np.log2(intensities.to_numpy() + 1)
    if method == "quantile":
        expected = np.sort(expected).mean(axis=0)[expected.argsort().argsort()]
    np.testing.assert_allclose(anndata.read_h5ad("out/result.h5ad").layers["normalized"], expected)


@pytest.mark.filterwarnings("always")
def test_running_out_of_memory_is_named_and_deprecations_are_not_shown(adata, capsys, monkeypatch):
    def fail(*_, **__):
        warnings.warn("old", FutureWarning, stacklevel=1)
        raise MemoryError

    monkeypatch.setattr(ag.tl, "graph", fail)
    assert main(RUN) == 1
    assert capsys.readouterr().err.startswith("annggm: error: Out of memory.")


def test_correp(adata, tmp_path):
    assert (
        main(
            [
                "correp",
                "input.h5ad",
                "--groupby",
                "condition",
                "--out",
                "out",
                "--test",
                "lrt",
                "--n-boot",
                "40",
                "--n-clusters",
                "3",
            ]
        )
        == 0
    )
    expected = ag.tl.correp(ag.pp.stack_replicates(adata, "condition"), copy=True)
    np.testing.assert_array_equal(
        anndata.read_h5ad("out/correp.h5ad").varp["correp"], expected.varp["correp"]
    )
    assert pd.read_csv("out/correlations.csv").shape == (780, 7)
    assert nx.read_graphml("out/correp.graphml").number_of_edges() == 780
    assert len(list(tmp_path.glob("out/*.png"))) == 3


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    adata, printed = anndata.read_h5ad(tmp_path / "bladder.h5ad"), capsys.readouterr()
    assert (adata.n_vars, adata.uns["ggm"]["fit"]["converged"], printed.err) == (5000, True, "")
    assert ag.get.differential_df(adata).index[0] in printed.out


@pytest.mark.parametrize(
    ("source", "extra", "message"),
    [
        ("absent.csv", [], "no file absent.csv"),
        ("cut.gz", [], "truncated"),
        ("text.h5ad", [], "not an h5ad"),
        ("table.csv", ["--design", "~ gruop"], "Did you mean 'group'"),
        ("table.csv", ["--contrast", "group", "b", "z"], "no sample has"),
        ("table.csv", ["--contrast", "group", "b"], "FACTOR LEVEL REFERENCE"),
        ("table.csv", ["--block", "donor"], "no column 'donor'"),
        ("table.csv", ["--gene-symbols", "name"], "no column 'name'"),
        ("table.csv", ["--normalize", "log2"], "negative"),
        ("table.csv", ["--out", "table.csv/out"], "cannot write"),
        ("table.csv", ["--alpha", "5"], "--alpha"),
        ("table.csv", ["--n-perms", "many"], "--n-perms"),
    ],
)
def test_bad_input_is_one_line_before_any_work(adata, tmp_path, capsys, monkeypatch, source, extra, message):
    (tmp_path / "cut.gz").write_bytes(gzip.compress((tmp_path / "table.csv").read_bytes())[:-99])
    (tmp_path / "text.h5ad").write_text("gene,a\n")
    monkeypatch.setattr(ag.tl, "graph", lambda *_, **__: pytest.fail("the long work started"))
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main([RUN[0], source, *RUN[2:], *extra]))
    lines = capsys.readouterr().err.splitlines()
    assert stopped.value.code == (2 if message.startswith("--") else 1)
    assert len(lines) == 1
    assert message in lines[0]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_command_leaves_nothing_that_looks_complete(adata, tmp_path, stop):
    script = f"""
import os, sys, anndata
from annggm.cli import main
def write_part(self, path):
    path.write_text("part of a file")
    os.kill(os.getpid(), {int(stop)})
anndata.AnnData.write_h5ad = write_part
sys.exit(main({RUN!r}))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=False).returncode in (
        -9,
        130,
    )
    left = [path.name for path in (tmp_path / "out").iterdir()]
    assert all(name.startswith(".") and name.endswith(".partial") for name in left)
    assert bool(left) == (stop == signal.SIGKILL)
