from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.graphs import degrees, n_edges, restrict
from .._core.base.parallel import Runner
from .._core.base.resources import require_memory
from .._core.base.wording import either, option, setting
from .._core.linear.residuals import Residuals
from .._core.network.mle import Plan, singular_clique
from .._core.network.precision import Fit, by_likelihood, by_regression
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
    ConvergenceWarning,
    NetworkWarning,
    agreeing,
    counted,
    detail,
    info,
    keeps_warnings,
    listing,
    progress,
    warn,
)

# For the warning of a long wait. An iteration takes the cube of the core's size in operations.
_USUAL_ITERATIONS = 60
_OPERATIONS_PER_MINUTE = 60 * 50e9
_LONG_WAIT = 2  # minutes


def _remedy() -> str:
    estimator = either("method='regression'", "--estimator regression")
    sparser = f"a lower {option('kmax')}, or {setting('rule', 'and')}"
    return f"Use {estimator}, a sparser graph ({sparser}), or fewer genes ({option('mask_var')})."


@keeps_warnings
@documented
def precision(
    adata: AnnData,
    *,
    method: Literal["mle", "regression"] = "mle",
    tol: float = 1e-6,
    max_iter: int = 1000,
    graph: Any = None,
    design: str | pd.DataFrame | None = None,
    layer: str | None = None,
    mask_var: Mask = None,
    gene_symbols: str | None = None,
    key: str = "ggm",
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
        Maximum likelihood, or each gene's regression on its neighbours. The second is much faster,
        but need not give a positive definite matrix.
    tol
        The largest difference between Ω⁻¹ and S on the graph, on the correlation scale.
    max_iter
        Iterations after which the solver gives up and warns.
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
    {n_jobs}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.varp["ggm_precision"]`` and ``["ggm_partial_corr"]``.
    - ``.uns["ggm"]["fit"]``, with `converged`, `max_error`, `n_iter`, `log_likelihood` and
      `positive_definite`.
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
    options.one_of("method", method, ("mle", "regression"))
    tol = options.between("tol", tol, 0, 1)
    max_iter = options.whole("max_iter", max_iter, 0)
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
    if method == "mle":
        estimate, fit = _maximum_likelihood(residuals, network.graph, names, tol, max_iter, runner)
    else:
        estimate, fit = _regression(residuals, network.graph, names)

    params = {"estimator": method, "tol": tol}
    update = slots.Update(adata, key)
    store_precision(update, network, means, estimate, fit, params, same_graph=graph_key == key)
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


def _announce(plan: Plan, n_genes: int, count: int) -> None:
    """Refuse a fit of `count` edges that memory cannot hold, and say what it will take."""
    require_memory(plan.n_bytes, f"Maximum likelihood for {n_genes:,} genes and {count:,} edges", _remedy())
    n_core = plan.elimination.n_core
    minutes = _USUAL_ITERATIONS * n_core**3 / _OPERATIONS_PER_MINUTE
    message = f"estimating the strength of {count:,} edges among {n_genes:,} genes"
    if minutes >= _LONG_WAIT:
        message += f", which may take {minutes:,.0f} minutes. {_remedy()}"
    info(message)
    cost = f"{plan.n_bytes / 1e9:.2f} GB, {n_core**3 / 1e9:,.1f} GFLOP a step"
    detail(f"    a dense core of {n_core:,} genes: {cost}")


def _maximum_likelihood(
    residuals: Residuals, graph: sparse.csr_matrix, names: pd.Index, tol: float, max_iter: int, runner: Runner
) -> tuple[sparse.csr_matrix, Fit]:
    correlations = residuals.on_edges(graph)
    clique = singular_clique(correlations, residuals.dof)
    if clique is not None:
        raise ValueError(
            f"No maximum likelihood estimate exists: the {clique.size} genes {listing(names[clique], 20)} "
            f"form a clique whose covariance is singular, with {residuals.dof} residual degrees of freedom. "
            f"{_remedy()}"
        )
    plan = Plan.of(correlations)
    _announce(plan, residuals.p, n_edges(graph))
    with progress(None, None, "fitting") as bar:

        def report(error: float) -> None:
            bar.set_postfix_str(f"error {error:.1e}", refresh=False)
            bar.update()

        estimate, fit = by_likelihood(
            residuals, correlations, plan, tol=tol, max_iter=max_iter, runner=runner, report=report
        )
    detail(f"    error {fit.max_error:.1e} after {fit.n_iter} iterations")
    if not fit.converged:
        warn(
            "The estimate did not converge: "
            f"the error is {fit.max_error:.1e} after {fit.n_iter} iterations, and tol is {tol:g}. "
            f"Raise max_iter, unless the graph is too dense for an estimate to exist. {_remedy()}",
            ConvergenceWarning,
        )
    return estimate, fit


def _regression(
    residuals: Residuals, graph: sparse.csr_matrix, names: pd.Index
) -> tuple[sparse.csr_matrix, Fit]:
    info(f"regressing each of {residuals.p:,} genes on its neighbours")
    hubs = degrees(graph) >= residuals.dof
    if n_hubs := hubs.sum():
        warn(
            f"{counted(n_hubs, 'gene')} {agreeing(n_hubs, 'has', 'have')} too many neighbours "
            f"for {residuals.dof} residual degrees of freedom, and {agreeing(n_hubs, 'is', 'are')} "
            f"regressed on the {residuals.dof // 2} most correlated: {listing(names[hubs])}.",
            NetworkWarning,
        )
    return by_regression(residuals, graph)
