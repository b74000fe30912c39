"""Which tables and figures a command writes."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, pl
from .._report import save_report
from .._store import slots
from .._store.network import MOSTLY_CHANCE
from ..io._graphml import save_graph, write_graphml
from ..pl._correp import MAX_GENES
from ..pl._modules import default_traits
from ._output import FIGURE_FORMATS, Output

REPORT = "report.html"


def _files(tables: str, figures: str) -> list[str]:
    kinds = ((tables, ("csv", "xlsx")), (figures, FIGURE_FORMATS))
    return [f"{stem}.{suffix}" for stems, suffixes in kinds for stem in stems.split() for suffix in suffixes]


NETWORK_FILES = [
    "network.graphml",
    *_files(
        "differential edges modules module_genes rewiring",
        "volcano null_distribution de_vs_dc degree edge_fdr neighborhood connection cluster modules "
        "module_traits rewiring gene_pair",
    ),
]
CORREP_FILES = ["correp.graphml", *_files("correlations genes", "heatmap reliability top_pair")]


def add_report(adata: AnnData, symbols: str | None, output: Output, title: str, warned: list[str]) -> None:
    """The report. Warnings that no step's record holds, as from reading, are stored for it."""
    slots.store_input_warnings(adata, warned)
    output.add(REPORT, partial(save_report, adata, title=title, gene_symbols=symbols))


def add_results(adata: AnnData, symbols: str | None, output: Output, prefix: str = "") -> None:
    """The files of a test, and of whatever else has been computed."""

    def table(stem: str, rows: pd.DataFrame) -> None:
        output.add_table(prefix + stem, rows)

    def figure(plot: Callable[..., Any], *args: Any) -> None:
        labelled = {"gene_symbols": symbols} if "gene_symbols" in signature(plot).parameters else {}
        output.add_figure(prefix + plot.__name__, partial(plot, adata, *args, **labelled))

    tests, stored = get.differential_df(adata, gene_symbols=symbols), adata.uns["diff"]
    table("differential", tests.reset_index())
    if (one_effect := not np.isnan(stored["effect_scale"])) and tests["de_pval"].notna().any():
        figure(pl.volcano)
    if not np.isnan(stored["pval"]):
        figure(pl.null_distribution)
    if np.isfinite(tests["dc_score"]).any():
        figure(pl.de_vs_dc)
    linked = tests["dc_score"].abs()[tests["n_neighbors"] > 0].dropna()
    if len(linked) and one_effect:
        figure(pl.connection, linked.idxmax())
    if "ggm" not in adata.uns:
        return

    table("edges", get.edges_df(adata, gene_symbols=symbols))
    output.add(f"{prefix}network.graphml", partial(write_graphml, adata, gene_symbols=symbols))
    figure(pl.degree)
    if "edge_test" in adata.uns["ggm"]:
        figure(pl.edge_fdr)
    if len(linked) and "network" in stored["params"]:
        figure(pl.neighborhood, linked.idxmax(), 2)
    if tests["de"].any() and adata.uns["ggm"]["chance_share"] <= MOSTLY_CHANCE:
        figure(pl.cluster)
    if "modules" in adata.uns:
        table("modules", summary := get.module_summary(adata, gene_symbols=symbols).reset_index())
        table("module_genes", get.modules_df(adata, gene_symbols=symbols))
        if len(summary):
            figure(pl.modules)
        if len(summary) and default_traits(adata):
            figure(pl.module_traits)
    if "rewiring" in adata.uns:
        table("rewiring", pairs := get.rewiring_df(adata, gene_symbols=symbols))
        figure(pl.rewiring)
        figure(pl.gene_pair, *pairs.iloc[0, :2])


def add_correp(adata: AnnData, symbols: str | None, output: Output) -> None:
    """The files of correlations from replicates."""
    import networkx as nx

    pairs = get.correp_df(adata, gene_symbols=symbols)
    genes = adata.var.filter(regex="^correp_").rename(columns=lambda name: name.removeprefix("correp_"))
    output.add_table("correlations", pairs)
    output.add_table("genes", genes.rename_axis("gene").reset_index())
    edges = pairs.dropna(axis=1).filter(regex="^(?!symbol_)")
    graph = nx.from_pandas_edgelist(edges, "gene_a", "gene_b", edge_attr=True)
    output.add("correp.graphml", partial(save_graph, graph))
    if genes["reliability"].notna().any():
        output.add_figure("reliability", partial(pl.reliability, adata))
    if len(pairs):
        used = genes[genes["n_replicates"] > 0]
        shown = None if len(used) <= MAX_GENES else used["reliability"].nlargest(1000).index
        output.add_figure("heatmap", partial(pl.correp_heatmap, adata, shown, gene_symbols=symbols))
        output.add_figure(
            "top_pair", partial(pl.correp_pair, adata, *pairs.iloc[0, :2], gene_symbols=symbols)
        )
