from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import either, option, setting
from .._core.normalize import scale
from .._core.normalize.counts import log_cpm, tmm_factors, well_expressed
from .._inputs.annotation import check_adata
from .._inputs.design import build_design
from .._inputs.logarithm import find_log_base, require_unlogged
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix, as_stored, from_raw, layer_names, means_raw
from .._inputs.provenance import applied_steps
from .._inputs.steps import Step, note_base, record_step
from .._store import slots
from .._util import options
from .._util.docs import documented
from .._util.messages import TooLittleDataError, info, listing


def _raw_has_counts(adata: AnnData) -> bool:
    if not means_raw(adata, "raw"):
        return False
    raw = Matrix(from_raw(adata), None)
    first_rows = AnnData(raw.head(20))  # a survey of all would be slow, and this only words an error
    return scale.are_counts(Matrix(first_rows, None, missing="keep").survey())


def require_counts(matrix: Matrix, step: str, flag: str) -> None:
    """Refuse logged values, and say where the counts are."""
    if matrix.layer != "counts" and "counts" in layer_names(matrix.adata):
        remedy = f"Pass {setting('layer', 'counts')}."
    elif matrix.layer != "raw" and _raw_has_counts(matrix.adata):
        remedy = f"The counts are in .raw: pass {setting('layer', 'raw')}."
    else:
        remedy = either("Give it raw counts.", f"Give raw counts, or leave {flag} out.")
    survey = matrix.survey()
    is_doubtful = scale.may_be_logged(survey) and not scale.are_plainly_logged(survey)
    if is_doubtful and survey.low >= 0 and not _known_logged(matrix):
        raise _not_counts(matrix, either(step, flag), f"Otherwise: {remedy}")
    require_unlogged(matrix, either(step, flag), remedy, counts=True)


def _known_logged(matrix: Matrix) -> bool:
    return find_log_base(matrix.adata, matrix.layer).source != "assumed"


def _not_counts(matrix: Matrix, step: str, remedy: str = "") -> ValueError:
    survey = matrix.survey()
    return ValueError(
        f"{step} needs counts, and these values are not whole counts: "
        f"they run from {survey.low:.3g} to {survey.high:.3g}. If they are means of cells' counts, "
        f"sum the cells instead, with {either('pp.pseudobulk', '--pseudobulk')}. {remedy}".strip()
    )


def _read_counts(matrix: Matrix) -> Floats:
    """Genes x samples, checked to be counts that can be kept in the layer of that name."""
    adata = matrix.adata
    counts = matrix.by_gene(5, either("For cells, use pp.pseudobulk first.", "For cells, use --pseudobulk."))
    require_counts(matrix, "pp.normalize_counts", "--normalize")
    if scale.are_fractions(matrix.survey()):
        raise _not_counts(matrix, either("pp.normalize_counts", "--normalize"))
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


def dropped_genes(adata: AnnData, keep: Bools) -> dict[str, Any] | None:
    """The filtered genes, so that a report can tell a reader who looks for one why it is not there."""
    if keep.all():
        return None
    genes = Genes(adata)
    symbols = {} if genes.symbols is None else {"symbols": genes.symbols[~keep]}
    return {"genes": genes.names[~keep]} | symbols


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
        The count at which a gene is expressed, in a sample of median size. A gene also needs 15 counts in
        all, as in edgeR. Unlike there, a `min_count` below 10 lowers that in proportion, so that 0 keeps
        every gene.
    prior_count
        Added before the logarithm, in a sample of average size.
    layer
        A layer that holds the counts, in place of `X`; or ``"raw"`` for these genes' values in `.raw`.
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
    basis = build_design(adata, design, min_dof=0).fixed.model.basis
    counts = _read_counts(matrix)

    keep = well_expressed(counts, basis, min_count)
    counts = counts[keep]
    sizes = counts.sum(axis=0)
    if not sizes.all():
        lost = "no gene is left"
        if keep.any():
            lost = f"the samples {listing(adata.obs_names[sizes == 0])} have no counts"
        raise TooLittleDataError(f"Without the weakly expressed genes, {lost}. Lower {option('min_count')}.")
    factors = tmm_factors(counts)
    values = np.ascontiguousarray(log_cpm(counts, sizes * factors, prior_count).T)
    info(
        f"kept {keep.sum():,} of {keep.size:,} genes; "
        f"TMM factors run from {factors.min():.2f} to {factors.max():.2f}"
    )

    params = {"min_count": min_count, "prior_count": prior_count}
    follows = bool(applied_steps(matrix))
    dropped = dropped_genes(adata, keep)
    step = Step("normalize_counts", layer, None, "log", 2.0, params, follows=follows, dropped=dropped)
    target = slots.writable(adata, copy)
    target._inplace_subset_var(keep)
    record_step(target, step, values)
    note_base(target, None, 2)
    if means_raw(target, layer):
        target.layers["counts"] = np.ascontiguousarray(counts.T)
    else:
        target.layers["counts"] = as_stored(target, layer).copy()
    target.X = values
    target.obs["library_size"] = sizes
    target.obs["norm_factor"] = factors
    return target if copy else None
