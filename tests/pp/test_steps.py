"""The record of preprocessing, and those who read it."""

import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, reloaded, toy

import annggm as ag
from annggm._inputs.logarithm import find_log_base
from annggm._inputs.steps import steps_behind


def history(adata, layer=None):
    return [(step.name, step.scale) for step in steps_behind(adata, layer)]


def methods(adata, folder):
    ag.write_report(adata, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8").split("<h2>Methods</h2>")[1].split("</p>")[0]


@pytest.fixture
def processed():
    lanes = ag.datasets.kidney_liver()
    lanes.obs["sample"] = [f"{tissue}{at % 3}" for at, tissue in enumerate(lanes.obs["tissue"])]
    adata = ag.pp.pseudobulk(lanes, "sample", min_cells=1)
    ag.pp.normalize_counts(adata, "~ tissue", min_count=20)
    ag.pp.quantile_normalize(adata, key_added="even")
    ag.pp.nonparanormal(adata, layer="even", key_added="scores")
    return adata


def test_each_layer_has_the_steps_that_led_to_it(processed, tmp_path):
    steps = [("pseudobulk", "counts"), ("normalize_counts", "log"), ("quantile_normalize", "log")]
    for adata in (processed, reloaded(processed, tmp_path)):
        assert history(adata, "counts") == steps[:1]
        assert history(adata) == steps[:2]
        assert history(adata, "scores") == [*steps, ("nonparanormal", "scores")]
        assert steps_behind(adata, None)[1].params["min_count"] == 20
    assert history(ag.pp.stack_replicates(processed, "tissue", layer="even")) == steps


def test_the_base_comes_from_the_record(processed):
    del processed.uns["log_base"]
    assert find_log_base(processed, "even")[:2] == (2, "recorded")


def test_methods_tell_the_recorded_steps_and_no_others(processed, tmp_path):
    ag.tl.differential(processed, "tissue", design="~ tissue", layer="even")
    text = methods(processed, tmp_path)
    assert text.index("were summed") < text.index("TMM") < text.index("quantile")
    assert "normal scores" not in text

    arrays = toy(n_cells=range(30), norm_factor=np.ones(30))
    ag.tl.differential(arrays, GROUPS, design="~ group", n_perms=99)
    assert "summed" not in methods(arrays, tmp_path)
    assert "TMM" not in methods(arrays, tmp_path)


def test_the_record_beats_a_guess_until_the_values_leave_it():
    adata = toy()
    adata.X = np.where(adata.X > 3, adata.X + 100, adata.X + 10)  # logs that look too large for logs
    with pytest.warns(UserWarning, match="not logged"):
        ag.tl.graph(adata)
    adata.uns["log_base"] = {"X": 1.1}
    ag.pp.quantile_normalize(adata)
    ag.tl.graph(adata)
    adata.X = 2**adata.X
    with pytest.warns(UserWarning, match="not logged"):
        ag.tl.graph(adata)


def test_counts_put_back_into_x_are_known_for_counts(processed):
    processed.X = processed.layers["counts"].copy()
    with pytest.warns(UserWarning, match="raw counts"):
        ag.tl.differential(processed, "tissue", design="~ tissue")


def test_methods_tell_only_what_was_done(tmp_path):
    adata = ag.tl.graph(toy(n_cells=range(30), norm_factor=np.ones(30)), "~ group", copy=True)
    with pytest.warns(UserWarning, match="too few edges for a resolution of 1000"):
        ag.tl.modules(adata, resolution=1000, min_size=3)
    ag.tl.rewiring(adata, GROUPS)
    ag.write_report(adata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert not [
        words for words in ("were summed", "TMM", "whole samples", "resolution 1000") if words in page
    ]
    again = ag.tl.modules(
        adata, resolution=adata.uns["modules"]["params"]["resolution"], min_size=3, copy=True
    )
    pd.testing.assert_series_equal(again.var["modules"], adata.var["modules"])
