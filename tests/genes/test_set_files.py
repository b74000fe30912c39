"""Each layout of a file of sets gives the same sets, or an error with the true cause."""

from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, wrap

import annggm as ag
from annggm.cli import main

SETS = {"first": ["g000", "g001", "g002"], "second one": ["g003", "g004"], "third": ["g005", "g001", "g007"]}
PAIRS = [(name, gene) for name, genes in SETS.items() for gene in genes]
LINES = [[name, "na", *genes] for name, genes in SETS.items()]
BARE = [[name, *genes] for name, genes in SETS.items()]


def text(rows, sep="\t"):
    return "".join(sep.join(row) + "\n" for row in rows)


def transposed(rows):
    return list(zip_longest(*rows, fillvalue=""))


def read(sets, names=None):
    """The members of each set, as the product sees them."""
    adata = wrap(np.zeros((2, 20)))
    if names is not None:
        adata.var_names = [names.format(at) for at in range(20)]
    table = ag.get.enrichment_df(adata, adata.var_names, sets, min_size=1)
    return {name: sorted(genes.split(", ")) for name, genes in table["genes"].items()}


def saved(folder, name, content):
    (folder / name).write_text(content)
    return folder / name


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("sets.gmt", text(LINES)),
        ("sets.gmt", "# made in 2024\n" + text(LINES)),
        ("sets.gmt", text([name, "", *(f"{gene},1.0" for gene in genes)] for name, genes in SETS.items())),
        ("sets.gmx", text(transposed(LINES))),
        ("sets.txt", text(transposed(LINES))),
        ("sets.csv", text(transposed(BARE), ",")),
        ("sets.csv", text([("gs_name", "gene_symbol"), *PAIRS], ",")),
        ("sets.tsv", text([("pathway", "source", "gene"), *((name, "KEGG", gene) for name, gene in PAIRS)])),
        ("sets.tsv", text([("gene", "go_id", "go_name"), *((gene, "GO:1", name) for name, gene in PAIRS)])),
    ],
)
def test_each_layout(tmp_path, name, content):
    assert read(saved(tmp_path, name, content)) == read(SETS)


def test_a_workbook_with_a_column_for_each_set(tmp_path):
    table = pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()})
    table.to_excel(tmp_path / "sets.xlsx", index=False)
    assert read(tmp_path / "sets.xlsx") == read(SETS)


def test_without_descriptions_no_gene_is_lost(tmp_path):
    with pytest.warns(UserWarning, match="where the descriptions should be"):
        assert read(saved(tmp_path, "sets.gmt", text(BARE))) == read(SETS)


def test_a_name_may_begin_like_a_remark(tmp_path):
    path = saved(tmp_path, "sets.gmt", "#1 set\tna\tg009\tg010\n" + text(LINES))
    assert read(path) == read(SETS) | {"#1 set": ["g009", "g010"]}


def test_sets_of_one_name_are_both_kept(tmp_path):
    path = saved(tmp_path, "sets.gmt", text([*LINES, LINES[0], ["first", "na", "g009"]]))
    with pytest.warns(UserWarning, match="one name to different sets"):
        assert read(path) == read(SETS) | {"first (2)": ["g009"]}


@pytest.mark.parametrize("names", ["MSTRG.{0}|g{0:03}", "ENSSSCG{0:011}_g{0:03}", "g{0:03}|{0}"])
def test_joined_names_match_by_either_part(names):
    assert read(SETS, names)["second one"] == [names.format(3), names.format(4)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text([("#tax_id", "GeneID", "GO_ID", "Qualifier"), ("9606", "7", "GO:0000001", "NOT")]), "gene2go"),
        (text([("Gene stable ID", "GO term accession"), ("g000", "GO:0000001")]), "narrowest terms"),
        (text([("a", "b"), *PAIRS * 2]), "long table.*'source'"),
        ("!gaf-version: 2.2\n" + text([["DB", "P1", "g000", "enables", "GO:0000001", *"x" * 12]]), "GAF"),
        (
            text([["g000", "g001", "g002"], ["g003", "g004", "g005"], ["g006", "g007", "g008"]]),
            "either could",
        ),
    ],
)
def test_ambiguous_files_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(saved(tmp_path, "sets.txt", content))


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.slow
def test_names_that_the_command_made_unique_count_as_in_python(tmp_path):
    counts = pd.read_csv(CASES / "counts.tsv", sep="\t", index_col=0)
    faint = counts.iloc[100:110].set_axis(counts.index[:10]) // 40
    pd.concat([faint, counts]).to_csv(tmp_path / "counts.tsv", sep="\t")
    sets = saved(tmp_path, "sets.gmt", text([["changed", "na", *counts.index[:10]]]))
    adata = ag.read_table(tmp_path / "counts.tsv", CASES / "samples.csv")
    ag.pp.normalize_counts(adata, "~ group")
    ag.tl.differential(adata, "group", design="~ group")
    ag.tl.gene_sets(adata, sets)

    inputs = [tmp_path / "counts.tsv", "--samples", CASES / "samples.csv", "--gene-sets", sets]
    flags = ["--design", "~ group", "--contrast", "group", "--out", tmp_path / "out", "--quiet"]
    assert main(["run", *map(str, inputs + flags)]) == 0
    effect = pd.read_csv(tmp_path / "out" / "gene_sets.csv")["mean_effect"][0]
    assert effect == pytest.approx(ag.get.gene_sets_df(adata)["mean_effect"].iloc[0], rel=1e-4)
    assert abs(effect) > 1.5
