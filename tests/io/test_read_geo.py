import gzip
import warnings

import numpy as np
import pytest
from helpers import PIECES, clear_errors, outside
from hypothesis import given, settings
from hypothesis import strategies as st

import annggm as ag

SERIES = """!Series_title\t"A study"
!Sample_title\t"one"\t"two"\t"three"
!Sample_geo_accession\t"GSM1"\t"GSM2"\t"GSM3"
!Sample_characteristics_ch1\t"sex: F"\t"age: 40"\t"sex: M"
!Sample_characteristics_ch1\t"age: 30"\t""\t"genotype/variation: a: b"
!series_matrix_table_begin
"ID_REF"\t"GSM1"\t"GSM3"\t"GSM2"
"NA"\t1.5\tnull\t2
"007"\t3\t4\t
!series_matrix_table_end
"""
DATASET = """^DATASET = GDS1
!dataset_feature_count = 2
^SUBSET = GDS1_1
!subset_description = treated
!subset_sample_id = GSM2
!subset_type = agent
#GSM1 = Value for GSM1: first
ID_REF\tIDENTIFIER\tGSM1\tGSM2
p1\tABC\t1\t2
p2\t17\t3\tnull
"""


def read(tmp_path, content, **options):
    (tmp_path / "geo.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return ag.read_geo(tmp_path / "geo.txt", **options)


@pytest.mark.parametrize(
    "content",
    [
        SERIES,
        gzip.compress(SERIES.encode()),
        SERIES.replace("\n", "\r\n"),
        SERIES.encode("utf-16"),
        SERIES.replace("two", "t\rwo"),
        SERIES.replace("two", "t\nwo"),
        SERIES.replace("two", 'a 5" dish'),
        SERIES.encode().replace(b"two", b"t\x81\xffo"),
        SERIES.replace("!series_matrix_table_begin\n", "").replace("!series_matrix_table_end\n", ""),
    ],
)
def test_series_matrix(content, tmp_path):
    adata = read(tmp_path, content)
    np.testing.assert_array_equal(adata.X, [[1.5, 3], [np.nan, 4], [2, np.nan]])
    assert (list(adata.obs_names), list(adata.var_names)) == (["GSM1", "GSM3", "GSM2"], ["NA", "007"])
    np.testing.assert_equal(adata.obs["sex"].tolist(), ["F", "M", np.nan])
    np.testing.assert_array_equal(adata.obs["age"], [30, np.nan, 40])
    assert adata.obs.loc["GSM3", "genotype_variation"] == "a: b"
    adata.write_h5ad(tmp_path / "a.h5ad")


@pytest.mark.parametrize("row", ["p{}\t1\t2\t\n", "p{}\t\t\t\n", "p{}\t\t1\t2\n"])
def test_values_that_start_after_thousands_of_blanks(row, tmp_path):
    adata = read(tmp_path, SERIES.replace('"NA"\t', "".join(row.format(k) for k in range(30_000)) + '"NA"\t'))
    assert adata.shape == (3, 30_002)
    assert adata.X[[0, 2], -2].tolist() == [1.5, 2]


def test_dataset_and_platform(tmp_path):
    adata = read(tmp_path, DATASET)
    assert adata.var["symbol"].tolist() == ["ABC", "17"]
    assert (adata.obs.loc["GSM2", "agent"], adata.obs.loc["GSM1", "description"]) == ("treated", "first")
    (tmp_path / "gpl").write_text(
        '!platform_table_begin\nID\tTitle\tGene symbol\n007\t5" end\tB\nNA\t\t---\n!platform_table_end\n'
    )
    assert read(tmp_path, SERIES, platform=tmp_path / "gpl").var["symbol"].tolist() == ["", "B"]
    with pytest.raises(ValueError, match="right platform"):
        read(tmp_path, DATASET, platform=tmp_path / "gpl")
    with pytest.warns(UserWarning, match="cut short"):
        read(tmp_path, DATASET[: DATASET.index("p2")])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SERIES[: SERIES.index('"007"')], "cut short"),
        (SERIES.replace('"GSM3"\t"GSM2"', '"GSM3"\t"GSM9"'), "differ in the samples"),
        (SERIES.replace('\t"two"', ""), "2 values for 3 samples"),
        ("gene,a\nx,1\n", "read_table"),
    ],
)
def test_bad_files(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "shape", "first", "column"),
    [
        ("GDS507.soft.gz", (17, 22645), 4254, "disease state"),
        ("GDS100.soft.txt.gz", (8, 5764), 0.211, "time"),
        ("GSE285754_series_matrix.txt.gz", (18, 757), 25.99, "Sex"),
    ],
)
def test_real_files(name, shape, first, column):
    adata = ag.read_geo(outside(f"formats/{name}"))
    assert (adata.shape, adata.X[0, 0]) == (shape, first)
    assert adata.obs[column].notna().any()


def test_an_empty_table_points_to_the_supplementary_files():
    with pytest.raises(ValueError, match="supplementary files.*counts.csv.gz"):
        ag.read_geo(outside("formats/GSE99709_series_matrix.txt.gz"))


@settings(max_examples=400)
@given(
    st.sampled_from([SERIES, DATASET]),
    st.lists(st.tuples(st.integers(0, 350), st.integers(0, 30), PIECES), max_size=4),
)
def test_damaged_files_give_a_result_or_a_clear_error(tmp_path_factory, text, edits):
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    with warnings.catch_warnings(), clear_errors(tmp_path_factory.getbasetemp() / "geo.txt"):
        warnings.simplefilter("ignore", UserWarning)
        assert 0 not in read(tmp_path_factory.getbasetemp(), text).shape
