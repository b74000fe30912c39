"""Symbols and human sets for the shipped organisms."""

import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import GROUPS, outside, reloaded, wrap

import annggm as ag
from annggm._genes.organisms import ORGANISMS
from annggm._genes.shipped import gene_table

# The Ensembl ID, the Entrez ID and the symbol of a gene, from NCBI Gene; and its human orthologue.
KNOWN = {
    "mouse": ("ENSMUSG00000059552", "22059", "Trp53", "TP53"),
    "rat": ("ENSRNOG00000010756", "24842", "Tp53", "TP53"),
    "zebrafish": ("ENSDARG00000035559", "30590", "tp53", "TP53"),
    "fly": ("FBgn0003731", "37455", "Egfr", "EGFR"),
    "worm": ("WBGene00000898", "175410", "daf-2", "IGF1R"),
    "yeast": ("YFL039C", "850504", "ACT1", "ACTB"),
}


def study(names):
    adata = wrap(np.random.default_rng(0).normal(size=(8, len(names))))
    adata.var_names = names
    return adata


def some_symbols(organism, count=800):
    return np.random.default_rng(0).choice(sorted(gene_table(organism).orthologues), count, False).tolist()


def members(adata, genes, **options):
    table = ag.get.enrichment_df(adata, adata.var_names, {"set": genes}, min_size=1, **options)
    return table["genes"]["set"].split(", ")


@pytest.mark.parametrize("organism", KNOWN)
@pytest.mark.parametrize("kind", [0, 1])
def test_ids_tell_the_organism(organism, kind):
    gene, symbol, human = KNOWN[organism][kind], *KNOWN[organism][2:]
    ids = [name for name in gene_table(organism).by_id if name.isdecimal() == gene.isdecimal()]
    adata = study(list(dict.fromkeys([gene, *ids[::40]])))
    ag.pp.annotate_genes(adata)
    assert adata.var["symbol"][gene] == symbol
    assert symbol in members(adata, [human])


@pytest.mark.parametrize("organism", KNOWN)
def test_symbols_tell_the_organism(organism):
    adata = study(some_symbols(organism))
    attrs = ag.get.enrichment_df(adata, adata.var_names[:20], "go").attrs
    assert attrs == {"organism": organism, "orthologue_share": 1.0, "by_symbol": None, "n_unmatched": 0}


def test_symbols_of_both_mouse_and_rat_need_the_users_word():
    shared = sorted(gene_table("mouse").orthologues.keys() & gene_table("rat").orthologues.keys())
    adata = study(shared[::30])
    with pytest.raises(ValueError, match="mouse or of rat.*organism="):
        ag.get.enrichment_df(adata, shared[0], "go")
    assert (
        ag.get.enrichment_df(adata, shared[0], "go", organism="Rattus norvegicus").attrs["organism"] == "rat"
    )
    assert members(adata, shared[:1]) == shared[:1]  # its own sets need no organism


def test_an_organism_that_is_not_shipped_or_not_the_ids_is_refused():
    adata = study([KNOWN["mouse"][0]])
    with pytest.raises(ValueError, match="'pig' is not shipped.*GTF.*GMT"):
        ag.pp.annotate_genes(adata, organism="pig")
    with pytest.raises(ValueError, match="'rat', but IDs.*are of mouse"):
        ag.pp.annotate_genes(adata, organism="rat")


def test_sets_match_former_symbols_entrez_ids_and_either_mitochondrial_name():
    assert members(study(["ATP5B", "ND4", "TP53", "MX1", "EGFR"]), ["ATP5F1B", "MT-ND4"]) == ["ATP5B", "ND4"]
    assert members(study(["ATP5F1B", "MT-ND4", "TP53"]), ["ATP5B", "ND4"]) == ["ATP5F1B", "MT-ND4"]
    assert members(study(["ENSG00000141510", "ENSG00000157601"]), ["7157"]) == ["ENSG00000141510"]


@pytest.mark.parametrize("organism", ORGANISMS)
def test_a_former_name_is_never_a_symbol(organism):
    table = gene_table(organism)
    assert not table.symbols & table.by_former_name.keys()


