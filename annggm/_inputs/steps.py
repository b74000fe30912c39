"""The record of preprocessing: what each step did, to which layer, and the scale that it left.

The fold changes, the warnings and the report's Methods read it. docs/format.md describes how it is stored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, thinned
from .._util.names import strings

STEPS = "annggm_steps"
_BASES = "log_base"  # each layer's base. Format 2 recorded nothing else, and programs may read it
_X = "X"
_N_WITNESSES = 50  # genes, so that some are left in most subsets
_MOST_WITNESSED = 1000  # samples


@dataclass(frozen=True)
class Step:
    """One step. A layer of None is X."""

    name: str
    source: str | None
    layer: str | None
    scale: Literal["counts", "log", "scores", "unknown"]
    base: float | None = None  # of the logarithm, if that is known
    params: Mapping[str, Any] = field(default_factory=dict)
    # The range that it left. Values beyond that have been changed since, by something that keeps no record.
    low: float = -np.inf
    high: float = np.inf
    witness: Mapping[str, Any] | None = None  # some of the values that it left, as `witness_of` gives them
    follows: bool = True  # whether it read the values that the steps before it had left
    dropped: Mapping[str, Any] | None = None  # the "genes" that it removed, and any "symbols" that they had

    def holds(self, low: float, high: float) -> bool:
        """Whether values from `low` to `high` are within the range that it left."""
        margin = 1e-6 * max(abs(self.low), abs(self.high))  # for a conversion to float32
        return bool(self.low - margin <= low and high <= self.high + margin)

    def to_record(self) -> dict[str, Any]:
        record = vars(self) | {"source": self.source or _X, "layer": self.layer or _X}
        return {name: value for name, value in record.items() if value is not None}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Step":
        known = {entry.name: record[entry.name] for entry in fields(cls) if entry.name in record}
        for name in ("source", "layer"):
            known[name] = None if record[name] == _X else record[name]
        return cls(**known)


def _all_steps(adata: AnnData) -> list[Step]:
    stored = adata.uns.get(STEPS)
    if stored is not None:
        return [Step.from_record(stored[number]) for number in sorted(stored, key=int)]
    # In format 2, these marks together are the record of `pp.normalize_counts`.
    if noted_base(adata, None) == 2 and "counts" in adata.layers and "norm_factor" in adata.obs:
        return [Step("normalize_counts", None, None, "log", base=2.0)]
    return []


def _store(adata: AnnData, steps: Sequence[Step]) -> None:
    # h5ad cannot hold a list of dicts, so they are numbered.
    adata.uns[STEPS] = {str(number): step.to_record() for number, step in enumerate(steps, start=1)}


def witness_of(values: Floats, gene_names: pd.Index) -> dict[str, Any] | None:
    """A few genes' sorted values, from samples x genes. They are recognised after subsetting either axis."""
    if len(values) > _MOST_WITNESSED:
        return None
    genes = thinned(np.flatnonzero(~gene_names.duplicated(keep=False)), _N_WITNESSES)
    return {"genes": strings(gene_names[genes]), "values": np.sort(values[:, genes].T).astype(np.float32)}


def record_step(adata: AnnData, step: Step, values: Floats) -> None:
    """Add a step that has left these `values`, of the samples and genes that `adata` has now."""
    low = float(np.fmin.reduce(values, None))
    high = float(np.fmax.reduce(values, None))
    step = replace(step, low=low, high=high, witness=witness_of(values, adata.var_names))
    _store(adata, [*_all_steps(adata), step])


def inherit_steps(new: AnnData, steps: Sequence[Step]) -> None:
    """Give an AnnData whose X holds means of another's values the steps behind those."""
    if steps:
        _store(new, [replace(step, source=None, layer=None, witness=None) for step in steps])


def steps_behind(adata: AnnData, layer: str | None) -> list[Step]:
    """The steps that led to X or a layer, in their order."""
    found = []
    for step in reversed(_all_steps(adata)):
        if step.layer == layer:
            found.append(step)
            layer = step.source
            if not step.follows:
                break
        elif (
            step.name in ("normalize_counts", "normalize_cells") and layer == "counts"
        ):  # they keep their input there
            layer = step.source
    return found[::-1]


def note_base(adata: AnnData, layer: str | None, base: float) -> None:
    """Note the base of X or of a layer."""
    adata.uns[_BASES] = {**adata.uns.get(_BASES, {}), layer or _X: float(base)}
    if layer is None:
        adata.uns.pop("log1p", None)  # so if scanpy's note is there, it is the later one


def noted_base(adata: AnnData, layer: str | None) -> float | None:
    """What `note_base` noted."""
    return adata.uns.get(_BASES, {}).get(layer or _X)
