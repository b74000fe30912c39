from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.graphs import restrict
from .._inputs.annotation import Mask
from .._inputs.design import build_design
from .._inputs.fit import Inputs, Means
from .._inputs.given import given_graph
from .._inputs.logarithm import warn_if_unlogged
from .._inputs.screening import screen_genes
from .._store import slots
from .._store.network import Network, inherited_inputs, load_network, own_network, store_precision
from .._util import options
from .._util.docs import documented
from .._util.messages import (
    info,
    keeps_warnings,
    listing,
)
from ._estimation import ESTIMATORS, Estimation, checked_shrinkage


@keeps_warnings
@documented
def precision(
    adata: AnnData,
    *,
    method: Literal["mle", "sampler", "auto", "regression"] = "mle",
    shrinkage: float | Literal["auto"] = "auto",
    tol: float = 1e-6,
    max_iter: int = 1000,
    graph: Any = None,
    design: str | pd.DataFrame | None = None,
    layer: str | None = None,
    mask_var: Mask = None,
    gene_symbols: str | None = None,
    key: str = "ggm",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Estimate the precision (inverse covariance) matrix on a graph.

    Maximum likelihood maximises log det Ω − tr(ΩS) over matrices Ω that are zero off the graph.
    At the optimum, Ω⁻¹ equals the sample covariance S on the diagonal and on every edge. Running
    this again removes the tests that were computed from the earlier estimate.

    Parameters
    ----------
    adata
        With a graph from :func:`~annggm.tl.graph`, unless `graph` is given.
    method
        ``"mle"`` is exact maximum likelihood, which can take minutes. ``"sampler"`` comes close to it in
        seconds: the matrix is positive definite, and its partial correlations are within about 0.005.
        ``"auto"`` is exact where that should take a few seconds, and samples otherwise. ``"regression"``
        regresses each gene on its neighbours, and need not give a positive definite matrix.
    shrinkage
        A number s from 0 to 1. The exact solver and the sampler fit (1 − s)S + sI in place of the
        correlations S, and for s > 0 an estimate exists on every graph. ``"auto"`` is 0 unless that is out
        of reach, as where some genes nearly determine others. It is then 1 / samples, with a warning.
    tol
        The largest difference between Ω⁻¹ and S on the graph, on the correlation scale, that the exact
        solver allows.
    max_iter
        Iterations after which it gives up and warns. It does so sooner if slow iterations gain nothing.
    graph
        Your own graph: a `.varp` key, a matrix, or a table with gene names in its first two columns.
        It must not have been learnt from these samples.
    design
        As in :func:`~annggm.tl.graph`. The default is the stored graph's, else ``"~ 1"``.
    layer
        With your own graph, a layer to use in place of `X`. The default is the stored graph's.
    mask_var
        With your own graph, the genes to use. The default is the stored graph's.
    gene_symbols
        A column of `.var` with the names that an edge table uses.
    {key}
    rng
        A seed or generator for the sampler.
    {n_jobs}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.varp["ggm_precision"]`` and ``["ggm_partial_corr"]``.
    - ``.uns["ggm"]["fit"]``, with `converged`, `max_error`, `n_iter`, `log_likelihood`, `positive_definite`
      and the `shrinkage` that was used.
    - There too, `approximate` and `settled`, which describe the sampler. It never counts as converged.
    - With your own graph, the slots of :func:`~annggm.tl.graph` too, except the predictors.

    See Also
    --------
    annggm.get.edges_df : The partial correlations as a table.
    annggm.tl.differential : The next step.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> adata.uns["ggm"]["fit"]["converged"]
    True
    """
    slots.check_writable(adata, key, "network", copy)
    options.one_of("method", method, ESTIMATORS)
    given_shrinkage = checked_shrinkage(shrinkage, method)
    tol = options.between("tol", tol, 0, 1)
    max_iter = options.whole("max_iter", max_iter, 0)
    seed = options.seed(rng)
    runner = options.runner(n_jobs)
    given = None if graph is None else given_graph(adata, graph, gene_symbols)
    graph_key = key if given is None else own_network(adata, given, "graph", key)
    if graph_key is None:
        network, means = _on_given(adata, given, inherited_inputs(adata, key, design, layer, mask_var))
    else:
        network = load_network(adata, graph_key)
        network.require_inputs(adata, layer, mask_var)
        means = _on_stored(adata, network, design)

    residuals = means.residuals.subset(network.included)
    names = adata.var_names[network.positions]
    if not network.graph.nnz:
        info("the graph has no edges, so each gene stands alone")
    estimation = Estimation(residuals, network.graph, names, runner, method, tol, max_iter, seed)
    estimate = estimation.run(given_shrinkage)

    params = {"estimator": estimate.estimator, "tol": tol, "precision_rng": seed}
    update = slots.Update(adata, key)
    store_precision(update, network, means, estimate, params, same_graph=graph_key == key)
    return update.commit(copy)


def _on_given(adata: AnnData, graph: sparse.csr_matrix, inputs: Inputs) -> tuple[Network, Means]:
    """A network from the user's own graph."""
    means = inputs.fit(adata)
    warn_if_unlogged(means.matrix)
    status = screen_genes(means)
    graph = restrict(graph, inputs.genes[status == "included"])
    return Network(inputs, status, means.sd, graph), means


def _on_stored(adata: AnnData, network: Network, design: Any) -> Means:
    """The fit of the graph's design, or of another."""
    other = None if design is None else build_design(adata, design)
    means = network.refit(adata)
    if other is None or other.same_as(network.inputs.design):
        return means
    means = replace(network.inputs, design=other).fit(adata)
    explained = network.included & (means.residuals.norms == 0)
    if explained.any():
        raise ValueError(
            f"The design explains {listing(means.matrix.gene_names[explained])} entirely. "
            "Pass it to tl.graph, which leaves such genes out."
        )
    return means
