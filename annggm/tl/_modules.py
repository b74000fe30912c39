import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.network.modules import find_modules
from .._store import slots
from .._store.modules import eigengenes
from .._store.network import load_network
from .._util import options
from .._util.docs import documented
from .._util.messages import info, keeps_warnings, warn


@keeps_warnings
@documented
def modules(
    adata: AnnData,
    *,
    resolution: float = 4.0,
    min_size: int = 5,
    key: str = "ggm",
    key_added: str = "modules",
    rng: options.Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Find modules: sets of genes that rise and fall together, beyond what the design explains.

    Communities of the graph's positive edges are the start. Each gene then moves to the module whose profile
    it follows best, or to none. A module that chance could have given is dropped.

    Parameters
    ----------
    adata
        With a graph from :func:`~annggm.tl.graph`.
    resolution
        Higher values give more and smaller modules.
    min_size
        The fewest genes in a module.
    {key}
    key_added
        The result's key in `.uns`, and the prefix of its other slots.
    {rng}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.var["modules"]``, from ``"1"`` for the largest, and NaN for a gene in none.
    - ``.var["modules_kme"]``, the gene's correlation with the rest of its module. The highest are its hubs.
    - ``.obsm["modules"]``, the eigengenes of :func:`~annggm.get.module_scores`; and ``.uns["modules"]``.

    See Also
    --------
    annggm.get.module_summary : A row for each module.
    annggm.get.modules_df : The members, for decoupler or :func:`scanpy.tl.score_genes`.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli(n_genes=300)
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> adata.var["modules"].nunique() > 5
    True
    """
    slots.check_writable(adata, key_added, "modules", copy)
    resolution, min_size = (
        options.between("resolution", resolution, 0, np.inf),
        options.whole("min_size", min_size, 3),
    )
    seed, network = options.seed(rng), load_network(adata, key)

    means = network.refit(adata)
    bands = (band for _, band in means.stream(network.included).bands(part=True))
    labels, kme, least = find_modules(
        means.residuals.subset(network.included), bands, network.graph, resolution, min_size, seed
    )
    names, inside = [str(number + 1) for number in range(labels.max() + 1)], labels >= 0
    scores = np.empty((adata.n_obs, 0))
    if names:
        info(f"found {len(names):,} modules, which hold {inside.sum():,} of {inside.size:,} genes")
        scores = eigengenes(
            means.matrix.subset(network.included).subset(inside), labels[inside], kme[inside], len(names)
        )
    else:
        warn(
            f"There are no modules: in these {adata.n_obs:,} samples, no {min_size} genes follow one another "
            f"beyond chance."
        )

    update, params = (
        slots.Update(adata, key_added),
        {"network": key, "resolution": resolution, "min_size": min_size, "rng": seed},
    )
    update.start_afresh()
    update.set(
        "var", "", pd.Categorical.from_codes(slots.spread(labels, network.positions, adata.n_vars, -1), names)
    )
    update.set("var", "kme", slots.spread(kme, network.positions, adata.n_vars))
    update.set("obsm", "", pd.DataFrame(scores, adata.obs_names, pd.Index(names, dtype=object), copy=False))
    update.set(
        "uns", "", slots.new_record("modules", params | {"layer": network.inputs.layer}, min_kme=least)
    )
    return update.commit(copy)
