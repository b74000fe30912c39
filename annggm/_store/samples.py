"""What a result keeps of the samples behind it, and the check for readers that show both together."""

from collections.abc import Mapping, Sequence
from typing import Any

from anndata import AnnData

from .._inputs.design import Design
from .._inputs.study import Study
from .._util.names import digest, strings
from . import slots


def _labelled(obs: Any, variables: Sequence[str]) -> str:
    """A hash of the samples' names with their labels, in any order."""
    columns = [obs.index, *(obs[name] for name in variables if name in obs)]
    return digest(sorted(digest(row) for row in zip(*columns, strict=True)))


def study_entries(study: Study) -> dict[str, Any]:
    """For the record of a test."""
    return {
        "design": study.design.to_record(),
        "sample_weights": study.weights,
        "labelled_samples": _labelled(study.obs, study.design.variables),
        "steps": strings(study.steps),
        "witness": study.witness,
    }


def _count_then(stored: Mapping[str, Any]) -> int | None:
    """Some records of formats 1 to 3 do not show it."""
    return len(stored["design"]["matrix"]) if "design" in stored else stored.get("n_samples")


def require_same_samples(adata: AnnData, key: str) -> None:
    """Refuse a result if the samples or their labels have changed. They may be renamed, or else reordered."""
    stored = adata.uns[key]
    remedy = f"Use the data as they were, or run {slots.made_by(stored)} again."
    result = f"the test {key!r}" if stored["kind"] in ("differential", "drivers") else f"{key!r} was fitted"
    count = _count_then(stored)
    if count not in (None, adata.n_obs):
        raise ValueError(
            f"The samples were subset after {result}: it saw {count:,}, and the data now have "
            f"{adata.n_obs:,}. Its results are not those of these samples. {remedy}"
        )
    if "labelled_samples" not in stored:
        return
    design = Design.from_record(stored["design"])
    edited = design.edited(adata.obs)
    if edited and _labelled(adata.obs, design.variables) != stored["labelled_samples"]:
        raise ValueError(f".obs[{edited[0]!r}] has changed since {result}. {remedy}")
