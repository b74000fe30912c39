"""Rows that share a donor get a warning that names the cause and the remedy. Other rows get none."""

import anndata
import numpy as np
import pytest
import scanpy as sc
from helpers import outside
from simulated import calls, cells, log1p, logged, replicated, study, warned

import annggm as ag
from annggm.cli import main


@pytest.mark.parametrize("replicates", [2, 3, 6])
def test_replicates_within_donors_are_named_and_both_remedies_work(replicates):
    raw = replicated(replicates)
    with pytest.warns(UserWarning, match=r"nested in 'line'.*average_replicates.*pseudobulk") as caught:
        assert calls(logged(raw)) > 10
    assert len(caught) == 1
    assert calls(logged(ag.pp.pseudobulk(raw, "line", min_cells=1))) <= 10
    means = ag.pp.average_replicates(logged(raw), "line")
    np.testing.assert_allclose(means.X[1], logged(raw).X[replicates : 2 * replicates].mean(axis=0))
    assert calls(means) <= 10
    assert means.uns["diff"]["params"]["log_base_source"] == "recorded"


def test_donors_that_are_numbered_within_their_groups_are_found_as_a_pair():
    adata = logged(replicated(3))
    adata.obs["line"] = np.tile(np.repeat([1, 2, 3], 3), 2)
    with pytest.warns(UserWarning, match=r"nested in 'line' and 'group'.*\['line', 'group'\]"):
        calls(adata)


def test_a_trait_of_the_donors_is_no_different():
    adata = logged(replicated(3))
    adata.obs["age"] = np.repeat([31.5, 40.2, 52.1, 45.7, 28.3, 60.9], 3)
    with pytest.warns(UserWarning, match="nested in 'line'"):
        calls(adata, "~ age", "age")


def test_columns_that_only_sound_like_samples_are_left_alone():
    assert calls(logged(replicated(12, spread=0, name="donor"))) <= 10


def test_the_number_of_averaged_replicates_names_no_sample():
    cultures = ag.datasets.ecoli(n_genes=1000)
    means = ag.pp.average_replicates(cultures[cultures.obs["evolved"] != "Midpoint"], "condition")
    with warned() as texts:
        ag.tl.differential(means, ("evolved", "Endpoint", "No"), design="~ evolved", variance_by="evolved")
    assert texts == []


def test_subtypes_and_projects_are_no_replicates():
    calls(ag.datasets.bladder(n_genes=500), "~ cancer", ("cancer", "Cancer", "Normal"))
    ecoli = ag.datasets.ecoli(n_genes=1000)
    one_each = ecoli[~ecoli.obs["condition"].duplicated() & (ecoli.obs["evolved"] != "Midpoint")].copy()
    calls(one_each, "~ evolved", "evolved", variance_by="evolved")


def test_a_change_within_donors_needs_no_warning():
    adata = logged(replicated(2))
    adata.obs["time"] = ["before", "after"] * 6
    assert calls(adata, "~ line + time", "time", block="line") <= 10


def test_a_real_interaction_in_some_genes_is_no_dependence():
    time = np.tile(np.repeat(["0h", "6h", "24h"], 3), 2)
    group = np.repeat(["a", "b"], 9)
    extra = np.outer((time == "6h") & (group == "b"), np.arange(1000) < 100)
    calls(logged(study(group, extra=extra, time=time)), "~ time + group")


def test_cell_types_do_not_hide_that_rows_share_a_sample():
    rng = np.random.default_rng(2)
    samples, kinds = np.repeat(range(8), 5), np.tile(range(5), 8)
    extra = rng.normal(0, 0.2, (8, 1000))[samples] + rng.normal(0, 1, (5, 1000))[kinds]
    adata = study(np.where(samples < 4, "a", "b"), extra=extra, tube=samples, kind=kinds.astype(str))
    with pytest.warns(UserWarning, match="nested in 'tube'.*differ by 'kind'"):
        calls(logged(adata))


def test_kangs_sums_by_cell_type_are_not_independent():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    with warned() as texts:
        sums = ag.pp.pseudobulk(cells, "sample", groupby="cell_type")
        calls(ag.pp.normalize_counts(sums, copy=True), "~ condition", "condition")
    assert any("nested in 'sample'" in text for text in texts)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(
    ("donors", "groups", "design", "named"),
    [
        ("pqrspqrs", "aaaabbbb", "~ hash.ID + group", "nested in 'hash.ID' and 'group'"),
        ("pqrstu", "aaabbb", "~ group", "nested in 'hash.ID'"),
        ("pq", "ab", "~ group", "each tested group is one level of 'hash.ID'"),
    ],
)
@pytest.mark.slow
def test_cells_are_no_samples(donors, groups, design, named, scaled):
    adata = log1p(cells(donors, groups))
    if scaled:
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, max_value=10)
    with warned() as texts:
        calls(adata, design, n_perms=99)
    assert sum(named in text and "pseudobulk" in text for text in texts) == 1


@pytest.mark.slow
def test_cells_that_were_treated_one_by_one_are_left_alone():
    calls(log1p(cells("pqrspqrs", "aaaabbbb", spread=0)), "~ hash.ID + group")


@pytest.mark.slow
def test_a_command_names_its_own_remedy_for_replicates(tmp_path, capsys):
    logged(replicated(2)).write_h5ad(tmp_path / "in.h5ad")
    words = [
        "run",
        str(tmp_path / "in.h5ad"),
        "--design",
        "~ group",
        "--contrast",
        "group",
        "--n-perms",
        "999",
    ]
    assert main([*words, "--n-refits", "2", "--out", str(tmp_path / "rows")]) == 0
    assert capsys.readouterr().err.count("--average line") == 2  # for the network, and for the test
    assert main([*words, "--average", "line", "--out", str(tmp_path / "means")]) == 0
    assert "replicates were averaged" in (tmp_path / "means/report.html").read_text("utf-8")
