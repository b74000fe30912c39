from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools
from .._core.base.wording import option
from .._genes.matching import checked_sizes
from .._genes.sets import Sets, read_sets
from .._inputs.annotation import check_adata, column
from .._inputs.contrast import ContrastSpec, column_of_term
from .._inputs.groups import level_codes, levels_of
from .._store import slots
from .._store.cell_types import SKIPPED, store_cell_types
from .._util import options
from .._util.docs import documented
from .._util.messages import counted, keeps_warnings, listing, warn
from .._util.names import strings
from ..pp._merge import Sums
from ._calls import Rule
from ._cell_type import Outcome, Steps


@keeps_warnings
@documented
def pseudobulk_de(
    cells: AnnData,
    groupby: str,
    contrast: ContrastSpec,
    *,
    sample: str | Sequence[str],
    design: str,
    block: str | None = None,
    layer: str | None = None,
    min_cells: int = 10,
    min_count: float = 10,
    method: Literal["auto", "permutation", "moderated"] = "auto",
    variance_by: str | None = None,
    n_perms: int = 20_000,
    correction: Literal["pfer", "fdr_bh"] = "pfer",
    max_false: float = 4,
    alpha: float = 0.05,
    gene_sets: "Sets | None" = None,
    min_size: int = 10,
    max_size: int = 500,
    gene_symbols: str | None = None,
    key_added: str = "pseudobulk_de",
    rng: options.Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes that differ within each cell type, with samples and not cells as the replicates.

    The counts are read once. Each type then gets :func:`~annggm.pp.pseudobulk`,
    :func:`~annggm.pp.normalize_counts` and :func:`~annggm.tl.differential`, with the same result as if you
    had run those yourself. A type with too few cells or samples is skipped, and a warning gives the reason.

    Parameters
    ----------
    cells
        Raw counts of cells: dense, sparse, backed or Dask.
    groupby
        The column of `.obs` with the cell type. Cells that have none are left out.
    contrast
        ``(factor, level, reference)``, a term's name, or a dict of coefficient weights.
    sample
        The column of `.obs` that names each cell's biological sample; or several that do so together, such as
        the donor and the condition.
    design
        A formula such as ``"~ donor + condition"``, over columns that are constant within each sample.
    block
        A column of `.obs`, such as the donor, within whose levels the samples are compared.
    layer
        A layer that holds the counts, in place of `X`; or ``"raw"`` for all the genes of `.raw`.
    min_cells
        A sample with fewer cells of a type is left out of that type's test.
    min_count
        As in :func:`~annggm.pp.normalize_counts`.
    method
        As in :func:`~annggm.tl.differential`.
    variance_by
        A column of `.obs` whose levels differ in variance. Samples are weighted accordingly.
    n_perms
        Permutations, for the types that have enough samples for them.
    correction
        ``"pfer"`` allows `max_false` false calls in each type, and ``"fdr_bh"`` a share `alpha` of its calls.
    max_false
        The expected number of false calls that ``"pfer"`` allows.
    alpha
        The false discovery rate that ``"fdr_bh"`` allows, and that at which gene sets are called.
    gene_sets
        Sets to test in each type as well, given as to :func:`~annggm.tl.gene_sets`.
    {set_sizes}
    gene_symbols
        The column of `.var` with the genes' symbols. The default is one with a name such as `symbol`.
    key_added
        The result's key in `.uns`.
    {rng}
    {n_jobs}
    {client}
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.uns["pseudobulk_de"]``, with the tables `genes`, `groups`
    (which says why a type was skipped), `samples` and, if they were tested, `sets`.

    See Also
    --------
    annggm.get.pseudobulk_de_df : The genes of all types, as one table.
    annggm.get.pseudobulk_de_summary : A row for each type.
    annggm.pl.pseudobulk_de : How many genes change in each.

    Examples
    --------
    >>> import annggm as ag
    >>> cells = ag.sim.cells()
    >>> contrast = ("condition", "treated", "control")
    >>> ag.tl.pseudobulk_de(
    ...     cells, "cell_type", contrast, sample="sample", design="~ donor + condition"
    ... )
    >>> ag.get.pseudobulk_de_df(cells)["group"].unique().tolist()
    ['A', 'B', 'C']
    """
    check_adata(cells)
    slots.check_writable(cells, key_added, "pseudobulk_de", copy)
    options.one_of("method", method, ("auto", "permutation", "moderated"))
    options.runner(n_jobs, client)
    min_cells = options.whole("min_cells", min_cells, 1)
    of_test = asdict(Rule.checked(correction, max_false, alpha)) | {
        "design": design,
        "block": block,
        "method": method,
        "variance_by": variance_by,
        "n_perms": options.whole("n_perms", n_perms, 1, options.MAX_DRAWS),
        "rng": options.seed(rng),
    }
    steps = Steps(
        contrast=contrast,
        of_test=of_test | {"n_jobs": n_jobs, "client": client},
        min_cells=min_cells,
        min_count=options.between("min_count", min_count, 0, np.inf, closed=True),
        sets=None if gene_sets is None else read_sets(gene_sets),
        set_sizes=checked_sizes(min_size, max_size),
        gene_symbols=gene_symbols,
    )
    keys = options.as_list(sample)
    plan = Sums(cells, [*keys, groupby], layer, min_cells, _labelled_cells(cells, groupby, keys))
    overall = steps.check(plan)
    tested = overall.contrast

    sums = plan.compute("tl.pseudobulk_de")
    codes = level_codes(plan.obs[groupby])
    names = map(str, levels_of(plan.obs[groupby]))
    outcomes = [steps.run(name, plan, sums, codes == code, overall) for code, name in enumerate(names)]
    _announce(outcomes)

    params = of_test | {
        "contrast": tested.label,
        "direction": tested.direction,
        "groupby": groupby,
        "factor": tested.groupby,
        "sample": strings(keys),
        "layer": layer,
        "min_cells": min_cells,
        "min_count": min_count,
    }
    if steps.sets is not None:
        params |= {"sets": steps.sets.origin, "min_size": min_size, "max_size": max_size}
    samples = _samples(outcomes, plan.obs, groupby, keys, column_of_term(tested.groupby))
    update = slots.Update(cells, key_added)
    store_cell_types(update, _tables(outcomes) | {"samples": samples}, params)
    return update.commit(copy)


def _labelled_cells(cells: AnnData, groupby: str, keys: Sequence[str]) -> Bools | None:
    """The cells that have a type, or None if all do."""
    if groupby in keys:
        raise ValueError(f"{option('groupby')}: {groupby!r} cannot be both the cell type and the sample.")
    has_type = column(cells, "obs", groupby, "groupby").notna().to_numpy()
    if has_type.all():
        return None
    if not has_type.any():
        raise ValueError(f"{option('groupby')}: .obs[{groupby!r}] is missing for every cell.")
    warn(f"{counted((~has_type).sum(), 'cell')} without a {groupby} were left out.")
    return has_type


def _announce(outcomes: Sequence[Outcome]) -> None:
    """Give each warning once, with the types that it is about."""
    skipped = [outcome for outcome in outcomes if outcome.skipped]
    by_reason: dict[str, list[str]] = {}
    for outcome in skipped:
        by_reason.setdefault(outcome.skipped, []).append(outcome.name)
    reasons = " ".join(f"{listing(names, 20)}: {reason}" for reason, names in by_reason.items())
    if len(skipped) == len(outcomes):
        raise ValueError(f"No cell type can be tested. {reasons}")
    if skipped:
        warn(f"{SKIPPED} {len(skipped)} of {len(outcomes)} cell types. {reasons}")
    about: dict[str, list[str]] = {}
    for outcome in outcomes:
        for text in outcome.warnings:
            about.setdefault(text, []).append(outcome.name)
    for text, names in about.items():
        warn(f"In {listing(names)}: {text}")


def _stacked(outcomes: Sequence[Outcome], tables: Sequence[pd.DataFrame | None]) -> pd.DataFrame:
    by_type = {each.name: table for each, table in zip(outcomes, tables, strict=True) if table is not None}
    return pd.concat(by_type, names=["group"]).reset_index("group").reset_index(drop=True)


def _samples(
    outcomes: Sequence[Outcome], obs: pd.DataFrame, groupby: str, keys: Sequence[str], factor: str
) -> pd.DataFrame:
    """A row for each sample of each type, also if it had too few cells."""
    columns = {
        "group": strings(obs[groupby]),
        "sample": strings("_".join(map(str, row)) for row in obs[keys].itertuples(index=False)),
        "level": strings(obs[factor]) if factor in obs else "",
        "n_cells": obs["n_cells"],
    }
    checked = pd.concat([outcome.samples for outcome in outcomes if outcome.samples is not None])
    return pd.DataFrame(columns).join(checked).fillna({"flag": ""}).reset_index(drop=True)


def _tables(outcomes: Sequence[Outcome]) -> dict[str, pd.DataFrame]:
    tables = {
        "genes": _stacked(outcomes, [outcome.genes for outcome in outcomes]),
        "groups": pd.DataFrame([outcome.summary() for outcome in outcomes]),
    }
    if any(outcome.sets is not None for outcome in outcomes):
        tables["sets"] = _stacked(outcomes, [outcome.sets for outcome in outcomes])
    return tables
