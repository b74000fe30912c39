from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._de.analysis import load_analysis
from .._de.similarity import similarity_of
from .._inputs.annotation import check_adata
from .._inputs.lookup import Genes
from .._store.gene_tables import by_evidence, by_score
from .._store.results import DriversResult, Result, StoredTest
from .._util.docs import documented
from .._util.messages import suggest

_COLUMNS = {"target": object, "measured": bool, "effect": float, "de_padj": float, "de_rank": "Int64"}
_OF_DRIVERS = {"driver_rank": "Int64", "top_driver": object}


@documented
def targets_df(
    adata: AnnData,
    targets: Mapping[str, str] | None = None,
    *,
    gene_symbols: str | None = None,
    group: str | None = None,
    key: str = "diff",
    drivers_key: str = "drivers",
) -> pd.DataFrame:
    """A row for each comparison of a screen: what became of its target, and which gene is the top driver.

    Parameters
    ----------
    adata
        With a test of each perturbation, for DE, for drivers or for both. The drivers may have another
        reference, such as ``"rest"``.
    targets
        The gene that each comparison aims at, by the name of the comparison or of its level. The default is
        the level's own name.
    gene_symbols
        A column of `.var` by which targets may be named.
    {group}
    {key_of_test}
    drivers_key
        The key of the drivers in `.uns`.

    Returns
    -------
    Indexed by comparison: the `target`, and whether it was `measured`; its `effect`, `de_padj` and `de_rank`;
    and its `driver_rank`, and the `top_driver`. Ranks count from 1, and are missing for a gene that was not
    tested. Of several probes, the best counts.

    See Also
    --------
    annggm.get.similarity_df : Which perturbations act alike.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.ecoli()
    >>> adata = adata[adata.obs["condition"].isin(["delfur_fe2", "wt_fe"])].copy()
    >>> ag.tl.differential(adata, ("condition", "delfur_fe2", "wt_fe"), design="~ condition")
    >>> bool(ag.get.targets_df(adata, {"delfur_fe2": "fur"})["effect"].iloc[0] < 0)
    True
    """
    check_adata(adata)
    load_drivers = DriversResult.find if drivers_key == "drivers" else DriversResult.load
    drivers = load_drivers(adata, drivers_key) if group is None else None
    result = Result.find(adata, key) if drivers is not None and key == "diff" else Result.load(adata, key)
    tests = [] if result is None else result.tests(group=group)
    if result is not None:
        result.only(tests, ["group"])
    of_drivers = [] if drivers is None else drivers.tests()
    leads = tests or of_drivers
    aims = _aims(leads, {} if targets is None else targets)

    rows = {}
    for test in leads:
        row: dict[str, Any] = {"target": aims[test]}
        known = test.genes(gene_symbols)
        probes = known.matches(aims[test])
        row["measured"] = bool(probes or Genes(adata, gene_symbols).matches(aims[test]))
        if tests:
            table = test.table
            gene, row["de_rank"] = _best(by_evidence(table), table["de_pval"], probes)
            row |= {} if gene is None else table.loc[gene, ["effect", "de_padj"]].to_dict()
        if (own := _own_drivers(test, of_drivers)) is not None:
            table = own.table
            order = by_score(table).index.to_numpy()
            _, row["driver_rank"] = _best(order, table["score"], probes)
            row["top_driver"] = known.labels[order[0]]
        rows[test.comparison] = row
    columns = _COLUMNS | _OF_DRIVERS
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="comparison"), list(columns))
    return table.astype(columns)


def _own_drivers(test: StoredTest, candidates: list[StoredTest]) -> StoredTest | None:
    """The drivers of this comparison; or else the only ones of its level, as against all other samples."""
    same = [each for each in candidates if each.subject == test.subject]
    of_level = [each for each in candidates if (each.factor, each.level) == (test.factor, test.level)]
    found = same or (of_level if len(of_level) == 1 and test.level is not None else [])
    return found[0] if found and test.group is None else None


def _aims(tests: list[StoredTest], targets: Mapping[str, str]) -> dict[StoredTest, str]:
    """Each comparison's target, or "" if it has no level to be named after."""
    given = {str(name): str(gene) for name, gene in dict(targets).items()}
    names = [name for test in tests for name in (test.comparison, test.level) if name is not None]
    if given and given.keys().isdisjoint(names):
        first = next(iter(given))
        raise ValueError(f"targets: there is no comparison or level {first!r}. {suggest(first, names)}")
    return {
        test: given.get(test.comparison) or given.get(test.level or "", test.level or "") for test in tests
    }


def _best(order: Ints, statistic: pd.Series, probes: list[int]) -> tuple[int | None, int | None]:
    """The first of the probes in this order, and its rank, unless none was tested."""
    places = np.flatnonzero(np.isin(order, probes) & statistic.notna().to_numpy()[order])
    return (int(order[places[0]]), int(places[0]) + 1) if places.size else (None, None)


@documented
def similarity_df(adata: AnnData, *, group: str | None = None, key: str = "diff") -> pd.DataFrame:
    """How alike the effects of each two comparisons are, over all genes.

    It is the correlation of the genes' t scores. Comparisons that share a control also share its noise, and
    that part is taken out. So two perturbations that did nothing are near 0, and weak ones stay below 1.

    Parameters
    ----------
    adata
        With several comparisons of one degree of freedom, and all the genes and samples that they saw.
    {group}
    {key_of_test}

    Returns
    -------
    Comparisons × comparisons, from −1 to 1.

    See Also
    --------
    annggm.pl.similarity : Draws it.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.bladder(n_genes=200)
    >>> ag.tl.differential(adata, ag.get.contrasts(adata, "cancer", against="Normal"), design="~ cancer")
    >>> ag.get.similarity_df(adata).shape
    (2, 2)
    """
    result = Result.load(adata, key)
    result.only(result.tests(group=group), ["group"])
    [loaded] = load_analysis(result, "get.similarity_df", group)
    return similarity_of(loaded)
