"""The stored partners."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Floats, Ints, spread
from .._core.base.graphs import adjacency, entries_at, neighbors_of, symmetric
from .._core.network.edge_tests import edges_within
from .._core.network.partners import Partners
from .._core.network.whitening import Whitening
from .._inputs.fit import Means
from .._inputs.provenance import applied_steps
from .._inputs.screening import STATUSES, left_out
from .._util import options
from .._util.names import strings
from . import slots
from .network import DOUBTFUL
from .view import View

PAIR_RESULTS = ("corr", "qval", "plain_corr")
slots.declare("partners", "tl.partners", var=("status",), varp=PAIR_RESULTS)


def store_partners(
    update: slots.Update,
    means: Means,
    status: Any,
    whitening: Whitening,
    partners: Partners,
    params: Mapping[str, Any],
) -> None:
    """Replace the stored partners. `status` is that of each gene of the fit."""
    size = update.adata.n_vars
    genes = means.matrix.genes
    positions = genes[status == "included"]
    first, second, correlations = partners.pairs
    plain = whitening.residuals.paired_products(first, second)
    update.start_afresh()
    for suffix, values in zip(PAIR_RESULTS, (correlations, partners.qvalues, plain), strict=True):
        update.set("varp", suffix, symmetric(positions[first], positions[second], values, size))
    update.set("var", "status", pd.Categorical(spread(status, genes, size, "masked"), STATUSES))
    record = slots.new_record(
        "partners",
        params,
        ridge=whitening.genes.ridge,
        dof=whitening.dof,
        by_rank=whitening.shapes is None,
        design=means.design.to_record(),
        steps=strings(step.name for step in applied_steps(means.matrix)),
    )
    update.set_record(record)


class PartnersView(View):
    """The stored pairs as a graph. It works on subsets too."""

    def _read(self, where: str, suffix: str) -> Any:
        return slots.read(self._adata, where, self._key, suffix, "tl.partners")

    def _stored_graph(self) -> tuple[sparse.csr_matrix, Ints]:
        slots.record(self._adata, self._key, "partners")
        included = np.flatnonzero(self._read("var", "status") == "included")
        return adjacency(self._read("varp", "corr")), included

    def find(self, gene: Any) -> int:
        """The position of a gene that was analysed."""
        position = self.genes.find(gene)
        status = self._read("var", "status").iloc[position]
        if status != "included":
            raise ValueError(left_out(self.genes.labels[position], status, "the search for partners"))
        return position

    def edge_columns(self, rows: Ints, columns: Ints) -> dict[str, Floats]:
        return {
            suffix: entries_at(sparse.csr_matrix(self._read("varp", suffix)), rows, columns)
            for suffix in PAIR_RESULTS
        }

    def keep_edges(self, max_q: float | None, *, direct: bool = False) -> None:
        """Forget the pairs with a higher q-value. Every gene has some, so None means the usual level."""
        limit = options.between("max_q", DOUBTFUL if max_q is None else max_q, 0, 1, closed=True)
        self.graph = edges_within(sparse.csr_matrix(self._read("varp", "qval")), limit)

    def closest(self, gene: int) -> Ints:
        """A gene's partners, strongest first."""
        others = neighbors_of(self.graph, gene)
        correlations = self.edge_columns(np.full(others.size, gene), others)["corr"]
        return others[np.argsort(-correlations, kind="stable")]
