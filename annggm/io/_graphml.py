import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from anndata import AnnData

from .._util.docs import documented
from .._util.messages import listing
from ..get import to_networkx
from ._atomic import write_together

NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


@documented
def write_graphml(
    adata: AnnData,
    path: str | Path,
    *,
    genes: str | Iterable[str] | None = None,
    max_q: float | None = None,
    isolated: bool = True,
    gene_symbols: str | None = None,
    key: str = "ggm",
    diff_key: str | None = "diff",
    comparison: str | None = None,
) -> None:
    """Write the network as GraphML, for Cytoscape or Gephi.

    The file has the attributes of :func:`~annggm.get.to_networkx`, and each node's `name`.

    Parameters
    ----------
    adata
        With a graph.
    path
        The file to write or replace.
    {genes}
    {max_q}
    {isolated}
    gene_symbols
        A column of `.var` for the nodes' `label`.
    {key}
    {diff_key}
    {comparison}

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ag.write_graphml(adata, pathlib.Path(folder, "network.graphml"))
    """
    graph = to_networkx(
        adata,
        genes=genes,
        max_q=max_q,
        isolated=isolated,
        gene_symbols=gene_symbols,
        key=key,
        diff_key=diff_key,
        comparison=comparison,
    )
    write_together({Path(path): partial(save_graph, graph)})


def require_xml(names: Iterable[str]) -> None:
    """Refuse names that GraphML cannot hold."""
    bad = dict.fromkeys(filter(NOT_XML.search, names))
    if bad:
        raise ValueError(f"XML cannot hold the control characters in {listing(bad)}. Rename those genes.")


def save_graph(graph: Any, path: Path) -> None:
    """Write a NetworkX graph of genes, with the `name` attribute by which Cytoscape knows a node."""
    import networkx as nx

    nx.set_node_attributes(graph, {name: name for name in graph}, "name")
    require_xml([*graph, *(label for _, label in graph.nodes(data="label", default=""))])
    nx.write_graphml_xml(graph, path, named_key_ids=True)
