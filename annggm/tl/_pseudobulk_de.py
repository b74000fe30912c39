from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools
from .._core.base.wording import option
from .._genes.matching import checked_sizes, match_sets
from .._genes.sets import Sets, read_sets
from .._genes.study_genes import StudyGenes
from .._inputs.annotation import check_adata, column, complete_column
from .._inputs.comparisons import build_contrasts, named_specs
from .._inputs.contrast import Contrast, ContrastSpec, column_of_term
from .._inputs.counts import checked_weights
from .._inputs.design import Design, build_design
from .._inputs.groups import level_codes, levels_of
from .._store import slots
from .._store.cell_types import SKIPPED, Outcome, TypeFit, sample_names, store_cell_types
from .._util import options
from .._util.docs import documented
from .._util.messages import SharedWarnings, counted, held_warnings, keeps_warnings, listing, warn
from .._util.names import strings
from .._util.progress import progress
from ..pp._merge import Sums
from ._calls import Rule
from ._cell_type import CellTypes
from ._set_testing import SetOptions
from ._testing import Tester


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
    weights: Literal["auto", "voom"] | None = "auto",
    variance_by: str | None = None,
    n_perms: int = 20_000,
    correction: Literal["pfer", "fdr_bh"] = "pfer",
    max_false: float = 4,
    alpha: float = 0.05,
    gene_sets: "Sets | None" = None,
    organism: str | None = None,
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
        ``(factor, level, reference)``, a term's name, or a dict of coefficient weights. Or a dict of
        such contrasts by name, which are all tested on each type's one fit.
    sample
        The column of `.obs` that names each cell's biological sample; or several that do so together, such as
        the donor and the condition.
    design
        A formula such as ``"~ donor + condition"``, over columns that are constant within each sample. It may
        have a term ``(1 | donor)``.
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
    weights
        Likewise. ``"auto"`` decides for each type, and the summary says which have voom's weights.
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
    {organism}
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
    chosen_weights = checked_weights(weights, method, variance_by)
    runner = options.runner(n_jobs, client)
    min_cells = options.whole("min_cells", min_cells, 1)
    min_count = options.between("min_count", min_count, 0, np.inf, closed=True)
    rule = Rule.checked(correction, max_false, alpha)
    n_perms = options.whole("n_perms", n_perms, 1, options.MAX_DRAWS)
    seed = options.seed(rng)
    sizes = checked_sizes(min_size, max_size)
    keys = options.as_list(sample)
    plan = Sums(cells, [*keys, groupby], layer, min_cells, _labelled_cells(cells, groupby, keys))
    overall, contrasts = _tried_on_all(plan, design, contrast, block, variance_by)
    genes = StudyGenes(AnnData(var=plan.var), gene_symbols, organism)
    set_options = None
    if gene_sets is not None:
        set_options = SetOptions(
            read_sets(gene_sets, genes.is_gene), gene_symbols, organism, sizes, rule.alpha
        )
        _try_sets(genes, set_options)
    types = CellTypes(
        plan=plan,
        design=overall,
        contrasts=contrasts,
        specs=named_specs(contrast),
        block=block,
        variance_by=variance_by,
        min_cells=min_cells,
        min_count=min_count,
        gene_symbols=gene_symbols,
        tester=Tester(
            method, chosen_weights, True, rule, n_perms, seed, runner, tests_overall=False, is_alone=False
        ),
        set_options=set_options,
    )

    outcomes, fits = _test_each(types, groupby)

    params = asdict(rule) | {
        "design": design,
        "block": block,
        "method": method,
        "variance_by": variance_by,
        "n_perms": n_perms,
        "rng": seed,
        "groupby": groupby,
        "sample": strings(keys),
        "layer": layer,
        "min_cells": min_cells,
        "min_count": min_count,
        **(set_options.params(types.matches) if set_options else {}),
    }
    samples = _samples(fits.values(), plan.obs, groupby, keys, column_of_term(contrasts[0].groupby))
    update = slots.Update(cells, key_added)
    store_cell_types(update, contrasts, outcomes, fits, samples, params)
    return update.commit(copy)


def _tried_on_all(
    plan: Sums, formula: Any, contrast: ContrastSpec, block: str | None, variance_by: str | None
) -> tuple[Design, list[Contrast]]:
    """Try the options on all sums together, so that a mistake is an error and not a skipped type."""
    if not isinstance(formula, str):
        raise TypeError(f"{option('design')} must be a formula, since each type has samples of its own.")
    sums = plan.without_counts()
    with held_warnings():  # each type gives its own
        design = build_design(sums, formula, min_dof=0)
        contrasts = build_contrasts(sums, design, contrast, block)
    if variance_by is not None:
        complete_column(sums, "obs", variance_by, "variance_by")
    return design, contrasts


def _try_sets(genes: StudyGenes, set_options: SetOptions) -> None:
    """Likewise for the sets."""
    n_genes = genes.known.names.size
    any_size = (set_options.sizes[0], n_genes)  # a type's filter makes the sets smaller
    with held_warnings():
        match_sets(genes, set_options.sets, np.arange(n_genes), any_size)


def _test_each(types: CellTypes, groupby: str) -> tuple[list[Outcome], dict[str, TypeFit]]:
    sums = types.plan.compute("tl.pseudobulk_de")
    codes = level_codes(types.plan.obs[groupby])
    names = [str(level) for level in levels_of(types.plan.obs[groupby])]
    outcomes: list[Outcome] = []
    fits = {}
    warnings = SharedWarnings(len(names))
    for code, name in progress(enumerate(names), len(names), "cell types"):
        kept = types.usable(name, sums, codes == code)
        try:
            with warnings.of(name):
                own, fit = types.run(name, sums, kept)
        except ValueError as error:
            raise ValueError(f"In {name!r}: {error}") from error
        outcomes += own
        if fit is None:
            warnings.forget(name)
        else:
            fits[name] = fit
    _name_skipped(outcomes)
    warnings.give()
    return outcomes, fits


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


def _name_skipped(outcomes: Sequence[Outcome]) -> None:
    """Give each reason once, with the types that it is about."""
    skipped = [outcome for outcome in outcomes if outcome.skipped]
    tested_types = {outcome.group for outcome in outcomes if not outcome.skipped}
    by_reason: dict[str, dict[str, None]] = {}
    for outcome in skipped:
        name = f"{outcome.group}: {outcome.comparison}" if outcome.group in tested_types else outcome.group
        by_reason.setdefault(outcome.skipped, {})[name] = None
    reasons = " ".join(f"{listing(names, 20)}: {reason}" for reason, names in by_reason.items())
    if not tested_types:
        raise ValueError(f"No cell type can be tested. {reasons}")
    if skipped:
        is_alone = len({outcome.comparison for outcome in outcomes}) == 1
        what = "cell types" if is_alone else "comparisons within cell types"
        warn(f"{SKIPPED} {len(skipped)} of {len(outcomes)} {what}. {reasons}")


def _samples(
    fits: Iterable[TypeFit], obs: pd.DataFrame, groupby: str, keys: Sequence[str], factor: str
) -> pd.DataFrame:
    """A row for each sample of each type, also if it had too few cells."""
    columns = {
        "group": strings(obs[groupby]),
        "sample": sample_names(obs, keys),
        "level": strings(obs[factor]) if factor in obs else "",
        "n_cells": obs["n_cells"],
    }
    checked = pd.concat([fit.checks for fit in fits])
    return pd.DataFrame(columns).join(checked).fillna({"flag": ""}).reset_index(drop=True)
