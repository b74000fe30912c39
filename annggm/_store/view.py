"""The stored network and calls, as queries and plots see them. It works on subsets too."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse import csgraph

from .._core.base.arrays import Floats, Ints, members_of
from .._core.base.graphs import adjacency, entries_at, rescale
from .._core.network.edge_tests import edges_within
from .._inputs.annotation import check_adata, masked_genes
from .._inputs.lookup import Genes
from .._inputs.screening import left_out
from .._util import options
from .._util.messages import NetworkWarning, warn
from . import slots
from .network import DOUBTFUL, EDGE_RESULTS
from .results import Result, optional_test

_CALLS = {"DE": ("DE", "both"), "DC": ("DC", "both"), "both": ("both",), "any": ("DE", "DC", "both")}
# The slot of each column of a table of edges.
_EDGE_SUFFIXES = {
    "partial_corr": "partial_corr",
    "precision": "precision",
    **{name: f"edge_{name}" for name in EDGE_RESULTS if name != "partial_corr"},
}


def gene_table(genes: Genes, positions: Ints, columns: Any) -> pd.DataFrame:
    """A table indexed by gene, with the symbols if there are any."""
    return pd.DataFrame(genes.columns(positions) | dict(columns)).set_index("gene")


def partial_correlations(precision: sparse.csr_matrix) -> sparse.csr_matrix:
    """From rows of a precision matrix, which need not be symmetric. Their two estimates are averaged."""
    diagonal = precision.diagonal()
    scaled = -rescale(precision, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    upper = sparse.triu(scaled + scaled.T, 1, format="csr") / 2
    upper.data = upper.data.clip(-1, 1)
    return upper + upper.T


class View:
    """The graph `key`, with the calls `diff_key` where they exist.

    With `or_borrowed`, a study that has no graph shows the one that its test took from a reference.
    """

    def __init__(
        self,
        adata: AnnData,
        key: str,
        diff_key: str | None = "diff",
        gene_symbols: str | None = None,
        *,
        comparison: str | None = None,
        or_borrowed: bool = False,
    ) -> None:
        check_adata(adata)
        self._adata = adata
        self._key = key
        self._diff_key = diff_key
        self._comparison = comparison
        self._borrowed = None
        result = Result.find(adata, diff_key or "") if or_borrowed and key not in adata.uns else None
        if result is not None and result.has_given_precision:
            self._borrowed = partial_correlations(result.precision)
            self.graph = adjacency(self._borrowed)
            self.included: Ints = np.flatnonzero(result.precision.diagonal())
        else:
            self.graph, self.included = self._stored_graph()
        self.genes = Genes(adata, gene_symbols)

    def _stored_graph(self) -> tuple[sparse.csr_matrix, Ints]:
        """The graph, and the genes that could be in it."""
        slots.record(self._adata, self._key, "network")
        graph = slots.read(self._adata, "varp", self._key, "graph", "tl.graph")
        is_included = slots.read(self._adata, "var", self._key, "included", "tl.graph")
        return adjacency(graph), np.flatnonzero(is_included)

    @cached_property
    def tests(self) -> pd.DataFrame | None:
        """The test's columns, if there is one."""
        test = optional_test(self._adata, self._diff_key, self._comparison)
        if test is None:
            return None
        used = test.result.network or self._key
        if used != self._key and self._key in slots.keys_of(self._adata, "network"):
            warn(
                f"The DC results in {self._diff_key!r} come from the network {used!r}, not {self._key!r}. "
                "Name this network's test with diff_key=."
            )
        return test.table

    def find(self, gene: Any) -> int:
        """A gene's position. One that is not in the network gets a warning, lest it pass for unlinked."""
        position = self.genes.find(gene)
        if position not in self.included:
            warn(f"{self._why_left_out(position)} So its links are unknown.", NetworkWarning)
        return position

    def _why_left_out(self, position: int) -> str:
        label = self.genes.labels[position]
        if self._borrowed is not None:
            return f"{label!r} was left out of the network that the test was given."
        statuses = slots.read(self._adata, "var", self._key, "status", "tl.graph")
        return left_out(label, statuses.iloc[position], "the network")

    def on_edges(self, suffix: str, rows: Ints, columns: Ints) -> Floats | None:
        """Entries of one of the network's matrices, or None if it has not been computed."""
        matrix = self._adata.varp.get(slots.name(self._key, suffix))
        if suffix == "partial_corr" and self._borrowed is not None:
            matrix = self._borrowed
        elif suffix == "partial_corr" and matrix is None:  # until tl.precision has run
            matrix = self._adata.varp.get(slots.name(self._key, "edge_partial_corr"))
        return None if matrix is None else entries_at(sparse.csr_matrix(matrix), rows, columns)

    def edge_columns(self, rows: Ints, columns: Ints) -> dict[str, Floats]:
        """All that has been computed for some edges."""
        found = {name: self.on_edges(suffix, rows, columns) for name, suffix in _EDGE_SUFFIXES.items()}
        return {name: values for name, values in found.items() if values is not None}

    def keep_edges(self, max_q: float | None, *, direct: bool = False) -> None:
        """Forget the edges with a higher q-value: that of a link, or of a `direct` one."""
        if max_q is None and not direct:
            return
        max_q = DOUBTFUL if max_q is None else max_q
        suffix = "edge_qval_direct" if direct else "edge_qval"
        qvalues = sparse.csr_matrix(slots.read(self._adata, "varp", self._key, suffix, "tl.edge_test"))
        self.graph = edges_within(qvalues, options.between("max_q", max_q, 0, 1, closed=True))

    def edges(self, among: Ints) -> tuple[Ints, Ints]:
        """The edges among some genes, each once."""
        upper = sparse.triu(self.graph[among][:, among]).tocoo()
        return among[upper.row], among[upper.col]

    def distances(self, source: int, limit: float = np.inf) -> tuple[Floats, Ints]:
        """Each gene's number of edges from `source`, and the gene before it on a shortest path."""
        return csgraph.dijkstra(
            self.graph, indices=source, unweighted=True, limit=limit, return_predecessors=True
        )

    def within(self, gene: int, radius: int) -> Ints:
        """The genes that are at most `radius` edges from `gene`."""
        distances, _ = self.distances(gene, radius)
        return np.flatnonzero(np.isfinite(distances))

    def choose(self, among: str | Iterable[Any]) -> Ints:
        """The genes of a class of calls, of a boolean `.var` column, or of a list."""
        if not isinstance(among, str):
            return np.sort(self.genes.find_all(among))
        if among in _CALLS:
            slots.record(self._adata, self._diff_key or "", "differential")  # refuses to go without one
            classes = Result.load(self._adata, self._diff_key or "").one(self._comparison).table["class"]
            return np.flatnonzero(classes.isin(_CALLS[among]))
        if among not in self._adata.var:
            raise ValueError(
                "among must be 'DE', 'DC', 'both', 'any', a boolean column of .var or a list of genes, "
                f"not {among!r}."
            )
        if not self._adata.var[among].to_numpy().any():
            return np.empty(0, np.int64)
        return masked_genes(self._adata, among)

    def components(self, among: Ints) -> list[Ints]:
        """The connected sets among some genes, largest first."""
        if not among.size:
            return []
        _, labels = csgraph.connected_components(self.graph[among][:, among], directed=False)
        return self.largest_first(among[members] for members in members_of(labels))

    def largest_first(self, sets: Iterable[Ints]) -> list[Ints]:
        """Sets of genes by size, and then by name."""
        return sorted(sets, key=lambda members: (-members.size, sorted(self.genes.names[members])))