@pytest.mark.parametrize(
    ("organism", "name", "symbol"),
    [
        ("mouse", "ENSMUSG00000053279", "Aldh1a1"),
        ("rat", "ENSRNOG00000023079", "Kras"),
        ("rat", "ENSRNOG00000071219", "Cd4"),
        ("mouse", "Tmem173", "Sting1"),
        ("mouse", "Mb21d1", "Cgas"),
        ("mouse", "Ddx58", "Rigi"),
        ("human", "GBA", "GBA1"),
        ("human", "SEPT2", "SEPTIN2"),
        ("human", "MARS", "MARS1"),
    ],
)
def test_ids_and_former_names_lead_to_their_own_gene(organism, name, symbol):
    assert gene_table(organism).current(name) == symbol


def test_former_mouse_symbols_are_in_human_sets_and_unknown_names_are_counted():
    former = ["Ddx58", "Tmem173"]
    others = sorted(set(some_symbols("mouse")) - {"Rigi", "Sting1", *former})
    adata = study([*former, "Nogene1", "Nogene2", *others])
    table = ag.get.enrichment_df(adata, former, {"set": ["RIGI", "STING1"]}, min_size=1)
    assert sorted(table["genes"]["set"].split(", ")) == former
    assert table.attrs["n_unmatched"] == 2


@pytest.mark.parametrize(("prefix", "spelt"), [("ENSXETG", str.lower), ("ENSSSCG", str.upper)])
def test_ids_of_another_species_overrule_its_symbols(tmp_path, prefix, spelt):
    symbols = sorted(gene_table("human").symbols & set(map(str.upper, some_symbols("zebrafish", 2000))))
    adata = study([f"{prefix}{at:011}" for at in range(len(symbols))])
    adata.var["symbol"] = [spelt(symbol) for symbol in symbols]
    ag.tl.differential(adata, GROUPS, design="~ group", log_base=2)
    ag.tl.gene_sets(adata, {"ours": symbols[:20]})
    assert ag.get.gene_sets_df(adata)["size"]["ours"] == 20
    assert adata.uns["gene_sets"]["params"].get("organism") is None
    ag.write_report(adata, tmp_path / "report.html")
    assert "by equal symbols" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_fission_yeast_is_not_taken_for_the_shipped_yeast():
    adata = study([f"SPAC212.{at:02}c" for at in range(60)])
    with pytest.raises(ValueError, match=r"SPAC212.*not those of yeast \(Saccharomyces cerevisiae\)"):
        ag.get.enrichment_df(adata, adata.var_names[:5], "go", organism="yeast")


def test_paralogues_of_one_orthologue_count_once(tmp_path):
    table = gene_table("mouse").orthologues
    single = pd.Series({name: human[0] for name, human in table.items() if len(human) == 1})
    paralogues = single[single == single.mode()[0]]
    others = single.drop_duplicates(keep=False)[:300]
    adata = study([*paralogues.index, *others.index, "no such gene"])
    adata.X[1::2, : paralogues.size] += 10
    ag.tl.differential(adata, GROUPS, design="~ group", log_base=2)
    ag.tl.gene_sets(adata, {"ours": [paralogues.iloc[0], *others[:19]]}, organism="mouse")
    assert paralogues.size > 5
    assert ag.get.gene_sets_df(adata)["size"]["ours"] == 20

    adata = reloaded(adata, tmp_path)
    assert adata.uns["gene_sets"]["params"]["orthologue_share"] == pytest.approx(1 - 1 / adata.n_vars)
    ag.write_report(adata, tmp_path / "report.html")
    assert "orthologue" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_importing_reads_no_table():
    code = "import annggm, annggm._genes.shipped as s; print(s.gene_table.cache_info().currsize)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "0"


def test_lactation_is_led_by_glycosylation():
    adata = anndata.read_h5ad(outside("mouse_mammary.h5ad"))
    adata.var = adata.var[[]]
    ag.pp.normalize_counts(adata, "~ group")
    ag.tl.differential(adata, ("group", "luminal.lactating", "luminal.pregnant"), design="~ group")
    ag.tl.gene_sets(adata, "go")
    table = ag.get.gene_sets_df(adata)
    assert 200 < table["called"].sum() < 1000
    assert table.index[:5].str.contains("glycosylation").any()
