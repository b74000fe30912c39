"""Whether values are logarithms, and to which base: from the record of steps, or else by a guess."""

import math
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import either, setting
from .._core.normalize import scale
from .._util import options
from .._util.messages import info, warn
from .matrix import Matrix, has_values, layer_names
from .steps import noted_base, steps_behind

_ROWS_FOR_PROOF = 20
_ALL_BUT_E = 0.02  # 2.7 and 2.72 are meant as e
_SCANPYS_FLOOR = 1e-9  # what scanpy adds to each mean in a fold change


class LogBase(NamedTuple):
    """A base, and whether it was "given", "recorded", "inferred" from the values or "assumed".

    The source is "none" where the values are no logarithms, and so have no fold changes.
    """

    value: float
    source: str
    is_log1p: bool = False  # as scanpy takes it

    @property
    def to_log2(self) -> float:
        """The factor that takes a difference of logarithms to log2."""
        return float(np.log2(self.value))


def recorded_scale(matrix: Matrix) -> str:
    """The scale that the last step left, or "unknown" if there is none or the values have left its range."""
    steps = steps_behind(matrix.adata, matrix.layer)
    if not steps:
        return "unknown"
    last = steps[-1]
    survey = matrix.survey()
    in_range = np.isfinite(last.low) and last.holds(survey.low, survey.high)
    # Logarithms lie within the range of their counts, but are not whole.
    if not in_range or (last.scale == "counts") != survey.whole:
        return "unknown"
    return last.scale


def is_unlogged(matrix: Matrix) -> bool:
    """Whether the values still need their logarithm taken."""
    recorded = recorded_scale(matrix)
    if recorded == "unknown":
        return scale.are_unlogged(matrix.survey())
    return recorded == "counts"


def warn_of_zeros(matrix: Matrix) -> None:
    """Warn if logged values have zeros that stand for missing values."""
    survey = matrix.survey()
    if not scale.zeros_stand_apart(survey):
        return
    remedy = either(
        "Set them to NaN, or read the table with missing=0.",
        "Pass --missing 0 for a table, or store them as NaN.",
    )
    warn(
        f"{1 - survey.density:.1%} of the values are 0, far below all the others, "
        f"so they probably mean 'not measured'. As numbers, they give huge false effects. {remedy}"
    )


def question_zeros(matrix: Matrix) -> None:
    """Warn of such zeros before a step uses or moves them, unless the step that logged them has done so."""
    if not any(step.name in ("log2", "logcpm") for step in steps_behind(matrix.adata, matrix.layer)):
        warn_of_zeros(matrix)


def warn_if_unlogged(matrix: Matrix) -> None:
    """Warn of values that do not suit a Gaussian model."""
    if not is_unlogged(matrix):
        question_zeros(matrix)
        return
    survey = matrix.survey()
    if scale.are_counts(survey):
        found = "raw counts"
        remedy = either(
            "with pp.normalize_counts, or for cells with sc.pp.normalize_total and sc.pp.log1p",
            "with --normalize tmm, or for cells with --pseudobulk",
        )
    else:
        found = (
            "raw counts, TPM or intensities that are not logged "
            f"(they reach {survey.high:,.6g}, with a skew of {survey.skew:.1f})"
        )
        remedy = either(
            "with pp.normalize_counts if they are estimated counts, and otherwise with sc.pp.log1p",
            "with --normalize tmm if they are estimated counts, and otherwise with --normalize log2",
        )
    warn(f"The values look like {found}, and the model is Gaussian. Log them first: {remedy}.")


def require_unlogged(matrix: Matrix, step: str, remedy: str, *, counts: bool = False) -> None:
    """Before a logarithm is taken: refuse values that plainly are logarithms, and question the doubtful."""
    survey = matrix.survey()
    needs = f"{step} needs values that are not logged"
    if survey.low < 0:
        raise ValueError(f"{needs}, and some values are negative. Are they logged already? {remedy}")
    known_logged = recorded_scale(matrix) == "log"
    if not (known_logged or scale.may_be_logged(survey)):
        return
    found = f"{needs}, and these look logged already: they run from {survey.low:.3g} to {survey.high:.3g}."
    if known_logged or counts or scale.are_plainly_logged(survey):
        raise ValueError(f"{found} {remedy}")
    warn(f"{found} If they are: {remedy}")


def _scanpy_logged(adata: AnnData, layer: str | None, rows: Floats) -> bool:
    """Whether scanpy's note of log1p is about these values. It does not say which matrix it logged."""
    if "log1p" not in adata.uns:
        return False
    if layer is None:
        if not scale.too_large_for_log1p(rows):
            return True
        others = (Matrix(adata, name).head(_ROWS_FOR_PROOF) for name in layer_names(adata))
        return not any(map(scale.look_like_log1p, others))
    if np.nanmin(rows, initial=0) < 0:
        return False
    if not has_values(adata, None):
        return True
    of_x = Matrix(adata, None).head(_ROWS_FOR_PROOF)
    # An X of counts was not logged, and a scaled one has usually left its logarithms in a layer.
    is_x_logged = of_x.min() >= 0 and bool((of_x % 1).any())
    return np.array_equal(of_x, rows) or not (is_x_logged or scale.too_large_for_log1p(rows))


