"""The files that come with the package. data/README.md gives their origin and licences."""

from pathlib import Path

import pandas as pd

SYMBOLS_RELEASE = "org.Hs.eg.db 3.16.0"
GO_RELEASE = "2022-07-01"
GO_CREDIT = (
    f"biological processes of the Gene Ontology, release {GO_RELEASE} (Gene Ontology Consortium, CC BY 4.0), "
    f"with the human genes of {SYMBOLS_RELEASE}"
)


def shipped_file(name: str) -> Path:
    """The wheel has the folder inside the package, and a checkout has it alongside."""
    package = Path(__file__).parents[1]
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return folder / name


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(shipped_file(name), sep="\t", dtype=object, keep_default_na=False)


def human_symbols() -> dict[str, str]:
    """The symbol of each human Entrez and Ensembl ID. Of an ID's several, the file lists the best first."""
    genes = _table("human_symbols.tsv.xz").iloc[::-1]
    symbols = dict(zip(genes["entrez"], genes["symbol"], strict=True))
    symbols.update(zip(genes["ensembl"], genes["symbol"], strict=True))
    del symbols[""]
    return symbols


def human_processes() -> pd.DataFrame:
    """A row for each gene of each of GO's biological processes."""
    terms = _table("go_human.tsv.xz")
    table = pd.DataFrame(
        {"source": terms["term"], "target": terms["genes"].str.split(), "go_id": terms["id"]}
    )
    table = table.explode("target", ignore_index=True)
    table.attrs = {"release": GO_RELEASE, "credit": GO_CREDIT}
    return table
