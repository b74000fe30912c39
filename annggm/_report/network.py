"""What a report shows of a network: whether it is worth showing, its edges, and a drawing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Ints
from .._inputs.lookup import Genes
from .._store import slots
from .._store.network import DOUBTFUL, MANY_BY_CHANCE, MOSTLY_CHANCE
from .._store.records import NetworkRecord
from .._store.view import View
from ..pl._drawing import layout
from .packing import rounded

# How far an edge can be believed. The page knows these codes too.
MAYBE_CHANCE = 0
LINKED = 1
DIRECT = 2
_MOST_NODES = 50
_NEIGHBORS_DRAWN = 4


def is_chance(adata: AnnData, key: str) -> bool:
    """Whether the network has no edge that can be believed."""
    if not slots.read(adata, "varp", key, "graph", "tl.graph").nnz:
        return True
    qvalues = adata.varp.get(slots.name(key, "edge_qval"))
    n_reliable = 0 if qvalues is None else (sparse.triu(qvalues).data <= DOUBTFUL).sum()
    if n_reliable:
        return False
    # A user who tested DC on it has asked for it, and is told of it unless most of it is chance.
    is_disproved = qvalues is not None and not slots.later_keys(adata, key, "differential")
    return bool(is_disproved or NetworkRecord.load(adata, key).chance_share > MOSTLY_CHANCE)


def _edge_kinds(record: NetworkRecord, values: Mapping[str, Any], count: int) -> Ints:
    """One of the codes for each of `count` edges, which have these `values`."""
    if "qval" not in values:
        return np.full(count, MAYBE_CHANCE if record.chance_share > MANY_BY_CHANCE else LINKED)
    kinds = np.where(values["qval"] <= DOUBTFUL, LINKED, MAYBE_CHANCE)
    return np.where(values.get("qval_direct", np.ones(count)) <= DOUBTFUL, DIRECT, kinds)


def stored_edges(adata: AnnData, key: str) -> pd.DataFrame:
    """Each edge's genes `first` and `second`, its `strength` and `kind`, and its `qval` if it was tested."""
    view = View(adata, key)
    first, second = view.edges(view.included)
    values = view.edge_columns(first, second)
    edges = pd.DataFrame({"first": first, "second": second, "strength": values.get("partial_corr", np.nan)})
    edges["kind"] = _edge_kinds(NetworkRecord.load(adata, key), values, first.size)
    return edges.assign(qval=values["qval"]) if "qval" in values else edges


def network_section(adata: AnnData, key: str, names: Genes, places: Ints) -> dict[str, Any] | None:
    """A drawing of edges that are not chance, and not between probes of one gene."""
    edges = stored_edges(adata, key).query(f"kind != {MAYBE_CHANCE}")
    edges = edges[~names.share_symbol(edges["first"].to_numpy(), edges["second"].to_numpy())]
    if edges.empty:
        return None
    edges = edges.sort_values(["kind", "strength"], key=np.abs, ascending=False, kind="stable")
    return {"data": _drawing(edges, places)}


def _drawing(edges: pd.DataFrame, places: Ints) -> dict[str, Any]:
    """The leading genes that have edges, each with its strongest neighbours."""
    ends = places[edges[["first", "second"]].to_numpy()]
    nodes: dict[int, None] = {}
    for gene in np.unique(ends):
        own = ends[(ends == gene).any(axis=1)][:_NEIGHBORS_DRAWN]
        grown = nodes | dict.fromkeys([int(gene), *own.ravel().tolist()])
        if len(grown) > _MOST_NODES:
            break
        nodes = grown
    genes = np.sort(list(nodes))
    inside = np.isin(ends, genes).all(axis=1)
    drawn = np.searchsorted(genes, ends[inside])
    points = layout(genes.size, drawn)
    return {
        "genes": genes.tolist(),
        "total": np.unique(ends).size,
        "points": [rounded(along) for along in points.T],
        "ends": drawn.tolist(),
        "kinds": edges["kind"][inside].tolist(),
        "strengths": rounded(edges["strength"][inside]),
    }
