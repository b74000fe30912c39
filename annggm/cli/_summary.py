"""What a command prints when it is done: the finding first."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .. import get
from .._report import Story
from .._report.words import Finding
from ._files import REPORT

_WIDTH = 100
_HEADINGS = {
    "de_pval": "p",
    "de_padj": "FDR",
    "n_cells": "cells",
    "n_samples": "samples",
    "n_genes": "genes",
    "n_called": "changed",
    "n_up": "up",
    "n_down": "down",
}


def _print_findings(findings: Sequence[Finding], *, in_full: bool) -> None:
    for at, finding in enumerate(findings):
        print(finding.found)
        details = [finding.trust] if finding.doubtful or (in_full and at == 0) else []
        for named in finding.named:
            separator = "; " if named.kind.endswith("set") else ", "  # a set's name may hold commas
            details.append(f"{named.lead}: {separator.join(named.labels)}")
        for text in filter(None, details):
            print(textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="  "))


def _print_comparisons(story: Story, *, with_network: bool) -> None:
    table = story.overview
    print(f"{len(table):,} comparisons were tested on one fit. {story.rule}")
    _print_findings(story.sample_findings, in_full=False)
    if with_network:
        _print_findings(story.network_findings(None), in_full=False)
    print()
    _print_table(table.rename(columns=str.lower))


def print_results(story: Story, *, with_network: bool) -> None:
    """What was found; and then the top genes, the cell types or the comparisons."""
    if story.has_several:
        _print_comparisons(story, with_network=with_network)
        return
    [chapter] = story.chapters
    _print_findings(story.findings(chapter), in_full=True)
    if with_network:
        _print_findings(story.network_findings(chapter), in_full=False)
    print()
    if "pseudobulk_de" in story.keys:
        types = get.pseudobulk_de_summary(story.adata).query("skipped == ''").filter(like="n_")
        _print_table(types.sort_values("n_called", ascending=False).reset_index())
        return
    table = get.differential_df(story.adata, gene_symbols=story.symbols)
    _print_table(
        table.filter(["symbol", "effect", "de_pval", "de_padj"])
        .dropna(axis=1, how="all")
        .head(10)
        .reset_index()
    )


def name_report(folder: Path) -> None:
    """The last line."""
    print(f"\nOpen the report in a browser: {folder / REPORT}")


def _print_table(table: pd.DataFrame) -> None:
    print(table.rename(columns=_HEADINGS).to_string(index=False, float_format="{:.3g}".format))


def print_correp(story: Story) -> None:
    """The finding, and the top pairs."""
    _print_findings(story.findings(story.chapters[0]), in_full=True)
    print()
    _print_table(get.correp_df(story.adata, gene_symbols=story.symbols).head(10))
