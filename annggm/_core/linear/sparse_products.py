"""Products of sparse bands of cells, which cost the square of a cell's detected genes and not of all."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints, Span, spans
from ..base.compiled import kernel
from ..base.graphs import as_dense, with_values
from ..base.parallel import Runner, blas_thread_count

MOST_DENSITY = 0.2  # above this, BLAS is quicker
_CELLS = 2800  # at a time, so that their entries stay in the cache
_GENES = 128  # in one thread's task


class _Factors(NamedTuple):
    """One matrix twice: by gene on the left, and by cell on the right."""

    starts: Ints  # of each gene's entries on the left
    left_values: Floats
    firsts: Ints  # for each left entry, the stretch of right entries that it multiplies
    lasts: Ints
    right_genes: Ints
    right_values: Floats


@kernel
def _add_rows(factors: _Factors, out: Floats, first: int, last: int) -> None:
    """Add the product's rows `first` to `last`. Unsigned indices spare numba's check for negative ones."""
    right_genes = factors.right_genes
    right_values = factors.right_values
    for gene in range(first, last):
        target = out[gene]
        for left in range(factors.starts[gene], factors.starts[gene + 1]):
            value = factors.left_values[left]
            for right in range(np.uint64(factors.firsts[left]), np.uint64(factors.lasts[left])):
                target[np.uint32(right_genes[right])] += value * right_values[right]


def _factors(cells: Any) -> _Factors:
    by_gene = cells.tocsc()
    by_cell = by_gene.tocsr()  # the round trip sorts each row
    # For the lower triangle, an entry's stretch ends just after the entry itself.
    after_each = np.arange(1, by_cell.nnz + 1, dtype=by_cell.indptr.dtype)
    lasts = with_values(by_cell, after_each).tocsc().data
    firsts = by_cell.indptr[by_gene.indices]
    return _Factors(by_gene.indptr, by_gene.data, firsts, lasts, by_cell.indices, by_cell.data)


def add_product(out: Floats, cells: Any) -> None:
    """Add the lower triangle of cellsᵀ cells to `out`. The cells are CSR."""

    def add(factors: _Factors, genes: Span) -> None:
        _add_rows(factors, out, *genes)

    # As many threads as the BLAS that this stands in for. Each has its own rows, so sums never vary.
    runner = Runner(blas_thread_count())
    for top, bottom in spans(cells.shape[0], _CELLS):
        runner.run(add, _factors(cells[top:bottom]), spans(len(out), _GENES))


def fill_upper(gram: Floats) -> None:
    """Copy the lower triangle to the upper, which must be zero."""
    for top, bottom in spans(len(gram), 256):
        gram[top:bottom, top:] += np.triu(gram[top:, top:bottom].T, k=1)


@dataclass(frozen=True)
class ResidualBand:
    """Rows of residuals, `values - basis @ coordinates`, which are never made dense as a whole."""

    values: Any
    basis: Floats
    coordinates: Floats

    def columns(self, genes: Ints) -> Floats:
        """Some genes' residuals."""
        return as_dense(self.values[:, genes]) - self.basis @ self.coordinates[:, genes]

    def times(self, left: Floats) -> Floats:
        """`left` times the residuals."""
        return left @ self.values - (left @ self.basis) @ self.coordinates
