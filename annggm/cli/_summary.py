"""What a command prints when it is done."""

import pandas as pd
from anndata import AnnData

from .. import get


def print_network(adata: AnnData, symbols: str | None) -> None:
    """The overall test, the calls and the top genes."""
    table, stored = get.differential_df(adata, gene_symbols=symbols), adata.uns["diff"]
    print(f"{stored['params']['contrast']}: overall p = {stored['pval']:.2g}")
    print(
        f"{table['de'].sum():,} genes are differentially expressed (DE) and {table['dc'].sum():,} "
        "differentially connected (DC).\n"
    )
    shown = ["symbol"] * (symbols is not None) + [
        "effect",
        "de_score",
        "de_pval",
        "dc_score",
        "dc_pval",
        "class",
    ]
    _print_top(table[shown].reset_index())


def _print_top(table: pd.DataFrame) -> None:
    print(table.head(10).to_string(index=False, float_format="{:.3g}".format))


def print_correp(adata: AnnData, symbols: str | None) -> None:
    """The top pairs."""
    _print_top(get.correp_df(adata, gene_symbols=symbols))
