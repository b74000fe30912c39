"""Whether values are logarithms, and to which base."""

import math
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.normalize.scale import Survey, proven_base
from .._util import options
from .._util.messages import info, warn
from .matrix import Matrix

_RECORD = "log_base"


class LogBase(NamedTuple):
    """A base, and whether it was "given", "recorded", "inferred" from the values or "assumed"."""

    value: float
    source: str
    is_log1p: bool = False  # as scanpy takes it


def require_unlogged(survey: Survey, step: str, remedy: str, *, counts: bool = False) -> None:
    """Before a logarithm is taken: refuse values that plainly are logarithms, and question the doubtful."""
    if survey.low < 0:
        raise ValueError(
            f"{step} needs values that are not logged, and some values are negative. Are they logged "
            f"already? {remedy}"
        )
    if not (survey.are_unlogged or survey.whole or survey.high > 50):
        found = (
            f"{step} needs values that are not logged, and these look logged already: they run from "
            f"{survey.low:.3g} to "
            f"{survey.high:.3g}."
        )
        if counts or survey.skew < 1.5:  # small ratios and TPM are more skewed
            raise ValueError(f"{found} {remedy}")
        warn(f"{found} If they are: {remedy}")


def record_log_base(adata: AnnData, layer: str | None, base: float) -> None:
    """Note the base of X or of a layer."""
    adata.uns[_RECORD] = {**adata.uns.get(_RECORD, {}), layer or "X": float(base)}
    if layer is None:
        adata.uns.pop("log1p", None)  # so if scanpy's note is there, it is the later one


def find_log_base(adata: AnnData, layer: str | None) -> LogBase:
    """The base of X or a layer. Proof in the values beats a note, which can outlive them."""
    rows = Matrix(adata, layer, np.arange(adata.n_vars), allow_nan=True).head(20)
    ours = adata.uns.get(_RECORD, {}).get(layer or "X")
    scanpys = (adata.uns["log1p"].get("base") or math.e) if "log1p" in adata.uns else None
    noted = (scanpys or ours) if layer is None else (ours or scanpys)
    if (proven := proven_base(rows)) is not None and proven != noted:
        return LogBase(proven, "inferred", proven == math.e)
    if noted is not None:
        return LogBase(float(noted), "recorded", noted != ours or noted == math.e)
    # Zeros at the bottom of a short range are the mark of scanpy's log1p.
    known = rows[~np.isnan(rows)]
    natural = known.size and known.min() == 0 and known.max() < 12 and (known % 1).any()
    return LogBase(math.e if natural else 2.0, "assumed", bool(natural))


def stated_log_base(adata: AnnData, layer: str | None, given: float | None) -> LogBase:
    """The base that fold changes are converted from. One that the user did not give is reported."""
    if given is not None:
        value = options.between("log_base", given, 1, np.inf)
        return LogBase(value, "given", abs(value - math.e) < 0.02)
    base = find_log_base(adata, layer)
    name = "natural logarithms" if base.value == math.e else f"logarithms to base {base.value:g}"
    if base.is_log1p and base.source == "assumed":
        warn(
            f"The values are assumed to be {name}, as from scanpy, for the fold changes. Pass log_base= to "
            f"say so."
        )
    info(f"the values are taken as {name} ({base.source})")
    return base


def fold_changes(effects: Floats, values: Floats, sides: tuple[Bools, Bools] | None, base: LogBase) -> Floats:
    """Effects in log2. Between two groups of log1p values with zeros, scanpy's: each mean less its 1."""
    plain = effects * np.log2(base.value)
    if sides is None or not base.is_log1p or np.nanmin(values) != 0:
        return plain
    middle = (values[:, sides[0]].mean(axis=1) + values[:, sides[1]].mean(axis=1)) / 2
    means = np.array([middle + effects / 2, middle - effects / 2])
    first, second = np.expm1(np.maximum(means, 0) * np.log(base.value)) + 1e-9
    # Covariates can adjust a mean to below zero, where there is no 1 to take off.
    return np.where(means.min(axis=0) > -1e-9, np.log2(first / second), plain)
