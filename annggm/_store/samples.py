"""What a result keeps of the samples and values behind it, and the one check that it is not stale.

The check never computes a result again, so a later release that computes differently does not fail it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._inputs.contrast import Contrast
from .._inputs.design import Design
from .._inputs.matrix import Matrix
from .._inputs.provenance import agrees_with, applied_steps
from .._inputs.steps import witness_of
from .._inputs.study import Study
from .._util.names import digest, strings
from . import slots
from .records import Record

_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # no two of its multiples have like fractions
_ROUNDING = 1e-6  # relative; it lets through values that were since stored in single precision
_FOR_MISSING = -1.0


def checksums(rows: Floats, places: Ints | None = None) -> Floats:
    """A weighted sum of each row. Each column has the weight of its place, so that the order counts too."""
    weights = 1 + (np.arange(rows.shape[1]) if places is None else places) * _GOLDEN_RATIO % 1
    sums = np.einsum("ij,j->i", rows, weights)
    has_gaps = np.isnan(sums)
    sums[has_gaps] = np.einsum("ij,j->i", np.nan_to_num(rows[has_gaps], nan=_FOR_MISSING), weights)
    return sums


def have_checksums(rows: Floats, stored: Floats, places: Ints | None = None) -> bool:
    """Whether the rows have these checksums, but for rounding."""
    slack = _ROUNDING * np.nansum(np.abs(rows), axis=1)
    return bool((np.abs(checksums(rows, places) - stored) <= slack).all())


def _places_by_name(adata: AnnData) -> Ints:
    return np.argsort(np.argsort(adata.obs_names.to_numpy(str), kind="stable"))


def values_are_unchanged(record: Record, genes: Ints, *, in_any_order: bool) -> bool | None:
    """Whether some genes still have the values that a test saw. None if the result cannot tell.

    The samples may have been renamed; or, for a reader that takes them `in_any_order`, reordered.
    """
    adata = record.adata
    stored = adata.varm.get(slots.name(record.key, "checksums"))
    if stored is None:  # formats 1 to 4
        matrix = Matrix(adata, record.layer, genes, missing="keep")
        return False if agrees_with(matrix, record.witness) is False else None
    genes = genes[~np.isnan(stored[genes, 0])]
    if not genes.size:
        return None
    values = Matrix(adata, record.layer, genes, missing="keep").by_gene()
    if have_checksums(values, stored[genes, 0]):
        return True
    return in_any_order and have_checksums(values, stored[genes, 1], _places_by_name(adata))


def _labelled(obs: Any, variables: Sequence[str]) -> str:
    """A hash of the samples' names with their labels, in any order."""
    columns = [obs.index, *(obs[name] for name in variables if name in obs)]
    return digest(sorted(digest(row) for row in zip(*columns, strict=True)))


def _stamp(study: Study, contrasts: Sequence[Contrast]) -> int:
    """A number for what was tested. It moves with each gene, and is small enough for single precision."""
    described = [(each.name, each.label, each.direction) for each in contrasts]
    return int(digest([study.design.formula, study.n_samples, *described])[:6], 16)


def require_one_result(adata: AnnData, key: str) -> None:
    """Refuse a test whose genes' columns were joined from different tests."""
    stored = adata.varm.get(slots.name(key, "checksums"))
    if stored is not None and (stored[:, 2] != adata.uns[key].get("stamp", stored[:1, 2])).any():
        raise ValueError(
            f"The genes' results of {key!r} come from different tests, as after anndata.concat, and its "
            "record describes only one. Run the test again on these data."
        )


def keep_study(update: slots.Update, study: Study, contrasts: Sequence[Contrast]) -> dict[str, Any]:
    """Store each gene's checksums, and return what the record of a test says of its samples."""
    by_gene = np.full((update.adata.n_vars, 3), np.nan)
    stamp = _stamp(study, contrasts)
    by_gene[:, 2] = stamp
    by_gene[study.inputs.genes, 0] = checksums(study.values)
    by_gene[study.inputs.genes, 1] = checksums(study.values, _places_by_name(study.adata))
    update.set("varm", "checksums", by_gene)
    return {
        "stamp": stamp,
        "design": study.design.to_record(),
        "sample_weights": study.weights,
        "labelled_samples": _labelled(study.obs, study.design.variables),
        "steps": strings(step.name for step in applied_steps(study.matrix)),
        "witness": witness_of(study.values.T, study.gene_names),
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
