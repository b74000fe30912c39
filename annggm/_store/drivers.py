"""The results of `tl.drivers`, on their way into AnnData."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._core.base.arrays import Ints
from .._inputs.contrast import Contrast
from .._inputs.study import Study
from . import slots
from .comparisons import GeneColumns, comparison_table, contrast_params
from .samples import study_entries

COLUMNS: dict[str, Any] = {
    **dict.fromkeys(("score", "effect", "shift", "predicted", "pval", "padj"), float),
    **dict.fromkeys(("called", "pval_extended"), bool),
}
slots.declare("drivers", "tl.drivers", var=tuple(COLUMNS), varm=tuple(COLUMNS))


class Driven(NamedTuple):
    """One comparison's results."""

    genes: Ints  # those that were tested, in `.var`
    columns: dict[str, Any]
    params: dict[str, Any]
    numbers: dict[str, Any]


def store_drivers(
    update: slots.Update,
    study: Study,
    contrasts: Sequence[Contrast],
    results: Sequence[Driven],
    params: Mapping[str, Any],
    **entries: Any,
) -> None:
    """Replace the stored test."""
    columns = GeneColumns(update.adata.n_vars, len(contrasts))
    for number, found in enumerate(results):
        columns.add(number, found.genes, found.columns)
    own_params = [
        contrast_params(each) | found.params for each, found in zip(contrasts, results, strict=True)
    ]
    rows = [own | found.numbers for own, found in zip(own_params, results, strict=True)]
    is_alone = len(contrasts) == 1
    shared = own_params[0] if is_alone else {"groupby": contrasts[0].groupby}
    record = slots.new_record(
        "drivers",
        {**study.params(), **params, **shared},
        comparisons=comparison_table([contrast.name for contrast in contrasts], rows),
        **(results[0].numbers if is_alone else {}),
        **study_entries(study),
        **entries,
    )
    update.start_afresh()
    columns.store(update, COLUMNS)
    update.set_record(record)
