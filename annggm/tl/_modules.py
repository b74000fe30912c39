import numpy as np
from anndata import AnnData

from .._core.network.eigengenes import eigengenes
from .._core.network.modules import find_modules, usable_resolution
from .._inputs.provenance import are_cells
from .._store import slots
from .._store.modules import store_modules
from .._store.network import load_network
from .._util import options
from .._util.docs import documented
from .._util.messages import counted, info, keeps_warnings, warn

_USUAL_RESOLUTION = 4.0


@keeps_warnings
@documented
def modules(
    adata: AnnData,
    *,
    resolution: float = _USUAL_RESOLUTION,
    min_size: int = 5,
    merge: float | None = None,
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
        Higher values give more and smaller modules. It is capped at an eighth of the positive edges, and the
        result's `params` hold the value used.
    min_size
        The fewest genes in a module.
    merge
        Join modules whose profiles correlate at least this well. With 0.5 there are a few broad modules,
        which another cohort is much likelier to show again. The default keeps many small ones.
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
    - ``.varp["modules_links"]``, each member's two strongest correlations with more central ones.
    - ``.obsm["modules"]``, the eigengenes of :func:`~annggm.get.module_scores`; and ``.uns["modules"]``.

    See Also
    --------
    annggm.get.module_summary : A row for each module.
    annggm.get.modules_df : The members, for decoupler or :func:`scanpy.tl.score_genes`.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> adata.var["modules"].nunique() > 5
    True
    """
    slots.check_writable(adata, key_added, "modules", copy)
    resolution = options.between("resolution", resolution, 0, np.inf)
    min_size = options.whole("min_size", min_size, 3)
    if merge is not None:
        merge = options.between("merge", merge, 0, 1)
    seed = options.seed(rng)
    network = load_network(adata, key)
    means = network.refit(adata)

    residuals = means.residuals.subset(network.included)
    stream = means.stream(network.included)
    resolution = _capped(resolution, usable_resolution(resolution, residuals, network.graph))
    found = find_modules(residuals, stream, network.graph, resolution, min_size, merge, seed)
    n_modules = int(found.labels.max()) + 1
    inside = found.labels >= 0
    if n_modules:
        info(f"found {counted(n_modules, 'module')}, with {inside.sum():,} of {inside.size:,} genes")
        members = means.matrix.subset(network.included).subset(inside)
        scores = eigengenes(members, found.labels[inside], found.correlations[inside], n_modules)
    else:
        warn(
            f"There are no modules: in these {adata.n_obs:,} samples, "
            f"no {min_size} genes follow one another beyond chance."
        )
        scores = np.empty((adata.n_obs, 0))

    params = {
        "network": key,
        "resolution": resolution,
        "min_size": min_size,
        "merge": merge,
        "rng": seed,
        "layer": network.inputs.layer,
        "of_cells": are_cells(means.matrix, or_scaled=True),
    }
    update = slots.Update(adata, key_added)
    store_modules(update, found, network.positions, scores, params)
    return update.commit(copy)


def _capped(asked: float, usable: float) -> float:
    if usable < asked:
        # Small graphs cap even the default, which the user did not choose.
        tell = warn if asked > _USUAL_RESOLUTION else info
        tell(f"This graph has too few edges for a resolution of {asked:g}, so {usable:.3g} is used.")
    return usable
