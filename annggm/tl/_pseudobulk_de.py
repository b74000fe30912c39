from collections.abc import Sequence
from typing import Any, Literal

from anndata import AnnData

from .._de.cell_types import CellTypes
from .._de.settings import Settings
from .._genes.sets import Sets
from .._inputs.contrast import ContrastSpec
from .._store import slots
from .._util import options
from .._util.docs import documented
from .._util.messages import keeps_warnings


@keeps_warnings
@documented
def pseudobulk_de(
    cells: AnnData,
    groupby: str,
    contrast: ContrastSpec,
    *,
    sample: str | Sequence[str],
    design: str,
    block: str | None = None,
    layer: str | None = None,
    min_cells: int = 10,
    min_count: float = 10,
    method: Literal["auto", "permutation", "moderated"] = "auto",
    min_effect: float = 0,
    weights: Literal["auto", "voom"] | None = "auto",
    variance_by: str | None = None,
    n_perms: int = 20_000,
    correction: Literal["pfer", "fdr_bh"] = "pfer",
    max_false: float = 4,
    alpha: float = 0.05,
    gene_sets: "Sets | None" = None,
    organism: str | None = None,
    min_size: int = 10,
    max_size: int = 500,
    gene_symbols: str | None = None,
    key_added: str = "pseudobulk_de",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes that differ within each cell type, with samples and not cells as the replicates.

    The counts are read once. Each type then gets :func:`~annggm.pp.pseudobulk`,
    :func:`~annggm.pp.normalize_counts` and :func:`~annggm.tl.differential`, with the same result as if you
    had run those yourself. A type with too few cells or samples is skipped, and a warning gives the reason.

    Parameters
    ----------
    cells
        Raw counts of cells: dense, sparse, backed or Dask. Or the cells' :func:`~annggm.get.module_scores`,
        which are averaged by sample, and whose effects are then in the scores' own units.
    groupby
        The column of `.obs` with the cell type. Cells that have none are left out.
    contrast
        ``(factor, level, reference)``, a sum of levels, a term's name, or a dict of coefficient weights. Or a
        dict of such contrasts by name, which are all tested on each type's one fit.
    sample
        The column of `.obs` that names each cell's biological sample; or several that do so together, such as
        the donor and the condition.
    design
        A formula such as ``"~ donor + condition"``, over columns that are constant within each sample. It may
        have a term ``(1 | donor)``.
    block
        A column of `.obs`, such as the donor, within whose levels the samples are compared.
    layer
        A layer that holds the counts, in place of `X`; or ``"raw"`` for all the genes of `.raw`.
    min_cells
        A sample with fewer cells of a type is left out of that type's test.
    min_count
        As in :func:`~annggm.pp.normalize_counts`.
    method
        As in :func:`~annggm.tl.differential`.
    min_effect
        Test whether each effect exceeds this in size, in log2 units, so that 1 means twofold (McCarthy and
        Smyth 2009). The test of DE is then moderated. Scores, intervals and gene sets stay the ordinary ones.
    weights
        As in :func:`~annggm.tl.differential`.
        ``"auto"`` decides for each type, and the summary says which have voom's weights.
    variance_by
        A column of `.obs` whose levels differ in variance. Samples are weighted accordingly.
    n_perms
        Permutations, for the types that have enough samples for them.
    correction
        ``"pfer"`` allows `max_false` false calls in each type, and ``"fdr_bh"`` a share `alpha` of its calls.
    max_false
        The expected number of false calls that ``"pfer"`` allows.
    alpha
        The false discovery rate that ``"fdr_bh"`` allows, and that at which gene sets are called.
    gene_sets
        Sets to test in each type as well, given as to :func:`~annggm.tl.gene_sets`.
    {organism}
    {set_sizes}
    gene_symbols
        The column of `.var` with the genes' symbols. The default is one with a name such as `symbol`.
    key_added
        The result's key in `.uns`.
    {rng}
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.uns["pseudobulk_de"]``, with the tables `genes`, `groups`
    (which says why a type was skipped), `samples` and, if they were tested, `sets`.

    See Also
    --------
    annggm.get.pseudobulk_de_df : The genes of all types, as one table.
    annggm.get.pseudobulk_de_summary : A row for each type.
    annggm.pl.pseudobulk_de : How many genes change in each.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> contrast = ("condition", "treated", "control")
    >>> ag.tl.pseudobulk_de(
    ...     cells, "cell_type", contrast, sample="sample", design="~ donor + condition"
    ... )
    >>> ag.get.pseudobulk_de_df(cells)["group"].unique().tolist()
    ['A', 'B', 'C']
    """
    slots.check_writable(cells, key_added, "pseudobulk_de", copy)
    settings = Settings(
        method=method,
        min_effect=min_effect,
        weights=weights,
        block=block,
        variance_by=variance_by,
        n_perms=n_perms,
        correction=correction,
        max_false=max_false,
        alpha=alpha,
        rng=rng,
        n_jobs=n_jobs,
        client=client,
    )
    types = CellTypes(
        cells=cells,
        groupby=groupby,
        contrast=contrast,
        sample=sample,
        design=design,
        layer=layer,
        min_cells=min_cells,
        min_count=min_count,
        gene_symbols=gene_symbols,
        settings=settings,
    )
    sets = types.checked_sets(gene_sets, organism, min_size, max_size)
    analysis = types.analyse(sets, key_added, copy=copy)
    return analysis[0].result.adata if copy else None
