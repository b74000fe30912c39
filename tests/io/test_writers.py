"""The files that we write, read back by other libraries."""

import contextlib
import io
import signal
import subprocess
import sys
import zipfile
from xml.etree import ElementTree

import anndata
import igraph
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import pipeline, toy
from hypothesis import given
from hypothesis import strategies as st

import annggm as ag
from annggm.io._atomic import write_together
from annggm.io._csv import write_csv
from annggm.io._graphml import save_graph
from annggm.io._xlsx import write_xlsx

TEXT = st.text(st.sampled_from("a1 =<>&\"'\t\n\rβ漢😀"), min_size=1)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


def cells(table, path):
    write_xlsx(table, path)
    return [list(row) for row in openpyxl.load_workbook(path).active.values]


@given(st.lists(st.tuples(TEXT, NUMBERS, st.integers(-(2**53), 2**53), st.booleans()), max_size=5), TEXT)
def test_a_workbook_gives_back_its_values(tmp_path_factory, rows, name):
    table = pd.DataFrame(rows, columns=[name, "x", "k", "flag"])
    assert cells(table, tmp_path_factory.mktemp("book") / "a.xlsx") == [list(table), *map(list, rows)]


@given(
    st.lists(st.tuples(TEXT, st.floats(), st.floats(width=32), st.integers(-9, 9), st.booleans()), max_size=5)
)
def test_a_csv_file_reads_as_that_of_pandas(tmp_path_factory, rows):
    table = pd.DataFrame(rows, columns=['a "name", quoted', "x", "y", "k", "flag"]).astype({"y": "f4"})
    table.iloc[:, 0] = [f"t{row[0]}," for row in rows]  # no formula, and pandas quotes no lone return
    path = tmp_path_factory.mktemp("csv") / "a.csv"
    write_csv(table, path)
    theirs = pd.read_csv(io.StringIO(table.to_csv(index=False), newline=""), float_precision="round_trip")
    pd.testing.assert_frame_equal(pd.read_csv(path, float_precision="round_trip"), theirs, check_exact=True)


def test_missing_and_infinite_cells_and_many_columns(tmp_path, monkeypatch):
    monkeypatch.setattr("annggm.io._cells._BAND_ROWS", 2)
    odd = {
        "float": [np.nan, -np.inf, 0.5],
        "whole": pd.array([None, 1, 2], "Int64"),
        "flag": pd.array([True, None, False], "boolean"),
        "level": pd.Categorical(["MARCH1", None, "a\x01"]),
    }
    table = pd.DataFrame(np.arange(2100).reshape(3, 700)).assign(**odd)
    _, *rows = cells(table, tmp_path / "a.xlsx")
    assert [row[:700] for row in rows] == table.iloc[:, :700].to_numpy().tolist()
    assert [row[700:] for row in rows] == [
        [None, None, True, "MARCH1"],
        ["-inf", 1, None, None],
        [0.5, 2, False, "a\ufffd"],
    ]


@given(st.lists(TEXT, min_size=2, max_size=2, unique=True), TEXT, st.floats(allow_nan=False))
def test_graphml_gives_back_any_names(tmp_path_factory, genes, label, weight):
    attributes = {"weight": weight, "same": False, "count": 3}
    nodes = pd.DataFrame({"label": label, "score": [np.nan, 1.5]}, genes)
    path = tmp_path_factory.mktemp("graph") / "a.graphml"
    save_graph(nodes, pd.DataFrame(attributes, pd.MultiIndex.from_tuples([genes])), path)
    read = nx.read_graphml(path)
    assert read.nodes[genes[0]] == {"label": label, "name": genes[0]}
    assert list(read.edges(data=True)) == [(*genes, attributes)]


