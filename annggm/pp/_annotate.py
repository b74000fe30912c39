import numpy as np
import pandas as pd
from anndata import AnnData

from .._genes.symbols import Source, as_texts, read_annotation
from .._inputs.annotation import check_adata
from .._inputs.lookup import SYMBOL_SOURCE
from .._store import slots
from .._util.docs import documented
from .._util.messages import notice, warn

# Half of Ensembl's genes are unnamed loci, so a table of all of them cannot match much more than that.
_FEW = 0.25


@documented
def annotate_genes(adata: AnnData, source: Source = None, *, copy: bool = False) -> AnnData | None:
    """Give each gene its symbol, which tables, figures and the report then use without being told.

    The names in `var_names` never change. IDs match with or without their version, as in
    ``ENSG00000096060.14``, and a line of the log says how many genes got a symbol.

    Parameters
    ----------
    adata
        With the genes' IDs in `var_names`.
    source
        The path of a GTF or GFF3 file, of a GEO platform or of a table, any of which may be compressed; or a
        DataFrame or dict. A table needs a column of IDs, and one with a name such as `symbol` or `gene_name`.
        The default is a shipped table of human Ensembl and Entrez IDs, from September 2022.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.var["symbol"]`` and, to say where each is from,
    ``.var["symbol_source"]``. A gene that the source lacks keeps the symbol that it had, or else has ``""``.

    See Also
    --------
    annggm.tl.gene_sets : Finds the genes of a set by these symbols.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.annotate_genes(adata)
    >>> adata.var["symbol"]["ENSG00000188976"]
    'NOC2L'
    """
    check_adata(adata)
    names = as_texts(adata.var_names)
    annotation = read_annotation(source, names)
    symbols = np.array(annotation.of(names), dtype=object)
    found = symbols != ""
    if not found.any():
        raise ValueError(f"No gene has a symbol in {annotation.origin}. {annotation.mismatch(names)}")
    outcome = f"{found.sum():,} of {found.size:,} genes matched a symbol in {annotation.origin}"
    if found.mean() < _FEW:
        warn(f"Only {outcome}. {annotation.mismatch(names)}")
    else:
        notice(outcome)

    def where_found(values: object, column: str) -> np.ndarray:
        earlier = as_texts(adata.var[column]) if column in adata.var else ""
        return np.where(found, np.array(values, dtype=object), np.array(earlier, dtype=object))

    columns = {
        "symbol": where_found(symbols, "symbol"),
        SYMBOL_SOURCE: pd.Categorical(where_found(annotation.origin, SYMBOL_SOURCE)),
    }
    target = slots.writable(adata, copy)
    target.var = target.var.assign(**columns)
    return target if copy else None
