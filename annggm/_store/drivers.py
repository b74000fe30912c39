"""The results of `tl.drivers`, on their way into AnnData."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._core.inference.outcome import Outcome
from .._inputs.contrast import Contrast
from .._inputs.study import Study
from . import slots
from .comparisons import GeneColumns, comparison_table, contrast_params
from .samples import keep_study

COLUMNS: dict[str, Any] = {
    **dict.fromkeys(("score", "effect", "shift", "predicted", "pval", "padj"), float),
    **dict.fromkeys(("called", "pval_extended"), bool),
}
slots.declare("drivers", "tl.drivers", var=tuple(COLUMNS), varm=(*COLUMNS, "checksums"))


def store_drivers(
    update: slots.Update,
    study: Study,
    contrasts: Sequence[Contrast],
    results: Sequence[Outcome],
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
    update.start_afresh()
    record = slots.new_record(
        "drivers",
        {**study.params(), **params, **shared},
        comparisons=comparison_table([contrast.name for contrast in contrasts], rows),
        **(results[0].numbers if is_alone else {}),
        **keep_study(update, study, contrasts),
        **entries,
    )
    columns.store(update, COLUMNS)
    update.set_record(record)
