"""Products of sparse bands of cells, which cost the square of a cell's detected genes and not of all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Floats, Ints, spans
from ..base.compiled import kernel
from ..base.graphs import with_values
from ..base.parallel import Runner, blas_thread_count

MOST_DENSITY = 0.2  # above this, BLAS is quicker
_CELLS = 2800  # at a time, so that their entries stay in the cache


@kernel
def _add_rows(
    starts: Ints, values: Floats, firsts: Ints, lasts: Ints, genes: Ints, others: Floats, out: Floats
) -> None:
    """To each row of `out`, add each of its `values` times a stretch of the other matrix's entries."""
    for row in range(len(out)):
        target = out[row]
        for a in range(starts[row], starts[row + 1]):
            value = values[a]
            for b in range(np.uint64(firsts[a]), np.uint64(lasts[a])):
                target[np.uint32(genes[b])] += value * others[b]


def add_product(out: Floats, left: Any, right: Any = None) -> None:
    """Add leftᵀ right to `out`; or without `right`, the lower triangle of leftᵀ left. Both are CSR."""

    def add(of: Any, span: tuple[int, int]) -> None:
        starts, values, firsts, lasts, genes, others = of
        _add_rows(starts[span[0] : span[1] + 1], values, firsts, lasts, genes, others, out[slice(*span)])

    for top, bottom in spans(left.shape[0], _CELLS):
        columns = left[top:bottom].tocsc()
        rows = columns.tocsr() if right is None else right[top:bottom]  # the round trip sorts each row
        if right is None:
            lasts = with_values(rows, np.arange(1, rows.nnz + 1, dtype=rows.indptr.dtype)).tocsc().data
        else:
            lasts = rows.indptr[1:][columns.indices]
        shared = columns.indptr, columns.data, rows.indptr[columns.indices], lasts, rows.indices, rows.data
        # As many threads as the BLAS that this stands in for. Each has its own rows, so sums never vary.
        list(Runner(blas_thread_count()).map(add, shared, spans(len(out), 128)))


def fill_upper(gram: Floats) -> None:
    """Copy the lower triangle to the upper, which must be zero."""
    for top, bottom in spans(len(gram), 256):
        gram[top:bottom, top:] += np.triu(gram[top:, top:bottom].T, k=1)


@dataclass(frozen=True)
class Band:
    """Rows of residuals, `values - basis @ coordinates`, which are never made dense."""

    values: Any
    basis: Floats
    coordinates: Floats

    def columns(self, genes: Ints) -> Floats:
        part = self.values[:, genes]
        return (part if isinstance(part, np.ndarray) else part.toarray()) - self.basis @ self.coordinates[
            :, genes
        ]

    def times(self, left: Floats) -> Floats:
        """`left` times the residuals."""
        return left @ self.values - (left @ self.basis) @ self.coordinates