def _recorded_base(adata: AnnData, layer: str | None, rows: Floats) -> LogBase | None:
    """Our own record, or scanpy's. For X, ours would have removed an earlier one of scanpy's."""
    steps = steps_behind(adata, layer)
    ours = (steps[-1].base if steps else None) or noted_base(adata, layer)
    if (layer is None or ours is None) and _scanpy_logged(adata, layer, rows):
        scanpys = adata.uns["log1p"].get("base") or math.e
        return LogBase(float(scanpys), "recorded", is_log1p=scanpys != ours or scanpys == math.e)
    return None if ours is None else LogBase(float(ours), "recorded", is_log1p=ours == math.e)


def find_log_base(adata: AnnData, layer: str | None) -> LogBase:
    """The base of X or a layer. Proof in the values beats a record, which can outlive them."""
    rows = Matrix(adata, layer).head(_ROWS_FOR_PROOF)
    recorded = _recorded_base(adata, layer, rows)
    proven = scale.proven_base(rows)
    if recorded is not None and proven in (None, recorded.value):
        return recorded
    if proven is not None:
        return LogBase(proven, "inferred", is_log1p=proven == math.e or scale.are_mostly_zeros(rows))
    if scale.look_like_log1p(rows):
        return LogBase(math.e, "assumed", is_log1p=True)
    return LogBase(2.0, "assumed")


def _base_name(value: float) -> str:
    return "natural logarithms" if value == math.e else f"logarithms to base {value:g}"


def _given_base(given: float, found: LogBase) -> LogBase:
    """A base says nothing of the 1 that log1p added, so that is still taken from what was found."""
    value = options.between("log_base", given, 1, np.inf)
    agrees = abs(value - found.value) < _ALL_BUT_E
    if found.source == "inferred" and not agrees:
        warn(
            f"{setting('log_base', given)} is used, but the values prove to be {_base_name(found.value)}. "
            "If so, the fold changes are wrong: leave it out."
        )
    return LogBase(value, "given", is_log1p=found.is_log1p or abs(value - math.e) < _ALL_BUT_E)


def are_scores(matrix: Matrix, values: Floats) -> bool:
    """Whether each gene (row of `values`) was scaled by its SD."""
    if recorded_scale(matrix) == "scores" or scale.have_unit_variance(values):
        return True
    # Clipping and subsetting change the SDs, but scanpy's scale leaves these columns.
    by_scanpy = {"mean", "std"} <= set(matrix.adata.var) and recorded_scale(matrix) == "unknown"
    return by_scanpy and scale.are_centred_scores(matrix.survey())


def stated_log_base(matrix: Matrix, values: Floats, given: float | None) -> LogBase:
    """The base that fold changes are converted from. One that the user did not give is reported."""
    base = find_log_base(matrix.adata, matrix.layer)
    if given is not None:
        base = _given_base(given, base)
    if are_scores(matrix, values):
        if recorded_scale(matrix) != "scores":  # our own step has said what it does
            warn(
                "The genes are scaled to an SD of one, as by sc.pp.scale. So the effects are in SDs, "
                f"and there are no fold changes. For those, pass the logged values with {setting('layer')}."
            )
        return LogBase(base.value, "none")
    if given is not None:
        return base
    if is_unlogged(matrix):  # which has had its own warning
        return LogBase(base.value, "none")
    if base.source == "assumed" and (base.is_log1p or scale.could_be_natural(matrix.survey())):
        doubt = "as from scanpy" if base.is_log1p else "though they are small enough to be natural ones"
        warn(
            f"For the fold changes, the values are assumed to be {_base_name(base.value)}, {doubt}. "
            f"Pass {setting('log_base')} to confirm or correct that."
        )
    info(f"the values are taken as {_base_name(base.value)} ({base.source})")
    return base


def fold_changes(effects: Floats, values: Floats, sides: tuple[Bools, Bools] | None, base: LogBase) -> Floats:
    """Effects in log2. Between two groups of log1p values with zeros, scanpy's: each mean less its 1."""
    if base.source == "none":
        return np.full(effects.shape, np.nan)
    plain = effects * base.to_log2
    if sides is None or not base.is_log1p or np.nanmin(values) != 0:
        return plain
    # The groups' means, moved apart or together to differ by the effect that the design leaves.
    middle = np.mean([values[:, side].mean(axis=1) for side in sides], axis=0)
    means = np.array([middle + effects / 2, middle - effects / 2])
    of_level, of_reference = np.expm1(np.maximum(means, 0) * np.log(base.value)) + _SCANPYS_FLOOR
    # Covariates can adjust a mean to below zero, where there is no 1 to take off.
    return np.where(means.min(axis=0) > -_SCANPYS_FLOOR, np.log2(of_level / of_reference), plain)
