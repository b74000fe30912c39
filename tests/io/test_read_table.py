import datetime
import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import PIECES, clear_errors, outside
from hypothesis import given, settings
from hypothesis import strategies as st

import annggm as ag

GENES, SAMPLES = ["NA", "1-Mar", "=SUM(A1)", "café", "007", "a;b,c"], ["001", "002", "1e3"]
VALUES = np.array([[1.5, -2.25, 1234.5], [0.125, np.nan, 3], [4, 5, 6], [7, 8, 9.5], [1e-7, 2, 3], [1, 0, 0]])
CLEAN = pd.DataFrame(VALUES, pd.Index(GENES, name="gene"), SAMPLES)
CSV, TSV = CLEAN.to_csv(), CLEAN.to_csv(sep="\t")
SHEET = "sample,group,age\n1e3,b,41.5\n001,a,30\n002,None,NA\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_clean(adata):
    assert (list(adata.obs_names), list(adata.var_names)) == (SAMPLES, GENES)
    np.testing.assert_array_equal(adata.X, VALUES.T)


FORMS = {
    "csv": CSV,
    "tsv": TSV,
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "bom": CSV.encode("utf-8-sig"),
    "utf16": TSV.encode("utf-16"),
    "utf16 without bom": TSV.encode("utf-16-be"),
    "gzip": gzip.compress(CSV.encode()),
    "decimal comma": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal comma": CLEAN.to_csv(decimal=","),
    "sep line": "sep=;\n" + CLEAN.to_csv(sep=";", decimal=","),
    "grouped digits": TSV.replace("1234.5", "1,234.5"),
    "r": CLEAN.to_csv(sep=" ", index_label=False, quoting=2, na_rep="NA"),
    "r tabs": CLEAN.to_csv(sep="\t", index_label=False, na_rep="NA"),
    "r through a spreadsheet": CLEAN.to_csv(index_label=False).replace("1e3\n", "1e3,\n"),
    "title": "Table S1: expression, normalised\n\n" + TSV,
    "padded title": "Table S1,,,\n,,,\n" + CSV,
    "comments": "# made by a program, version 2\n# on Monday\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,,\n"),
    "trailing delimiter": TSV.replace("\n", "\t\n"),
    "margin": "".join(f",,{line}\n" for line in CSV.splitlines()),
    "spaces": TSV.replace("\t", " \t "),
    "row numbers": CLEAN.reset_index().to_csv(),
    "transposed": CLEAN.T.rename_axis("sample").to_csv(),
    "annotated": CLEAN.assign(symbol=list("uvwxyz"))[["symbol", *SAMPLES]].to_csv(),
    "gct": "#1.2\n6\t3\n"
    + CLEAN.assign(Description="na")[["Description", *SAMPLES]].rename_axis("Name").to_csv(sep="\t"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form, save):
    assert_clean(ag.read_table(save(FORMS[form])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.encode("cp1252"), "cp1252.*café"),
        (CSV + "Total,1,2,3\n", "totals"),
        (CSV + "Values are log2 ratios\n", "below the table"),
        (CLEAN.assign(Length=900).to_csv(), "'Length' are taken as annotation"),
    ],
)
def test_guesses_are_announced(content, message, save):
    with pytest.warns(UserWarning, match=message):
        assert_clean(ag.read_table(save(content)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("gene,a,b\n", "no table"),
        (gzip.compress(CSV.encode())[:-20], "truncated"),
        (CSV[:-9], "line 7.*cut short"),
        (CSV.replace("9.5", "9.5x"), "line 5: '9.5x' in column '1e3' is not a number"),
        (CSV.replace("9.5", "9_5"), "not a number"),
        (CSV.replace("café", "ca,fé"), "line 5.*delimiter"),
        (CSV.replace("café", ""), "line 5.*no name"),
        (CSV.replace("002", "001"), "share a name: '001'"),
        (CSV.replace(",1e3", ""), "last column has no name"),
        (TSV.replace("9.5", "9,5"), "mixes decimal"),
        ("gene\ta\tb\nx\t1,234\t5\ny\t7\t8\n", "'1,234' is ambiguous"),
        ("gene;a;b\nx;1.234;5\ny;7;8\n", "'1.234' is ambiguous"),
        ("g1,1.5,2\ng2,3,4\ng3,5,6\n", "header or values"),
        (CLEAN.reset_index()[[*SAMPLES, "gene"]].to_csv(index=False), "names may be in 'gene'"),
        (CSV.encode().replace(b"007", b"0\xe97"), "line 6: this is not UTF-8"),
        (",a,b\n" + ",g,1\n" * 40 + "x,g,1\n", "line 42.*further left"),
        (CLEAN.T.to_csv(), "ambiguous which are the genes"),
        (FORMS["gct"].replace("6\t3", "7\t3"), "declares 7"),
        (b"\x89HDF\r\n", "read_h5ad"),
        (b"PK\x03\x04junk", "not an xlsx"),
    ],
)
def test_what_is_unclear_is_refused(content, message, save):
    with pytest.raises(ValueError, match=message):
        ag.read_table(save(content))


