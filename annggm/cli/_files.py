"""Which tables and figures a command writes."""

from functools import partial

import numpy as np
from anndata import AnnData

from .. import get, pl
from ..io._graphml import save_graph, write_graphml
from ..pl._correp import MAX_GENES
from ._output import Output


def _files(tables: tuple[str, ...], figures: tuple[str, ...]) -> list[str]:
    return [f"{stem}.{suffix}" for stem in tables for suffix in ("csv", "xlsx")] + [
        f"{stem}.png" for stem in figures
    ]


NETWORK_FILES = [
    "network.graphml",
    *_files(
        ("differential", "edges"),
        ("null_distribution", "de_vs_dc", "degree", "neighborhood", "connection", "cluster"),
    ),
]
CORREP_FILES = ["correp.graphml", *_files(("correlations", "genes"), ("heatmap", "reliability", "top_pair"))]


def add_network(adata: AnnData, symbols: str | None, output: Output) -> None:
    """The files of a network and its test."""
    table, stored = get.differential_df(adata, gene_symbols=symbols), adata.uns["diff"]
    output.add_table("differential", table.reset_index())
    output.add_table("edges", get.edges_df(adata, gene_symbols=symbols))
    output.add("network.graphml", partial(write_graphml, adata, gene_symbols=symbols))
    output.add_figure("null_distribution", partial(pl.null_distribution, adata))
    output.add_figure("degree", partial(pl.degree, adata))
    output.add_figure("de_vs_dc", partial(pl.de_vs_dc, adata, gene_symbols=symbols))
    if table["de"].any():
        output.add_figure("cluster", partial(pl.cluster, adata, gene_symbols=symbols))
    linked = table["dc_score"].abs()[adata.var.loc[table.index, "ggm_degree"].to_numpy() > 0].dropna()
    if len(linked):
        output.add_figure(
            "neighborhood", partial(pl.neighborhood, adata, linked.idxmax(), 2, gene_symbols=symbols)
        )
        if not np.isnan(stored["effect_scale"]):
            output.add_figure(
                "connection", partial(pl.connection, adata, linked.idxmax(), gene_symbols=symbols)
            )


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
