"""The files that come with the package. data/README.md gives their origin and licences."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._util.names import strings

SYMBOLS_RELEASE = "org.Hs.eg.db 3.16.0"
ORTHOLOGUES_RELEASE = "babelgene 22.9"
GO_RELEASE = "2022-07-01"
GO_CREDIT = (
    f"biological processes of the Gene Ontology, release {GO_RELEASE} (Gene Ontology Consortium, CC BY 4.0), "
    f"with the human genes of {SYMBOLS_RELEASE}"
)

_SPELLING_OF_HUMAN = {"mouse": str.capitalize, "rat": str.capitalize, "zebrafish": str.lower}


def shipped_file(name: str) -> Path:
    """The wheel has the folder inside the package, and a checkout has it alongside."""
    package = Path(__file__).parents[1]
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return folder / name


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(shipped_file(name), sep="\t", dtype=object, keep_default_na=False)


@dataclass(frozen=True)
class GeneTable:
    """One organism's genes."""

    organism: str
    by_id: dict[str, str]  # the symbol of each Entrez and Ensembl ID
    symbols: frozenset[str]
    listed_names: dict[str, str]  # the symbol of each former name that the file has
    orthologues: dict[str, list[str]]  # the human symbols of each symbol that has any

    @cached_property
    def by_former_name(self) -> dict[str, str]:
        """Only names that are of one gene, and are no gene's symbol.

        A vertebrate's gene is renamed along with the human one. So Tmem173 leads through TMEM173 and STING1
        to Sting1, provided that no other gene has that orthologue.
        """
        spelt = _SPELLING_OF_HUMAN.get(self.organism)
        if spelt is None:
            return self.listed_names
        sharing: dict[str, list[str]] = {}
        for symbol, orthologues in self.orthologues.items():
            for human in orthologues:
                sharing.setdefault(human, []).append(symbol)
        found: dict[str, set[str]] = {}
        for name, human in gene_table("human").listed_names.items():
            if name.isupper() and spelt(name) not in self.symbols:
                found.setdefault(spelt(name), set()).update(sharing.get(human, ()))
        return {name: own.pop() for name, own in found.items() if len(own) == 1} | self.listed_names

    def current(self, name: str) -> str | None:
        """The symbol of the gene with this ID, symbol or former name."""
        return name if name in self.symbols else self.by_id.get(name) or self.by_former_name.get(name)


@cache
def gene_table(organism: str) -> GeneTable:
    """It is read when it is first needed."""
    genes = _table(f"{organism}_symbols.tsv.xz")
    symbols = genes["symbol"].tolist()

    def symbol_of_each(column: str) -> dict[str, str]:
        cells = zip(genes[column].tolist(), symbols, strict=True)
        return {name: symbol for cell, symbol in cells for name in cell.split()}

    orthologues = {}
    if "human" in genes:
        cells = zip(symbols, genes["human"].tolist(), strict=True)
        orthologues = {symbol: cell.split() for symbol, cell in cells if cell}
    by_id = symbol_of_each("entrez") | symbol_of_each("ensembl")
    return GeneTable(organism, by_id, frozenset(symbols), symbol_of_each("former"), orthologues)


class Processes(NamedTuple):
    """GO's biological processes, and their human genes."""

    names: Any
    ids: Any
    genes: Any  # each once
    members: sparse.csr_matrix  # processes x genes, of ones


def human_processes() -> Processes:
    """Each gene is in many processes, and is numbered at once so that its name is held only once."""
    terms = _table("go_human.tsv.xz")
    # A gene gets the next number when it is first looked up.
    numbers: dict[str, int] = defaultdict(count().__next__)
    rows = [np.fromiter(map(numbers.__getitem__, genes.split()), np.int32) for genes in terms["genes"]]
    starts = np.cumsum([0, *map(len, rows)])
    members = sparse.csr_matrix((np.ones(starts[-1]), np.concatenate(rows), starts))
    return Processes(strings(terms["term"]), strings(terms["id"]), strings(numbers), members)
