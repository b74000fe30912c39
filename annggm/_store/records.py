"""Stored records as typed objects, so that no other layer needs to know their keys or their history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats
from .._inputs.contrast import column_of_term
from .._inputs.design import Design
from . import slots

Typed = TypeVar("Typed")


def typed(kind: type[Typed], entries: Mapping[str, Any]) -> Typed:
    """A dataclass from those entries that it has fields for. h5ad gives numbers back as NumPy's."""
    given = {field.name: entries[field.name] for field in fields(kind) if field.name in entries}  # type: ignore[arg-type]
    return kind(
        **{name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """What every kind of result has. A field that its kind or its format lacks keeps the default."""

    KINDS: ClassVar[tuple[str, ...]]

    adata: AnnData
    key: str
    kind: str
    settings: str  # all of them, in words
    warnings: list[str]
    network_warnings: Sequence[str] = ()  # those of the above that concern only the network
    skipped_warnings: Sequence[str] = ()  # those that only list the skipped tests
    layer: str | None = None
    formula: str = ""  # empty for a DataFrame
    design: Design | None = None
    factor: str | None = None  # the column whose levels were compared
    block: str | None = None
    network: str | None = None  # the key of the one that it used
    steps: Sequence[str] | None = None  # of preprocessing
    witness: Mapping[str, Any] | None = None
    _stored: Mapping[str, Any]

    @classmethod
    def load(cls, adata: AnnData, key: str) -> Self:
        stored = slots.record(adata, key, *cls.KINDS)
        params = stored["params"]
        shared = {
            "adata": adata,
            "key": key,
            "kind": stored["kind"],
            "settings": ", ".join(f"{name} = {value}" for name, value in params.items()),
            "warnings": slots.stored_warnings(stored),
            "network_warnings": list(stored.get("network_warnings", ())),
            "skipped_warnings": list(stored.get("skipped_warnings", ())),
            "formula": params.get("design", ""),
            "design": Design.from_record(stored["design"]) if "design" in stored else None,
            "factor": column_of_term(params["groupby"]) if "groupby" in params else None,
            "_stored": stored,
        }
        return typed(cls, {**stored, **params, **shared, **cls._own_entries(stored)})

    @classmethod
    def find(cls, adata: AnnData, key: str) -> Self | None:
        """The same, or None if there is no such result."""
        is_there = any(key in slots.keys_of(adata, kind) for kind in cls.KINDS)
        return cls.load(adata, key) if is_there else None

    @staticmethod
    def _own_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
        """The fields that are not stored under their own names."""
        return {}

    @property
    def sources(self) -> list[str]:
        """The keys of the results that it was computed from."""
        return slots.sources(self._stored)

    @property
    def changed_axes(self) -> list[str]:
        """Which of "genes" and "samples" are known to differ from those that it was fitted to."""
        return slots.changed_axes(self.adata, self._stored) if "fingerprint" in self._stored else []


@dataclass(frozen=True, kw_only=True, eq=False)
class NetworkRecord(Record):
    """Of `tl.graph` and the steps that add to it."""

    KINDS = ("network",)

    design: Design
    latest_design: Design  # of the precision matrix and the coefficients: the graph's, unless overridden
    is_given: bool
    method: str = ""
    kmax: int = 0
    fdr: float | None = None
    direct: bool = False
    estimator: str | None = None
    has_failed: bool  # whether the solver did not converge, or the sampler did not settle
    shrinkage: float
    chance_share: float = np.nan
    has_edge_test: bool
    has_decoys: bool  # whether that test is the one of format 2

    @staticmethod
    def _own_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
        fit = stored.get("fit", {})
        # Format 4 does not record whether the sampler settled, and none before 5 has shrinkage.
        is_settled = fit.get("settled", fit.get("approximate", False))
        return {
            "latest_design": Design.from_record(stored.get("precision_design", stored["design"])),
            "is_given": stored["params"]["graph"] == "given",
            "has_failed": bool(fit) and not (fit["converged"] or is_settled),
            "shrinkage": fit.get("shrinkage", 0.0),
            "has_edge_test": "edge_test" in stored,
            "has_decoys": "edge_test" in stored and "method" not in stored["edge_test"],
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class PartnersRecord(Record):
    """Of `tl.partners`."""

    KINDS = ("partners",)

    n_partners: int
    by_rank: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class ModulesRecord(Record):
    """Of `tl.modules`."""

    KINDS = ("modules",)

    network: str
    min_size: int
    resolution: float
    merge: float | None = None
    of_cells: bool | None = None  # formats 1 to 4 do not say


@dataclass(frozen=True, kw_only=True, eq=False)
class RewiringRecord(Record):
    """Of `tl.rewiring`."""

    KINDS = ("rewiring",)

    factor: str
    levels: list[str]
    correlations: str  # "partial" or "marginal"
    sample: str | None = None
    alpha: float
    n_perms: int
    pval: float

    @staticmethod
    def _own_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
        params = stored["params"]
        return {"factor": params["groupby"], "levels": list(stored["levels"]), "correlations": params["kind"]}


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrepRecord(Record):
    """Of `tl.correp` and the steps that add to it."""

    KINDS = ("correp",)

    axis: str
    layers: Sequence[str]
    estimator: str
    disattenuate: bool
    test_method: str | None
    interval_method: str | None
    cluster_method: str | None
    linkage: Floats | None = None

    @staticmethod
    def _own_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "test_method": stored.get("test", {}).get("method"),
            # Format 1 knew no other.
            "interval_method": stored["ci"].get("method", "bootstrap") if "ci" in stored else None,
            "cluster_method": stored.get("cluster", {}).get("method"),
        }
