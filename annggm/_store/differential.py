"""The results of `tl.differential`, on their way into AnnData."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.base.arrays import Floats
from .._core.inference.differential import Tests
from .._core.inference.overall import Overall
from .._core.inference.permutation import QUANTILES
from .._inputs.contrast import Contrast
from .._inputs.study import Study
from . import slots
from .called import note_if_called
from .comparisons import GeneColumns, comparison_table, contrast_params, ranked_entries, scanpy_params
from .samples import study_entries

CLASSES = ("none", "DE", "DC", "both")
PRESENT = ("n_present", "n_present_reference")  # the samples of each side that have a value, if any lack one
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
    **dict.fromkeys(("de_pval_extended", "dc_pval_extended"), bool),  # formats 1 and 2 lack these
}
OPTIONAL = ("effect_per_sd", *PRESENT)  # these columns are stored only where they apply
# Where no arrangement can give an overall p-value this small, the test is not reported.
OVERALL_LEVEL = 0.05
slots.declare(
    "differential",
    "tl.differential",
    var=tuple(COLUMNS),
    varm=(*COLUMNS, "null_quantiles"),
    varp=("given_precision",),
)

# The names in `.uns` of each overall test's statistic, null draws and p-value.
OVERALL = {
    "conditional": ("T", "null_conditional", "pval_conditional"),
    "calibrated": ("T_calibrated", "null", "pval"),
    "adaptive": ("T_adaptive", "null_adaptive", "pval_adaptive"),
}


class Tested(NamedTuple):
    """One comparison's results. The columns are over the study's genes."""

    columns: dict[str, Any]
    tests: Tests
    is_moderated: bool
    is_small: bool
    effect_scale: float
    smallest_overall: float  # the overall p-value that the design allows
    has_voom: bool
    donor_correlation: float | None = None  # if it compares donors

    @property
    def how(self) -> dict[str, Any]:
        """How DE was tested, as it is stored."""
        return {
            "test": "moderated" if self.is_moderated else "permutation",
            "weights": "voom" if self.has_voom else "none",
            "donor_correlation": self.donor_correlation,
        }


def classes_of(de: Any, dc: Any) -> pd.Categorical:
    """From the two calls."""
    return pd.Categorical.from_codes(np.asarray(de) + 2 * np.asarray(dc), CLASSES)


def _params(contrast: Contrast, tested: Tested) -> dict[str, Any]:
    tests = tested.tests
    return contrast_params(contrast) | {
        **tested.how,
        "empirical_null": tests.dc_inflation is not None,
        "n_perms": tests.n_perms,
        "n_refits": tests.n_refits,
        "exact": tests.exact,
    }


def _numbers(tested: Tested) -> dict[str, Any]:
    """A comparison's single numbers, among them the overall tests'."""
    smallest = tested.smallest_overall
    numbers = {
        "effect_scale": tested.effect_scale,
        "prior_dof": tested.tests.prior_dof,
        "dc_inflation": tested.tests.dc_inflation,
        "smallest_pval": smallest,
    }
    for name, (statistic_slot, _, pvalue_slot) in OVERALL.items():
        test = tested.tests.overall.get(name, Overall(np.nan, np.empty(0)))
        # A study that is permuted stores the p-values of T whatever they could reach, as programs expect.
        always_stored = not tested.is_small and name != "adaptive"
        has_pvalue = name in tested.tests.overall and (always_stored or smallest <= OVERALL_LEVEL)
        # Covariates can split a tie with an arrangement that all but repeats the labels.
        pvalue = test.pvalue if always_stored else max(test.pvalue, smallest)
        numbers[statistic_slot] = test.observed
        numbers[pvalue_slot] = pvalue if has_pvalue else np.nan
    return numbers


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
    results: Iterable[Tested],
    params: Mapping[str, Any],
    *,
    given_precision: sparse.csr_matrix | None,
    reference_overlap: Mapping[str, int] | None,
) -> None:
    """Replace the stored test. The `results` are taken one at a time, since together they may be large."""
    adata = update.adata
    columns = GeneColumns(adata.n_vars, len(contrasts))
    own_params, numbers, overall = [], [], []
    for number, (contrast, tested) in enumerate(zip(contrasts, results, strict=True)):
        columns.add(number, study.inputs.genes, tested.columns)
        if tested.tests.null_quantiles is not None:
            columns.add(number, study.inputs.genes, {"null_quantiles": tested.tests.null_quantiles})
        own_params.append(_params(contrast, tested))
        numbers.append(_numbers(tested))
        overall.append(tested.tests.overall)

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
        **study_entries(study),
        **note_if_called(adata, study.inputs.genes),
        **_null_entries(overall),
        **ranked_entries(adata.var_names, columns.arrays, fields),
    )
    update.set_record(record)
