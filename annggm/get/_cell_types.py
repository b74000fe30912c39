import numpy as np
import pandas as pd
from anndata import AnnData

from .._inputs.lookup import Genes
from .._store.cell_types import stored_table
from .._store.differential import described_contrast
from .._util.docs import documented
from .._util.messages import suggest


@documented
def pseudobulk_de_df(
    cells: AnnData, group: str | None = None, *, gene_symbols: str | None = None, key: str = "pseudobulk_de"
) -> pd.DataFrame:
    """The results of :func:`~annggm.tl.pseudobulk_de`, with each cell type's strongest evidence first.

    Parameters
    ----------
    cells
        With tests of cell types.
    group
        One cell type. The default is all that were tested.
    gene_symbols
        A column of `.var` to add as `symbol`. The default is the symbols that the test saw.
    {key_of_test}

    Returns
    -------
    A row for each `gene` that was tested in each `group`: its `effect` as a log2 fold change, its t or F as
    `score`, `pval`, `padj` within that group, `called`, and its `mean` in log2 counts per million.

    See Also
    --------
    annggm.get.pseudobulk_de_summary : Also lists the types that were skipped, with the reason.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    >>> list(ag.get.pseudobulk_de_df(cells, "A").columns)
    ['group', 'gene', 'effect', 'score', 'pval', 'padj', 'called', 'mean']
    """
    table = stored_table(cells, key, "genes")
    if group is not None:
        reasons = stored_table(cells, key, "groups").set_index("group")["skipped"]
        if str(group) not in reasons:
            raise ValueError(f"group: there is no cell type {group!r}. {suggest(group, reasons.index)}")
        if reasons[str(group)]:
            raise ValueError(f"group: {group!r} was skipped. {reasons[str(group)]}")
        table = table[table["group"] == str(group)].reset_index(drop=True)
    genes = Genes(cells, gene_symbols)
    if genes.symbols is not None:
        # Genes of `.raw`, or those that were since left out, keep what the test saw.
        symbols = table["gene"].map(dict(zip(genes.names, genes.symbols, strict=True)))
        earlier = table.pop("symbol") if "symbol" in table else ""
        table.insert(2, "symbol", np.where(symbols.isna(), earlier, symbols))
    table.attrs["contrast"] = described_contrast(cells.uns[key])
    return table


@documented
def pseudobulk_de_summary(cells: AnnData, *, key: str = "pseudobulk_de") -> pd.DataFrame:
    """A row for each cell type of :func:`~annggm.tl.pseudobulk_de`, whether it was tested or skipped.

    Parameters
    ----------
    cells
        With tests of cell types.
    {key_of_test}

    Returns
    -------
    Indexed by type: `n_samples` that have enough of its cells, and their `n_cells`; `n_genes` that were
    tested; `n_called`, `n_up` and `n_down`; the kind of `test`; and why it was `skipped`, or ``""``.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    >>> ag.get.pseudobulk_de_summary(cells)["n_samples"].tolist()
    [8, 8, 8]
    """
    return stored_table(cells, key, "groups").set_index("group")
