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
_HEADINGS = {"de_pval": "p", "de_padj": "FDR"}


def _print_findings(findings: Sequence[Finding], *, in_full: bool) -> None:
    for at, finding in enumerate(findings):
        print(finding.found)
        lines = [finding.trust] if finding.doubtful or (in_full and at == 0) else []
        for named in finding.named:
            separator = ", " if named.kind == "gene" else "; "  # other names may hold commas
            lines.append(f"{named.lead}: {separator.join(named.labels)}")
        for text in filter(None, [*lines, *finding.details]):
            print(textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="  "))


def print_results(story: Story, *, with_network: bool) -> None:
    """What was found; and then the top genes, or the cell types or comparisons."""
    _print_findings(story.first_findings, in_full=True)
    if with_network:
        _print_findings(
            story.network_findings(None if story.has_overview else story.chapters[0]), in_full=False
        )
    print()
    if story.has_overview:
        _print_table(story.overview.rename(columns=str.lower))
        return
    table = get.differential_df(story.adata, gene_symbols=story.symbols)
    shown = table.filter(["symbol", "effect", "de_pval", "de_padj"]).dropna(axis=1, how="all")
    _print_table(shown.head(10).reset_index())


def name_report(folder: Path) -> None:
    """The last line."""
    print(f"\nOpen the report in a browser: {folder / REPORT}")


def _print_table(table: pd.DataFrame) -> None:
    print(table.rename(columns=_HEADINGS).to_string(index=False, float_format="{:.3g}".format))


def print_correp(story: Story) -> None:
    """The finding, and the top pairs."""
    _print_findings(story.first_findings, in_full=True)
    print()
    _print_table(get.correp_df(story.adata, gene_symbols=story.symbols).head(10))
