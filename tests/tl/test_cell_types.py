import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import assert_same, outside, reloaded, snapshot

import annggm as ag
from annggm._inputs.matrix import Matrix

CONTRAST = ("condition", "treated", "control")
PAIRED = {"sample": "sample", "design": "~ donor + condition", "block": "donor"}


def run(cells, contrast=CONTRAST, **options):
    ag.tl.pseudobulk_de(cells, "cell_type", contrast, **(PAIRED | options))
    return ag.get.pseudobulk_de_df(cells)


def assert_equals_the_separate_steps(cells, table, contrast, **options):
    for name, part in table.groupby("group"):
        sums = ag.pp.pseudobulk(cells[cells.obs["cell_type"] == name], "sample")
        ag.pp.normalize_counts(sums, PAIRED["design"])
        ag.tl.differential(sums, contrast, design=PAIRED["design"], block="donor", **options)
        expected = ag.get.differential_df(sums).dropna(subset="de_pval")
        assert list(part["gene"]) == list(expected.index)
        np.testing.assert_array_equal(
            part[["effect", "pval", "padj", "called"]], expected[["effect", "de_pval", "de_padj", "de"]]
        )


@pytest.mark.parametrize(("n_donors", "test"), [(4, "moderated"), (52, "permutation")])
def test_each_type_equals_the_separate_steps(n_donors, test, tmp_path):
    cells = ag.sim.cells(n_donors)
    table = run(cells, correction="fdr_bh", n_perms=999)
    assert_equals_the_separate_steps(cells, table, CONTRAST, correction="fdr_bh", n_perms=999)
    summary = ag.get.pseudobulk_de_summary(cells)
    assert set(summary["test"]) == {test}
    if test == "moderated":
        np.testing.assert_allclose(summary["n_up"], [20, 5, 0], atol=2)
    assert_same(snapshot(reloaded(cells, tmp_path))["uns"], snapshot(cells)["uns"])
    assert ag.get.pseudobulk_de_df(reloaded(cells, tmp_path)).to_dict() == table.to_dict()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_kangs_cells():
    cells = anndata.read_h5ad(outside("kang_8donors.h5ad"))
    table = run(cells, contrast := ("condition", "stim", "ctrl"), gene_sets="go")
    assert table["group"].nunique() == 7
    assert_equals_the_separate_steps(cells, table, contrast)
    assert ag.get.gene_sets_df(cells, key="pseudobulk_de")["called"]["defense response to virus"].all()


def test_a_type_that_cannot_be_tested_is_skipped_with_its_reason(tmp_path):
    cells = ag.sim.cells()
    obs = cells.obs
    types = obs["cell_type"].astype(object).replace({"A": "CD4/CD8"})
    of_c = types == "C"
    types[of_c & (obs["condition"] == "treated")] = "induced"
    types[of_c & (obs["donor"] == "donor_1")] = "private"
    types.iloc[:3] = "rare"
    types.iloc[3] = None
    obs["cell_type"] = types
    with (
        pytest.warns(UserWarning, match="without a cell_type"),
        pytest.warns(UserWarning, match="Skipped 4 of 6"),
    ):
        table = run(cells)
    assert set(table["group"]) == {"CD4/CD8", "B"}
    cells = reloaded(cells, tmp_path)
    reasons = ag.get.pseudobulk_de_summary(cells)["skipped"]
    assert reasons["induced"].endswith("None of them is control.")
    assert reasons["private"].endswith("no replicates in this design.")
    with pytest.raises(ValueError, match="'rare' was skipped. No sample has at least 10"):
        ag.get.pseudobulk_de_df(cells, "rare")
    assert [text.get_text() for text in ag.pl.pseudobulk_de(cells, show=False).texts].count("skipped") == 4


def test_a_type_that_lacks_a_level_is_not_given_another_comparison():
    cells = ag.sim.cells(6)
    cells.obs["dose"] = np.where(
        cells.obs["condition"] == "control",
        "none",
        cells.obs["donor"].isin(["donor_1", "donor_2"]).map({True: "high", False: "low"}),
    )
    cells = cells[(cells.obs["dose"] != "high") | (cells.obs["cell_type"] != "B")].copy()
    with pytest.warns(UserWarning, match="'B'.*only the comparison"):
        assert set(run(cells, "dose", design="~ dose", block=None, method="moderated")["group"]) == {"A", "C"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "~ donor + conditon"}, "Did you mean 'condition'"),
        ({"contrast": ("condition", "Treated", "control")}, "Did you mean 'treated'"),
        ({"sample": "donor"}, "varies within"),
        ({"sample": ["sample", "cell_type"]}, "both the cell type and the sample"),
        ({"block": "mouse"}, "no column 'mouse'"),
        ({"gene_sets": {"set": [f"GENE_{at}" for at in range(50)]}}, "letter case"),
    ],
)
def test_a_mistake_is_an_error_before_the_counts_are_read(monkeypatch, options, message):
    monkeypatch.setattr(Matrix, "bands", lambda _: pytest.fail("the counts were read"))
    with pytest.raises(ValueError, match=message):
        run(ag.sim.cells(), **options)


