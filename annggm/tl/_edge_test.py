from typing import Any

from anndata import AnnData

from .._core.base.graphs import n_edges
from .._core.network.edge_tests import compete, stability
from .._core.network.selection import join
from .._store import slots
from .._store.network import DOUBTFUL, load_network, store_edges
from .._util import options
from .._util.docs import documented
from .._util.messages import info


@documented
def edge_test(
    adata: AnnData,
    *,
    n_subsamples: int = 0,
    key: str = "ggm",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Give each edge of the graph a score and a q-value.

    The graph is selected again among the genes and a decoy of each. Among the edges with q ≤ 0.05, about one
    in twenty is expected to be chance. It is an estimate, and cannot see what all genes share, such as a
    batch or a sequencing depth that the design leaves out.

    Parameters
    ----------
    adata
        With a graph from :func:`~annggm.tl.graph`.
    n_subsamples
        Also select a graph on this many random halves of the samples, for each edge's stability.
    {key}
    {rng}
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. On the graph's edges it writes ``.varp["ggm_edge_score"]``,
    ``["ggm_edge_qval"]`` and, with subsamples, ``["ggm_edge_stability"]``. The graph itself stays.

    See Also
    --------
    annggm.get.edges_df : The edges with their q-values.
    annggm.pl.edge_fdr : How many edges pass at each rate.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.edge_test(adata)
    >>> len(ag.get.edges_df(adata, max_q=0.05)) > 100
    True
    """
    slots.check_writable(adata, key, "network", copy)
    n_subsamples = options.whole("n_subsamples", n_subsamples, 0, options.MAX_DRAWS)
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)
    network = load_network(adata, key)
    selector = network.selector
    if selector is None:
        raise ValueError(f"The graph {key!r} was given, and decoys can judge only a selection. Run tl.graph.")
    rank = network.inputs.design.model.rank
    if n_subsamples and adata.n_obs // 2 < rank + 2:
        raise ValueError(
            f"n_subsamples: half of {adata.n_obs} samples is too few for a design of rank {rank}."
        )
    means = network.refit(adata)

    residuals = means.residuals.subset(network.included)
    stream = means.stream(network.included)
    # An edge is scored among all that were selected, also if the graph has since been cut.
    selected = join(residuals, network.predictors, selector)
    tested = compete(residuals, stream, selected, selector, seed, runner)
    results = {"score": tested.scores, "qval": tested.qvalues}
    if n_subsamples:
        results["stability"] = stability(stream, network.graph, selector, n_subsamples, seed, runner)
    n_passing = n_edges(tested.passing(DOUBTFUL).multiply(network.graph))
    info(f"{n_passing:,} of {n_edges(network.graph):,} edges have q ≤ {DOUBTFUL}")

    update = slots.Update(adata, key)
    store_edges(update, network, results)
    params = {"rng": seed, "n_subsamples": n_subsamples}
    update.extend_record(edge_test=params, format_version=slots.FORMAT_VERSION)
    return update.commit(copy)
