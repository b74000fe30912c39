"""Write human_symbols.tsv.xz and go_human.tsv.xz from Bioconductor's org.Hs.eg.db and GO.db.

Debian has them as r-bioc-org.hs.eg.db and r-bioc-go.db. The argument is the R library that holds them.
"""

import sqlite3
import sys
from pathlib import Path

import pandas as pd

library = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/lib/R/site-library")
folder = Path(__file__).parent
database = sqlite3.connect(":memory:")
database.execute("attach ? as human", [str(library / "org.Hs.eg.db/extdata/org.Hs.eg.sqlite")])
database.execute("attach ? as ontology", [str(library / "GO.db/extdata/GO.sqlite")])

GENES = """
select cast(gene_id as integer) as entrez, ensembl_id as ensembl, symbol, gene_type
from genes join gene_info using (_id) left join genetype using (_id) left join ensembl using (_id)
where gene_type is not 'biological-region'
"""
genes = pd.read_sql(GENES, database)
# One Ensembl ID can stand for several genes, as when a read-through transcript overlaps one. Readers take the
# first: a gene with a name before a numbered locus, one that codes for a protein, and then the oldest.
genes["is_unnamed"] = genes["symbol"].str.fullmatch(r"LOC\d+")
genes["is_noncoding"] = genes["gene_type"] != "protein-coding"
genes = genes.sort_values(["is_unnamed", "is_noncoding", "entrez", "ensembl"])
genes[["entrez", "ensembl", "symbol"]].to_csv(folder / "human_symbols.tsv.xz", sep="\t", index=False)

# This table also gives each gene to the ancestors of its terms.
MEMBERS = """
select distinct go_id as id, term, symbol
from go_bp_all join gene_info using (_id) join go_term using (go_id)
where go_id != 'all' order by go_id, symbol
"""
members = pd.read_sql(MEMBERS, database)
terms = members.groupby(["id", "term"])["symbol"].agg(" ".join).rename("genes").reset_index()
terms.to_csv(folder / "go_human.tsv.xz", sep="\t", index=False)

print(pd.read_sql("select * from human.metadata where name like '%DATE'", database))
