"""What a command prints when it is done."""

from pathlib import Path

import pandas as pd
from anndata import AnnData

from .. import get
from .._report.words import differential_words, driver_words, module_words, network_words, rewiring_words
from ._files import REPORT


def print_results(adata: AnnData, symbols: str | None) -> None:
    """What was found, and the top genes."""
    steps = {
        "diff": differential_words,
        "drivers": driver_words,
        "ggm": network_words,
        "modules": module_words,
        "rewiring": rewiring_words,
    }
    for key, words in steps.items():
        if key in adata.uns:
            for finding in words(adata, key):
                print(finding.found)
    table = get.differential_df(adata, gene_symbols=symbols)
    shown = ["symbol", "effect", "de_score", "de_pval"]
    if table["dc_pval"].notna().any():
        shown += ["dc_score", "dc_pval", "n_neighbors"]
    print()
    _print_top(table.filter([*shown, "class"]).reset_index())


def name_report(folder: Path) -> None:
    """The last line."""
    print(f"\nOpen the report in a browser: {folder / REPORT}")


def _print_top(table: pd.DataFrame) -> None:
    print(table.head(10).to_string(index=False, float_format="{:.3g}".format))


def print_correp(adata: AnnData, symbols: str | None) -> None:
    """The top pairs."""
    _print_top(get.correp_df(adata, gene_symbols=symbols))
