import math

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats
from .._core.base.resources import require_memory
from .._core.base.wording import option, setting
from .._core.normalize.cells import CellModel
from .._inputs.annotation import Mask, check_adata, masked_genes
from .._inputs.matrix import Matrix, as_stored, layer_names
from .._inputs.steps import Step, note_base, record_step
from .._store import slots
from .._util import options
from .._util.docs import documented
from .._util.messages import TooLittleDataError, info, listing
from ._counts import dropped_genes, require_counts

_FEWEST_CELLS = 3  # that detect a gene; its mean and its power take two
_BYTES_PER_COUNT = 8  # in single precision, with its index


@documented
def normalize_cells(
    adata: AnnData,
    *,
    min_share: float = 0.01,
    mask_var: Mask = None,
    layer: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Turn the counts of cells into values for networks, partners and modules.

    Dividing by each cell's total, as scanpy does, links unrelated genes if a strong programme moves it.
    Here the steady genes decide each cell's size factor. A value is the natural logarithm of how far a count
    is from the one expected at that size, drawn towards zero where the count says little.

    Parameters
    ----------
    adata
        Raw counts of cells: dense, sparse, backed or Dask.
    min_share
        A gene is kept if this share of the cells detects it.
    mask_var
        Keep only these of those genes, such as the highly variable ones. The size factors still use all.
    layer
        A layer that holds the counts, in place of `X`; or ``"raw"`` for these genes' values in `.raw`.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. Only the kept genes remain. `X` is dense float32, and it writes
    ``.layers["counts"]``, which the functions for pseudobulk then use, and ``.obs["size_factor"]``.

    See Also
    --------
    annggm.tl.graph : The next step. Name the sample, the cell type and ``log(size_factor)`` in its design.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> ag.pp.normalize_cells(cells)
    >>> ag.tl.partners(cells, "~ sample + cell_type + log(size_factor)")
    """
    check_adata(adata)
    min_share = options.between("min_share", min_share, 0, 1, closed=True)
    if adata.isbacked and not copy:
        raise ValueError("A backed AnnData cannot be changed in place. Use copy=True, or .to_memory() first.")
    matrix = Matrix(adata, layer)
    n_detecting = np.sum([np.ravel((band != 0).sum(axis=0)) for _, band in matrix.bands()], axis=0)
    require_counts(matrix, "pp.normalize_cells", "--normalize")
    if (
        layer != "counts"
        and "counts" in layer_names(adata)
        and not _are_equal(matrix, Matrix(adata, "counts"))
    ):
        raise ValueError(
            "The layer 'counts' holds other values, which would be lost. "
            f"Pass {setting('layer', 'counts')}, or rename it."
        )
    is_detected = n_detecting >= max(min_share * adata.n_obs, _FEWEST_CELLS)
    keep = is_detected & np.isin(np.arange(adata.n_vars), masked_genes(adata, mask_var))
    if not keep.any():
        raise TooLittleDataError("No gene is detected in enough cells. Lower min_share.")
    require_memory(
        4.0 * adata.n_obs * keep.sum() + 2 * _BYTES_PER_COUNT * n_detecting[is_detected].sum(),
        f"Normalising {adata.n_obs:,} cells of {keep.sum():,} genes",
        f"Keep fewer genes with {option('mask_var')} or min_share, or fewer cells.",
    )

    values, sizes = _normalized(matrix.subset(is_detected), keep[is_detected])
    info(f"kept {keep.sum():,} of {keep.size:,} genes")
    params = {"min_share": min_share}
    step = Step("normalize_cells", layer, None, "log", math.e, params, dropped=dropped_genes(adata, keep))
    target = slots.writable(adata, copy)
    if not keep.all():
        target._inplace_subset_var(keep)
    record_step(target, step, values)
    note_base(target, None, math.e)
    if layer != "counts":
        counts = as_stored(target, layer)
        target.layers["counts"] = counts if layer is None else counts.copy()
    target.X = None  # or an older anndata would write into the counts, in their type
    target.X = values
    target.obs["size_factor"] = sizes
    return target if copy else None


def _are_equal(first: Matrix, second: Matrix) -> bool:
    pairs = zip(first.bands(), second.bands(), strict=True)
    return not any((sparse.csr_matrix(one) != sparse.csr_matrix(other)).nnz for (_, one), (_, other) in pairs)


def _normalized(matrix: Matrix, keep: Bools) -> tuple[Floats, Floats]:
    """Cells x the kept genes, and the size factors."""
    bands = {
        (rows.start, rows.stop): sparse.csr_matrix(band, dtype=np.float32) for rows, band in matrix.bands()
    }
    is_empty = np.concatenate([np.ravel(band.sum(axis=1)) == 0 for band in bands.values()])
    if is_empty.any():
        raise ValueError(
            f"The cells {listing(matrix.adata.obs_names[is_empty])} have no counts in the genes that enough "
            "cells detect. Leave them out."
        )
    model = CellModel.of(list(bands.values()))
    genes = np.flatnonzero(keep)
    values = np.empty((matrix.shape[0], genes.size), np.float32)
    for span in list(bands):
        rows = slice(*span)
        values[rows] = model.values(bands.pop(span)[:, genes].toarray(), rows, genes)
    return values, np.exp(model.log_sizes)
