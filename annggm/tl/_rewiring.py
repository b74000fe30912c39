from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Bools, Floats, Ints
from .._core.base.graphs import embed, symmetric
from .._core.inference.rewiring import (
    GUARD,
    compare_groups,
    group_correlations,
    other_groupings,
    pooled_graph,
)
from .._inputs.comparison import MIN_DETECTED, Comparison
from .._inputs.depth import looks_like_cells
from .._inputs.groups import nesting_column
from .._inputs.matrix import Matrix
from .._store import slots
from .._store.network import latest_design, load_network
from .._util import options
from .._util.docs import documented
from .._util.messages import either, info, keeps_warnings, listing, warn
from .._util.names import strings

_ALWAYS_STORED = 1000
_GENE_PERMS = 199  # for the genes and the whole network, where few samples make them cheap


@keeps_warnings
@documented
def rewiring(
    adata: AnnData,
    contrast: str | Sequence[Any],
    *,
    kind: Literal["partial", "marginal"] = "partial",
    sample: str | None = None,
    block: str | None = None,
    alpha: float = 0.1,
    n_perms: int = 60,
    max_pairs: int = 20_000,
    key: str = "ggm",
    key_added: str = "rewiring",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Test every pair of genes for a change of correlation between groups.

    A change of a gene's mean or variance does not count. Each gene gets a test too, on its plain
    correlations; and so does the whole network, for a change in any pair, any gene or all together.

    Parameters
    ----------
    adata
        With a graph of all groups together, from :func:`~annggm.tl.graph`. Its design gives the covariates,
        and its options select the neighbours, again, from values that are standardised within groups.
    contrast
        ``(factor, level, reference)``, or a column of `.obs` to compare all its levels.
    kind
        ``"partial"`` allows for each gene's neighbours, and so finds direct changes. ``"marginal"`` compares
        plain correlations, many of which follow from one changed edge.
    sample
        For cells: the column of `.obs` with their biological sample. Whole samples are then permuted.
    block
        A column of `.obs`, such as the patient. Groups are permuted only within its levels.
    alpha
        The false discovery rate at which pairs and genes are called.
    n_perms
        Permutations. Each gives a null score for every pair, so few are needed. No q-value is below
        2 / (`n_perms` + 1).
    max_pairs
        The most pairs that are called and stored.
    {key}
    key_added
        The result's key in `.uns`, and the prefix of its other slots.
    {rng}
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes:

    - ``.varp["rewiring_score"]``, ``["rewiring_qval"]`` and each group's ``["rewiring_corr_1"]`` and so on,
      for the called pairs and at least the 1,000 strongest; ``["rewiring_graph"]``, the neighbours.
    - ``.var["rewiring_score"]``, ``["rewiring_qval"]`` and ``["rewiring_mean_change"]``.
    - ``.uns["rewiring"]``, with the network's `pval`.

    See Also
    --------
    annggm.get.rewiring_df : The pairs as a table.
    annggm.pl.gene_pair : The samples behind one pair.
    annggm.tl.differential : Tests whether means change.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.rewiring(adata, ("cancer", "Cancer", "Normal"))
    >>> len(ag.get.rewiring_df(adata))
    1000
    """
    slots.check_writable(adata, key_added, "rewiring", copy)
    options.one_of("kind", kind, ("partial", "marginal"))
    alpha, most = options.between("alpha", alpha, 0, 1), options.whole("max_pairs", max_pairs, 1, 10**7)
    n_perms = options.whole("n_perms", n_perms, 10, 10_000)
    seed, runner = options.seed(rng), options.runner(n_jobs, client)
    network = load_network(adata, key)
    compared = Comparison.of(adata, contrast, latest_design(adata.uns[key]).matrix, sample, block)
    labels = _labels(compared, max(n_perms, _GENE_PERMS * (compared.rows.size <= 1000)), seed)
    _warn_of_reach(alpha, n_perms, len(labels) - 1)

    matrix = network.refit(adata).matrix.subset(network.included)
    if sample is None:
        _warn_of_cells(matrix, compared)
    means, detected = compared.describe(matrix)
    # A gene that is off in a group follows only depth there, as do all others that are off.
    keep = detected.min(axis=0) >= MIN_DETECTED * (1 - 1e-9)
    data, varies = compared.standardized(matrix.subset(keep), means[:, keep])
    keep[keep], data = varies, data if varies.all() else data[:, varies]
    _name_left_out(matrix, keep)
    if kind == "marginal":
        graph = sparse.csr_matrix((keep.sum(), keep.sum()))
    elif network.selector is None:
        graph = network.graph[keep][:, keep]
    else:
        graph = pooled_graph(data, compared.basis, network.selector, runner)

    info(f"comparing {keep.sum() * (keep.sum() - 1) // 2:,} pairs between {listing(compared.levels)}")
    found = compare_groups(data, graph, compared.basis, compared.units, labels, n_perms, most, runner)
    n_called = int((found.pair_qvalues <= alpha).sum())
    info(
        f"    {n_called:,} pairs and {(found.gene_qvalues <= alpha).sum():,} genes change; overall p = "
        f"{found.pvalue:.2g}"
    )
    if n_called == most:
        warn(
            f"At least {most:,} pairs change, and only those are stored. Look for an artefact, such as a "
            f"batch, or raise max_pairs."
        )
    top = slice(max(n_called, _ALWAYS_STORED))
    rows, columns, genes = found.pairs.rows[top], found.pairs.columns[top], matrix.genes[keep]
    by_pair = {"score": found.pairs.scores[top], "qval": found.pair_qvalues[top]}
    by_pair |= {
        f"corr_{at + 1}": values
        for at, values in enumerate(group_correlations(data, graph, compared.groups, rows, columns).T)
    }
    by_gene = {
        "score": found.gene_scores,
        "qval": found.gene_qvalues,
        "mean_change": _mean_change(means)[keep],
    }

    update = slots.Update(adata, key_added)
    update.start_afresh()
    update.set("varp", "graph", embed(graph, genes, adata.n_vars))
    for name, values in by_pair.items():
        update.set("varp", name, symmetric(genes[rows], genes[columns], values, adata.n_vars))
    for name, values in by_gene.items():
        update.set("var", name, slots.spread(values, genes, adata.n_vars))
    params: dict[str, Any] = {
        "network": key,
        "groupby": compared.factor,
        "kind": kind,
        "sample": sample,
        "block": block,
    }
    params |= {"alpha": alpha, "n_perms": min(n_perms, len(labels) - 1), "max_pairs": most, "rng": seed}
    update.set(
        "uns",
        "",
        slots.new_record(
            "rewiring", params, levels=strings(compared.levels), dof=found.dof, pval=found.pvalue
        ),
    )
    return update.commit(copy)


def _labels(compared: Comparison, n_perms: int, seed: int) -> Ints:
    """The observed labels, and below them the permuted ones."""
    labels = compared.per_unit(compared.groups)
    others = other_groupings(labels, compared.per_unit(compared.blocks), n_perms, seed)
    if len(others) < 10:
        raise ValueError(
            f"These {labels.size} samples can be regrouped in only {len(others)} other ways, and 10 are "
            f"needed: at least "
            "4 samples against 3, or 5 blocks that each hold both groups."
        )
    return np.vstack([labels, others])


def _warn_of_reach(alpha: float, n_perms: int, available: int) -> None:
    if (count := min(n_perms, available)) + 1 < GUARD / alpha:
        remedy = "Raise n_perms" if n_perms < available else "These samples allow no more: raise alpha"
        warn(f"With {count} permutations no q-value can reach alpha={alpha:g}. {remedy}.")


def _mean_change(means: Floats) -> Floats:
    return means[0] - means[1] if len(means) == 2 else np.ptp(means, axis=0)


def _warn_of_cells(matrix: Matrix, compared: Comparison) -> None:
    are_cells = looks_like_cells(matrix.survey, matrix.shape)
    if column := nesting_column(matrix.adata.obs.iloc[compared.rows], compared.groups, are_cells=are_cells):
        warn(
            f"The rows look like cells nested in {column!r}. Permuting cells takes a difference between two "
            f"samples for "
            f"one between the groups. Pass {either(f'sample={column!r}', f'--pseudobulk {column}')}."
        )


def _name_left_out(matrix: Matrix, keep: Bools) -> None:
    if keep.sum() < 2:
        raise ValueError(f"Fewer than two genes vary, and are detected in {MIN_DETECTED:.0%} of every group.")
    if not keep.all():
        warn(
            f"{(~keep).sum():,} genes are constant in a group or detected in under {MIN_DETECTED:.0%} of it, "
            f"and are left "
            f"out: {listing(matrix.adata.var_names[matrix.genes[~keep]])}."
        )
