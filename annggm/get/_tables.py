from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._de.analysis import Group
from .._inputs.annotation import check_adata
from .._inputs.lookup import Genes
from .._store import slots
from .._store.correp import PAIR_RESULTS, stored_correlations, stored_pairs
from .._store.correp_pairs import stored_entries
from .._store.gene_tables import by_evidence, by_score
from .._store.partners import PartnersView
from .._store.records import NetworkRecord
from .._store.results import DriversResult, Result, StoredTest
from .._store.rewiring import stored_changes
from .._store.view import View, gene_table
from .._util import options
from .._util.docs import documented


@documented
def differential_df(
    adata: AnnData,
    *,
    comparison: str | None = None,
    group: str | None = None,
    gene_symbols: str | None = None,
    key: str = "diff",
) -> pd.DataFrame:
    """The results of :func:`~annggm.tl.differential`, with the strongest evidence of DE first.

    Parameters
    ----------
    adata
        With test results.
    {any_tests}
    gene_symbols
        A column of `.var` to add as `symbol`.
    {key_of_test}

    Returns
    -------
    A row for each gene, indexed by name, with the test's columns of `.var` less their prefix.
    ``.attrs["contrast"]`` says which way the effects run. Several comparisons or cell types follow one
    another, with the column `comparison` or `group`.

    See Also
    --------
    annggm.pl.volcano : Draws it.
    scanpy.get.rank_genes_groups_df : The DE results in scanpy's layout.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> ag.tl.differential(adata, "cancer", n_perms=999, n_refits=20)
    >>> ag.get.differential_df(adata)[["de_pval", "dc_pval", "class"]].shape
    (200, 3)
    """

    def of_test(test: StoredTest) -> pd.DataFrame:
        columns = test.table
        return gene_table(test.genes(gene_symbols), np.arange(len(columns)), columns).iloc[
            by_evidence(columns)
        ]

    return Result.load(adata, key).table(of_test, comparison, group)


@documented
def edges_df(
    adata: AnnData,
    *,
    max_q: float | None = None,
    direct: bool = False,
    gene_symbols: str | None = None,
    key: str = "ggm",
) -> pd.DataFrame:
    """The network's edges, strongest first.

    Parameters
    ----------
    adata
        With a graph.
    {max_q}
    direct
        Keep only the direct edges: those whose `qval_direct` is at most `max_q`, or else 0.05.
    gene_symbols
        A column of `.var` to add as `symbol_a` and `symbol_b`.
    {key}

    Returns
    -------
    A row for each edge, with `gene_a` and `gene_b`; and once computed, `partial_corr`, `precision`, `score`,
    `qval`, `qval_direct` and `stability`. They are sorted by the size of the partial correlation. If the
    genes have symbols, `same_gene` marks an edge between two probes of one gene.

    See Also
    --------
    annggm.write_graphml : The same for Cytoscape.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.precision(adata)
    >>> list(ag.get.edges_df(adata).columns)
    ['gene_a', 'gene_b', 'partial_corr', 'precision']
    """
    view = View(adata, key, gene_symbols=gene_symbols)
    view.keep_edges(max_q, direct=direct)
    rows, columns = view.edges(view.included)
    values = view.edge_columns(rows, columns)
    table = pair_table(view.genes, rows, columns, values | view.genes.same_gene(rows, columns))
    return _strongest_first(table, next(iter(values), None))


