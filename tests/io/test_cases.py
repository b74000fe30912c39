"""Other programs' files give the clean file's values, and what is set aside is named and kept."""

import bz2
import gzip
import shutil
import warnings

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import CASES, clean_counts, dense, outside
from scipy import sparse

import annggm as ag

COUNTS, SHEET = clean_counts(), CASES / "samples.csv"
GROUPS = ["ctrl"] * 6 + ["drug"] * 6


def assert_clean(adata, values=COUNTS):
    assert list(adata.var_names) == list(COUNTS.index)
    np.testing.assert_allclose(dense(adata.X), values.T)
    assert "group" not in adata.obs or adata.obs["group"].tolist() == GROUPS


@pytest.fixture
def save(tmp_path):
    def write(table, **options):
        table.to_csv(tmp_path / "table.tsv", sep="\t", **options)
        return tmp_path / "table.tsv"

    return write


@pytest.mark.parametrize(
    "name",
    ["N_unmapped", "__no_feature", "X__ambiguous", "no_feature", "Unassigned_NoFeatures", "*", "Total"],
)
@pytest.mark.parametrize("at", [0, 60, 120])
@pytest.mark.parametrize("transposed", [False, True])
def test_summary_rows_go_to_obs(name, at, transposed, save):
    table = pd.concat([COUNTS[:at], COUNTS.sum().to_frame(name).T, COUNTS[at:]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        adata = ag.read_table(save(table.T if transposed else table), SHEET)
    assert name in str(caught[0].message)
    assert_clean(adata)
    assert adata.obs[name].tolist() == COUNTS.sum().tolist()


def test_star():
    with pytest.warns(UserWarning, match="N_unmapped.*N_ambiguous"):
        assert_clean(ag.read_table(CASES / "star_summary_rows.tsv", SHEET))


@pytest.mark.parametrize("sheet", [None, SHEET])
def test_diann(sheet):
    with pytest.warns(UserWarning, match="N.Sequences"):
        adata = ag.read_table(CASES / "diann2_pg_matrix.tsv", sheet)
    assert_clean(adata)
    assert "N.Proteotypic.Sequences" in adata.var


def test_the_sheet_says_which_columns_are_samples(save):
    table = COUNTS.assign(oddity=np.arange(120) % 7, linkage=[*range(1, 120), "X"])
    with pytest.warns(UserWarning, match="does not list.*'oddity', 'linkage'"):
        assert_clean(ag.read_table(save(table), SHEET))
    with pytest.raises(ValueError, match="'X' in column 'linkage'.*annotation_columns="):
        ag.read_table(save(table))
    with pytest.warns(UserWarning, match="'oddity' are taken as samples"):
        ag.read_table(save(table.drop(columns="linkage")))
    assert_clean(ag.read_table(save(table), annotation_columns=["oddity", "linkage"]))
    for name in ("drug_7", "pilot"):
        path = save(COUNTS.assign(**{name: COUNTS["drug_1"] + 1}))
        with pytest.raises(ValueError, match=f"no row for the samples '{name}'.*sample_columns="):
            ag.read_table(path, SHEET)
        for chosen in (list(COUNTS), "_[1-6]$"):
            assert_clean(ag.read_table(path, SHEET, sample_columns=chosen))


@pytest.mark.parametrize("name", ["chromosome", "chromosome_name", "seqnames"])
def test_chromosomes_are_annotation(name, save):
    with pytest.warns(UserWarning, match=name):
        adata = ag.read_table(save(COUNTS.assign(**{name: [*np.arange(119) % 22 + 1, "X"]})))
    assert_clean(adata)
    assert adata.var[name].iloc[-1] == "X"


def test_columns_that_decorate_the_samples_names(save):
    assert_clean(ag.read_table(save(COUNTS.add_prefix("/data/").add_suffix(".raw")), SHEET))
    assert_clean(ag.read_table(save(COUNTS.add_suffix("_count")), SHEET))
    path = save(pd.concat([COUNTS.add_suffix("_count"), COUNTS.add_suffix("_fpkm") / 3], axis=1))
    with pytest.raises(ValueError, match="several columns for each sample.*sample_columns="):
        ag.read_table(path, SHEET)
    assert_clean(ag.read_table(path, SHEET, sample_columns="_count$"))


def test_covariates_beside_genes_go_to_obs(save):
    with pytest.warns(UserWarning, match="'dose', 'RIN'"):
        adata = ag.read_table(CASES / "samples_in_rows.csv")
    assert_clean(adata, pd.read_csv(CASES / "log.csv", index_col=0))
    assert adata.obs["RIN"].iloc[0] == 6.2
    with pytest.warns(UserWarning, match="'tumour_size' are taken as genes"):
        ag.read_table(save(COUNTS.T.rename_axis("sample").assign(tumour_size=range(12))))


@pytest.mark.parametrize("sheet", [None, SHEET])
def test_maxquant(sheet, save, tmp_path):
    table = pd.read_csv(CASES / "maxquant_like.txt", sep="\t", index_col=0)
    table.loc["G7", "LFQ intensity drug_1"] = 0
    table.loc["decoy"], table.loc["CON__P1"] = table.iloc[0], table.iloc[1]
    with pytest.warns(UserWarning, match="2 decoys and contaminants"):
        adata = ag.read_table(save(table.assign(Reverse=np.where(table.index == "decoy", "+", ""))), sheet)
    assert_clean(adata, table.filter(like="LFQ")[:120].replace(0, np.nan))
    assert list(adata.obs_names) == list(COUNTS)
    assert list(adata.uns["set_aside"]["flagged"].index) == ["decoy", "CON__P1"]
    adata.write_h5ad(tmp_path / "a.h5ad")


def test_real_maxquant():
    with pytest.warns(UserWarning, match="65 decoys"):
        adata = ag.read_table(outside("ubilength/proteinGroups.csv.gz"), outside("ubilength/design.csv.gz"))
    assert (adata.shape, round(np.isnan(adata.X).mean(), 1)) == ((12, 2941), 0.4)


@pytest.mark.parametrize("sheet", [None, SHEET])
def test_marks_for_missing_values(sheet):
    with pytest.raises(ValueError, match="'Filtered' in column 'ctrl_3'.*missing="):
        ag.read_table(CASES / "filtered_cells.csv", sheet)
    expected = pd.read_csv(CASES / "filtered_cells.csv", index_col=0, na_values="Filtered")
    assert_clean(ag.read_table(CASES / "filtered_cells.csv", sheet, missing="Filtered"), expected)
    assert_clean(ag.read_table(CASES / "counts.tsv", sheet, missing=[286]), COUNTS.replace(286, np.nan))


def test_a_blank_symbol_takes_the_identifier():
    with pytest.warns(UserWarning, match="1 row has no name, and takes it from 'gene_id'"):
        adata = ag.read_table(CASES / "blank_symbol.tsv", SHEET)
    assert list(adata.var_names[49:52]) == ["G49", "ENSG00000000050", "G51"]
    np.testing.assert_array_equal(adata.X, COUNTS.T)


@pytest.mark.parametrize(
    ("sheet", "columns"),
    [
        ("cbioportal_sheet.txt", ["group", "AGE"]),
        ("sheet_two_tabs.xlsx", ["group"]),
        ("series_matrix_rnaseq.txt", ["geo_accession", "group"]),
        ("sheet_unused_ambiguous_column.tsv", ["group", "reads"]),
    ],
)
def test_sample_sheets(sheet, columns):
    adata = ag.read_table(CASES / "counts.tsv", CASES / sheet)
    assert_clean(adata)
    assert list(adata.obs) == columns


def test_an_ambiguous_number_stays_text_until_the_mark_is_given():
    files = CASES / "counts.tsv", CASES / "sheet_unused_ambiguous_column.tsv"
    adata = ag.read_table(*files)
    assert adata.obs["reads"].iloc[0] == "1,234"
    with pytest.raises(ValueError, match="decimal="):
        ag.tl.graph(adata, "~ reads")
    assert ag.read_table(*files, decimal=".").obs["reads"].iloc[0] == 1234


def test_a_commented_header_is_the_header(tmp_path):
    (tmp_path / "sheet").write_text(
        SHEET.read_text().replace("sample,group", "#SampleID,group\n#q2:types,categorical")
    )
    assert ag.read_table(CASES / "counts.tsv", tmp_path / "sheet").obs["group"].tolist() == GROUPS


def test_two_tabs_that_list_the_samples(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "sheet.xlsx") as book:
        pd.read_csv(SHEET).assign(group="old").to_excel(book, sheet_name="draft", index=False)
        pd.read_csv(SHEET).to_excel(book, sheet_name="final", index=False)
    with pytest.raises(ValueError, match="samples_sheet="):
        ag.read_table(CASES / "counts.tsv", path)
    assert_clean(ag.read_table(CASES / "counts.tsv", path, samples_sheet="final"))


def test_runs_of_a_sample_are_merged():
    with pytest.warns(UserWarning, match="merged.*left out: 'run'"):
        adata = ag.read_table(CASES / "counts.tsv", CASES / "sheet_two_runs_per_sample.csv")
    assert_clean(adata)
    assert (list(adata.obs), len(adata.uns["set_aside"]["sample_rows"])) == (["group"], 24)


def test_names_that_r_has_changed():
    with pytest.warns(UserWarning, match="R's renaming"):
        adata = ag.read_table(CASES / "r_mangled_names.tsv", CASES / "r_mangled_sheet.csv")
    assert_clean(adata)
    assert adata.obs_names[10] == "10-h"


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2(level, tmp_path):
    (tmp_path / "t").write_bytes(bz2.compress((CASES / "counts.tsv").read_bytes(), level))
    assert_clean(ag.read_table(tmp_path / "t"))


def test_formulas_without_values(tmp_path):
    book = openpyxl.Workbook()
    for row in (["gene", "a", "b"], ["x", 1, 2], ["y", 3, "=B3*2"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="cell C3 holds a formula"):
        ag.read_table(tmp_path / "t.xlsx")


def test_geo(tmp_path):
    adata = ag.read_geo(CASES / "series_matrix.txt", platform=CASES / "platform_gene_assignment.txt")
    assert adata.var["symbol"].tolist() == [f"SYM{k}" for k in range(120)]
    lines = [
        "!Sample_characteristics_ch1\tgenotype: null\tgenotype: wt",
        "ID_REF\tGSM1\tGSM2",
        "a\t1.234\t0",
        "no probe\t\t",
        "b\t2.345\t7.125",
        "last one",
    ]
    (tmp_path / "geo").write_text("\n".join(lines) + "\t\t\n")
    adata = ag.read_geo(tmp_path / "geo")
    assert adata.obs["genotype"].tolist() == ["null", "wt"]
    np.testing.assert_array_equal(adata.X, [[1.234, np.nan, 2.345, np.nan], [0, np.nan, 7.125, np.nan]])


@pytest.mark.filterwarnings("ignore:.*zarr")
def test_10x_and_zarr(tmp_path):
    assert_clean(ag.read_table(CASES / "tenx", SHEET))
    # As GEO serves it: with a prefix, partly compressed, and with a third column.
    (tmp_path / "GSM1_matrix.mtx.gz").write_bytes(gzip.compress((CASES / "tenx/matrix.mtx").read_bytes()))
    shutil.copy(CASES / "tenx/barcodes.tsv", tmp_path / "GSM1_barcodes.tsv")
    (tmp_path / "GSM1_features.tsv").write_text(
        "".join(f"{gene}\t{gene}\tGene Expression\n" for gene in COUNTS.index)
    )
    assert_clean(ag.read_table(tmp_path, SHEET))

    matrix, genes = sparse.csc_matrix(COUNTS.to_numpy("i4")), np.array(COUNTS.index, "S")
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        entries = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
        for name, values in (
            entries | {"barcodes": np.array(COUNTS.columns, "S"), "genes": genes, "gene_names": genes}
        ).items():
            file[f"GRCh38/{name}"] = values
    assert_clean(ag.read_table(tmp_path / "cells.h5", SHEET))
    anndata.AnnData(COUNTS.T).write_zarr(tmp_path / "cells.zarr")
    assert_clean(ag.read_table(tmp_path / "cells.zarr", SHEET))


@pytest.mark.parametrize("options", [{}, {"annotation_columns": ["locus"]}])
def test_names_in_the_last_column(tmp_path, options):
    COUNTS.assign(locus=COUNTS.index).to_csv(tmp_path / "counts.txt", sep="\t", index=False)
    assert_clean(ag.read_table(tmp_path / "counts.txt", SHEET, **options))
