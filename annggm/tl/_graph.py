from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from .._core.base.graphs import n_edges
from .._core.base.wording import either, setting
from .._core.linear.residuals import Residuals
from .._core.network.chance import ShuffledGenes
from .._core.network.edge_tests import judge_edges
from .._core.network.selection import Selector, default_kmax, join, select_predictors
from .._de.copies import warn_of_copies_in_network
from .._inputs.annotation import Mask
from .._inputs.depth import warn_of_depth
from .._inputs.fit import new_inputs
from .._inputs.logarithm import warn_if_unlogged
from .._inputs.screening import screen_genes
from .._store import slots
from .._store.network import DOUBTFUL, MANY_BY_CHANCE, Network, edge_test_record, store_edges, store_network
from .._util import options
from .._util.docs import documented
from .._util.messages import NetworkWarning, counted, info, keeps_warnings, warn
from ._repeats import Repeats


@keeps_warnings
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
    fdr: float | None = None,
    direct: bool = False,
    layer: str | None = None,
    mask_var: Mask = None,
    key_added: str = "ggm",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Select a gene network from the residuals of a linear model.

    Each gene is regressed on up to `kmax` others, and a modified BIC decides how many to keep.
    Two genes are neighbours if one was chosen for the other. Running this again removes the
    results that were computed from the earlier graph.

    The rows must be independent, given the design. So name the donor of repeated measures, and the sample of
    cells. Never give imputed or smoothed values, or metacells that share cells: they link unrelated genes,
    and no check can tell. Give the cells' own logged values, or sums in which each cell counts once.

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
    fdr
        Keep only the edges with a q-value of at most this, as from :func:`~annggm.tl.edge_test`. They are
        not chance, but many join two genes that only share a neighbour.
    direct
        Keep only the edges that no other gene explains: those whose `qval_direct` is at most `fdr`, which is
        then 0.05 unless it is given.
    layer
        A layer to use in place of `X`. Later steps use it too.
    mask_var
        A boolean array or column of `.var` that chooses the genes. Later steps use it too.
    key_added
        The key in `.uns`, and the prefix of the other slots.
    {rng}
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.varp["ggm_graph"]``, the adjacency matrix, and ``["ggm_predictors"]``, each row's choices.
    - ``.var["ggm_neighbors"]``, ``["ggm_degree"]``, ``["ggm_included"]``, ``["ggm_status"]`` (why a gene
      is left out) and ``["ggm_residual_sd"]``.
    - ``.varm["ggm_coef"]``, the design's coefficients, and ``.uns["ggm"]``, whose `chance_share` estimates
      the share of edges that are chance.
    - With `fdr` or `direct`, the slots of :func:`~annggm.tl.edge_test`.

    See Also
    --------
    annggm.tl.edge_test : Says which edges are real.
    annggm.tl.precision : Estimates their strengths.
    scanpy.pp.highly_variable_genes : Gives a `mask_var` for cells.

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
    if kmax is not None:
        kmax = options.whole("kmax", kmax, 0, options.MAX_KMAX)
    if fdr is not None or direct:
        fdr = options.between("fdr", DOUBTFUL if fdr is None else fdr, 0, 1)
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)

    inputs = new_inputs(adata, design, layer, mask_var)
    shuffled = ShuffledGenes((adata.n_obs, inputs.genes.size), inputs.design.model.basis, seed)
    repeats = Repeats(adata.obs, inputs)
    means = inputs.fit(adata, watchers=[shuffled.watch, *repeats.watchers])
    warn_if_unlogged(means.matrix)
    status = screen_genes(means)
    warn_of_depth(means)
    warn_of_copies_in_network(means)
    included = status == "included"
    repeats.warn(means, included)
    residuals = means.residuals.subset(included)

    kmax = _usable_kmax(kmax, residuals)
    selector = Selector(kmax, criterion, gamma, rule, method, bool(prune), fdr, bool(direct))
    info(f"finding the neighbours of {residuals.p:,} genes, each of which chooses up to {selector.kmax}")
    predictors = select_predictors(residuals, selector, runner)
    edges = join(residuals, predictors, selector)
    chance_share = shuffled.share(residuals, included, selector, predictors.nnz, runner)
    info(f"    found {counted(n_edges(edges), 'edge')}; about {chance_share:.0%} of them are chance")
    edge_results = {}
    min_score = 0.0
    if fdr is not None:
        tested = judge_edges(residuals, means.stream(included), edges, runner.n_jobs)
        edge_results = tested.results
        edges = tested.passing(fdr, direct=direct)
        min_score = tested.lowest_score(fdr, direct=direct)
        chance_share = tested.chance_share(fdr, direct=direct)
        info(f"    kept {n_edges(edges):,} {'direct ' if direct else ''}edges with q ≤ {fdr:g}")
    _warn_of_edges(n_edges(edges), chance_share, selector, adata.n_obs)

    network = Network(inputs, status, means.sd, edges, predictors, selector)
    edge_test = None if fdr is None else edge_test_record(seed, n_subsamples=0)
    update = slots.Update(adata, key_added)
    update.start_afresh()
    params = {"min_score": min_score, "rng": seed}
    store_network(update, network, means, params, chance_share=chance_share, edge_test=edge_test)
    store_edges(update, network, edge_results)
    return update.commit(copy)


def _usable_kmax(kmax: int | None, residuals: Residuals) -> int:
    wanted = default_kmax(residuals) if kmax is None else kmax
    if min(wanted, residuals.p - 1) < residuals.dof:
        return wanted
    warn(
        f"{setting('kmax', wanted)} leaves no residual with {residuals.dof} degrees of freedom; "
        f"{residuals.dof - 1} is used.",
        NetworkWarning,
    )
    return residuals.dof - 1


def _warn_of_edges(count: int, chance_share: float, selector: Selector, n_samples: int) -> None:
    fdr = selector.fdr
    if fdr is not None and not count:
        of_what = " for being direct" if selector.direct else ""
        warn(
            f"No edge has q ≤ {fdr:g}{of_what}: these {n_samples:,} samples cannot show any. "
            "Later steps treat every gene on its own.",
            NetworkWarning,
        )
    elif fdr is None and count and chance_share > MANY_BY_CHANCE:
        remedy = either("fdr=0.05, or get their q-values from tl.edge_test", "--edge-fdr 0.05")
        warn(
            f"About {chance_share:.0%} of the {count:,} edges would be found by chance alone. "
            f"Keep the reliable ones with {remedy}.",
            NetworkWarning,
        )
