import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import filterfalse, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._util.docs import documented
from .._util.messages import listing
from .._util.names import NOT_XML
from ..get._networkx import graph_tables
from ._atomic import write_together
from ._cells import bands, cell_texts, remembering, woven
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
    tables = graph_tables(adata, genes, max_q, isolated, gene_symbols, key, diff_key, comparison)
    write_together({Path(path): partial(save_graph, *tables)})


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


def _is_absent(value: Any) -> bool:
    return value is None or value is pd.NA


def _is_missing(value: Any) -> bool:
    """A node leaves out the numbers that are not finite too."""
    return _is_absent(value) or (isinstance(value, float) and not math.isfinite(value))


def _kinds(table: pd.DataFrame, is_left_out: Callable[[Any], bool]) -> dict[str, str]:
    """The type of each attribute that some row has. It is the same throughout."""
    kinds = {}
    for name, column in table.items():
        for example in islice(filterfalse(is_left_out, column), 1):
            kinds[name] = _TYPES.get(np.asarray(example).dtype.kind, "string")
    return kinds


def _data(key_id: str, value: Any) -> str:
    if _is_absent(value):
        return ""
    if isinstance(value, str):
        text = escaped(value)
    elif isinstance(value, float) and not math.isfinite(value):
        text = json.dumps(value)  # NaN and Infinity, as Cytoscape's Java spells them
    else:
        text = str(value).lower()
    return f'<data key="{key_id}">{text}</data>'


def _finite_data(key_id: str, value: Any) -> str:
    return "" if _is_missing(value) else _data(key_id, value)


def _elements(
    tag: str, table: pd.DataFrame, ends: Sequence[str], key_ids: Mapping[str, str]
) -> Iterator[str]:
    """The nodes or the edges. `ends` are the attributes that hold the levels of the table's index."""
    as_id = cache(escaped)
    for band in bands(table):
        pieces: list[str | list[str]] = [f"<{tag}"]
        for level, end in enumerate(ends):
            pieces += [f' {end}="', list(map(as_id, band.index.get_level_values(level).tolist())), '"']
        pieces.append(">")
        for name, key_id in key_ids.items():
            of_value = remembering(partial(_finite_data if tag == "node" else _data, key_id))
            pieces.append(cell_texts(band[name], of_value, around=_data(key_id, "{}")))
        yield woven([*pieces, f"</{tag}>\n"], len(band))


def _document(nodes: pd.DataFrame, edges: pd.DataFrame) -> Iterator[str]:
    kinds = {"node": _kinds(nodes, _is_missing), "edge": _kinds(edges, _is_absent)}
    ids = {"node": _key_ids(kinds["node"], taken=())}
    ids["edge"] = _key_ids(kinds["edge"], taken=ids["node"].values())
    yield f'{DECLARATION}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    for tag, of_tag in kinds.items():
        for name, kind in of_tag.items():
            yield f'<key id="{ids[tag][name]}" for="{tag}" attr.name="{escaped(name)}" attr.type="{kind}"/>\n'
    yield '<graph edgedefault="undirected">\n'
    yield from _elements("node", nodes, ["id"], ids["node"])
    yield from _elements("edge", edges, ["source", "target"], ids["edge"])
    yield "</graph>\n</graphml>\n"


def save_graph(nodes: pd.DataFrame, edges: pd.DataFrame, path: Path) -> None:
    """Write the tables of `graph_tables`, with the `name` attribute by which Cytoscape knows a node."""
    require_xml([*nodes.index, *nodes.get("label", ())])
    with path.open("w", encoding="utf-8") as file:
        file.writelines(_document(nodes.assign(name=nodes.index), edges))