def test_graphml_equals_that_of_networkx(tmp_path):
    adata = pipeline(toy())
    ag.write_graphml(adata, tmp_path / "ours.graphml")
    graph = ag.get.to_networkx(adata)
    nx.set_node_attributes(graph, {gene: gene for gene in graph}, "name")
    nx.write_graphml(graph, tmp_path / "theirs.graphml")
    ours, theirs = (nx.read_graphml(tmp_path / f"{name}.graphml") for name in ("ours", "theirs"))
    assert repr(list(ours.nodes(data=True))) == repr(list(theirs.nodes(data=True)))
    assert repr(list(ours.edges(data=True))) == repr(list(theirs.edges(data=True)))


def test_a_text_that_looks_like_a_characters_code_is_escaped(tmp_path):
    assert cells(pd.DataFrame({"gene": ["a_x0041_"]}), tmp_path / "a.xlsx")[1] == ["a_x0041_"]
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        assert b"a_x005F_x0041_" in book.read("xl/sharedStrings.xml")


def test_only_a_text_with_space_at_an_edge_is_marked_to_keep_it(tmp_path):
    """R's openxlsx shows that mark as part of the text."""
    write_xlsx(pd.DataFrame({"gene": ["TP53", "two words", " edge"]}), tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        sheet = book.read("xl/sharedStrings.xml").decode()
    assert sheet.count("xml:space") == sheet.count('xml:space="preserve"> edge<') == 1


def test_igraph_reads_the_genes_and_edges(tmp_path):
    adata = pipeline(toy())
    ag.write_graphml(adata, tmp_path / "a.graphml")
    read = igraph.Graph.Read_GraphML(str(tmp_path / "a.graphml"))
    found = {frozenset(read.vs[edge.tuple]["name"]): edge["partial_corr"] for edge in read.es}
    edges = ag.get.edges_df(adata)
    pairs = map(frozenset, zip(edges["gene_a"], edges["gene_b"], strict=True))
    assert found == pytest.approx(dict(zip(pairs, edges["partial_corr"], strict=True)))


@pytest.mark.filterwarnings("ignore:.*(zarr|Zarr)")
@pytest.mark.parametrize("contrast", ["group:sex", {"a/b: c": "group", "é|ü": "sex"}])
def test_any_name_of_a_comparison_survives_zarr(tmp_path, contrast):
    adata = toy(sex=["f", "f", "m"] * 10)
    usual = getattr(anndata.settings, "zarr_write_format", None)  # later versions have only format 3
    with anndata.settings.override(zarr_write_format=usual) if usual else contextlib.nullcontext():
        ag.tl.differential(adata, contrast, design="~ group * sex", log_base=2)
        adata.write_zarr(tmp_path / "a.zarr")
    read = anndata.read_zarr(tmp_path / "a.zarr")
    assert read.uns["diff"]["names"].dtype.names == adata.uns["diff"]["names"].dtype.names
    pd.testing.assert_frame_equal(ag.get.differential_df(read), ag.get.differential_df(adata))


def test_a_control_character_leaves_an_svg_readable(tmp_path):
    adata = toy(6)
    adata.obs_names = ["s\x01", *adata.obs_names[1:]]
    ag.pl.samples(adata, show=False).figure.savefig(tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_the_next_write_removes_the_drafts_of_a_killed_one(tmp_path):
    code = (
        "import os, pathlib, signal, sys; from annggm.io._atomic import write_together;"
        "die = lambda draft: (draft.write_text('half'), os.kill(os.getpid(), signal.SIGKILL));"
        "write_together({pathlib.Path(sys.argv[1]): die})"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.csv"], check=False)
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]
    write_together({tmp_path / "a.csv": lambda draft: draft.write_text("whole")})
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_the_drafts_of_a_running_write_are_left_alone(tmp_path):
    def write_while_another_does(draft):
        draft.write_text("first")
        write_together({tmp_path / "a.csv": lambda other: other.write_text("second")})

    write_together({tmp_path / "a.csv": write_while_another_does})
    assert (tmp_path / "a.csv").read_text() == "first"
