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
from .matrix import Matrix
from .steps import noted_base, steps_behind

_ROWS_FOR_PROOF = 20
_ALL_BUT_E = 0.02  # 2.7 and 2.72 are meant as e
_SCANPYS_FLOOR = 1e-9  # what scanpy adds to each mean in a fold change


class LogBase(NamedTuple):
    """A base, and whether it was "given", "recorded", "inferred" from the values or "assumed"."""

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
    margin = 1e-6 * max(abs(last.low), abs(last.high))  # for a conversion to float32
    in_range = np.isfinite(margin) and last.low - margin <= survey.low and survey.high <= last.high + margin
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


def warn_if_unlogged(matrix: Matrix) -> None:
    """Before a Gaussian model is fitted."""
    if not is_unlogged(matrix):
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


def _recorded_base(adata: AnnData, layer: str | None) -> LogBase | None:
    """Our own record, or scanpy's. scanpy's does not say which matrix it logged, and it is usually X."""
    steps = steps_behind(adata, layer)
    ours = (steps[-1].base if steps else None) or noted_base(adata, layer)
    if "log1p" in adata.uns and (layer is None or ours is None):
        scanpys = adata.uns["log1p"].get("base") or math.e
        return LogBase(float(scanpys), "recorded", is_log1p=scanpys != ours or scanpys == math.e)
    return None if ours is None else LogBase(float(ours), "recorded", is_log1p=ours == math.e)


def find_log_base(adata: AnnData, layer: str | None) -> LogBase:
    """The base of X or a layer. Proof in the values beats a record, which can outlive them."""
    rows = Matrix(adata, layer).head(_ROWS_FOR_PROOF)
    recorded = _recorded_base(adata, layer)
    proven = scale.proven_base(rows)
    if recorded is not None and proven in (None, recorded.value):
        return recorded
    if proven is not None:
        return LogBase(proven, "inferred", is_log1p=proven == math.e)
    if scale.look_like_log1p(rows):
        return LogBase(math.e, "assumed", is_log1p=True)
    return LogBase(2.0, "assumed")


def stated_log_base(adata: AnnData, layer: str | None, given: float | None) -> LogBase:
    """The base that fold changes are converted from. One that the user did not give is reported."""
    if given is not None:
        value = options.between("log_base", given, 1, np.inf)
        return LogBase(value, "given", is_log1p=abs(value - math.e) < _ALL_BUT_E)
    base = find_log_base(adata, layer)
    name = "natural logarithms" if base.value == math.e else f"logarithms to base {base.value:g}"
    if base.is_log1p and base.source == "assumed":
        warn(
            f"For the fold changes, the values are assumed to be {name}, as from scanpy. "
            f"Pass {setting('log_base')} to confirm or correct that."
        )
    info(f"the values are taken as {name} ({base.source})")
    return base


def fold_changes(effects: Floats, values: Floats, sides: tuple[Bools, Bools] | None, base: LogBase) -> Floats:
    """Effects in log2. Between two groups of log1p values with zeros, scanpy's: each mean less its 1."""
    plain = effects * base.to_log2
    if sides is None or not base.is_log1p or np.nanmin(values) != 0:
        return plain
    # The groups' means, moved apart or together to differ by the effect that the design leaves.
    middle = np.mean([values[:, side].mean(axis=1) for side in sides], axis=0)
    means = np.array([middle + effects / 2, middle - effects / 2])
    of_level, of_reference = np.expm1(np.maximum(means, 0) * np.log(base.value)) + _SCANPYS_FLOOR
    # Covariates can adjust a mean to below zero, where there is no 1 to take off.
    return np.where(means.min(axis=0) > -_SCANPYS_FLOOR, np.log2(of_level / of_reference), plain)
