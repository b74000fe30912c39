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

    graph = nx.Graph()
    of_nodes = _node_table(adata, key, view).iloc[nodes].to_dict("records")
    graph.add_nodes_from(zip(names[nodes], map(_finite, of_nodes), strict=True))
    of_edges = _edge_table(view, rows, columns).to_dict("index").values()
    graph.add_edges_from(zip(names[rows], names[columns], of_edges, strict=True))
    for pair, attributes in changes.to_dict("index").items():
        ends = names[list(pair)]
        graph.add_edge(*ends, **_finite(attributes), rewiring_only=not graph.has_edge(*ends))
    return graph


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


def _finite(attributes: dict[str, Any]) -> dict[str, Any]:
    # Cytoscape cannot parse Python's spelling of NaN.
    return {
        name: value
        for name, value in attributes.items()
        if not isinstance(value, float) or math.isfinite(value)
    }
