from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.base.wording import either, option, setting
from .._core.normalize.counts import log_cpm, tmm_factors, well_expressed
from .._inputs.annotation import check_adata
from .._inputs.design import build_design
from .._inputs.groups import grouped
from .._inputs.logarithm import require_unlogged
from .._inputs.matrix import Matrix, layer_names
from .._inputs.steps import Step, note_base, record_step
from .._store import slots
from .._util import options
from .._util.docs import documented
from .._util.messages import info, listing, warn
from .._util.names import strings


def _require_counts(matrix: Matrix, step: str, flag: str) -> None:
    if matrix.layer != "counts" and "counts" in layer_names(matrix.adata):
        remedy = f"Pass {setting('layer', 'counts')}."
    else:
        remedy = either("Give it raw counts.", f"Give raw counts, or leave {flag} out.")
    require_unlogged(matrix, either(step, flag), remedy, counts=True)


def _read_counts(matrix: Matrix) -> Floats:
    """Genes x samples, checked to be counts that can be kept in the layer of that name."""
    adata = matrix.adata
    counts = matrix.by_gene(5, either("For cells, use pp.pseudobulk first.", "For cells, use --pseudobulk."))
    _require_counts(matrix, "pp.normalize_counts", "--normalize")
    would_replace = matrix.layer != "counts" and "counts" in layer_names(adata)
    if would_replace and not np.array_equal(Matrix(adata, "counts").by_gene(), counts):
        raise ValueError(
            "The layer 'counts' holds other values, which would be lost. "
            f"Pass {setting('layer', 'counts')}, or rename it."
        )
    empty = ~counts.any(axis=0)
    if empty.any():
        raise ValueError(f"The samples {listing(adata.obs_names[empty])} have no counts. Leave them out.")
    return counts


@documented
def normalize_counts(
    adata: AnnData,
    design: str | pd.DataFrame = "~ 1",
    *,
    min_count: float = 10,
    prior_count: float = 2,
    layer: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Drop weakly expressed genes, scale the samples by TMM, and take log2 counts per million.

    Parameters
    ----------
    adata
        Raw or estimated counts of bulk samples, dense or sparse.
    design
        As in :func:`~annggm.tl.graph`. A gene is kept if it is expressed in as many samples as the design's
        smallest group, so give the design that you will test.
    min_count
        The count at which a gene is expressed, in a sample of median size. With 0, every gene is kept.
    prior_count
        Added before the logarithm, in a sample of average size.
    layer
        A layer that holds the counts, in place of `X`.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. Only the kept genes remain. `X` is dense log2 CPM, and it writes
    ``.layers["counts"]``, ``.obs["library_size"]`` and ``.obs["norm_factor"]``.

    See Also
    --------
    annggm.pp.pseudobulk : From cells to such counts.
    annggm.tl.differential : The next step.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> adata.n_vars < 5088
    True
    """
    check_adata(adata)
    matrix = Matrix(adata, layer)
    min_count = options.between("min_count", min_count, 0, np.inf, closed=True)
    prior_count = options.between("prior_count", prior_count, 0, np.inf)
    if adata.isbacked and not copy:
        raise ValueError("A backed AnnData cannot be changed in place. Use copy=True, or .to_memory() first.")
    basis = build_design(adata, design, min_dof=0).model.basis
    counts = _read_counts(matrix)

    keep = well_expressed(counts, basis, min_count)
    counts = counts[keep]
    sizes = counts.sum(axis=0)
    if not sizes.all():
        lost = "no gene is left"
        if keep.any():
            lost = f"the samples {listing(adata.obs_names[sizes == 0])} have no counts"
        raise ValueError(f"Without the weakly expressed genes, {lost}. Lower {option('min_count')}.")
    factors = tmm_factors(counts)
    values = np.ascontiguousarray(log_cpm(counts, sizes * factors, prior_count).T)
    info(
        f"kept {keep.sum():,} of {keep.size:,} genes; "
        f"TMM factors run from {factors.min():.2f} to {factors.max():.2f}"
    )

    target = slots.writable(adata, copy)
    params = {"min_count": min_count, "prior_count": prior_count}
    record_step(target, Step("normalize_counts", layer, None, "log", base=2.0, params=params), values)
    note_base(target, None, 2)
    target._inplace_subset_var(keep)
    raw = target.X if layer is None else target.layers[layer]
    target.layers["counts"] = raw.copy()
    target.X = values
    target.obs["library_size"] = sizes
    target.obs["norm_factor"] = factors
    return target if copy else None


def pseudobulk(
    adata: AnnData,
    sample: str,
    *,
    groupby: str | Sequence[str] | None = None,
    min_cells: int = 10,
    layer: str | None = None,
) -> AnnData:
    """Sum the counts of each sample's cells, so that samples can be tested in place of cells.

    Parameters
    ----------
    adata
        Raw counts of cells: dense, sparse, backed or Dask.
    sample
        The column of `.obs` that names each cell's biological sample.
    groupby
        Columns such as the cell type, whose levels are summed apart.
    min_cells
        Sums of fewer cells are left out, with a warning.
    layer
        A layer that holds the counts, in place of `X`.

    Returns
    -------
    A new AnnData with the sums in `X`. Its `.obs` has `n_cells`, and the columns that are constant within
    each sum.

    See Also
    --------
    scanpy.get.aggregate : Does the summing.
    annggm.pp.normalize_counts : The next step.

    Examples
    --------
    >>> import annggm as ag
    >>> lanes = ag.datasets.kidney_liver()
    >>> ag.pp.pseudobulk(lanes, "tissue", min_cells=1).obs["n_cells"].tolist()
    [5, 5]
    """
    check_adata(adata)
    matrix = Matrix(adata, layer)
    min_cells = options.whole("min_cells", min_cells, 1)
    keys = [sample] if groupby is None else [sample, *options.as_list(groupby)]
    groups, obs = grouped(adata, "obs", keys, either("sample or groupby", "--pseudobulk"))
    sums = _sums(matrix, groups)
    _require_counts(matrix, "pp.pseudobulk", "--pseudobulk")

    obs["n_cells"] = np.bincount(groups)
    keep = (obs["n_cells"] >= min_cells).to_numpy()
    if not keep.any():
        raise ValueError(
            f"No sample has {min_cells} cells. "
            f"Is {sample!r} the right column? If so, lower {option('min_cells')}."
        )
    if not keep.all():
        warn(
            f"{(~keep).sum():,} sums have fewer than {min_cells} cells, and are left out: "
            f"{listing(obs.index[~keep])}."
        )
    # A fit to the cells says nothing of their sums.
    var = adata.var.drop(columns=slots.result_columns(adata))
    summed = AnnData(sums[keep], obs=obs[keep].copy(), var=var)
    params = {"by": strings(keys), "min_cells": min_cells}
    record_step(summed, Step("pseudobulk", None, None, "counts", params=params), sums[keep])
    return summed


def _sums(matrix: Matrix, groups: Ints) -> Floats:
    """Groups x genes. By bands, so that sums are in float64 and a matrix on disk can stay there."""
    import scanpy as sc

    sums = np.zeros((groups.max() + 1, matrix.shape[1]))
    for rows, band in matrix.bands():
        present, codes = np.unique(groups[rows], return_inverse=True)
        cells = AnnData(band)
        cells.obs["group"] = pd.Categorical.from_codes(codes, present.astype(str))
        sums[present] += sc.get.aggregate(cells, "group", "sum").layers["sum"]
    return sums
