"""Whether some genes were chosen because a test called them, which rules out an empirical null.

A later step can replace the test that shows this. So the record of a network or a test notes it.
"""

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Bools, Ints
from . import slots

_NOTE = "genes_were_called"


def _marked(adata: AnnData, key: str, suffix: str) -> Bools:
    """The genes for which a slot is true or a number, in any comparison."""
    slot = slots.name(key, suffix)
    stored = adata.var[slot] if slot in adata.var else adata.varm.get(slot)
    if stored is None:
        return np.zeros(adata.n_vars, bool)
    values = np.asarray(stored).reshape(adata.n_vars, -1)
    is_marked = values if values.dtype == bool else ~np.isnan(values)
    return np.asarray(is_marked.any(axis=1))


def were_called(adata: AnnData, genes: Ints) -> bool:
    """Whether a test called all of these genes DE, in some comparison, and tested others too."""
    for key in slots.keys_of(adata, "differential"):
        if len(adata.uns[key]["names"]) > genes.size and _marked(adata, key, "de")[genes].all():
            return True
    for kind, suffix in (("differential", "de_pval"), ("network", "included")):
        for key in slots.keys_of(adata, kind):
            if _NOTE in adata.uns[key] and _marked(adata, key, suffix)[genes].all():
                return True
    return False


def note_if_called(adata: AnnData, genes: Ints) -> dict[str, bool]:
    """The entry for the record of a network or a test of these genes, if they need one."""
    return {_NOTE: True} if were_called(adata, genes) else {}
