"""The user's own graph or precision matrix, as a matrix over all genes of the AnnData."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.graphs import adjacency, degrees
from .._core.base.wording import setting
from .._util.messages import agreeing, counted, listing, suggest, warn
from .annotation import aligned_rows
from .lookup import Genes


def gene_matrix(adata: AnnData, given: Any, argument: str) -> sparse.csr_matrix:
    """A `.varp` key, an array, or a DataFrame labelled by gene, as finite CSR."""
    if isinstance(given, str):
        if given not in adata.varp:
            raise ValueError(f"{argument}: .varp has no {given!r}. {suggest(given, adata.varp)}")
        given = adata.varp[given]
    elif isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        rows_in_order = aligned_rows(given, adata.var_names, argument)
        given = aligned_rows(rows_in_order.T, adata.var_names, argument).T
    matrix = finite_matrix(given, argument)
    if matrix.shape[0] != adata.n_vars:
        raise ValueError(
            f"{argument} has shape {matrix.shape}; "
            f"it needs a row and a column for all {adata.n_vars:,} genes."
        )
    return matrix


def finite_matrix(given: Any, argument: str) -> sparse.csr_matrix:
    """A square matrix of finite numbers, as a CSR copy."""
    try:
        matrix = sparse.csr_matrix(
            given if sparse.issparse(given) else np.asarray(given, float), dtype=float, copy=True
        )
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must be a numeric matrix, not this {type(given).__name__}.") from None
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{argument} must be square; it has shape {matrix.shape}.")
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{argument} has NaN or infinite entries.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _is_edge_table(given: Any) -> bool:
    if isinstance(given, pd.DataFrame):
        labelled_square = given.shape[0] == given.shape[1] and set(given.index) == set(given.columns)
        numeric = all(map(pd.api.types.is_numeric_dtype, given.dtypes))
        return not (labelled_square and numeric)
    return isinstance(given, list | tuple | np.ndarray) and np.asarray(given).dtype.kind in "OU"


def given_graph(adata: AnnData, given: Any, gene_symbols: str | None) -> sparse.csr_matrix:
    """The adjacency matrix of a matrix's non-zero entries, or of a table of gene pairs."""
    if not _is_edge_table(given):
        return adjacency(gene_matrix(adata, given, "graph"))
    table = pd.DataFrame(given)
    if table.shape[1] < 2:
        raise ValueError("graph: an edge table needs gene names in its first two columns.")
    genes = Genes(adata, gene_symbols)
    edges: list[tuple[int, int]] = []
    unknown: set[str] = set()
    for first, second in table.iloc[:, :2].itertuples(index=False):
        # An interaction between two symbols joins every probe of one to every probe of the other.
        edges += [(i, j) for i in genes.matches(first) for j in genes.matches(second)]
        unknown |= {str(name) for name in (first, second) if not genes.matches(name)}
    if unknown and not edges:
        raise ValueError(
            f"graph: no edge joins two genes of adata; unknown are {listing(sorted(unknown))}. "
            f"If the table holds symbols, pass {setting('gene_symbols')}."
        )
    if unknown:
        fault = agreeing(len(unknown), "is not in adata, so its", "are not in adata, so their")
        warn(f"graph: {counted(len(unknown), 'gene')} {fault} edges are ignored: {listing(sorted(unknown))}.")
    rows, columns = np.array(edges, dtype=np.int64).reshape(-1, 2).T
    return adjacency(sparse.coo_matrix((np.ones(rows.size), (rows, columns)), (adata.n_vars, adata.n_vars)))


def symmetric_precision(matrix: sparse.csr_matrix, names: Any) -> sparse.csr_matrix:
    """`matrix`, exactly symmetric. A gene outside the model has an empty row."""
    diagonal = matrix.diagonal()
    in_model = degrees(matrix) > 0
    not_positive = (diagonal <= 0) & (in_model | (not in_model.any()))
    if not_positive.any():
        raise ValueError(
            f"precision must have a positive diagonal; it has none at {listing(names[not_positive])}."
        )
    asymmetry = sparse.coo_matrix(matrix - matrix.T)
    sizes = np.sqrt(diagonal[asymmetry.row] * diagonal[asymmetry.col])
    if (np.abs(asymmetry.data) > 1e-6 * sizes).any():  # beyond float32's rounding
        raise ValueError("precision must be symmetric.")
    return sparse.csr_matrix((matrix + matrix.T) / 2)
