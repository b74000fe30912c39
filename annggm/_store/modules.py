"""The stored modules, and their scores in any samples."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints
from .._inputs.matrix import Matrix
from .._util.messages import suggest
from . import slots

slots.declare("modules", "tl.modules", var=("", "kme"), obsm=("",))


def stored_members(adata: AnnData, key: str) -> pd.DataFrame:
    """The `gene` position, `module` and `kme` of each member, by module and from its hubs down."""
    slots.record(adata, key, "modules")
    module, kme = (slots.read(adata, "var", key, suffix, "tl.modules").array for suffix in ("", "kme"))
    table = pd.DataFrame({"gene": np.arange(adata.n_vars), "module": module, "kme": np.asarray(kme)}).dropna()
    table["module"] = table["module"].cat.remove_unused_categories()
    return table.sort_values(["module", "kme"], ascending=[True, False], ignore_index=True)


def module_genes(adata: AnnData, key: str, module: str | int) -> Ints:
    """One module's genes, from its hubs down."""
    members = stored_members(adata, key)
    if str(module) not in (names := members["module"].cat.categories):
        raise ValueError(f"module: there is no module {module!r}. {suggest('', names)}")
    return members.loc[members["module"] == str(module), "gene"].to_numpy()


def eigengenes(matrix: Matrix, modules: Ints, weights: Floats, count: int) -> Floats:
    """Samples x modules: the weighted mean of their genes' standard scores; NaN for one with no usable gene.

    The values are as they stand, not residuals, so the scores keep every effect of the design.
    """
    n, p = matrix.shape
    origin, sums, squares = None, np.zeros(p), np.zeros(p)
    for _, band in matrix.native_bands():
        if not sparse.issparse(band):  # measured from the first sample, so that a large mean cancels early
            origin = band[0].copy() if origin is None else origin
            band -= origin
        sums += np.ravel(band.sum(axis=0))
        squares += (
            np.bincount(band.indices, band.data**2, p) if sparse.issparse(band) else (band**2).sum(axis=0)
        )
    sd = np.sqrt(np.maximum(squares / n - (sums / n) ** 2, 0))
    usable = (sd > 0) & ~matrix.incomplete
    totals = np.bincount(modules[usable], weights[usable], count)
    loadings = sparse.csr_matrix(
        (
            (weights / totals[modules].clip(1e-300))[usable] / sd[usable],
            (np.arange(usable.sum()), modules[usable]),
        ),
        (usable.sum(), count),
    )
    scores = np.empty((n, count))
    for rows, band in matrix.subset(usable).native_bands():
        part = band @ loadings
        scores[rows] = part.toarray() if sparse.issparse(part) else part
    scores -= np.where(totals > 0, scores.mean(axis=0), np.nan)
    return scores
