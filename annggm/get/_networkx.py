import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._core.base.graphs import degrees
from .._inputs.annotation import check_adata
from .._store import slots
from .._store.partners import PartnersView
from .._store.records import RewiringRecord
from .._store.rewiring import stored_changes
from .._store.view import View
from .._util.docs import documented
from .._util.messages import listing

if TYPE_CHECKING:
    import networkx as nx


@documented
def to_networkx(
    adata: AnnData,
    *,
    genes: str | Iterable[str] | None = None,
    max_q: float | None = None,
    isolated: bool = True,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
) -> "nx.Graph":
    """The network as a NetworkX graph, with the genes' statistics.

    Parameters
    ----------
    adata
        With a graph, or partners.
    {genes}
    {max_q}
    {isolated}
    gene_symbols
        A column of `.var` for the nodes' `label`.
    {key_of_graph}
    {diff_key}
    {comparison}

    Returns
    -------
    A graph over the `var_names` in the network. Nodes have a `label`, a `degree` and the finite columns of
    :func:`~annggm.get.differential_df`. Edges have the signed `partial_corr`, its size as `weight`, and the
    other columns of :func:`~annggm.get.edges_df`.
    Modules and rewiring add their columns. A called pair that is no edge of the graph is added, with
    `rewiring_only`. For partners, the edges have the columns of :func:`~annggm.get.partners_df`.

    See Also
    --------
    annggm.write_graphml : Writes it to a file.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.get.to_networkx(adata).number_of_nodes()
    200
    """
    import networkx as nx

    nodes, edges = graph_tables(adata, genes, max_q, isolated, gene_symbols, key, diff_key, comparison)
    graph = nx.Graph()
    graph.add_nodes_from(zip(nodes.index, map(_finite, nodes.to_dict("records")), strict=True))
    attributes = map(_present, edges.reset_index(drop=True).to_dict("index").values())
    graph.add_edges_from((*ends, each) for ends, each in zip(edges.index, attributes, strict=True))
    return graph


def graph_tables(
    adata: AnnData,
    genes: str | Iterable[str] | None,
    max_q: float | None,
    isolated: bool,
    gene_symbols: str | None,
    key: str,
    diff_key: str | None,
    comparison: str | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The nodes by name, and the edges by their two ends. An attribute that an edge lacks is None."""
    check_adata(adata)
    kind_of_view = PartnersView if key in slots.keys_of(adata, "partners") else View
    view = kind_of_view(adata, key, diff_key, gene_symbols, comparison=comparison)
    view.keep_edges(max_q)
    names = view.genes.names
    nodes = view.included if genes is None else np.intersect1d(view.choose(genes), view.included)
    rows, columns = view.edges(nodes)
    changes = _called_changes(adata, key, nodes)
    if not isolated:
        changed_ends = [changes.index.get_level_values(end) for end in (0, 1)]
        nodes = np.unique(np.concatenate([rows, columns, *changed_ends]))
    repeated = names[nodes][pd.Index(names[nodes]).duplicated()]
    if repeated.size:
        raise ValueError(
            f"Nodes need unique names, and {listing(repeated)} is repeated. Use .var_names_make_unique()."
        )

    edges = _edge_table(view, rows, columns).set_axis(pd.MultiIndex.from_arrays([rows, columns]))
    if len(changes):
        edges = _with_changes(edges, changes)
    ends = pd.MultiIndex.from_arrays([names[edges.index.get_level_values(end)] for end in (0, 1)])
    return _node_table(adata, key, view).iloc[nodes].set_axis(names[nodes]), edges.set_axis(ends)


def _with_changes(edges: pd.DataFrame, changes: pd.DataFrame) -> pd.DataFrame:
    """The edges with the attributes of the called pairs, and then the called pairs that are no edge."""
    is_new = ~changes.index.isin(edges.index)
    pairs = edges.index.append(changes.index[is_new])
    columns = {name: np.full(len(pairs), None) for name in (*edges, *changes, "rewiring_only")}
    for name, values in edges.items():
        columns[name][: len(edges)] = values.tolist()
    places = pairs.get_indexer(changes.index)
    for name, values in changes.assign(rewiring_only=is_new).items():
        columns[name][places] = [value if _is_finite(value) else None for value in values.tolist()]
    return pd.DataFrame(columns, pairs, dtype=object)


def _node_table(adata: AnnData, key: str, view: View) -> pd.DataFrame:
    table = pd.DataFrame({"label": view.genes.labels, "degree": degrees(view.graph)})
    if view.tests is not None:
        table = table.join(view.tests)
    for kind, suffixes in {"modules": ("", "kme"), "rewiring": ("score", "qval")}.items():
        for result in slots.later_keys(adata, key, kind):
            for suffix in suffixes:
                name = slots.name(result, suffix)
                table[name] = adata.var[name].to_numpy()
    return table


def _edge_table(view: View, rows: Ints, columns: Ints) -> pd.DataFrame:
    table = pd.DataFrame(
        view.edge_columns(rows, columns) | view.genes.same_gene(rows, columns), range(rows.size)
    )
    for strength in table.columns.intersection(["partial_corr", "corr"]):
        table.insert(1, "weight", table[strength].abs())
    return table.drop(columns="precision", errors="ignore")


def _called_changes(adata: AnnData, network: str, nodes: Ints) -> pd.DataFrame:
    """The called pairs of every comparison that used this network, indexed by their genes' positions."""
    no_genes = np.empty(0, int)
    table = pd.DataFrame(index=pd.MultiIndex.from_arrays([no_genes, no_genes]))
    for key in slots.later_keys(adata, network, "rewiring"):
        pairs = stored_changes(adata, key, max_q=RewiringRecord.load(adata, key).alpha)
        called = pd.DataFrame(pairs.values, pd.MultiIndex.from_arrays([pairs.rows, pairs.columns]))
        among_nodes = np.isin(pairs.rows, nodes) & np.isin(pairs.columns, nodes)
        attributes = called[among_nodes].drop(columns=["called", "mean_change_a", "mean_change_b"])
        table = pd.concat([table, attributes.add_prefix(f"{key}_")], axis=1)
    return table


def _is_finite(value: Any) -> bool:
    return not isinstance(value, float) or math.isfinite(value)


def _finite(attributes: dict[str, Any]) -> dict[str, Any]:
    # Cytoscape cannot parse Python's spelling of NaN.
    return {name: value for name, value in attributes.items() if _is_finite(value)}


def _present(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value is not None}
