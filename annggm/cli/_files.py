"""Which tables and figures a command writes."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, pl
from .._genes.sets import GeneSets
from .._report import Story, save_report
from .._report.network import is_chance
from .._store import slots
from .._store.differential import has_one_effect
from .._store.network import MOSTLY_CHANCE
from ..io._graphml import save_graph, write_graphml
from ..pl._correp import MAX_GENES
from ..pl._modules import default_traits
from ._output import FIGURE_FORMATS, Output

REPORT = "report.html"


def _names(stems: Sequence[str], suffixes: Sequence[str]) -> list[str]:
    return [f"{stem}.{suffix}" for stem in stems for suffix in suffixes]


def _files(tables: Sequence[str], figures: Sequence[str]) -> list[str]:
    """All that these tables and figures can be called."""
    return _names(tables, ("csv", "xlsx")) + _names(figures, FIGURE_FORMATS)


NETWORK_FILES = [
    "network.graphml",
    *_files(["differential"], ["volcano", "null_distribution", "de_vs_dc", "connection"]),
    *_files(["drivers"], ["drivers"]),
    *_files(["gene_sets", "module_sets"], ["gene_sets"]),
    *_files(["pseudobulk_de", "cell_types"], ["pseudobulk_de"]),
    *_files(["edges"], ["degree", "edge_fdr", "neighborhood", "cluster"]),
    *_files(["modules", "module_genes"], ["modules", "module_traits"]),
    *_files(["rewiring"], ["rewiring", "gene_pair"]),
]
CORREP_FILES = ["correp.graphml", *_files(["correlations", "genes"], ["heatmap", "reliability", "top_pair"])]


def add_report(
    adata: AnnData, symbols: str | None, output: Output, args: Namespace, sets: GeneSets | None = None
) -> Story:
    """The report. Warnings that no step's record holds, as from reading, are stored for it."""
    slots.store_input_warnings(adata, args.warnings)
    story = Story(adata, symbols, groupby=args.color_by)
    output.add(REPORT, partial(save_report, story, title=args.title, sets=sets))
    return story


