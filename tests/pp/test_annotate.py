import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, GROUPS, PIECES, clear_errors, pipeline, reloaded, toy
from hypothesis import given
from hypothesis import strategies as st

import annggm as ag

GTF = """#!genome-build test
1\tsrc\tgene\t1\t9\t.\t+\t.\tgene_id "ENSG00000000001.7"; havana_gene "OTT1"; gene_name "AAA";
1\tsrc\texon\t1\t9\t.\t+\t.\tgene_id "ENSG00000000001.7"; transcript_name "AAA-201";
1\tsrc\tgene\t1\t9\t.\t-\t.\tgene_id "ENSG00000000002"; gene_biotype "lncRNA";
1\tsrc\texon\t1\t9\t.\t-\t.\tgene_id "g3"; db_xref "GeneID:77"; gene "CCC";
"""
GFF = """##gff-version 3
1\tsrc\tmRNA\t1\t9\t.\t+\t.\tID=transcript:T1;Name=AAA-201;gene_id=ENSG00000000001
1\tsrc\tgene\t1\t9\t.\t+\t.\tID=gene:ENSG00000000001;Name=AAA;gene_id=ENSG00000000001
1\tsrc\tgene\t1\t9\t.\t+\t.\tID=gene-CCC;Dbxref=GeneID:77;Name=CCC
##FASTA
ACGT
"""
NAMES = ["ENSG00000000001.2", "ENSG00000000002", "77"]


def named(names):
    return anndata.AnnData(np.zeros((2, len(names))), var=pd.DataFrame(index=names))


def symbols(names, source=None):
    return ag.pp.annotate_genes(named(names), source, copy=True).var["symbol"].tolist()


def test_the_shipped_table_has_ensembl_and_entrez_ids(capsys):
    adata = named(
        names := ["ENSG00000096060.14", "ENSG00000141510", "7157", "ENSG00000182378.14_PAR_Y", "MX1", "x"]
    )
    ag.pp.annotate_genes(adata)
    assert adata.var["symbol"].tolist() == ["FKBP5", "TP53", "TP53", "PLCXD1", "MX1", ""]
    assert list(adata.var_names) == names


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["ENSSSCG00000017950", "ENSSSCG00000000002"], "not shipped.*its GTF"),
        (["1007_s_at"], "probes of an array"),
        ([str(number) for number in range(300)], "row numbers"),
        ([str(number) for number in range(0, 20_000, 10)], "row numbers"),
        (np.sort(np.random.default_rng(0).choice(12_000, 2000, replace=False)).astype(str), "row numbers"),
    ],
)
def test_other_ids_are_refused_with_their_kind(names, cause):
    adata = named(names)
    with pytest.raises(ValueError, match=cause):
        ag.pp.annotate_genes(adata)
    assert adata.var.empty


@pytest.mark.parametrize(
    "text",
    [
        GTF,
        GFF,
        "Gene stable ID\tGene name\tChromosome\nENSG00000000001\tAAA\t77\nENSG00000000002\t\t1\n77\tCCC\t1\n",
        "AAA,ENSG00000000001\nCCC,77\n",
        '"symbol"\t"type"\n"ENSG00000000001"\t"AAA"\t"x"\n"77"\t"CCC"\t"x"\n',
        "ENSG00000000001\tAAA\tGene Expression\n77\tCCC\tGene Expression\n",
        (
            "^PLATFORM = GPL1\n!platform_table_begin\nID\tGene "
            "Symbol\n77\tCCC\nENSG00000000001\tAAA\n!platform_table_end\n"
        ),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_each_kind_of_file(tmp_path, text, pack):
    (path := tmp_path / "genes").write_bytes(pack(text.encode()))
    assert symbols(NAMES, path) == ["AAA", "", "CCC"]


def test_a_title_above_a_table_is_skipped(tmp_path):
    (path := tmp_path / "genes.csv").write_text("Gene symbols\n\nid,symbol,type\ng1,AAA,x\ng2,BBB,y\n")
    assert ag.pp.annotate_genes(named(["g2", "g1"]), path, copy=True).var["symbol"].tolist() == ["BBB", "AAA"]


def test_tables_in_memory_and_a_real_platform():
    table = pd.DataFrame({"entrez": [77, np.nan, 77], "hgnc_symbol": ["CCC", "BBB", "DDD"]})
    assert symbols(["77", "78"], table) == ["CCC /// DDD", ""]
    assert symbols(["Y74C9A.2", "Y74C9A.3"], {"Y74C9A.2": "nlp-40"}) == ["nlp-40", ""]
    arrays = ag.read_geo(
        CASES / "series_matrix.txt", platform=(path := CASES / "platform_gene_assignment.txt")
    )
    assert symbols(list(arrays.var_names), path) == arrays.var["symbol"].tolist()


def test_few_matches_are_reported_and_earlier_symbols_stay():
    adata = named(list("abcde"))
    adata.var["symbol"] = ["old", "kept", None, "", ""]
    with pytest.warns(UserWarning, match="Only 1 of 5 genes"):
        ag.pp.annotate_genes(adata, {"a": "new"})
    assert adata.var["symbol"].tolist() == ["new", "kept", "", "", ""]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(GTF.encode())[:-20], "truncated"),
        (GTF[:-60].encode(), "line 5.*cut short"),
        (b"a,b,c\n1,2,3\n", "'symbol'"),
    ],
)
def test_damaged_files_are_refused(tmp_path, content, message):
    (path := tmp_path / "genes").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        symbols(NAMES, path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(PIECES, max_size=30))
