"""Tables and sheets that are laid out otherwise than as one header over one block."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES
from scipy import io, sparse

import annggm as ag

LAYOUTS = CASES / "layouts"
PLAIN = pd.read_csv(LAYOUTS / "plain.tsv", sep="\t", index_col=0)
ARMS = ["ctrl"] * 3 + ["drug"] * 3


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 2], [0, 3, 2, 1]])
@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.filterwarnings("ignore:.*taken as annotation")
def test_a_long_table_is_refused(tmp_path, order, numbered):
    table = pd.read_csv(LAYOUTS / "long.tsv", sep="\t")
    if numbered:
        table["R.FileName"] = table["R.FileName"].str.removeprefix("S")
    table.iloc[:-1, order].to_csv(tmp_path / "long.csv", index=False)
    with pytest.raises(ValueError, match=r"long table|Put the names first"):
        ag.read_table(tmp_path / "long.csv")


def test_the_probes_of_a_gene_are_no_long_table(tmp_path):
    probes = PLAIN.set_axis(pd.Index(np.repeat(list("vwxyz"), 6), name="gene"))
    probes.insert(0, "probe", list("abcdef") * 5)
    probes.to_csv(tmp_path / "probes.csv")
    with pytest.warns(UserWarning, match="not unique"):
        assert ag.read_table(tmp_path / "probes.csv").shape == (6, 30)


def test_a_row_of_labels_goes_to_obs():
    adata = ag.read_table(LAYOUTS / "label_row.csv")
    np.testing.assert_array_equal(adata.X, PLAIN.T)
    assert adata.obs["Groups"].tolist() == ARMS


def test_a_first_gene_without_values_does_not_become_labels_in_silence(tmp_path):
    table = PLAIN.astype(object)
    table.iloc[0] = "n.q."
    table.to_csv(tmp_path / "table.csv")
    with pytest.warns(UserWarning, match="'g0' hold one word.*missing="):
        ag.read_table(tmp_path / "table.csv")
    assert ag.read_table(tmp_path / "table.csv", missing="n.q.").shape == (6, 30)


@pytest.mark.parametrize("name", ["numbered.tsv", "numbered2.tsv"])
def test_a_column_that_counts_the_rows_does_not_name_them(name):
    adata = ag.read_table(LAYOUTS / name)
    np.testing.assert_array_equal(adata.X, PLAIN.T)
    assert (list(adata.obs_names), list(adata.var_names)) == (list(PLAIN), [f"P{k}" for k in range(30)])


def test_trimmed_tabs_leave_missing_values():
    with pytest.warns(UserWarning, match="end early"):
        adata = ag.read_table(LAYOUTS / "ragged.tsv")
    assert adata.shape == (6, 30)
    assert np.isnan(adata.X[:, :4]).sum(axis=0).tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(adata.X[:3, :4], PLAIN.T.iloc[:3, :4])


def test_a_sheet_may_have_a_column_for_each_sample():
    adata = ag.read_table(LAYOUTS / "plain.tsv", LAYOUTS / "wide_sheet.csv")
    assert adata.obs.to_dict("list") == {"group": ARMS, "batch": list("xyxyxy")}


@pytest.mark.parametrize("prefix", ["", "X"])
@pytest.mark.parametrize("kind", ["file", "frame"])
def test_row_numbers_do_not_swap_the_groups(tmp_path, prefix, kind):
    table = pd.read_csv(CASES / "row_numbers/counts.tsv", sep="\t", index_col=0).add_prefix(prefix)
    table.to_csv(tmp_path / "counts.csv")
    sheet = CASES / "row_numbers/samples.csv"
    if kind == "frame":
        sheet = pd.read_csv(sheet, index_col=0, dtype={"sample": str}).rename(index=str)
    with pytest.warns(UserWarning, match="matched"):
        adata = ag.read_table(tmp_path / "counts.csv", sheet)
    assert adata.obs["group"].tolist() == ARMS


@pytest.mark.parametrize(("counter", "prefix"), [("", "S"), ("order", ""), ("order", "S"), ("id", "")])
def test_two_numberings_that_disagree_are_refused(tmp_path, counter, prefix):
    rows = [f"{row},{prefix}0{(row + 2) % 6 + 1},{ARMS[-row]}" for row in range(1, 7)]
    (tmp_path / "sheet.csv").write_text("\n".join([f"{counter},sample,group", *rows]))
    with pytest.raises(ValueError, match="different orders"):
        ag.read_table(CASES / "row_numbers/counts.tsv", tmp_path / "sheet.csv")


@pytest.mark.parametrize(
    "features",
    [["F1\tnan\tGene Expression", "F2\tNA\tGene Expression"], ["1\t007", "2\t8"], ["nan", "12"]],
)
def test_the_names_in_a_10x_folder_stay_text(tmp_path, features):
    values = np.array([[1, 0, 2], [0, 3, 4]])
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_matrix(values))
    (tmp_path / "features.tsv").write_text("\n".join(features))
    (tmp_path / "barcodes.tsv").write_text("01\n02\n03\n")
    adata = ag.read_table(tmp_path)
    assert list(adata.var_names) == [line.split("\t")[:2][-1] for line in features]
    assert list(adata.obs_names) == ["01", "02", "03"]
    np.testing.assert_array_equal(adata.X.toarray(), values.T)