@dataclass(frozen=True)
class _Results:
    """An AnnData's results, on their way to an `Output`."""

    adata: AnnData
    symbols: str | None
    output: Output
    prefix: str

    def table(self, stem: str, get_table: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        """Add the table of a `get` function, and return it."""
        table = self._bound(get_table)()
        if "contrast" in table.attrs:  # a file travels without the command that wrote it
            table["contrast"] = table.attrs["contrast"]
        self.output.add_table(self.prefix + stem, table.reset_index() if table.index.name else table)
        return table

    def figure(self, plot: Callable[..., Any], *args: Any) -> None:
        """Add the figure of a `pl` function, under that function's name."""
        self.output.add_figure(self.prefix + plot.__name__, self._bound(plot, *args))

    def _bound(self, function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
        bound = partial(function, self.adata, *args)
        takes_symbols = "gene_symbols" in signature(function).parameters
        return partial(bound, gene_symbols=self.symbols) if takes_symbols else bound


def _most_connected(tests: pd.DataFrame) -> str | None:
    """The gene with the largest DC score, of those that have neighbours."""
    scores = tests.loc[tests["n_neighbors"] > 0, "dc_score"].abs().dropna()
    return scores.idxmax() if len(scores) else None


def _add_test(results: _Results) -> pd.DataFrame:
    tests = results.table("differential", get.differential_df)
    stored = results.adata.uns["diff"]
    if has_one_effect(stored) and tests["de_pval"].notna().any():
        results.figure(pl.volcano)
    if not np.isnan(stored["pval"]):
        results.figure(pl.null_distribution)
    if np.isfinite(tests["dc_score"]).any():
        results.figure(pl.de_vs_dc)
    gene = _most_connected(tests)
    if gene is not None and has_one_effect(stored):
        results.figure(pl.connection, gene)
    return tests


def _add_network(results: _Results, tests: pd.DataFrame) -> None:
    adata = results.adata
    results.table("edges", get.edges_df)
    write = partial(write_graphml, adata, gene_symbols=results.symbols)
    results.output.add(f"{results.prefix}network.graphml", write)
    results.figure(pl.degree)
    if "edge_test" in adata.uns["ggm"]:
        results.figure(pl.edge_fdr)
    gene = _most_connected(tests)
    if gene is not None and "network" in adata.uns["diff"]["params"]:
        results.figure(pl.neighborhood, gene, 2)
    is_mostly_real = adata.uns["ggm"]["chance_share"] <= MOSTLY_CHANCE and not is_chance(adata, "ggm")
    if tests["de"].any() and is_mostly_real:
        results.figure(pl.cluster)


def _add_modules(results: _Results, sets: GeneSets | None) -> None:
    summary = results.table("modules", get.module_summary)
    results.table("module_genes", get.modules_df)
    if len(summary):
        results.figure(pl.modules)
    if len(summary) and sets is not None:
        results.table("module_sets", partial(get.module_enrichment_df, sets=sets))
    if len(summary) and default_traits(results.adata):
        results.figure(pl.module_traits)


def _add_rewiring(results: _Results) -> None:
    strongest = results.table("rewiring", get.rewiring_df).iloc[0]
    results.figure(pl.rewiring)
    results.figure(pl.gene_pair, strongest["gene_a"], strongest["gene_b"])


def add_cell_types(sums: AnnData, output: Output) -> None:
    """The files of the tests of each cell type."""
    results = _Results(sums, None, output, "")
    results.table("pseudobulk_de", get.pseudobulk_de_df)
    results.table("cell_types", get.pseudobulk_de_summary)
    results.figure(pl.pseudobulk_de)
    if "sets" in sums.uns["pseudobulk_de"]:
        results.table("gene_sets", partial(get.gene_sets_df, key="pseudobulk_de"))


def add_results(
    adata: AnnData, symbols: str | None, output: Output, prefix: str = "", sets: GeneSets | None = None
) -> None:
    """The files of a test, and of whatever else has been computed."""
    results = _Results(adata, symbols, output, prefix)
    tests = _add_test(results)
    if "drivers" in adata.uns:
        results.table("drivers", get.drivers_df)
        results.figure(pl.drivers)
    if "gene_sets" in adata.uns:
        results.table("gene_sets", get.gene_sets_df)
        results.figure(pl.gene_sets)
    if "ggm" not in adata.uns:
        return
    _add_network(results, tests)
    if "modules" in adata.uns:
        _add_modules(results, sets)
    if "rewiring" in adata.uns:
        _add_rewiring(results)


def add_correp(adata: AnnData, symbols: str | None, output: Output) -> None:
    """The files of correlations from replicates."""
    import networkx as nx

    pairs = get.correp_df(adata, gene_symbols=symbols)
    genes = adata.var.filter(regex="^correp_").rename(columns=lambda name: name.removeprefix("correp_"))
    output.add_table("correlations", pairs)
    output.add_table("genes", genes.rename_axis("gene").reset_index())
    edges = pairs.dropna(axis=1).drop(columns=["symbol_a", "symbol_b"], errors="ignore")
    graph = nx.from_pandas_edgelist(edges, "gene_a", "gene_b", edge_attr=True)
    output.add("correp.graphml", partial(save_graph, graph))
    if genes["reliability"].notna().any():
        output.add_figure("reliability", partial(pl.reliability, adata))
    if pairs.empty:
        return
    used = genes[genes["n_replicates"] > 0]
    shown = None if len(used) <= MAX_GENES else used["reliability"].nlargest(1000).index
    output.add_figure("heatmap", partial(pl.correp_heatmap, adata, shown, gene_symbols=symbols))
    strongest = pairs.loc[0, ["gene_a", "gene_b"]]
    output.add_figure("top_pair", partial(pl.correp_pair, adata, *strongest, gene_symbols=symbols))
