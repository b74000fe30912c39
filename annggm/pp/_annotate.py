import numpy as np
import pandas as pd
from anndata import AnnData

from .._genes.organisms import ORIGINS, checked_organism
from .._genes.study_genes import recorded_organism
from .._genes.symbols import Source, as_texts, read_annotation
from .._inputs.annotation import check_adata
from .._inputs.lookup import NO_SYMBOL, SYMBOL_SOURCE, Genes
from .._store import slots
from .._util.docs import documented
from .._util.messages import notice, warn

# Half of Ensembl's genes are unnamed loci, so a table of all of them cannot match much more than that.
_FEW = 0.25


@documented
def annotate_genes(
    adata: AnnData, source: Source = None, *, organism: str | None = None, copy: bool = False
) -> AnnData | None:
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
        The default is the organism's shipped table of Ensembl and Entrez IDs, from 2022.
    {organism}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.var["symbol"]`` and, to say where each is from,
    ``.var["symbol_source"]``. A gene that the source lacks keeps the symbol that it had, or else has ``""``.
    A shipped table never replaces a symbol that you gave.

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
    if source is not None and organism is not None:
        raise ValueError("organism chooses a shipped table, and has no effect beside a source.")
    annotation = read_annotation(source, names, checked_organism(organism) or recorded_organism(adata))
    symbols = np.array(annotation.of(names), dtype=object)
    found = symbols != ""
    if not found.any():
        raise ValueError(f"No gene has a symbol in {annotation.origin}. {annotation.mismatch(names)}")
    outcome = f"{found.sum():,} of {found.size:,} genes matched a symbol in {annotation.origin}"
    if found.mean() < _FEW:
        warn(f"Only {outcome}. {annotation.mismatch(names)}")
    else:
        notice(outcome)

    earlier = Genes(adata).symbols
    if earlier is None:
        earlier = np.full(adata.n_vars, "", dtype=object)
    origins = np.array(as_texts(adata.var.get(SYMBOL_SOURCE, [""] * adata.n_vars)), dtype=object)
    if source is None:
        # Where there is no symbol, many tables repeat the ID.
        is_blank = np.isin(earlier, list(NO_SYMBOL)) | (earlier == np.array(names, dtype=object))
        found &= is_blank | np.isin(origins, list(ORIGINS.values()))
    columns = {
        "symbol": np.where(found, symbols, earlier),
        SYMBOL_SOURCE: pd.Categorical(np.where(found, annotation.origin, origins)),
    }
    target = slots.writable(adata, copy)
    target.var = target.var.assign(**columns)
    return target if copy else None
