import json
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from .._util.docs import documented
from .._util.messages import listing
from .._util.names import NOT_XML
from ..get import to_networkx
from ._atomic import write_together
from ._xml import DECLARATION, escaped

_TYPES = {"b": "boolean", "i": "long", "u": "long", "f": "double"}  # by NumPy's kind; any other is a string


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
        With a graph, or partners.
    path
        The file to write or replace.
    {genes}
    {max_q}
    {isolated}
    gene_symbols
        A column of `.var` for the nodes' `label`.
    {key_of_graph}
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


def _key_ids(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """An id for each attribute: its name, unless that is taken or is not a valid id.

    Readers go by `attr.name`. The ids of nodes' and edges' attributes must differ, and hold no space.
    """
    ids: dict[str, str] = {}
    for name in names:
        key_id = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
        while key_id in taken or key_id in ids.values():
            key_id += "_"
        ids[name] = key_id
    return ids


def _examples(records: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """One value of each attribute, which has one type throughout."""
    examples: dict[str, Any] = {}
    for record in records:
        examples.update(record)
    return examples


def _keys(owner: str, examples: Mapping[str, Any], ids: Mapping[str, str]) -> Iterator[str]:
    """Declare the attributes of the nodes or the edges."""
    for name, example in examples.items():
        kind = _TYPES.get(np.asarray(example).dtype.kind, "string")
        yield f'<key id="{ids[name]}" for="{owner}" attr.name="{escaped(name)}" attr.type="{kind}"/>\n'


def _text(value: Any) -> str:
    if isinstance(value, str):
        return escaped(value)
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)  # NaN and Infinity, as Cytoscape's Java spells them
    return str(value).lower()


def _data(record: Mapping[str, Any], ids: Mapping[str, str]) -> str:
    return "".join([f'<data key="{ids[name]}">{_text(value)}</data>' for name, value in record.items()])


def _document(graph: Any) -> Iterator[str]:
    nodes = {gene: record | {"name": gene} for gene, record in graph.nodes(data=True)}
    ids = {gene: escaped(gene) for gene in nodes}
    of_nodes = _examples(nodes.values())
    of_edges = _examples(record for _, _, record in graph.edges(data=True))
    node_keys = _key_ids(of_nodes, taken=())
    edge_keys = _key_ids(of_edges, taken=node_keys.values())
    yield f'{DECLARATION}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    yield from _keys("node", of_nodes, node_keys)
    yield from _keys("edge", of_edges, edge_keys)
    yield '<graph edgedefault="undirected">\n'
    for gene, record in nodes.items():
        yield f'<node id="{ids[gene]}">{_data(record, node_keys)}</node>\n'
    for source, target, record in graph.edges(data=True):
        yield f'<edge source="{ids[source]}" target="{ids[target]}">{_data(record, edge_keys)}</edge>\n'
    yield "</graph>\n</graphml>\n"


def save_graph(graph: Any, path: Path) -> None:
    """Write a NetworkX graph of genes, with the `name` attribute by which Cytoscape knows a node."""
    require_xml([*graph, *(label for _, label in graph.nodes(data="label", default=""))])
    with path.open("w", encoding="utf-8") as file:
        file.writelines(_document(graph))
