"""What differs on Windows and macOS, as far as it can be mocked here."""

import ast
import io
import os
import re
import signal
import sys
import threading
from pathlib import Path

import anndata
import numpy as np
import pytest
from helpers import TESTS, pipeline, toy
from scipy import sparse
from threadpoolctl import ThreadpoolController

import annggm as ag
from annggm._core.base import compiled, parallel, resources
from annggm._core.base.wording import Command, running, setting
from annggm.cli import main

PACKAGE = Path(ag.__file__).parent
RUN = ["run", "in.h5ad", "--design", "~ group", "--contrast", "group", "--n-perms", "199", "--out", "out"]


@pytest.fixture
def _study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._output.Output.add_figure", lambda *_: None)
    adata = toy(group=["é", "细胞"] * 15)
    adata.var_names = ["IFN-β", *adata.var_names[1:]]
    adata.write_h5ad("in.h5ad")


@pytest.mark.usefixtures("_study")
def test_output_to_a_file_in_a_windows_code_page(monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main([*RUN, "--n-refits", "2"]) == 0
    printed = sys.stdout.buffer.getvalue().decode("cp1252")
    assert all(text in printed for text in ("q <= 0.05", r"IFN-\u03b2", "é"))
    assert sys.stdout.errors == "strict"
    assert "IFN-β" in Path("out/differential.csv").read_text("utf-8")


def test_no_text_file_is_left_to_the_systems_encoding():
    """Those that `open` bytes have a mode with "b", or go through an archive."""
    calls = [
        node
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and re.search(r"(^|\.)(open|read_text|write_text)$", ast.unparse(node.func))
    ]
    assert len(calls) > 5
    assert not [
        text for text in map(ast.unparse, calls) if not re.search(r"utf-8|'[rw]\+?b'|^(gzip|book)\.", text)
    ]


@pytest.mark.usefixtures("_study")
def test_a_folder_that_cannot_be_written_is_refused_at_the_first_try(monkeypatch, capsys):
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        assert main(RUN) == 1
    assert len(tries) == 1
    assert "cannot write in" in capsys.readouterr().err


@pytest.mark.usefixtures("_study")
def test_a_system_without_linuxs_signals_limits_or_openblas(monkeypatch, tmp_path):
    expected = pipeline(anndata.read_h5ad("in.h5ad"), contrast="group", graph={"kmax": 1}).varp["ggm_graph"]
    monkeypatch.delattr(signal, "SIGHUP", raising=False)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.delattr("psutil.Process.rlimit", raising=False)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(parallel, "_controller", lambda: ThreadpoolController().select(user_api="none"))
    assert main([*RUN, "--kmax", "1"]) == 0
    assert (anndata.read_h5ad("out/result.h5ad").varp["ggm_graph"] != expected).nnz == 0


@pytest.mark.usefixtures("_study")
def test_a_command_runs_outside_the_main_thread():
    statuses = []
    thread = threading.Thread(target=lambda: statuses.append(main(RUN)))
    thread.start()
    thread.join()
    assert statuses == [0]


def test_kernels_are_cached_only_where_windows_paths_stay_short(monkeypatch, tmp_path):
    from annggm._core.network import stepwise

    pipeline(toy())
    source = Path(stepwise.__file__)
    folder = compiled._cache_folder(source)
    draft_ending = len(".tmp.") + 16
    longest = max(len(str(path)) for path in folder.rglob("*.nbc")) + draft_ending
    monkeypatch.setattr(compiled, "_LONGEST_PATH", longest - 1)
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda _: tmp_path / ("deep" * 50))
    assert compiled._cache_folder.__wrapped__(source) is None


def test_advice_is_quoted_as_cmd_exe_needs():
    with running(Command(options={"design"})):
        assert setting("design", "~ a + b") == '--design "~ a + b"'
        assert setting("design", "~ `a b`") == "--design '~ `a b`'"


def test_the_manuals_commands_need_no_unix_shell():
    for page in (TESTS.parent / "README.md", *(TESTS.parent / "docs").glob("*.md")):
        for script in re.findall(r"(?ms)^```sh\n(.*?)^```$", page.read_text("utf-8")):
            assert not re.search(r"['#\\]", script), page


def test_sparse_matrices_are_numeric_as_r_needs():
    adata = pipeline(toy())
    ag.tl.gene_sets(adata, {"first": adata.var_names[:12]})
    matrices = [each for each in (*adata.varm.values(), *adata.varp.values()) if sparse.issparse(each)]
    assert {matrix.dtype.kind for matrix in matrices} == {"f"}
    np.testing.assert_array_equal(adata.varm["gene_sets_members"].toarray().ravel(), np.arange(40) < 12)
