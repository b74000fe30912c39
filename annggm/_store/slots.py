"""The stored format: a result's slots, its record in `.uns`, and all-or-nothing writes.

docs/format.md describes the format. A change to it needs a new `FORMAT_VERSION`, and every
reader must still take the older ones. Version 2 only adds to version 1.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._inputs.matrix import check_adata
from .._util.messages import kept_warnings, listing
from .._util.names import digest, safe_name, strings

FORMAT_VERSION = 2
INPUT_WARNINGS = "annggm_input_warnings"


@dataclass(frozen=True)
class _Kind:
    made_by: str
    suffixes: Mapping[str, Sequence[str]]


_KINDS: dict[str, _Kind] = {}
_FRAMES, _MAPPINGS = ("obs", "var"), ("varm", "varp", "obsm", "obsp", "uns")


def declare(kind: str, made_by: str, **suffixes: Sequence[str]) -> None:
    """Name a kind of result, the function that makes it, and its slots in `var`, `varp` and so on."""
    _KINDS[kind] = _Kind(made_by, suffixes)


def name(key: str, suffix: str = "") -> str:
    """The name of a slot of the result `key`."""
    return f"{key}_{suffix}" if suffix else key


def _kind(entry: Any) -> str | None:
    if isinstance(entry, Mapping) and "format_version" in entry:
        return str(entry.get("kind"))
    return None


def keys_of(adata: AnnData, kind: str) -> list[str]:
    """The keys of all stored results of one kind."""
    return [key for key, entry in adata.uns.items() if _kind(entry) == kind]


def later_keys(adata: AnnData, network: str, kind: str) -> list[str]:
    """The keys of the results of one kind that were computed from a network."""
    return [key for key in keys_of(adata, kind) if adata.uns[key]["params"].get("network") == network]


def result_columns(adata: AnnData) -> list[str]:
    """The columns of `.var` that belong to results."""
    owned = (
        name(key, suffix)
        for kind, entry in _KINDS.items()
        for key in keys_of(adata, kind)
        for suffix in entry.suffixes.get("var", ())
    )
    return [column for column in owned if column in adata.var]


def record(adata: AnnData, key: str, kind: str) -> Mapping[str, Any]:
    """The record of a stored result. It may be shared with a view's parent, so never edit it."""
    check_adata(adata)
    others = keys_of(adata, kind)
    if key not in others:
        remedy = (
            f"The keys that do are {listing(others)}." if others else f"Run {_KINDS[kind].made_by} first."
        )
        raise ValueError(f".uns[{key!r}] holds no {kind} result. {remedy}")
    if (version := adata.uns[key]["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f".uns[{key!r}] has format version {version}, and this annggm reads up to "
            f"{FORMAT_VERSION}. Upgrade annggm."
        )
    return adata.uns[key]


def read(adata: AnnData, where: str, key: str, suffix: str, made_by: str) -> Any:
    """A slot of a stored result."""
    if name(key, suffix) not in getattr(adata, where):
        raise ValueError(f".{where}[{name(key, suffix)!r}] is missing. Run {made_by} first.")
    return getattr(adata, where)[name(key, suffix)]


def new_record(kind: str, params: Mapping[str, Any], **entries: Any) -> dict[str, Any]:
    """A record for `.uns`. Options that are None are left out: not every reader has a null."""
    given = {option: value for option, value in params.items() if value is not None}
    entries |= {"warnings": strings(kept_warnings())} if kept_warnings() else {}
    return {"kind": kind, "format_version": FORMAT_VERSION, "params": given, **entries}


def stored_warnings(stored: Mapping[str, Any]) -> list[str]:
    """Those of a record."""
    return [str(text) for name in ("graph_warnings", "warnings") for text in stored.get(name, ())]


def store_input_warnings(adata: AnnData, messages: Sequence[str]) -> None:
    """Keep those of a command's warnings that no record holds."""
    held = {text for entry in adata.uns.values() if _kind(entry) for text in stored_warnings(entry)}
    adata.uns.pop(INPUT_WARNINGS, None)
    if others := [text for text in messages if text not in held]:
        adata.uns[INPUT_WARNINGS] = strings(others)


def remove_results(adata: AnnData, keys: Sequence[str]) -> None:
    """Remove these results, where they exist, and those computed from them."""
    for key in keys:
        if _kind(adata.uns.get(key)):
            update = Update(adata, key)
            update.start_afresh()
            update.commit(copy=False)


def fingerprint(adata: AnnData) -> dict[str, str]:
    """What identifies the genes and samples of a fit."""
    return {"genes": digest(adata.var_names.tolist()), "samples": digest(adata.obs_names.tolist())}


def anchor(column: str, values: Any) -> dict[str, str]:
    """A column of `.var` that moves with the genes, and so tells renaming them from reordering them."""
    return {"anchor": column, "anchor_digest": digest(values.tolist())}


def changed_axes(adata: AnnData, stored: Mapping[str, Any]) -> list[str]:
    """Which of "genes" and "samples" differ from those that the record was fitted to."""
    then = stored["fingerprint"]
    changed = [axis for axis, value in fingerprint(adata).items() if then[axis] != value]
    if (
        "genes" in changed
        and then.get("anchor") in adata.var
        and digest(adata.var[then["anchor"]].tolist()) == then["anchor_digest"]
    ):
        changed.remove("genes")
    return changed


def require_current(adata: AnnData, key: str, kind: str) -> Mapping[str, Any]:
    """The record, provided that genes and samples are those of the fit."""
    stored = record(adata, key, kind)
    if changed := changed_axes(adata, stored):
        raise ValueError(
            f"The {' and '.join(changed)} were subset, reordered or renamed after {key!r} was fitted, and a "
            f"slice of a fit is not the subset's fit. Refit: run {_KINDS[kind].made_by} again."
        )
    return stored


def spread(values: Any, positions: Ints, size: int, fill: Any = np.nan) -> Any:
    """`values` at `positions` along the first axis, and `fill` elsewhere."""
    full = np.full((size, *values.shape[1:]), fill, dtype=values.dtype)
    full[positions] = values
    return full


def check_key(key: Any) -> str:
    """Require a key that h5ad can store."""
    if not isinstance(key, str) or key != safe_name(key):
        raise ValueError(f"A result's key must be text that h5ad can store, without '/'; got {key!r}.")
    return key


def check_writable(adata: AnnData, key: Any, kind: str, copy: bool) -> None:
    """Find out before the work whether its result could be stored."""
    check_adata(adata)
    check_key(key)
    if key in adata.uns and _kind(adata.uns[key]) != kind:
        raise ValueError(f".uns[{key!r}] already holds something else. Choose another key.")
    if adata.is_view and adata.isbacked and not copy:
        raise ValueError("A view of a backed AnnData cannot hold results. Use mask_var or .to_memory().")


@dataclass
class Update:
    """Changes to one result, gathered so that they are made together or not at all."""

    adata: AnnData
    key: str
    _changes: dict[tuple[str, str], Any] = field(default_factory=dict)

    def set(self, where: str, suffix: str, value: Any) -> None:
        """Write a slot, or remove it if `value` is None."""
        self._changes[where, name(self.key, suffix)] = value

    def _remove(self, key: str) -> None:
        stored = self.adata.uns[key]
        axis = stored["params"].get("axis", "var")
        self._changes["uns", key] = None
        for where, suffixes in _KINDS[stored["kind"]].suffixes.items():
            self._changes |= {(where.replace("var", axis), name(key, suffix)): None for suffix in suffixes}

    def remove_later_steps(self, kinds: Collection[str] = _KINDS) -> None:
        """Remove the results of these kinds that were computed from this one."""
        for kind in kinds:
            for key in later_keys(self.adata, self.key, kind):
                self._remove(key)

    def start_afresh(self) -> None:
        """Remove this result as it stands, and those computed from it."""
        self.remove_later_steps()
        if self.key in self.adata.uns:
            self._remove(self.key)

    def commit(self, copy: bool) -> AnnData | None:
        """Make the changes in place, or in a copy that is returned."""
        target = writable(self.adata, copy)
        frames = {where: getattr(target, where) for where in _FRAMES}
        before = {(where, slot): getattr(target, where).get(slot) for where, slot in self._changes}
        try:
            for where, frame in frames.items():
                if columns := {slot: value for (at, slot), value in self._changes.items() if at == where}:
                    setattr(target, where, _with_columns(frame, columns))
            _write_mappings(target, self._changes)
        except BaseException:
            for where, frame in frames.items():
                setattr(target, where, frame)
            _write_mappings(target, before)
            raise
        return target if copy else None


def writable(adata: AnnData, copy: bool) -> AnnData:
    """The object to write to: a copy in memory, or `adata`, cut loose from its parent if a view."""
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view:
        adata.var = adata.var.copy()
    return adata


def _with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    frame = frame.drop(columns=[slot for slot, value in columns.items() if value is None], errors="ignore")
    for slot, value in columns.items():
        if value is not None:
            frame[slot] = value
    return frame


def _write_mappings(adata: AnnData, changes: Mapping[tuple[str, str], Any]) -> None:
    for (where, slot), value in changes.items():
        if where in _MAPPINGS and value is not None:
            getattr(adata, where)[slot] = value
        elif where in _MAPPINGS and slot in getattr(adata, where):
            del getattr(adata, where)[slot]
