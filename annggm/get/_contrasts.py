from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import Any

import pandas as pd
from anndata import AnnData

from .._core.base.wording import option
from .._inputs.annotation import check_adata, column
from .._inputs.comparisons import require_few_enough
from .._inputs.groups import level_members, levels_of, sample_with, shown
from .._inputs.levels import REST, means_rest


def contrasts(
    adata: AnnData, factor: str, *, against: Any = None, within: str | None = None
) -> dict[str, tuple[Any, ...]]:
    """The comparisons among a factor's levels, as a dict that the tests take for their `contrast`.

    Parameters
    ----------
    adata
        Samples or cells.
    factor
        The column of `.obs` whose levels are compared.
    against
        A level with which each of the others is compared; or ``"rest"``, to compare each level with all the
        other samples. The default is all pairs, in which the earlier level is the reference.
    within
        Another column of `.obs`, in each of whose levels the comparisons are made. The design must hold the
        interaction of the two, or one column that names their combinations.

    Returns
    -------
    Contrasts by name, such as ``"KO vs WT"`` and ``"KO vs WT in male"``. There may be at most 600. A
    comparison is left out if one of its sides has no sample.

    See Also
    --------
    annggm.tl.differential : Tests them all on one fit.

    Examples
    --------
    >>> import annggm as ag
    >>> list(ag.get.contrasts(ag.datasets.bladder(n_genes=10), "cancer", against="Normal"))
    ['Biopsy vs Normal', 'Cancer vs Normal']
    """
    check_adata(adata)
    values = column(adata, "obs", factor, "factor")
    is_rest = means_rest(values.dropna(), against)
    if against is not None and not is_rest:
        against = values.iloc[sample_with(values, against, "against")]
    named: list[tuple[str, tuple[Any, ...]]] = []
    for suffix, held, inside in _strata(adata, values, within):
        for level, reference in _pairs(levels_of(inside.dropna()), against, is_rest=is_rest):
            named.append((f"{shown(level)} vs {shown(reference)}{suffix}", (factor, level, reference, *held)))
        require_few_enough(len(named))
    if not named:
        where = "" if within is None else f" within any level of {within!r}"
        raise ValueError(f"factor: {factor!r} has no two levels to compare{where}.")
    if len(dict(named)) < len(named):
        raise ValueError(f"factor: the levels of {factor!r} give two comparisons one name. Rename them.")
    return dict(named)


def _strata(
    adata: AnnData, values: pd.Series, within: str | None
) -> Iterator[tuple[str, list[Any], pd.Series]]:
    """For each level of `within`: the end of the names, the end of the contrasts, and the factor's values."""
    if within is None:
        yield "", [], values
        return
    if within == values.name:
        raise ValueError(f"{option('within')} must be another column than the factor.")
    strata = column(adata, "obs", within, "within")
    for stratum in levels_of(strata.dropna()):
        yield f" in {shown(stratum)}", [{within: stratum}], values[level_members(strata, stratum, "within")]


def _pairs(levels: list[Any], against: Any, *, is_rest: bool) -> list[tuple[Any, Any]]:
    """Each comparison's level and reference."""
    if against is None:
        require_few_enough(comb(len(levels), 2))
        return [(later, earlier) for earlier, later in combinations(levels, 2)]
    if is_rest:
        return [(level, REST) for level in levels] if len(levels) > 1 else []
    return [(level, against) for level in levels if level != against] if against in levels else []
