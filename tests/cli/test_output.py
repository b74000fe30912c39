"""The command loses no file: neither an input, nor its earlier results."""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import toy

import annggm as ag
from annggm._core.base.parallel import blas_thread_count
from annggm.cli import main
from annggm.cli._figures import write_figure
from annggm.cli._sharing import sharing

RUN = ["run", "table.csv", "--samples", "sheet.csv", "--design", "~ group", "--contrast", "group"]
RUN += ["--n-perms", "199", "--n-refits", "10", "--out", "out", "--overwrite", "--quiet"]


@pytest.fixture(autouse=True)
def _study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._output.Output.add_figure", lambda *_: None)
    adata = toy()
    adata.to_df().T.to_csv("table.csv")
    adata.obs.to_csv("sheet.csv")


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


@pytest.mark.parametrize("flag", ["--samples", "--platform", "--annotation", "--reference", "--gene-sets"])
def test_no_input_is_replaced(flag, capsys):
    Path("out").mkdir()
    pd.DataFrame({"source": "set", "target": [f"g{at:03}" for at in range(20)]}).to_csv("out/gene_sets.csv")
    before = contents()
    assert main([*RUN, flag, "out/../out/gene_sets.csv"]) == 1
    assert "gene_sets.csv is an input" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("locked", ["result.h5ad", "differential.xlsx", "edges.csv"])
@pytest.mark.slow
def test_a_locked_file_leaves_the_earlier_results_whole(locked, monkeypatch, capsys):
    assert main(RUN) == 0
    before = contents()

    def guarded(function):
        def call(*paths, **options):
            if any(Path(path).name == locked for path in paths):
                raise PermissionError(13, "The file is being used by another process")
            return function(*paths, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        assert main([*RUN, "--seed", "1"]) == 1
    assert f"{locked} (The file is being used by another process), so the earlier" in capsys.readouterr().err
    assert contents() == before


def test_the_h5ad_appears_last(monkeypatch):
    replace = mock.Mock(wraps=os.replace)
    monkeypatch.setattr(os, "replace", replace)
    assert main(RUN) == 0
    assert Path(replace.call_args.args[1]).name == "result.h5ad"


@pytest.mark.parametrize("failing_call", [1, 12, 15, 24])
@pytest.mark.slow
def test_an_interrupt_among_the_renames_leaves_one_whole_set(failing_call, monkeypatch):
    assert main(RUN) == 0
    before, replace, calls = contents(), os.replace, []
    assert len(before) == 12

    def interrupted(*paths):
        replace(*paths)
        calls.append(paths)
        if len(calls) == failing_call:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    assert main([*RUN, "--seed", "1"]) == 130
    assert contents() == before


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="Windows has no such signal")
def test_a_job_under_nohup_survives_its_terminal(monkeypatch):
    def hang_up(*_):
        signal.raise_signal(signal.SIGHUP)

    monkeypatch.setattr("annggm.cli._output.Output.add_figure", hang_up)
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert main(RUN) == 0
    finally:
        signal.signal(signal.SIGHUP, previous)
    assert main(RUN) == 130


def test_a_network_that_shows_nothing_is_not_put_forward(capsys, monkeypatch):
    figures = []
    monkeypatch.setattr("annggm.cli._output.Output.add_figure", lambda _, stem, __: figures.append(stem))
    table = pd.read_csv("table.csv", index_col=0)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 30)), columns=table.columns)
    noise.iloc[:30, 1::2] += 3
    noise.rename(index="g{}".format).to_csv("table.csv")
    unasked = [word for word in RUN if word not in ("--n-refits", "10", "--quiet")]
    assert main(unasked) == 0
    edges = pd.read_csv("out/edges.csv")
    assert len(edges) > 0
    assert edges["qval"].min() > 0.05
    assert Path("out/network.graphml").exists()
    assert pd.read_csv("out/differential.csv")["dc_pval"].isna().all()
    assert not {"de_vs_dc", "connection", "neighborhood", "cluster"} & set(figures)
    assert capsys.readouterr().err.count("no links between genes beyond chance") == 1

    assert main(RUN) == 0
    assert pd.read_csv("out/differential.csv")["dc_pval"].notna().all()


@pytest.mark.skipif(sys.platform != "linux", reason="only there are figures drawn in a second process")
@pytest.mark.parametrize("fault", [None, "slow", "killed", "hung", "error"])
def test_figures_from_a_second_process_are_those_of_the_first(fault, monkeypatch):
    monkeypatch.setattr("annggm.cli._sharing._LONGEST_WAIT", 0.1 if fault == "hung" else 60)
    adata, first, drawn_here = toy(), os.getpid(), []

    def draw(show):
        if fault == "error":
            raise ValueError("cannot draw")
        if os.getpid() != first:
            Path("second").write_text(str(blas_thread_count()))
            if fault == "killed":
                os.kill(os.getpid(), signal.SIGKILL)
            if fault == "hung":
                signal.pause()
            if fault == "slow":
                time.sleep(0.5)
        drawn_here.append(True)
        return ag.pl.gene(adata, "g000", show=show)

    jobs = [partial(write_figure, draw, "png")]
    with warnings.catch_warnings(action="ignore"), sharing(jobs, may_fork=True) as write:
        while multiprocessing.active_children() and not Path("second").exists():
            time.sleep(0.01)
        if fault == "error":
            with pytest.raises(ValueError, match="cannot draw"):
                write(0, Path("shared.png"))
            return
        write(0, Path("shared.png"))
    assert fault == "hung" or Path("second").read_text() == "1"
    assert drawn_here == [True] * (fault in ("killed", "hung"))
    with sharing(jobs, may_fork=False) as write:
        write(0, Path("alone.png"))
    assert Path("shared.png").read_bytes() == Path("alone.png").read_bytes()
