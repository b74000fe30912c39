"""What each command does: check, compute, write."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import datasets, get, pl, pp, tl
from .._inputs.contrast import build_contrast, build_scheme
from .._inputs.design import build_design
from .._inputs.matrix import masked_genes
from ..io._graphml import save_graph, write_graphml
from ..pl._correp import MAX_GENES
from ._input import load
from ._output import Output


def _files(tables: tuple[str, ...], figures: tuple[str, ...]) -> list[str]:
    return [f"{stem}.{suffix}" for stem in tables for suffix in ("csv", "xlsx")] + [
        f"{stem}.png" for stem in figures
    ]


_NETWORK_FILES = [
    "network.graphml",
    *_files(
        ("differential", "edges"),
        ("null_distribution", "de_vs_dc", "degree", "neighborhood", "connection", "cluster"),
    ),
]
_CORREP_FILES = ["correp.graphml", *_files(("correlations", "genes"), ("heatmap", "reliability", "top_pair"))]
_MOST_FOR_ALL_PAIRS = 1000


def demo(args: Namespace) -> None:
    """The pipeline on the shipped data."""
    output = Output(args.out, "bladder.h5ad", _NETWORK_FILES, args.overwrite)
    adata = datasets.bladder(n_genes=None if args.all_genes else 5000)
    tl.graph(adata, "~ cancer", n_jobs=args.n_jobs)
    tl.precision(adata, n_jobs=args.n_jobs)
    tl.differential(adata, ("cancer", "Cancer", "Normal"), rng=args.seed, n_jobs=args.n_jobs)
    _report_network(adata, None, output)


def run(args: Namespace) -> None:
    """The pipeline on the user's data."""
    output = Output(args.out, "result.h5ad", _NETWORK_FILES, args.overwrite, (args.input, args.samples))
    words = (
        args.contrast[0].split(",")
        if len(args.contrast) == 1 and args.contrast[0].count(",") == 2
        else args.contrast
    )
    if len(words) not in (1, 3):
        raise ValueError(f"--contrast takes FACTOR LEVEL REFERENCE or a term's name, not {len(words)} words.")
    contrast = words[0] if len(words) == 1 else tuple(words)
    adata, layer, symbols = load(args)
    design = build_design(adata, args.design)
    build_scheme(adata, design, build_contrast(adata, design, contrast), args.block)

    tl.graph(
        adata, args.design, layer=layer, **_options(args, "kmax", "gamma", "prune", "mask_var", "n_jobs")
    )
    tl.precision(adata, method=args.estimator, n_jobs=args.n_jobs)
    options = _options(args, "n_perms", "n_refits", "block", "correction", "max_false", "alpha", "n_jobs")
    tl.differential(adata, contrast, rng=args.seed, **options)
    _report_network(adata, symbols, output)


def _options(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _report_network(adata: AnnData, symbols: str | None, output: Output) -> None:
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
    output.write(adata)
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


def correp(args: Namespace) -> None:
    """Correlation from replicates on the user's data."""
    output = Output(args.out, "correp.h5ad", _CORREP_FILES, args.overwrite, (args.input, args.samples))
    samples, layer, symbols = load(args)
    adata = pp.stack_replicates(samples, args.groupby, replicate_key=args.replicate_key, layer=layer)
    genes = masked_genes(adata, args.mask_var)
    if genes.size < max(2, args.n_clusters or 0):
        raise ValueError(f"There are too few genes ({genes.size}) to correlate, or for --n-clusters.")
    top_k = args.top_k or (50 if args.min_abs is None and genes.size > _MOST_FOR_ALL_PAIRS else None)

    tl.correp(
        adata, top_k=top_k, **_options(args, "estimator", "disattenuate", "min_abs", "mask_var", "n_jobs")
    )
    # Clustering is quick and can refuse, so it goes before the resampling.
    if args.n_clusters is not None:
        tl.correp_cluster(adata, args.n_clusters, n_jobs=args.n_jobs)
    if args.test != "none":
        tl.correp_test(adata, method=args.test, n_perms=args.n_perms, rng=args.seed, n_jobs=args.n_jobs)
    if args.n_boot is not None:
        tl.correp_ci(adata, n_boot=args.n_boot, rng=args.seed, n_jobs=args.n_jobs)
    _report_correp(adata, symbols, output)


def _report_correp(adata: AnnData, symbols: str | None, output: Output) -> None:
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
    output.write(adata)
    _print_top(pairs)


COMMANDS = {"demo": demo, "run": run, "correp": correp}
