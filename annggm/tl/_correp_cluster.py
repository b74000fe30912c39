from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import spread
from .._core.base.resources import require_memory
from .._core.base.wording import option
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
    runner = options.runner(n_jobs)
    replicates = load_replicates(adata, key)
    items = replicates.items
    if items.size < 2:
        raise ValueError("Clustering needs at least two genes.")
    n_clusters = options.whole("n_clusters", n_clusters, 1, items.size)
    scaled = replicates.profiles()
    undefined = np.isnan(scaled[:, 0])
    if undefined.any():
        raise ValueError(
            f"{listing(replicates.names[undefined])}: the correlations are NaN. "
            f"Leave these out of the correlations with {option('mask_var')}, or do not disattenuate."
        )
    remedy = f"Correlate fewer genes, with {option('mask_var')}."
    n_matrices = 1 if method == "diana" else 2  # SciPy makes its own copy
    require_memory(8.0 * n_matrices * items.size**2, f"Clustering {items.size:,} genes", remedy)

    in_stored_order = np.argsort(items)
    tree = clustering.linkage(matrix.dense(scaled[in_stored_order], runner, remedy), method)
    labels = clustering.cut(tree, n_clusters)

    codes = spread(labels, items[in_stored_order], len(replicates.all_names), -1)
    names = [str(number + 1) for number in range(n_clusters)]
    update = slots.Update(adata, key)
    update.set(replicates.axis, "cluster", pd.Categorical.from_codes(codes, names))
    update.extend_record(linkage=tree, cluster={"method": method, "n_clusters": n_clusters})
    return update.commit(copy)