def test_any_text_gives_symbols_or_a_clear_error(tmp_path_factory, pieces):
    (path := tmp_path_factory.mktemp("text") / "genes.txt").write_bytes("".join(pieces).encode())
    with clear_errors(path):
        assert len(symbols(["gene", "1"], path)) == 2


def test_results_use_the_symbols_without_being_told(tmp_path):
    adata = toy()
    adata.var["symbol"] = adata.var_names.str.upper()
    assert ag.get.differential_df(pipeline(adata))["symbol"]["g001"] == "G001"
    ag.pp.annotate_genes(adata, {name: f"S{name}" for name in adata.var_names})
    ag.tl.modules(adata, min_size=3)
    adata = reloaded(adata, tmp_path)
    assert ag.get.differential_df(adata)["symbol"]["g001"] == "Sg001"
    assert "g000" in ag.get.neighborhood(adata, "Sg001").index
    assert {text.get_text()[0] for text in ag.pl.volcano(adata, show=False).texts} == {"S"}
    members = ag.get.modules_df(adata)
    assert (members["symbol"] == "S" + members["target"]).all()

    adata.obs["pair"] = (np.arange(30) // 4).astype(str)
    means = ag.pp.average_replicates(adata, ["pair", "group"])
    ag.tl.differential(means, GROUPS, design="~ group", n_perms=99, method="moderated")
    assert "symbol" in ag.get.differential_df(means)


def test_an_ensembl_id_of_several_entrez_genes_has_its_own_symbol():
    names = ["ENSG00000205571", "ENSG00000172062", "ENSG00000198886", "4538"]
    assert symbols(names) == ["SMN2", "SMN1", "MT-ND4", "MT-ND4"]


@pytest.mark.parametrize("column", ["symbol", "gene_name", "feature_name"])
def test_the_shipped_table_fills_gaps_and_keeps_the_users_symbols(column):
    adata = named(["ENSG00000141510", "ENSG00000096060", "ENSG00000157601"])
    adata.var[column] = ["p53", "", "ENSG00000157601"]
    ag.pp.annotate_genes(adata)
    assert adata.var["symbol"].tolist() == ["p53", "FKBP5", "MX1"]


@pytest.mark.parametrize("column", ["symbol", "gene_name", "feature_name"])
def test_symbols_in_var_show_in_tables_and_figures(column):
    adata = toy()
    adata.var[column] = "S" + adata.var_names
    ag.tl.differential(adata, GROUPS, design="~ group")
    assert ag.get.differential_df(adata)["symbol"]["g001"] == "Sg001"
    assert {text.get_text()[0] for text in ag.pl.volcano(adata, show=False).texts} == {"S"}


@pytest.mark.parametrize(
    ("cells", "what"),
    [
        (["protein_coding", "lncRNA", "processed_pseudogene"], "biotypes"),
        (["1200", "530", "88"], "numbers"),
        (["chr1", "chrX", "chr7"], "places"),
        (["tumor protein p53", "a kinase", "an orphan"], "descriptions"),
    ],
)
def test_two_columns_without_symbols_are_refused(tmp_path, cells, what):
    lines = [f"g{at}\t{cell}\n" for at, cell in enumerate(cells)]
    (path := tmp_path / "genes.tsv").write_text("".join(lines))
    with pytest.raises(ValueError, match=what):
        symbols(["g0", "g1", "g2"], path)


def test_an_export_of_two_species_gives_the_names_beside_the_ids(tmp_path):
    (path := tmp_path / "mart.txt").write_text(
        "Gene stable ID,Gene name,Mouse gene stable ID,Mouse gene name\n"
        "ENSDARG00000000001,abc1a,ENSMUSG00000000001,Abc1\n"
    )
    assert symbols(["ENSMUSG00000000001"], path) == ["Abc1"]
    assert symbols(["ENSDARG00000000001"], path) == ["abc1a"]


@pytest.mark.parametrize(
    ("kind", "attributes", "expected"),
    [
        ("CDS", ["ID=g0;Name=abc;gene=abc"], "abc"),
        ("gene", ["ID=other;locus_tag=g0;Name=abc"], "abc"),
        ("gene", ["ID=gene:g0;Name=ABC1%2C2"], "ABC1,2"),
        ("gene", ['gene_id "g0"; gene_name "A%2C";'], "A%2C"),  # a GTF has no escapes
        ("transcript", ['gene_id "g0"; gene_name "A";', 'gene_id "g0"; gene_name "B";'], "A /// B"),
    ],
)
def test_attributes_follow_their_formats(tmp_path, kind, attributes, expected):
    lines = [f"1\tsrc\t{kind}\t1\t9\t.\t+\t.\t{each}\n" for each in attributes]
    (path := tmp_path / "genes").write_text("".join(lines))
    assert symbols(["g0"], path) == [expected]


def test_the_fly_gene_nan_is_text(tmp_path):
    (path := tmp_path / "genes.csv").write_text("id,symbol\nFBgn0036414,nan\nFBgn0003996,w\n")
    adata = ag.pp.annotate_genes(named(["FBgn0036414", "FBgn0003996"]), path, copy=True)
    assert reloaded(adata, tmp_path).var["symbol"].tolist() == ["nan", "w"]