@documented
def rewiring_df(
    adata: AnnData, *, max_q: float | None = None, gene_symbols: str | None = None, key: str = "rewiring"
) -> pd.DataFrame:
    """The pairs of :func:`~annggm.tl.rewiring`, strongest first, whether or not they are called.

    Parameters
    ----------
    adata
        With a comparison of groups.
    max_q
        Keep only the pairs with at most this q-value.
    gene_symbols
        A column of `.var` to add as `symbol_a` and `symbol_b`.
    {key_of_rewiring}

    Returns
    -------
    A row for each pair: `gene_a` and `gene_b`; ``corr_<level>`` for each group, partial or marginal as was
    tested; `score`, `qval` and `called`; the `change` (gained, lost, flipped, stronger or weaker; varies, for
    more than two groups); and each gene's change of mean, `mean_change_a` and `mean_change_b`.

    See Also
    --------
    annggm.pl.gene_pair : The samples behind a row.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> ag.tl.rewiring(adata, ("cancer", "Cancer", "Normal"))
    >>> list(ag.get.rewiring_df(adata).columns[:6])
    ['gene_a', 'gene_b', 'corr_Cancer', 'corr_Normal', 'score', 'qval']
    """
    max_q = 1 if max_q is None else options.between("max_q", max_q, 0, 1, closed=True)
    pairs = stored_changes(adata, key, max_q)
    return pair_table(Genes(adata, gene_symbols), pairs.rows, pairs.columns, pairs.values)


@documented
def coef_df(adata: AnnData, *, key: str = "ggm") -> pd.DataFrame:
    """The design's least-squares coefficients, under their full names.

    ``.varm["ggm_coef"]`` holds the same values, but its column names leave out the levels' labels, which
    h5ad could not always store. The names here are those that a `contrast` dict takes.

    Parameters
    ----------
    adata
        With a graph, or with the results of :func:`~annggm.tl.differential`.
    key
        The key of either in `.uns`. Without a network, the default stands for ``"diff"``.

    Returns
    -------
    A row for each gene and a column for each coefficient. Those of a test allow for its blocks and weights.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.graph(adata, "~ cancer")
    >>> list(ag.get.coef_df(adata).columns)
    ['Intercept', 'cancer[T.Cancer]', 'cancer[T.Normal]']
    """
    check_adata(adata)
    tests = slots.keys_of(adata, "differential")
    if key == "ggm" and key not in adata.uns and "diff" in tests:
        key = "diff"
    if key in tests:
        result = Result.load(adata, key)
        names = result.tested_design.fixed.columns
        values = Group.of_study([result]).coefficients()
    else:
        names = NetworkRecord.load(adata, key).latest_design.columns
        values = np.array(slots.read(adata, "varm", key, "coef", "tl.graph"))
    return pd.DataFrame(values, adata.var_names, list(names))