def test_nothing_is_stored_if_nothing_can_be_tested():
    cells = ag.sim.cells()
    with pytest.raises(ValueError, match="No cell type can be tested"):
        run(cells, min_cells=41)
    cells.X = cells.X.log1p()
    with pytest.raises(ValueError, match="raw counts"):
        run(cells)
    assert not cells.uns


def test_a_backed_file_is_read_once_and_raw_gives_all_its_genes(tmp_path, monkeypatch):
    cells = ag.sim.cells()
    cells.write_h5ad(tmp_path / "cells.h5ad")
    expected = run(cells)
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    rows_read, read = [], type(backed.X).__getitem__
    monkeypatch.setattr(
        type(backed.X),
        "__getitem__",
        lambda *given: rows_read.append((band := read(*given)).shape[0]) or band,
    )
    pd.testing.assert_frame_equal(run(backed), expected)
    assert sum(rows_read) == cells.n_obs

    cells.raw = cells
    few = cells[:, :10].copy()
    few.X = few.X.log1p()
    pd.testing.assert_frame_equal(run(few, layer="raw"), expected)


def test_sets_and_symbols_in_each_type():
    cells = ag.sim.cells()
    ag.pp.annotate_genes(cells, {name: name.upper() for name in cells.var_names})
    sets = {f"from {at}": cells.var["symbol"][at : at + 20] for at in range(0, 200, 20)}
    table = run(cells, gene_sets=sets)
    assert (table["symbol"] == table["gene"].str.upper()).all()
    assert (
        ag.get.gene_sets_df(cells, key="pseudobulk_de").query("group == 'A'")["called"].idxmax() == "from 0"
    )
    ax = ag.pl.gene_sets(cells, key="pseudobulk_de", group="A", show=False)
    assert ax.get_yticklabels()[0].get_text() == "from 0"


@pytest.mark.parametrize("n_counts", [0, 1])
def test_a_sample_without_counts_is_dropped_alone(n_counts):
    cells = ag.sim.cells()
    counts = cells.X.toarray()
    is_empty = (cells.obs["cell_type"] == "A") & (cells.obs["sample"] == cells.obs["sample"].iloc[0])
    counts[is_empty] = 0
    counts[:, -1] = 0
    counts[is_empty.to_numpy().argmax(), -1] = n_counts  # in a gene that the filter drops
    cells.X = counts
    with pytest.warns(UserWarning, match="In 'A', the cells of .* have no counts"):
        run(cells)
    summary = ag.get.pseudobulk_de_summary(cells)
    assert summary["n_samples"].tolist() == [7, 8, 8]
    assert summary["n_up"]["A"] >= 20


def test_an_error_in_one_type_is_not_taken_for_too_little_data(monkeypatch):
    def fail(*_):
        raise ValueError("a fault of another kind")

    monkeypatch.setattr("annggm.pp._counts.tmm_factors", fail)
    cells = ag.sim.cells()
    with pytest.raises(ValueError, match="^In 'A': a fault of another kind"):
        run(cells)
    assert not cells.uns


@pytest.mark.parametrize("values", [np.random.default_rng(0).random(960), np.arange(960) % 97])
def test_a_number_for_each_cell_is_to_be_averaged(values):
    cells = ag.sim.cells()
    cells.obs["mito"] = values
    with pytest.raises(ValueError, match="'mito'.*its mean over each sample"):
        run(cells, design="~ mito + condition")
    with pytest.raises(ValueError, match="'mito'.*its mean over each sample"):
        ag.pp.normalize_counts(ag.pp.pseudobulk(cells, "sample"), "~ mito + condition")
    cells.obs["mito"] = cells.obs.groupby("sample", observed=True)["mito"].transform("mean")
    assert run(cells, design="~ mito + donor + condition")["called"].any()


@pytest.mark.parametrize("sample", ["sample", ["donor", "condition"]])
def test_cells_without_a_condition_are_named(sample):
    cells = ag.sim.cells()
    cells.obs.loc[cells.obs_names[[3, 500]], "condition"] = np.nan
    with pytest.raises(ValueError, match=f"is missing for '{cells.obs_names[3]}', '{cells.obs_names[500]}'"):
        run(cells, sample=sample)


SETS = {f"from {at}": [f"gene_{gene}" for gene in range(at, at + 20)] for at in range(0, 200, 20)}


