from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.resources import require_memory
from .._core.correp import clustering, matrix
from .._store import slots
from .._store.correp import load_replicates
from .._util import options
from .._util.docs import documented
from .._util.messages import listing


@documented
def correp_cluster(
    adata: AnnData,
    n_clusters: int,
    *,
    method: Literal["diana", "average", "complete"] = "diana",
    key: str = "correp",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cluster genes hierarchically on the distance 1 − ρ.

    All pairs are used, also those that `top_k` or `min_abs` dropped. DIANA often makes several splits
    at one height. A cut through such a tie follows R's `cluster::diana`, and so depends on the genes' order.

    Parameters
    ----------
    adata
        With correlations from :func:`~annggm.tl.correp`.
    n_clusters
        Where to cut the tree.
    method
        Divisive analysis (DIANA), or agglomeration by average or complete linkage.
    {key_of_correp}
    {n_jobs}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.var["correp_cluster"]``, numbered from "1" for the largest.
    - ``.uns["correp"]["linkage"]``, a SciPy linkage matrix whose leaves are the unmasked genes in the order
      of `.var`, and ``["cluster"]``, the options.

    See Also
    --------
    annggm.pl.correp_heatmap : Draws the tree.
    annggm.tl.modules : For a transcriptome.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(100, 4, rho=0.5, reliability=0.6, n_pairs=3)
    >>> ag.tl.correp(adata)
    >>> ag.tl.correp_cluster(adata, 3)
    >>> adata.var["correp_cluster"].tolist()
    ['1', '1', '2', '2', '3', '3']
    """
    slots.check_writable(adata, key, "correp", copy)
    options.one_of("method", method, ("diana", "average", "complete"))
    runner, replicates = options.runner(n_jobs), load_replicates(adata, key)
    items, scaled = replicates.items, replicates.profiles()
    if items.size < 2:
        raise ValueError("Clustering needs at least two genes.")
    n_clusters = options.whole("n_clusters", n_clusters, 1, items.size)
    if (undefined := np.isnan(scaled[:, 0])).any():
        raise ValueError(
            f"{listing(replicates.names[undefined])}: the correlations are NaN. Leave these out of tl.correp "
            "with mask_var, or do not disattenuate."
        )
    remedy = "Choose fewer genes with mask_var in tl.correp."
    require_memory(
        (8.0 if method == "diana" else 16.0) * items.size**2, f"Clustering {items.size:,} genes", remedy
    )

    tree = clustering.linkage(matrix.dense(scaled[np.argsort(items)], runner, remedy), method)
    codes = slots.spread(clustering.cut(tree, n_clusters), np.sort(items), len(replicates.all_names), -1)

    update = slots.Update(adata, key)
    update.set(
        replicates.axis, "cluster", pd.Categorical.from_codes(codes, [str(k + 1) for k in range(n_clusters)])
    )
    update.set(
        "uns",
        "",
        {**adata.uns[key], "linkage": tree, "cluster": {"method": method, "n_clusters": n_clusters}},
    )
    return update.commit(copy)
