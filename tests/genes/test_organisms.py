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
    assert attrs == {"organism": organism, "orthologue_share": 1.0}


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
