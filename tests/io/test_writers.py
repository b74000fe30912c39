"""The workbooks and GraphML, read back by other libraries."""

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
from helpers import pipeline, toy
from hypothesis import given
from hypothesis import strategies as st

import annggm as ag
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


def test_missing_and_infinite_cells_and_many_columns(tmp_path, monkeypatch):
    monkeypatch.setattr("annggm.io._xlsx._BAND_ROWS", 2)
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
    graph = nx.Graph([(*genes, {"weight": weight, "same": False, "count": 3})])
    graph.nodes[genes[0]]["label"] = label
    path = tmp_path_factory.mktemp("graph") / "a.graphml"
    save_graph(graph, path)
    read = nx.read_graphml(path)
    assert read.nodes[genes[0]] == {"label": label, "name": genes[0]}
    assert list(read.edges(data=True)) == list(graph.edges(data=True))


def test_graphml_equals_that_of_networkx(tmp_path):
    adata = pipeline(toy())
    ag.write_graphml(adata, tmp_path / "ours.graphml")
    graph = ag.get.to_networkx(adata)
    nx.set_node_attributes(graph, {gene: gene for gene in graph}, "name")
    nx.write_graphml(graph, tmp_path / "theirs.graphml")
    ours, theirs = (nx.read_graphml(tmp_path / f"{name}.graphml") for name in ("ours", "theirs"))
    assert repr(list(ours.nodes(data=True))) == repr(list(theirs.nodes(data=True)))
    assert repr(list(ours.edges(data=True))) == repr(list(theirs.edges(data=True)))
