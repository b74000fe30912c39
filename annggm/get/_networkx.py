from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._store import slots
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
    diff_key: str = "diff",
) -> "nx.Graph":
    """The network as a NetworkX graph, with the genes' statistics.

    Parameters
    ----------
    adata
        With a graph.
    {genes}
    {max_q}
    {isolated}
    gene_symbols
        A column of `.var` for the nodes' `label`.
    {key}
    {diff_key}

    Returns
    -------
    A graph over the `var_names` in the network. Nodes have a `label`, a `degree` and the finite columns of
    :func:`~annggm.get.differential_df`. Edges have the signed `partial_corr`, its size as `weight`, and the
    results of :func:`~annggm.tl.edge_test`.
    Modules and rewiring add their columns. A called pair that is no edge of the graph is added, with
    `rewiring_only`.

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

    view = View(adata, key, diff_key, gene_symbols)
    view.keep_edges(max_q)
    names, nodes = (
        view.genes.names,
        view.included if genes is None else np.intersect1d(view.choose(genes), view.included),
    )
    rows, columns = view.edges(nodes)
    changes = _called_changes(adata, key, nodes)
    nodes = (
        nodes
        if isolated
        else np.unique(
            np.concatenate([rows, columns, *(changes.index.get_level_values(end) for end in (0, 1))])
        )
    )
    if (repeated := pd.Index(names[nodes]).duplicated()).any():
        raise ValueError(
            f"Nodes need unique names, and {listing(names[nodes][repeated])} is repeated. "
            "Use .var_names_make_unique()."
        )
    table = pd.DataFrame({"label": view.genes.labels, "degree": np.diff(view.graph.indptr)})
    table = table if view.tests is None else table.join(view.tests)
    for kind, suffixes in {"modules": ("", "kme"), "rewiring": ("score", "qval")}.items():
        for name in (
            slots.name(result, suffix) for result in slots.later_keys(adata, key, kind) for suffix in suffixes
        ):
            table[name] = adata.var[name].to_numpy()
    graph = nx.Graph()
    graph.add_nodes_from(zip(names[nodes], map(_finite, table.iloc[nodes].to_dict("records")), strict=True))
    edges = pd.DataFrame(view.edge_columns(rows, columns), range(rows.size)).drop(
        columns="precision", errors="ignore"
    )
    if "partial_corr" in edges:
        edges.insert(1, "weight", edges["partial_corr"].abs())
    graph.add_edges_from(zip(names[rows], names[columns], edges.to_dict("index").values(), strict=True))
    for (a, b), attributes in changes.to_dict("index").items():
        graph.add_edge(
            names[a], names[b], **_finite(attributes), rewiring_only=not graph.has_edge(names[a], names[b])
        )
    return graph


def _called_changes(adata: AnnData, network: str, nodes: Ints) -> pd.DataFrame:
    """The called pairs of every comparison that used this network, indexed by their genes' positions."""
    table = pd.DataFrame(index=pd.MultiIndex.from_arrays([np.empty(0, int)] * 2))
    for key in slots.later_keys(adata, network, "rewiring"):
        pairs = stored_changes(adata, key, adata.uns[key]["params"]["alpha"])
        found = pd.DataFrame(pairs.values, pd.MultiIndex.from_arrays([pairs.rows, pairs.columns]))
        found = found[np.isin(pairs.rows, nodes) & np.isin(pairs.columns, nodes)].filter(
            regex="^(corr_|score|qval|change)"
        )
        table = pd.concat([table, found.add_prefix(f"{key}_")], axis=1)
    return table


def _finite(attributes: dict[str, Any]) -> dict[str, Any]:
    # Cytoscape cannot parse Python's spelling of NaN.
    return {
        name: value
        for name, value in attributes.items()
        if not isinstance(value, float) or np.isfinite(value)
    }
