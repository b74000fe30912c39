import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Ints
from .._core.base.parallel import Runner
from .._core.base.wording import either, option
from .._core.inference.adjustment import Adjusted, pooled_graph
from .._core.inference.rewiring import GUARD, Rewiring, compare_groups, other_groupings
from .._inputs import provenance
from .._inputs.compared_groups import ComparedGroups, ComparedValues, sample_and_block
from .._inputs.groups import nesting_column
from .._inputs.matrix import Matrix
from .._store import slots
from .._store.network import Network, load_network
from .._store.records import NetworkRecord
from .._store.rewiring import ALWAYS_STORED, store_rewiring
from .._util import options
from .._util.docs import documented
from .._util.messages import counted, info, keeps_warnings, listing, warn
from ._earlier import warn_of_other_settings

USUAL_PERMS = 60
MOST_PERMS = 10_000
# The tests of genes and of the whole network get more permutations, where few rows make those cheap.
_GENE_PERMS = 199
_FEW_ROWS = 1000
_FEWEST_PERMS = 10  # with fewer, no q-value could be below 0.2
_MARGINAL_IS_LIBERAL = (
    "With kind='marginal', more pairs can be false than alpha allows: where many genes follow one factor, "
    "a chance difference in that factor changes all their correlations at once. Prefer kind='partial'."
)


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
    n_perms: int = USUAL_PERMS,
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
        plain correlations, many of which follow from one changed edge. Its pairs can be false more often
        than `alpha` allows, so it warns.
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
    alpha = options.between("alpha", alpha, 0, 1)
    max_pairs = options.whole("max_pairs", max_pairs, 1, 10**7)
    n_perms = options.whole("n_perms", n_perms, _FEWEST_PERMS, MOST_PERMS)
    seed = options.seed(rng)
    runner = options.runner(n_jobs, client)

    network = load_network(adata, key)
    design = NetworkRecord.load(adata, key).latest_design
    warn_of_other_settings(adata, "tl.rewiring", {"block": block})
    sample, block = sample_and_block(adata, contrast, design, sample, block)
    comparison = ComparedGroups.of(adata, contrast, design.matrix, sample, block)
    labels = _labels(comparison, n_perms, seed)
    _warn_of_reach(alpha, n_perms, available=len(labels) - 1)
    if kind == "marginal":
        warn(_MARGINAL_IS_LIBERAL)
    matrix = network.refit(adata).matrix.subset(network.included)
    if sample is None:
        _warn_of_cells(matrix, comparison)
    compared = ComparedValues.of(comparison, matrix)

    data = compared.data
    graph = _neighbors(kind, network, compared, runner)
    info(f"comparing {math.comb(compared.genes.size, 2):,} pairs between {listing(comparison.levels)}")
    found = compare_groups(
        data, graph, comparison.basis, comparison.units, labels, n_perms, max_pairs, runner
    )
    n_called = _announce(found, alpha, max_pairs)
    top = slice(max(n_called, ALWAYS_STORED))
    adjusted = Adjusted(data, graph, comparison.groups, comparison.units)
    correlations = adjusted.correlations(found.pairs.rows[top], found.pairs.columns[top])

    params = {
        "network": key,
        "groupby": comparison.factor,
        "kind": kind,
        "sample": sample,
        "block": block,
        "alpha": alpha,
        "n_perms": min(n_perms, len(labels) - 1),
        "max_pairs": max_pairs,
        "rng": seed,
    }
    update = slots.Update(adata, key_added)
    store_rewiring(update, compared, graph, found, correlations, params)
    return update.commit(copy)


def _neighbors(kind: str, network: Network, compared: ComparedValues, runner: Runner) -> sparse.csr_matrix:
    """The graph that the test allows for."""
    if kind == "marginal":
        return sparse.csr_matrix((compared.genes.size, compared.genes.size))
    if network.selector is None:
        return network.graph[compared.kept][:, compared.kept]
    return pooled_graph(compared.data, compared.comparison.basis, network.selector, runner)


def _labels(comparison: ComparedGroups, n_perms: int, seed: int) -> Ints:
    """The observed labels, and below them the permuted ones."""
    if comparison.rows.size <= _FEW_ROWS:
        n_perms = max(n_perms, _GENE_PERMS)
    observed = comparison.per_unit(comparison.groups)
    others = other_groupings(observed, comparison.per_unit(comparison.blocks), n_perms, seed)
    if len(others) < _FEWEST_PERMS:
        raise ValueError(
            f"These {observed.size} samples can be regrouped in only {len(others)} other ways, "
            f"and {_FEWEST_PERMS} are needed: "
            "at least 4 samples against 3, or 5 blocks that each hold both groups."
        )
    return np.vstack([observed, others])


def _warn_of_reach(alpha: float, n_perms: int, available: int) -> None:
    count = min(n_perms, available)
    if count + 1 >= GUARD / alpha:
        return
    # The command has no flag for this test's level.
    remedy = "These samples allow no more" + either(": raise alpha", "")
    if n_perms < available:
        remedy = f"Raise {option('n_perms')}"
    warn(f"With {count} permutations, no q-value of a changed pair can reach {alpha:g}. {remedy}.")


def _warn_of_cells(matrix: Matrix, comparison: ComparedGroups) -> None:
    obs = matrix.adata.obs.iloc[comparison.rows]
    are_cells = provenance.are_cells(matrix, or_scaled=True)
    sample = nesting_column(obs, comparison.groups, are_cells=are_cells)
    if sample is not None:
        remedy = either(f"sample={sample!r}", f"--pseudobulk {sample}")
        warn(
            f"The rows look like cells nested in {sample!r}. "
            "Permuting cells takes a difference between two samples for one between the groups. "
            f"Pass {remedy}."
        )


def _announce(found: Rewiring, alpha: float, max_pairs: int) -> int:
    """Log the result, and return the number of called pairs."""
    n_pairs = int((found.pair_qvalues <= alpha).sum())
    n_genes = (found.genes.qvalues <= alpha).sum()
    changed = f"{counted(n_pairs, 'pair')} and {counted(n_genes, 'gene')} change"
    info(f"    {changed}; overall p = {found.pvalue:.2g}")
    if n_pairs == max_pairs:
        warn(
            f"At least {max_pairs:,} pairs change, and only those are stored. "
            "Look for an artefact, such as a batch, or raise max_pairs."
        )
    return n_pairs
