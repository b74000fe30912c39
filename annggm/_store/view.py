"""The stored network and calls, as queries and plots see them. It works on subsets too."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse import csgraph

from .._core.base.arrays import Floats, Ints
from .._core.base.graphs import adjacency, entries_at, with_values
from .._inputs.lookup import Genes
from .._inputs.matrix import masked_genes
from .._util import options
from .._util.messages import warn
from . import slots
from .differential import differential_columns, optional_columns
from .network import EDGE_RESULTS

_CALLS = {"DE": ("DE", "both"), "DC": ("DC", "both"), "both": ("both",), "any": ("DE", "DC", "both")}


def gene_table(genes: Genes, positions: Ints, columns: Any) -> pd.DataFrame:
    """A table indexed by gene, with the symbols if there are any."""
    return pd.DataFrame(genes.columns(positions) | dict(columns)).set_index("gene")


class View:
    """The graph `key`, with the calls `diff_key` where they exist."""

    def __init__(
        self, adata: AnnData, key: str, diff_key: str = "diff", gene_symbols: str | None = None
    ) -> None:
        slots.record(adata, key, "network")
        self._adata, self._key, self._diff_key = adata, key, diff_key
        self.genes = Genes(adata, gene_symbols)
        self.graph = adjacency(slots.read(adata, "varp", key, "graph", "tl.graph"))
        self.included = np.flatnonzero(slots.read(adata, "var", key, "included", "tl.graph"))

    @cached_property
    def tests(self) -> pd.DataFrame | None:
        """The test's columns, if there is one."""
        if (columns := optional_columns(self._adata, self._diff_key)) is None:
            return None
        if (used := self._adata.uns[self._diff_key]["params"].get("network", self._key)) != self._key:
            warn(
                f"The DC results in {self._diff_key!r} come from the network {used!r}, not {self._key!r}. "
                "Name this network's test with diff_key=."
            )
        return columns

    def on_edges(self, suffix: str, rows: Ints, columns: Ints) -> Floats | None:
        """Entries of one of the network's matrices, or None if it has not been computed."""
        matrix = self._adata.varp.get(slots.name(self._key, suffix))
        return None if matrix is None else entries_at(sparse.csr_matrix(matrix), rows, columns)

    def edge_columns(self, rows: Ints, columns: Ints) -> dict[str, Floats]:
        """All that has been computed for some edges."""
        suffixes = {name: name for name in ("partial_corr", "precision")} | {
            name: f"edge_{name}" for name in EDGE_RESULTS
        }
        found = {name: self.on_edges(suffix, rows, columns) for name, suffix in suffixes.items()}
        return {name: values for name, values in found.items() if values is not None}

    def keep_edges(self, max_q: float | None) -> None:
        """Forget the edges with a higher q-value."""
        if max_q is not None:
            qvalues = sparse.csr_matrix(
                slots.read(self._adata, "varp", self._key, "edge_qval", "tl.edge_test")
            )
            passing = qvalues.data <= options.between("max_q", max_q, 0, 1, closed=True)
            self.graph = adjacency(with_values(qvalues, passing * 1.0))

    def edges(self, among: Ints) -> tuple[Ints, Ints]:
        """The edges among some genes, each once."""
        upper = sparse.triu(self.graph[among][:, among]).tocoo()
        return among[upper.row], among[upper.col]

    def distances(self, source: int, limit: float = np.inf) -> tuple[Floats, Ints]:
        """Each gene's number of edges from `source`, and the gene before it on a shortest path."""
        return csgraph.dijkstra(
            self.graph, indices=source, unweighted=True, limit=limit, return_predecessors=True
        )

    def choose(self, among: str | Iterable[Any]) -> Ints:
        """The genes of a class of calls, of a boolean `.var` column, or of a list."""
        if isinstance(among, str) and among in _CALLS:
            return np.flatnonzero(
                differential_columns(self._adata, self._diff_key)["class"].isin(_CALLS[among])
            )
        if not isinstance(among, str):
            return np.sort(self.genes.find_all(among))
        if among not in self._adata.var:
            raise ValueError(
                "among must be 'DE', 'DC', 'both', 'any', a boolean column of .var or a list of genes, "
                f"not {among!r}."
            )
        return (
            masked_genes(self._adata, among)
            if self._adata.var[among].to_numpy().any()
            else np.empty(0, np.int64)
        )

    def components(self, among: Ints) -> list[Ints]:
        """The connected sets among some genes, largest first."""
        if not among.size:
            return []
        labels = csgraph.connected_components(self.graph[among][:, among], directed=False)[1]
        return self.largest_first(
            np.split(among[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])
        )

    def largest_first(self, sets: Iterable[Ints]) -> list[Ints]:
        """Sets of genes by size, and then by name."""
        return sorted(sets, key=lambda members: (-members.size, sorted(self.genes.names[members])))
