from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from .._core.network.selection import Selector, default_kmax, select
from .._inputs.matrix import Mask
from .._inputs.study import new_inputs
from .._store import slots
from .._store.network import Network, screen_genes, store_network
from .._util import options
from .._util.docs import documented
from .._util.messages import info, warn


@documented
def graph(
    adata: AnnData,
    design: str | pd.DataFrame = "~ 1",
    *,
    kmax: int | None = None,
    criterion: Literal["ebic", "bic2p"] = "ebic",
    gamma: float = 1.0,
    rule: Literal["or", "and"] = "or",
    method: Literal["stepwise", "lasso"] = "stepwise",
    prune: bool = False,
    layer: str | None = None,
    mask_var: Mask = None,
    key_added: str = "ggm",
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Select a gene network from the residuals of a linear model.

    Each gene is regressed on up to `kmax` others, and a modified BIC decides how many to keep.
    Two genes are neighbours if one was chosen for the other. Running this again removes the
    precision matrix and the tests that were computed from the earlier graph.

    Parameters
    ----------
    adata
        Normalised, logged expression values.
    design
        A formula over `.obs`, such as ``"~ batch + treatment"``, or a numeric DataFrame with a row for
        each sample. Include the treatment that you will test.
    kmax
        The most predictors that one gene may choose. The default is n/20, from 1 to 25.
    criterion
        The extended BIC, or ``"bic2p"``, which charges 2 log(p - 1) for each predictor.
    gamma
        The extended BIC's weight: 0 gives the ordinary BIC, and 1 the fewest edges.
    rule
        Whether an edge needs the choice of either of its genes, or of both.
    method
        The path along which predictors enter.
    prune
        Afterwards, drop edges whose t is below 3 in size in either gene's regression on its neighbours.
    layer
        A layer to use in place of `X`. Later steps use it too.
    mask_var
        A boolean array or column of `.var` that chooses the genes. Later steps use it too.
    key_added
        The key in `.uns`, and the prefix of the other slots.
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.varp["ggm_graph"]``, the adjacency matrix, and ``["ggm_predictors"]``, each row's choices.
    - ``.var["ggm_neighbors"]``, ``["ggm_degree"]``, ``["ggm_included"]``, ``["ggm_status"]`` (why a gene
      is left out) and ``["ggm_residual_sd"]``.
    - ``.varm["ggm_coef"]``, the design's coefficients, and ``.uns["ggm"]``.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> adata.varp["ggm_graph"].shape
    (200, 200)
    """
    slots.check_writable(adata, key_added, "network", copy)
    options.one_of("criterion", criterion, ("ebic", "bic2p"))
    options.one_of("rule", rule, ("or", "and"))
    options.one_of("method", method, ("stepwise", "lasso"))
    gamma = options.between("gamma", gamma, 0, 10, closed=True)
    limit = 0 if kmax is None else options.whole("kmax", kmax, 0, options.MAX_KMAX)
    selector = Selector(limit, criterion, gamma, rule, method, bool(prune))
    runner = options.runner(n_jobs, client)
    inputs = new_inputs(adata, design, layer, mask_var)

    residuals, coefficients = inputs.fit_means(adata, first_look=True)
    status, sd = screen_genes(adata, inputs.genes, residuals), residuals.sd
    residuals = residuals.subset(status == "included")
    if kmax is None:
        selector = replace(selector, kmax=default_kmax(residuals))
    if min(selector.kmax, residuals.p - 1) >= residuals.dof:
        warn(
            f"kmax={kmax} leaves no residual with {residuals.dof} degrees of freedom; {residuals.dof - 1} "
            "is used."
        )
        selector = replace(selector, kmax=residuals.dof - 1)
    info(f"selecting up to {selector.kmax} predictors for each of {residuals.p:,} genes")
    predictors, edges = select(residuals, selector, runner)
    info(f"    found {edges.nnz // 2:,} edges")

    update = slots.Update(adata, key_added)
    store_network(
        update, Network(inputs, status, sd, edges, predictors, selector), coefficients, inputs.design
    )
    return update.commit(copy)
