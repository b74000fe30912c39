"""The results of `tl.differential`, on their way into AnnData."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Floats
from .._core.inference.outcome import Outcome
from .._core.inference.overall import Overall
from .._core.inference.permutation import QUANTILES
from .._inputs.contrast import Contrast
from .._inputs.study import Study
from . import slots
from .called import note_if_called
from .comparisons import GeneColumns, comparison_table, contrast_params, ranked_entries, scanpy_params
from .samples import keep_study

CLASSES = ("none", "DE", "DC", "both")
PRESENT = ("n_present", "n_present_reference")  # the samples of each side that have a value, if any lack one
EXTENDED = ("de_pval_extended", "dc_pval_extended")  # formats 1 and 2 lack these
DESCRIPTIONS = ("mean", "se", "ci_low", "ci_high")  # formats 1 to 4 lack these, but for cell types' means
COLUMNS: dict[str, Any] = {
    **dict.fromkeys(("effect", "de_stat", "de_score", "de_pval", "de_padj"), float),
    "de": bool,
    **dict.fromkeys(("dc_stat", "dc_score", "dc_pval", "dc_pval_conditional", "dc_padj"), float),
    "dc": bool,
    **dict.fromkeys(("t_component", "t_component_pval_conditional"), float),
    "class": np.int8,  # a code of `CLASSES`, which follows from the calls
    "n_neighbors": np.int64,
    "effect_per_sd": float,  # it needs a reference
    **dict.fromkeys(PRESENT, np.int64),
    **dict.fromkeys(EXTENDED, bool),
    **dict.fromkeys(DESCRIPTIONS, float),
}
OPTIONAL = ("effect_per_sd", *PRESENT)  # these columns are stored only where they apply
# Where no arrangement can give an overall p-value this small, the test is not reported.
OVERALL_LEVEL = 0.05
slots.declare(
    "differential",
    "tl.differential",
    var=tuple(COLUMNS),
    varm=(*COLUMNS, "null_quantiles", "checksums"),
    varp=("given_precision",),
)

# The names in `.uns` of each overall test's statistic, null draws and p-value.
OVERALL = {
    "conditional": ("T", "null_conditional", "pval_conditional"),
    "calibrated": ("T_calibrated", "null", "pval"),
    "adaptive": ("T_adaptive", "null_adaptive", "pval_adaptive"),
}


def classes_of(de: Any, dc: Any) -> pd.Categorical:
    """Each gene's class, from its two calls."""
    return pd.Categorical.from_codes(np.asarray(de) + 2 * np.asarray(dc), CLASSES)


def _null_entries(overall: Sequence[Mapping[str, Overall]]) -> dict[str, Floats]:
    """The null draws. Several comparisons have a column each, and none for a test that repeats another."""
    entries = {}
    for name, (_, slot, _) in OVERALL.items():
        draws = [tests[name].null if name in tests else np.empty(0) for tests in overall]
        if len(overall) == 1:
            entries[slot] = draws[0]
        elif name == "calibrated" or any(
            tests.get(name) not in (None, tests.get("calibrated")) for tests in overall
        ):
            entries[slot] = np.full((max(map(len, draws)), len(draws)), np.nan)
            for number, of_one in enumerate(draws):
                entries[slot][: of_one.size, number] = of_one
    return entries


def store_differential(
    update: slots.Update,
    study: Study,
    contrasts: Sequence[Contrast],
    outcomes: Iterable[Outcome],
    params: Mapping[str, Any],
    *,
    given_precision: sparse.csr_matrix | None,
    reference_overlap: Mapping[str, int] | None,
) -> None:
    """Replace the stored test. The `outcomes` are taken one at a time, since together they may be large."""
    adata = update.adata
    columns = GeneColumns(adata.n_vars, len(contrasts))
    own_params, numbers, overall = [], [], []
    for number, (contrast, outcome) in enumerate(zip(contrasts, outcomes, strict=True)):
        columns.add(number, outcome.genes, outcome.columns)
        own_params.append(contrast_params(contrast) | outcome.params)
        numbers.append(outcome.numbers)
        overall.append(outcome.overall)

    is_alone = len(contrasts) == 1
    update.start_afresh()
    columns.store(update, COLUMNS, optional=OPTIONAL)
    quantiles = columns.arrays.get("null_quantiles")
    if is_alone:
        calls = [columns.arrays.get(test, np.zeros((adata.n_vars, 1), bool))[:, 0] for test in ("de", "dc")]
        update.set("var", "class", classes_of(*calls))
        quantiles = np.full((adata.n_vars, len(QUANTILES)), np.nan) if quantiles is None else quantiles[:, 0]
    # Other readers of h5ad take only matrices, so each comparison's quantiles lie side by side.
    update.set("varm", "null_quantiles", None if quantiles is None else quantiles.reshape(adata.n_vars, -1))
    update.set("varp", "given_precision", given_precision)

    rows = [
        {**own, **found, "n_columns": contrast.matrix.shape[1]}
        for contrast, own, found in zip(contrasts, own_params, numbers, strict=True)
    ]
    fields = [contrast.name or contrast.group or "contrast" for contrast in contrasts]
    record = slots.new_record(
        "differential",
        {**study.params(), **params, **(own_params[0] if is_alone else {}), **scanpy_params(contrasts)},
        contrast=np.hstack([contrast.matrix for contrast in contrasts]),
        comparisons=comparison_table([contrast.name for contrast in contrasts], rows),
        quantiles=np.array(QUANTILES),
        reference_overlap=reference_overlap,
        **(numbers[0] if is_alone else {}),
        **keep_study(update, study, contrasts),
        **note_if_called(adata, study.inputs.genes),
        **_null_entries(overall),
        **ranked_entries(adata.var_names, columns.arrays, fields),
    )
    update.set_record(record)
