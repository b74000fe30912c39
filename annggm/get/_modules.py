import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.base.wording import option
from .._core.network.eigengenes import eigengenes
from .._inputs.depth import log_depth
from .._inputs.logarithm import warn_if_unlogged
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix, has_values
from .._inputs.provenance import are_cells
from .._inputs.shared_genes import positions_in
from .._inputs.steps import Step, record_step
from .._store import slots
from .._store.modules import enough_genes, stored_members
from .._store.records import ModulesRecord
from .._store.results import for_each_comparison, optional_test
from .._util import options
from .._util.docs import documented
from .._util.messages import info, listing, warn

_N_NAMING_HUBS = 3


@documented
def modules_df(adata: AnnData, *, gene_symbols: str | None = None, key: str = "modules") -> pd.DataFrame:
    """The modules' members, as the long table that decoupler takes for a network.

    Parameters
    ----------
    adata
        With modules.
    gene_symbols
        A column of `.var` with which to name the genes. Of several probes with one symbol, the best stays.
    {key_of_modules}

    Returns
    -------
    A row for each member, hubs first: the module as `source`, the gene as `target` and its kME as `weight`.
    After :func:`~annggm.pp.annotate_genes`, the symbols are in a column of their own, so that `target` still
    matches `var_names`.

    See Also
    --------
    scanpy.tl.score_genes : Takes one module's `target` as its gene list.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> list(ag.get.modules_df(adata).columns)
    ['source', 'target', 'weight', 'symbol']
    """
    members = stored_members(adata, key)
    genes = Genes(adata, gene_symbols)
    targets = (genes.names if gene_symbols is None else genes.labels)[members["gene"]]
    table = pd.DataFrame(
        {"source": members["module"].astype(str), "target": targets, "weight": members["kme"]}
    )
    if gene_symbols is None and genes.symbols is not None:
        table["symbol"] = genes.symbols[members["gene"]]
    return table.drop_duplicates(["source", "target"], ignore_index=True)


@documented
def module_summary(
    adata: AnnData,
    *,
    n_hubs: int = 5,
    gene_symbols: str | None = None,
    key: str = "modules",
    diff_key: str | None = "diff",
    comparison: str | None = None,
) -> pd.DataFrame:
    """A row for each module, largest first.

    Parameters
    ----------
    adata
        With modules.
    n_hubs
        How many of each module's most central genes to name.
    gene_symbols
        A column of `.var` with which to name the hubs.
    {key_of_modules}
    {diff_key}
    {comparison_or_all}

    Returns
    -------
    Each module's `size`, `hubs` and `mean_kme`. After a test, also the share of its genes that are called,
    `de_share` and `dc_share`, and their `mean_effect`. For cells, `n_carrying` is the fewest cells that hold
    half of the variance of the module's score, and `depth_corr` is that score's correlation with log depth.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> list(ag.get.module_summary(adata).columns)
    ['size', 'hubs', 'mean_kme']
    """
    members = stored_members(adata, key)
    n_hubs = options.whole("n_hubs", n_hubs, 1)
    members["label"] = Genes(adata, gene_symbols).labels[members["gene"]]
    columns = {
        "size": ("gene", "size"),
        "hubs": ("label", lambda labels: ", ".join(labels.unique()[:n_hubs])),
        "mean_kme": ("kme", "mean"),
    }
    of_test = {"de_share": ("de", "mean"), "dc_share": ("dc", "mean"), "mean_effect": ("effect", "mean")}

    of_cells = _among_cells(adata, key) if has_cells(adata, key) else None

    def of_comparison(name: str | None) -> pd.DataFrame:
        test = optional_test(adata, diff_key, name)
        rows = members if test is None else members.join(test.table, on="gene")
        by_module = rows.groupby("module", observed=True)
        summary = by_module.agg(**columns, **({} if test is None else of_test)).rename(index=str)
        return summary if of_cells is None else summary.join(of_cells)

    return for_each_comparison(adata, diff_key, comparison, of_comparison)


def has_cells(adata: AnnData, key: str) -> bool:
    """Whether the modules were found in cells."""
    record = ModulesRecord.load(adata, key)
    if record.of_cells is not None or not has_values(adata, record.layer):
        return bool(record.of_cells)
    return are_cells(Matrix(adata, record.layer, missing="keep"), or_scaled=True)


def _named_by_hubs(adata: AnnData, members: pd.DataFrame, gene_symbols: str | None) -> pd.Series:
    """Each module's number with its first members. Only the other samples may have that column of symbols."""
    known = Genes(adata, gene_symbols if gene_symbols in adata.var else None)
    labels = pd.Series(known.labels[members["gene"]]).groupby(members["module"].astype(str).to_numpy())
    return labels.apply(lambda own: f"{own.name}: {', '.join(own.unique()[:_N_NAMING_HUBS])}")


