"""Find a study's genes in another study, by name or else by symbol."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._util.messages import listing
from .annotation import check_adata
from .lookup import NO_SYMBOL, Genes


def _unambiguous(labels: pd.Series) -> pd.Series:
    """The positions of the labels that stand for one gene only, indexed by label."""
    kept = labels[~labels.duplicated(keep=False) & ~labels.isin(NO_SYMBOL)]
    return pd.Series(kept.index, kept.to_numpy())


def positions_in(other: AnnData, adata: AnnData, genes: Ints, gene_symbols: str | None) -> Ints:
    """Of some genes of `adata` among those of `other`, or -1.

    A symbol counts only if it has one gene on each side, since nothing tells which of several probes to take.
    """
    check_adata(other)
    is_only_theirs = gene_symbols in other.var and gene_symbols not in adata.var
    ours = Genes(adata, None if is_only_theirs else gene_symbols)
    theirs = Genes(other, gene_symbols if gene_symbols in other.var else None)
    names = ours.names[genes]
    repeated = other.var_names[other.var_names.duplicated() & other.var_names.isin(names)]
    if len(repeated):
        raise ValueError(f"other: genes are matched by name, and {listing(repeated)} is repeated.")

    by_name = _unambiguous(pd.Series(theirs.names))
    positions = by_name.reindex(names, fill_value=-1).to_numpy(np.int64, copy=True)
    their_labels = _unambiguous(pd.Series(theirs.labels))
    their_labels = their_labels[~their_labels.isin(positions)]
    our_labels = _unambiguous(pd.Series(ours.labels[genes]))
    unmatched = our_labels[positions[our_labels.to_numpy(np.int64)] < 0]
    positions[unmatched.to_numpy(np.int64)] = their_labels.reindex(unmatched.index, fill_value=-1)
    return positions
