from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.normalize.counts import log_cpm, tmm_factors, well_expressed
from .._inputs.design import build_design
from .._inputs.groups import grouped
from .._inputs.logarithm import record_log_base, require_unlogged
from .._inputs.matrix import Matrix, check_adata, layer_names
from .._store import slots
from .._util import options
from .._util.docs import documented
from .._util.messages import either, info, listing, warn


def _counts(adata: AnnData, layer: str | None) -> Matrix:
    check_adata(adata)
    return Matrix(adata, layer, np.arange(adata.n_vars))


def _require_counts(matrix: Matrix, step: str, flag: str) -> None:
    if matrix.layer != "counts" and "counts" in layer_names(matrix.adata):
        remedy = "Pass layer='counts'."
    else:
        remedy = either("Give it raw counts.", f"Give raw counts, or leave {flag} out.")
    require_unlogged(matrix.surveyed(), either(step, flag), remedy, counts=True)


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
    matrix = _counts(adata, layer)
    min_count = options.between("min_count", min_count, 0, np.inf, closed=True)
    prior_count = options.between("prior_count", prior_count, 0, np.inf)
    if adata.isbacked and not copy:
        raise ValueError("A backed AnnData cannot be changed in place. Use copy=True, or .to_memory() first.")
    basis = build_design(adata, design, 0).model.basis
    counts = matrix.by_gene(5, either("For cells, use pp.pseudobulk first.", "For cells, use --pseudobulk."))
    _require_counts(matrix, "pp.normalize_counts", "--normalize")
    if (
        layer != "counts"
        and "counts" in layer_names(adata)
        and not np.array_equal(_counts(adata, "counts").by_gene(), counts)
    ):
        raise ValueError(
            "The layer 'counts' holds other values, which would be lost. Pass layer='counts', or rename it."
        )
    if (empty := ~counts.any(axis=0)).any():
        raise ValueError(f"The samples {listing(adata.obs_names[empty])} have no counts. Leave them out.")

    keep = well_expressed(counts, basis, min_count)
    counts = counts[keep]
    if not (sizes := counts.sum(axis=0)).all():
        lost = (
            f"the samples {listing(adata.obs_names[sizes == 0])} have no counts"
            if keep.any()
            else "no gene is left"
        )
        raise ValueError(f"Without the weakly expressed genes, {lost}. Lower min_count.")
    factors = tmm_factors(counts)
    values = np.ascontiguousarray(log_cpm(counts, sizes * factors, prior_count).T)
    info(
        f"kept {keep.sum():,} of {keep.size:,} genes; TMM factors run from {factors.min():.2f} to "
        f"{factors.max():.2f}"
    )

    target = slots.writable(adata, copy)
    target._inplace_subset_var(keep)
    raw = target.X if layer is None else target.layers[layer]
    target.layers["counts"], target.X = raw.copy(), values
    target.obs["library_size"], target.obs["norm_factor"] = sizes, factors
    record_log_base(target, None, 2)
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
    import scanpy as sc

    matrix, min_cells = _counts(adata, layer), options.whole("min_cells", min_cells, 1)
    keys = [sample, *([] if groupby is None else [groupby] if isinstance(groupby, str) else groupby)]
    groups, obs = grouped(adata, "obs", keys, either("sample or groupby", "--pseudobulk"))
    sums = np.zeros((len(obs), adata.n_vars))
    # By bands, so that sums are in float64 and a matrix on disk can stay there.
    for rows, band in matrix.native_bands():
        present, codes = np.unique(groups[rows], return_inverse=True)
        cells = AnnData(band)
        cells.obs["group"] = pd.Categorical.from_codes(codes, present.astype(str))
        sums[present] += sc.get.aggregate(cells, "group", "sum").layers["sum"]
    _require_counts(matrix, "pp.pseudobulk", "--pseudobulk")

    obs["n_cells"] = np.bincount(groups)
    keep = (obs["n_cells"] >= min_cells).to_numpy()
    if not keep.any():
        raise ValueError(
            f"No sample has {min_cells} cells. Is {sample!r} the right column? If so, lower min_cells."
        )
    if not keep.all():
        warn(
            f"{(~keep).sum():,} sums have fewer than {min_cells} cells, and are left out: "
            f"{listing(obs.index[~keep])}."
        )
    # A fit to the cells says nothing of their sums.
    return AnnData(sums[keep], obs=obs[keep].copy(), var=adata.var.drop(columns=slots.result_columns(adata)))
