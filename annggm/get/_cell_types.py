import pandas as pd
from anndata import AnnData

from .._store import slots
from .._store.gene_tables import GENE_COLUMNS
from .._store.results import Result, StoredTest
from .._util.docs import documented


def load_cell_types(cells: AnnData, key: str) -> Result:
    """Refuse a result of another kind."""
    slots.record(cells, key, "pseudobulk_de")
    return Result.load(cells, key)


@documented
def pseudobulk_de_df(
    cells: AnnData,
    group: str | None = None,
    *,
    comparison: str | None = None,
    gene_symbols: str | None = None,
    key: str = "pseudobulk_de",
) -> pd.DataFrame:
    """The results of :func:`~annggm.tl.pseudobulk_de`, with each cell type's strongest evidence first.

    Parameters
    ----------
    cells
        With tests of cell types.
    group
        One cell type. The default is all that were tested.
    {comparison_or_all}
    gene_symbols
        A column of `.var` to add as `symbol`. The default is the symbols that the test saw.
    {key_of_test}

    Returns
    -------
    A row for each `gene` that was tested in each `group`: its `effect` as a log2 fold change, its t or F as
    `score`, `pval`, `padj` within that group, `called`, and its `mean` in log2 counts per million. `se` is
    the effect's standard error, and `ci_low` and `ci_high` are its 95% interval.

    See Also
    --------
    annggm.get.pseudobulk_de_summary : Also lists the types that were skipped, with the reason.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    >>> list(ag.get.pseudobulk_de_df(cells, "A").columns)
    ['group', 'gene', 'effect', 'score', 'pval', 'padj', 'called', 'mean', 'se', 'ci_low', 'ci_high']
    """

    def of_test(test: StoredTest) -> pd.DataFrame:
        columns = test.table[list(GENE_COLUMNS)].rename(columns=GENE_COLUMNS)
        return pd.DataFrame(test.genes(gene_symbols).columns(columns.index.to_numpy())).join(columns)

    result = load_cell_types(cells, key)
    tests = result.tests(comparison, group)
    picked = [] if comparison is None else ["comparison"]
    return result.long(tests, [of_test(test) for test in tests], picked).reset_index(drop=True)


@documented
def pseudobulk_de_summary(
    cells: AnnData, *, comparison: str | None = None, group: str | None = None, key: str = "pseudobulk_de"
) -> pd.DataFrame:
    """A row for each cell type of :func:`~annggm.tl.pseudobulk_de`, whether it was tested or skipped.

    Parameters
    ----------
    cells
        With tests of cell types.
    {any_tests}
    {key_of_test}

    Returns
    -------
    Indexed by type: `n_samples` that have enough of its cells, and their `n_cells`; `n_genes` that were
    tested; `n_called`, `n_up` and `n_down`; the kind of `test` and its `weights`; and why it was `skipped`,
    or ``""``. A contrast between donors adds `donor_correlation`.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    >>> ag.get.pseudobulk_de_summary(cells)["n_samples"].tolist()
    [8, 8, 8]
    """
    return load_cell_types(cells, key).summary(comparison, group)