@documented
def correp_df(
    adata: AnnData,
    genes: str | Iterable[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "correp",
) -> pd.DataFrame:
    """The correlations of :func:`~annggm.tl.correp`, largest in size first.

    Parameters
    ----------
    adata
        With correlations.
    genes
        One gene, for its pairs with all others; or several, for the pairs among them. The default is
        every stored pair.
    gene_symbols
        A column of `.var` by which genes may be named, and to add as `symbol_a` and `symbol_b`.
    {key_of_correp}

    Returns
    -------
    A row for each pair, with `gene_a`, `gene_b` and `rho`; and `pval`, `padj`, `ci_low` and `ci_high` once
    computed, NaN for the pairs that were not chosen.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.sim.replicates(100, 4, rho=0.5, n_pairs=3)
    >>> ag.tl.correp(adata)
    >>> ag.get.correp_df(adata, "x_1")["gene_b"][0]
    'y_1'
    """
    axis, matrix = stored_correlations(adata, key)
    names = Genes(adata, gene_symbols, axis)
    among = np.arange(matrix.shape[0]) if genes is None else names.find_all(genes)
    if genes is not None and among.size == 1:
        rows, columns = _pairs_of(matrix, among[0])
    else:
        rows, columns = among[np.array(stored_pairs(matrix, among))]
    values = {"rho": stored_entries(matrix, rows, columns)}
    for name in PAIR_RESULTS:
        result = getattr(adata, f"{axis}p").get(slots.name(key, name))
        if result is not None:
            values[name] = stored_entries(result, rows, columns)
    return _strongest_first(pair_table(names, rows, columns, values), next(iter(values)))


def _pairs_of(matrix: Any, gene: int) -> tuple[Ints, Ints]:
    """One gene's pairs that have a correlation."""
    others = np.delete(np.arange(matrix.shape[0]), gene)
    rows = np.full(others.size, gene)
    known = ~np.isnan(stored_entries(matrix, rows, others))
    return rows[known], others[known]


def _strongest_first(table: pd.DataFrame, column: str | None) -> pd.DataFrame:
    """The rows by the size of a column, if there is one."""
    if column is None:
        return table
    return table.sort_values(column, key=np.abs, ascending=False, kind="stable", ignore_index=True)


@documented
def partners_df(
    adata: AnnData,
    gene: str | None = None,
    *,
    max_q: float | None = None,
    gene_symbols: str | None = None,
    key: str = "partners",
) -> pd.DataFrame:
    """One gene's partners, or all stored pairs, strongest first.

    Parameters
    ----------
    adata
        With the result of :func:`~annggm.tl.partners`.
    gene
        The gene whose partners to list, whether or not they pass. It is then `gene_a` in every row. After its
        own closest come any genes that have it among theirs. The default is each stored pair once.
    max_q
        Keep only the pairs with at most this q-value.
    gene_symbols
        A column of `.var` by which genes may be named, and to add as `symbol_a` and `symbol_b`.
    {key_of_partners}

    Returns
    -------
    A row for each pair, with `gene_a`, `gene_b`, the whitened `corr`, its `qval`, and `plain_corr`. If the
    genes have symbols, `same_gene` marks two probes of one gene.

    See Also
    --------
    annggm.pl.partners : Draws one gene's.
    annggm.write_graphml : With ``key="partners"``, the pairs that pass, for Cytoscape.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.partners(adata, "~ cancer")
    >>> list(ag.get.partners_df(adata, "209016_s_at").columns)
    ['gene_a', 'gene_b', 'corr', 'qval', 'plain_corr']
    """
    view = PartnersView(adata, key, None, gene_symbols)
    if max_q is not None:
        view.keep_edges(max_q)
    if gene is None:
        rows, columns = view.edges(view.included)
    else:
        centre = view.find(gene)
        columns = view.closest(centre)
        rows = np.full(columns.size, centre)
    values = view.edge_columns(rows, columns) | view.genes.same_gene(rows, columns)
    return _strongest_first(pair_table(view.genes, rows, columns, values), "corr")


def pair_table(genes: Genes, rows: Ints, columns: Ints, values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each pair of genes."""
    names = genes.columns(rows, "_a") | genes.columns(columns, "_b")
    return pd.DataFrame({**dict(sorted(names.items())), **values})  # both names, and then both symbols


@documented
def drivers_df(
    adata: AnnData, *, comparison: str | None = None, gene_symbols: str | None = None, key: str = "drivers"
) -> pd.DataFrame:
    """The results of :func:`~annggm.tl.drivers`, with the strongest candidate first.

    Parameters
    ----------
    adata
        With a test of drivers.
    {comparison_or_all}
    gene_symbols
        A column of `.var` to add as `symbol`.
    {key_of_test}

    Returns
    -------
    A row for each gene, indexed by name: its `score`; its `shift`, the shift that the other genes
    `predicted`, and their difference, the `effect`; `pval`, `padj`, `called` and `pval_extended`. Genes that
    were not tested come last.

    See Also
    --------
    annggm.pl.drivers : Draws it.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.drivers(adata, ("cancer", "Cancer", "Normal"))
    >>> list(ag.get.drivers_df(adata).columns)
    ['score', 'effect', 'shift', 'predicted', 'pval', 'padj', 'called', 'pval_extended']
    """

    def of_test(test: StoredTest) -> pd.DataFrame:
        ranked = by_score(test.table)
        return gene_table(test.genes(gene_symbols), ranked.index.to_numpy(), ranked)

    return DriversResult.load(adata, key).table(of_test, comparison)
