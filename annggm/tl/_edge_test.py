from typing import Any

from anndata import AnnData

from .._core.base.graphs import n_edges
from .._core.network.edge_tests import judge_edges, stability
from .._core.network.selection import join
from .._store import slots
from .._store.network import DOUBTFUL, edge_test_record, load_network, store_edges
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
    """Say which edges of the graph are not chance, and which are direct.

    Of the edges with `qval` ≤ 0.05, at most one in twenty is expected to join two unrelated genes. Many of
    the others are linked only through a third gene. Of those with `qval_direct` ≤ 0.05, at most one in twenty
    is expected to be either. Neither can see a cause that was not measured, such as a batch that the design
    leaves out. The q-values do not depend on `rng`.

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
    The copy if `copy=True`, else None. The graph itself stays. On its edges it writes:

    - ``.varp["ggm_edge_qval"]`` and ``["ggm_edge_qval_direct"]``.
    - ``.varp["ggm_edge_partial_corr"]``, from the genes' regressions on their neighbours. Tables and figures
      show it until :func:`~annggm.tl.precision` has given a better estimate.
    - ``.varp["ggm_edge_score"]``, a z-score that is low if few samples carry the edge.
    - With subsamples, ``.varp["ggm_edge_stability"]``.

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
        raise ValueError(f"The graph {key!r} was given, and only a selected one is tested. Run tl.graph.")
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
    tested = judge_edges(residuals, stream, selected, runner.n_jobs)
    results = dict(tested.results)
    if n_subsamples:
        results["stability"] = stability(stream, network.graph, selector, n_subsamples, seed, runner)
    n_passing = n_edges(tested.passing(DOUBTFUL).multiply(network.graph))
    n_direct = n_edges(tested.passing(DOUBTFUL, direct=True).multiply(network.graph))
    info(f"{n_passing:,} of {n_edges(network.graph):,} edges have q ≤ {DOUBTFUL}; {n_direct:,} are direct")

    update = slots.Update(adata, key)
    store_edges(update, network, results)
    update.extend_record(edge_test=edge_test_record(seed, n_subsamples), format_version=slots.FORMAT_VERSION)
    return update.commit(copy)
