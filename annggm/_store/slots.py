"""The stored format: a result's slots, its record in `.uns`, and all-or-nothing writes.

docs/format.md describes the format. A change to it needs a new `FORMAT_VERSION`, and every
reader must still take the older ones. So far, each version has only added to the last.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import pandas as pd
from anndata import AnnData

from .._core.base.wording import option
from .._inputs.annotation import check_adata, with_columns
from .._util.messages import NetworkWarning, SkippedWarning, kept_warnings, listing
from .._util.names import digest, safe_name, strings

FORMAT_VERSION = 5
INPUT_WARNINGS = "annggm_input_warnings"


@dataclass(frozen=True)
class _Kind:
    made_by: str
    suffixes: Mapping[str, Sequence[str]]


_KINDS: dict[str, _Kind] = {}
_FRAMES = ("obs", "var")
_MAPPINGS = ("varm", "varp", "obsm", "obsp", "uns")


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


def made_by(stored: Mapping[str, Any]) -> str:
    """The function that wrote a record."""
    return _KINDS[stored["kind"]].made_by


def keys_of(adata: AnnData, kind: str) -> list[str]:
    """The keys of all stored results of one kind."""
    return [key for key, entry in adata.uns.items() if _kind(entry) == kind]


def sources(stored: Mapping[str, Any]) -> list[str]:
    """The keys of the network or the test that a result was computed from."""
    return [stored["params"][source] for source in ("network", "differential") if source in stored["params"]]


def later_keys(adata: AnnData, source: str, kind: str) -> list[str]:
    """The keys of the results of one kind that were computed from another."""
    return [key for key in keys_of(adata, kind) if source in sources(adata.uns[key])]


def result_columns(adata: AnnData) -> list[str]:
    """The columns of `.var` that belong to results."""
    owned = []
    for kind, declared in _KINDS.items():
        for key in keys_of(adata, kind):
            owned += [name(key, suffix) for suffix in declared.suffixes.get("var", ())]
    return [column for column in owned if column in adata.var]


class _Entries(dict[str, Any]):
    """A record's entries. One that is missing gets an error that names the likely cause."""

    def __init__(self, key: str, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self._key = key
        if isinstance(self.get("params"), Mapping):
            self["params"] = _Entries(key, self["params"])

    def __missing__(self, entry: str) -> NoReturn:
        raise ValueError(
            f".uns[{self._key!r}] lacks its entry {entry!r}. Were different results merged, as by "
            "anndata.concat? Compute the result again on these data."
        )


def record(adata: AnnData, key: str, kind: str, *other_kinds: str) -> Mapping[str, Any]:
    """The record of a stored result. It may be shared with a view's parent, so never edit it."""
    check_adata(adata)
    keys = [found for each in (kind, *other_kinds) for found in keys_of(adata, each)]
    if key not in keys:
        remedy = f"The keys that do are {listing(keys)}." if keys else f"Run {_KINDS[kind].made_by} first."
        raise ValueError(f".uns[{key!r}] holds no {kind} result. {remedy}")
    version = adata.uns[key]["format_version"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f".uns[{key!r}] has format version {version}, and this annggm reads up to {FORMAT_VERSION}. "
            "Upgrade annggm."
        )
    return _Entries(key, adata.uns[key])


def read(adata: AnnData, where: str, key: str, suffix: str, writer: str) -> Any:
    """A slot of a stored result, in `where`: "var", "varp" and so on."""
    slot = name(key, suffix)
    if slot not in getattr(adata, where):
        raise ValueError(f".{where}[{slot!r}] is missing. Run {writer} first.")
    return getattr(adata, where)[slot]


def new_record(kind: str, params: Mapping[str, Any], **entries: Any) -> dict[str, Any]:
    """A record for `.uns`. What is None is left out: not every reader has a null."""
    entries |= warning_entries()
    about_network = [*entries.pop("network_warnings", ()), *kept_warnings(NetworkWarning)]
    if about_network:
        entries["network_warnings"] = strings(about_network)
    if kept_warnings(SkippedWarning):
        entries["skipped_warnings"] = strings(kept_warnings(SkippedWarning))
    header = {"kind": kind, "format_version": FORMAT_VERSION, "params": _without_none(params)}
    return header | _without_none(entries)


def warning_entries() -> dict[str, Any]:
    """The entry with the present step's warnings, if it has given any."""
    return {"warnings": strings(kept_warnings())} if kept_warnings() else {}


def _without_none(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {entry: value for entry, value in entries.items() if value is not None}


def stored_warnings(stored: Mapping[str, Any]) -> list[str]:
    """Those of a record, with those of the steps that added to it."""
    of_test = stored.get("test", {}).get("warnings", ())
    return [str(text) for text in (*stored.get("graph_warnings", ()), *stored.get("warnings", ()), *of_test)]


def store_input_warnings(adata: AnnData, messages: Sequence[str]) -> None:
    """Keep those of a command's warnings that no record holds."""
    held = {text for entry in adata.uns.values() if _kind(entry) for text in stored_warnings(entry)}
    others = [text for text in messages if text not in held]
    adata.uns.pop(INPUT_WARNINGS, None)
    if others:
        adata.uns[INPUT_WARNINGS] = strings(others)


def input_warnings(adata: AnnData) -> list[str]:
    """Those that `store_input_warnings` kept."""
    return [str(text) for text in adata.uns.get(INPUT_WARNINGS, ())]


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


def _only_renamed(adata: AnnData, then: Mapping[str, str]) -> bool:
    """Whether the fingerprint's anchor shows the same genes in the same order."""
    column = then.get("anchor")
    return column in adata.var and digest(adata.var[column].tolist()) == then["anchor_digest"]


def changed_axes(adata: AnnData, stored: Mapping[str, Any]) -> list[str]:
    """Which of "genes" and "samples" differ from those that the record was fitted to."""
    then = stored["fingerprint"]
    changed = [axis for axis, now in fingerprint(adata).items() if then[axis] != now]
    if "genes" in changed and _only_renamed(adata, then):
        changed.remove("genes")
    return changed


def require_current(adata: AnnData, key: str, kind: str) -> Mapping[str, Any]:
    """The record, provided that genes and samples are those of the fit."""
    stored = record(adata, key, kind)
    changed = changed_axes(adata, stored)
    if changed:
        raise ValueError(
            f"The {' and '.join(changed)} were subset, reordered or renamed after {key!r} was fitted, "
            "and a slice of a fit is not the subset's fit. "
            f"Refit: run {_KINDS[kind].made_by} again."
        )
    return stored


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
        raise ValueError(
            f"A view of a backed AnnData cannot hold results. Use {option('mask_var')} or .to_memory()."
        )


def _slots_of(key: str, stored: Mapping[str, Any]) -> list[tuple[str, str]]:
    """All the slots that a result of this kind can have."""
    axis = stored.get("params", {}).get("axis", "var")  # correlations between samples are in .obs and .obsp
    declared = _KINDS[stored["kind"]].suffixes
    return [
        (where.replace("var", axis), name(key, suffix)) for where in declared for suffix in declared[where]
    ]


@dataclass
class Update:
    """Changes to one result, gathered so that they are made together or not at all."""

    adata: AnnData
    key: str
    _changes: dict[tuple[str, str], Any] = field(default_factory=dict)
    _is_afresh: bool = False

    def set(self, where: str, suffix: str, value: Any) -> None:
        """Write a slot, or remove it if `value` is None."""
        self._changes[where, name(self.key, suffix)] = value

    def set_record(self, record: Mapping[str, Any]) -> None:
        """Write the result's entry in `.uns`."""
        if self._is_afresh:  # slots can outlive their record, as anndata.concat leaves them
            for slot in _slots_of(self.key, record):
                self._changes.setdefault(slot, None)
        self.set("uns", "", record)

    def extend_record(self, **entries: Any) -> None:
        """Add to that entry, by replacing it."""
        self.set_record({**self.adata.uns[self.key], **entries})

    def _remove(self, key: str) -> None:
        self._changes["uns", key] = None
        # Gene sets are the only kind that is two steps from a network.
        for later in later_keys(self.adata, key, "gene_sets"):
            self._remove(later)
        self._changes |= dict.fromkeys(_slots_of(key, self.adata.uns[key]))

    def remove_later_steps(self, kinds: Collection[str] = _KINDS) -> None:
        """Remove the results of these kinds that were computed from this one."""
        for kind in kinds:
            for key in later_keys(self.adata, self.key, kind):
                self._remove(key)

    def start_afresh(self) -> None:
        """Remove this result as it stands, and those computed from it."""
        self._is_afresh = True
        self.remove_later_steps()
        if self.key in self.adata.uns:
            self._remove(self.key)

    def commit(self, copy: bool) -> AnnData | None:
        """Make the changes in place, or in a copy that is returned."""
        target = writable(self.adata, copy)
        old_frames = {where: getattr(target, where) for where in _FRAMES}
        old_slots = {(where, slot): getattr(target, where).get(slot) for where, slot in self._changes}
        try:
            for axis, frame in old_frames.items():
                columns = {slot: value for (where, slot), value in self._changes.items() if where == axis}
                if columns:
                    setattr(target, axis, _with_columns(frame, columns))
            _write_mappings(target, self._changes)
        except BaseException:
            for axis, frame in old_frames.items():
                setattr(target, axis, frame)
            _write_mappings(target, old_slots)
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
    return with_columns(frame, {slot: value for slot, value in columns.items() if value is not None})


def _write_mappings(adata: AnnData, changes: Mapping[tuple[str, str], Any]) -> None:
    for (where, slot), value in changes.items():
        if where in _MAPPINGS and value is not None:
            getattr(adata, where)[slot] = value
        elif where in _MAPPINGS and slot in getattr(adata, where):
            del getattr(adata, where)[slot]