def dosed():
    """Three levels, of which type C lacks one."""
    cells = ag.sim.cells(6)
    cells.var_names = [f"gene_{at}" for at in range(cells.n_vars)]
    is_high = cells.obs["donor"].isin(["donor_1", "donor_2", "donor_3"])
    cells.obs["dose"] = np.where(
        cells.obs["condition"] == "control", "none", np.where(is_high, "hi/gh", "low")
    )
    return cells[(cells.obs["dose"] != "hi/gh") | (cells.obs["cell_type"] != "C")].copy()


@pytest.mark.filterwarnings("ignore:Skipped")
def test_each_comparison_in_each_type_equals_a_call_of_its_own(tmp_path):
    cells, options = dosed(), {"design": "~ donor + dose", "gene_sets": SETS}
    contrasts = ag.get.contrasts(cells, "dose", against="none")
    with pytest.warns(
        UserWarning, match="Skipped 1 of 6 comparisons.*'C: hi/gh vs none'.*None of them is hi/gh"
    ):
        run(cells, contrasts, **options)
    together = reloaded(cells, tmp_path)
    assert_same(snapshot(together)["uns"], snapshot(cells)["uns"])
    for name, contrast in contrasts.items():
        run(cells, contrast, **options)
        for table in (
            ag.get.pseudobulk_de_df,
            ag.get.pseudobulk_de_summary,
            ag.get.differential_df,
            ag.get.gene_sets_df,
        ):
            expected = table(cells, key="pseudobulk_de")
            pd.testing.assert_frame_equal(table(together, key="pseudobulk_de", comparison=name), expected)
    assert list(ag.get.pseudobulk_de_df(together).columns[:3]) == ["group", "comparison", "gene"]
    with pytest.raises(ValueError, match="'hi/gh vs none' in 'C' was skipped"):
        ag.pl.volcano(together, key="pseudobulk_de", group="C", comparison="hi/gh vs none")
    with pytest.raises(ValueError, match="one of 'hi/gh vs none', 'low vs none'"):
        ag.pl.pseudobulk_de(together)
    assert "skipped" in [
        text.get_text()
        for text in ag.pl.pseudobulk_de(together, comparison="hi/gh vs none", show=False).texts
    ]
    ranked = sc.get.rank_genes_groups_df(together, "A: low vs none", key="pseudobulk_de").set_index("names")
    expected = ag.get.pseudobulk_de_df(together, "A", comparison="low vs none").set_index("gene")
    np.testing.assert_array_equal(ranked["logfoldchanges"][expected.index], expected["effect"])


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("options", [{}, {"variance_by": "condition", "design": "~ dose", "block": "donor"}])
def test_gene_sets_can_follow_the_tests_of_cell_types(options, tmp_path):
    cells = dosed()
    contrasts = ag.get.contrasts(cells, "dose", against="none")
    run(cells, contrasts, gene_sets=SETS, **({"design": "~ donor + dose"} | options))
    cells = reloaded(cells, tmp_path)
    ag.tl.gene_sets(cells, SETS, key="pseudobulk_de")
    cells = reloaded(cells, tmp_path)
    pd.testing.assert_frame_equal(
        ag.get.gene_sets_df(cells), ag.get.gene_sets_df(cells, key="pseudobulk_de"), check_index_type=False
    )
    ax = ag.pl.gene_sets(cells, group="A", comparison="low vs none", show=False)
    assert ax.get_yticklabels()[0].get_text() == "from 0"
    with pytest.raises(ValueError, match="cells or their counts changed"):
        ag.tl.gene_sets(cells[5:].copy(), SETS, key="pseudobulk_de")
    run(cells)
    assert "gene_sets" not in cells.uns


def test_the_volcano_and_scanpy_read_a_cell_type():
    cells = ag.sim.cells()
    table = run(cells).query("group == 'B'")
    with pytest.raises(ValueError, match="group must name a tested cell type: one of 'A', 'B', 'C'"):
        ag.pl.volcano(cells, key="pseudobulk_de")
    ax = ag.pl.volcano(cells, key="pseudobulk_de", group="B", show=False)
    assert ax.get_title() == "B, condition: treated vs control"
    effects = np.concatenate([points.get_offsets()[:, 0] for points in ax.collections])
    np.testing.assert_allclose(np.sort(effects), np.sort(table["effect"]))
    ranked = sc.get.rank_genes_groups_df(cells, "B", key="pseudobulk_de")
    assert ranked["names"][0] == table.sort_values("score")["gene"].iloc[-1]
    assert sc.pl.rank_genes_groups_dotplot(
        cells, key="pseudobulk_de", n_genes=2, dendrogram=False, show=False
    )