def test_options_settle_what_is_unclear(save):
    path = save("gene\ta\tb\nx\t1,234\t5\ny\t7\t8\n")
    assert [ag.read_table(path, decimal=mark).X[0, 0] for mark in ".,"] == [1234, 1.234]
    assert_clean(ag.read_table(save(CLEAN.T.to_csv()), genes_in="columns"))
    assert_clean(ag.read_table(save(CSV.encode("mac_roman")), encoding="mac_roman"))
    adata = ag.read_table(
        save(CLEAN.T.assign(score=[1, 2, 3]).to_csv()), genes_in="columns", annotation_columns=["score"]
    )
    assert_clean(adata)
    assert adata.obs["score"].tolist() == [1, 2, 3]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (
        ["A title"],
        [],
        ["gene", 1, *SAMPLES[1:]],
        *(
            [gene, *(None if np.isnan(v) else v for v in row)]
            for gene, row in zip(GENES, VALUES, strict=True)
        ),
    ):
        book.active.append(row)
    book.active["B3"].number_format, book.active["A6"].data_type = "000", "s"
    book.save(path)
    assert_clean(ag.read_table(path))
    book.create_sheet("notes").append(["hello"])
    book.save(path)
    with pytest.raises(ValueError, match="Pass sheet="):
        ag.read_table(path)
    assert_clean(ag.read_table(path, sheet="Sheet"))
    book.active["A5"] = datetime.datetime(2020, 3, 1)
    book.save(path)
    with pytest.raises(ValueError, match="line 5.*stored as a date"):
        ag.read_table(path, sheet="Sheet")


@pytest.mark.parametrize(
    "sheet",
    [
        SHEET,
        SHEET.encode("utf-16"),
        SHEET.replace(",", ";").replace(".", ","),
        SHEET.replace("sample,", ""),
        "group,id,age\nb,1e3 ,41.5\na,001,30\nNone,002,\n",
    ],
)
@pytest.mark.parametrize("table", [CSV, CLEAN.T.to_csv()])
def test_sample_sheets_are_matched_by_name(table, sheet, save):
    adata = ag.read_table(save(table), save(sheet, "sheet.txt"))
    assert_clean(adata)
    assert list(adata.obs) == ["group", "age"]
    assert adata.obs["group"].tolist() == ["a", "None", "b"]
    np.testing.assert_array_equal(adata.obs["age"], [30, np.nan, 41.5])


def test_sample_sheet_mismatches_are_listed(save):
    path = save(CSV)
    with pytest.raises(ValueError, match="no row for the samples '001'.*match no sample are '1'"):
        ag.read_table(path, save(SHEET.replace("001", "1"), "s"))
    with pytest.raises(ValueError, match="share a name"):
        ag.read_table(path, save(SHEET + "001,b,3\n", "s"))
    with pytest.warns(UserWarning, match="table lacks: '004'"):
        assert_clean(ag.read_table(path, save(SHEET + "004,b,3\n", "s")))
    with pytest.warns(UserWarning, match="differ only in case"):
        ag.read_table(path, save(SHEET.replace("None", "A"), "s"))
    assert ag.read_table(path, pd.DataFrame({"g": [3, 2, 1]}, SAMPLES[::-1])).obs["g"].tolist() == [1, 2, 3]


def test_gct_with_sample_annotation(save):
    adata = ag.read_table(
        save("#1.3\n2\t2\t1\t1\nid\tsymbol\ts1\ts2\ndose\tna\t1\t2\ng1\tA\t3\t4\ng2\tB\t5\t6\n")
    )
    assert (adata.X.tolist(), adata.obs["dose"].tolist(), adata.var["symbol"].tolist()) == (
        [[3, 5], [4, 6]],
        [1, 2],
        ["A", "B"],
    )


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [("all_aml_train.gct", (38, 7129), -214), ("featurecounts_counts.txt", (9, 3683), 11588)],
)
def test_real_files(name, shape, first, tmp_path):
    adata = ag.read_table(outside(f"formats/{name}"))
    assert (adata.shape, adata.X[0, 0]) == (shape, first)
    adata.write_h5ad(tmp_path / "a.h5ad")


def test_a_file_too_large_is_refused(save, monkeypatch):
    for module in ("annggm._core.base.resources", "annggm._text.rows"):
        monkeypatch.setattr(f"{module}.available_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match="h5ad"):
        ag.read_table(save(gzip.compress(b"0" * 10**7)))


@settings(max_examples=400)
@given(
    st.sampled_from([form for form in FORMS.values() if isinstance(form, str)]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 30), PIECES), max_size=4),
    st.booleans(),
)
def test_damaged_tables_give_a_result_or_a_clear_error(tmp_path_factory, text, edits, as_sheet):
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    path, table = (tmp_path_factory.getbasetemp() / name for name in ("damaged.txt", "whole.txt"))
    path.write_bytes(text.encode())
    table.write_bytes(CSV.encode())
    with warnings.catch_warnings(), clear_errors(path):
        warnings.simplefilter("ignore", UserWarning)
        assert 0 not in (ag.read_table(table, path) if as_sheet else ag.read_table(path)).shape


def test_a_total_below_counts_is_not_a_gene(save):
    text = "Geneid,Chr,Start,End,Strand,Length,a.bam,b.bam\n"
    text += "g1,1,1,9,+,9,3,4\ng2,1,1,9,+,9,5,6\nTotal,,,,,,8,10\n"
    with pytest.warns(UserWarning, match="totals"):
        assert ag.read_table(save(text)).X.tolist() == [[3, 5], [4, 6]]


def test_a_no_break_space_matches_a_space(save):
    table, sheet = save("gene,a\xa01,b\nx,1,2\ny,3,4\n"), save("sample,group\nb,u\na 1,v\n", "sheet.csv")
    assert ag.read_table(table, sheet).obs["group"].to_dict() == {"a 1": "v", "b": "u"}


def test_a_typeset_minus_is_a_minus(tmp_path):
    (tmp_path / "table.csv").write_text("gene,a,b\nx,−1.5,2e−1\ny,3,4\nz,5,6\n", encoding="utf-8")
    assert ag.read_table(tmp_path / "table.csv", genes_in="rows").X[:, 0].tolist() == [-1.5, 0.2]