def _among_cells(adata: AnnData, key: str) -> pd.DataFrame:
    """What shows doublets and artefacts: a module that rests on few cells, or that follows their depth."""
    scores = slots.read(adata, "obsm", key, "", "tl.modules")
    squares = np.sort((scores - scores.mean()).to_numpy() ** 2, axis=0)[::-1]
    n_carrying = (squares.cumsum(axis=0) < squares.sum(axis=0) / 2).sum(axis=0) + 1
    layer = ModulesRecord.load(adata, key).layer
    depth = pd.Series(log_depth(adata, layer) if has_values(adata, layer) else np.nan, scores.index)
    with np.errstate(all="ignore"):  # a constant depth has no correlation
        correlations = scores.reset_index(drop=True).corrwith(depth.reset_index(drop=True))
    return pd.DataFrame({"n_carrying": n_carrying, "depth_corr": correlations}, scores.columns)


@documented
def module_scores(
    adata: AnnData,
    other: AnnData | None = None,
    *,
    layer: str | None = None,
    gene_symbols: str | None = None,
    key: str = "modules",
) -> AnnData:
    """Each sample's eigengenes, as an AnnData that can be tested or plotted like one of genes.

    An eigengene is the mean of its genes' standard scores, weighted by their kME. It comes from the values as
    they stand, so it keeps the effect of a treatment that the graph's design removed.

    Parameters
    ----------
    adata
        With modules.
    other
        Another study to score, with logged values. Genes are matched by name, and otherwise by a symbol that
        has one gene on each side. They are standardised in that study.
    layer
        A layer of `other` to use in place of `X`.
    {gene_symbols_of_two}
    {key_of_modules}

    Returns
    -------
    Samples × modules, with the samples' `.obs` and embeddings. `.var` has the `n_genes` that were used, and
    as `symbol` each module's number with its hubs, which scanpy shows if given ``gene_symbols="symbol"``.

    See Also
    --------
    annggm.tl.differential : Tests the scores of samples, given a `design`.
    annggm.tl.pseudobulk_de : Tests those of cells, with samples as the replicates.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.pp.average_replicates(ag.datasets.ecoli(n_genes=300), ["project", "condition"])
    >>> ag.tl.graph(adata)
    >>> ag.tl.modules(adata)
    >>> scores = ag.get.module_scores(adata)
    >>> ag.tl.differential(scores, ("evolved", "Endpoint", "No"), design="~ evolved", variance_by="evolved")
    """
    members = stored_members(adata, key)
    if members.empty:
        raise ValueError("There are no modules to score.")
    sizes = members.groupby("module", observed=True).size().rename(index=str)
    if other is not None:
        genes = members["gene"].to_numpy()
        members["position"] = positions_in(other, adata, genes, gene_symbols)
        scores, sizes = _scored(other, layer, members, adata.var_names[genes], sizes)
    elif layer is not None:
        raise ValueError(
            f"{option('layer')}: it applies only to other=. "
            "These samples were scored from the network's layer."
        )
    else:
        scores = slots.read(adata, "obsm", key, "", "tl.modules")[list(sizes.index)].to_numpy(copy=True)

    scored = adata if other is None else other
    embeddings = {
        name: np.array(values)
        for name, values in scored.obsm.items()
        if name.startswith("X_") or name == "spatial"
    }
    var = pd.DataFrame({"n_genes": sizes.to_numpy()}, index=[str(name) for name in sizes.index])
    var["symbol"] = _named_by_hubs(adata, members, gene_symbols)
    result = AnnData(scores, obs=scored.obs.copy(), var=var, obsm=embeddings)
    if scores.size:
        of_cells = (
            has_cells(adata, key)
            if other is None
            else are_cells(Matrix(other, layer, missing="keep"), or_scaled=True)
        )
        record_step(
            result, Step("module_scores", None, None, "scores", params={"of_cells": of_cells}), scores
        )
    return result


def _scored(
    other: AnnData, layer: str | None, members: pd.DataFrame, names: pd.Index, sizes: pd.Series
) -> tuple[Floats, pd.Series]:
    """Another study's scores, and its number of genes, for the modules of which it has enough."""
    positions = members["position"].to_numpy()
    found = positions >= 0
    modules = members["module"].cat.codes.to_numpy()[found]
    counts = np.bincount(modules, minlength=sizes.size)
    keep = enough_genes(counts, sizes.to_numpy())
    if not keep.any():
        raise ValueError(
            "other has too few of the modules' genes. "
            f"Those have names such as {listing(names[:3])}, and its own {listing(other.var_names[:3])}."
        )
    info(f"the other samples share {found.sum():,} of the modules' {found.size:,} genes")
    matrix = Matrix(other, layer, positions[found], missing="keep")
    scores = eigengenes(matrix, modules, members["kme"].to_numpy()[found], sizes.size)
    warn_if_unlogged(matrix)
    keep &= ~np.isnan(scores[0])
    if not keep.all():
        warn(
            f"other has too few usable genes of the modules {listing(sizes.index[~keep])}, "
            "which are left out."
        )
    return scores[:, keep], pd.Series(counts, sizes.index)[keep]
