"""The results of `tl.pseudobulk_de`, on their way into AnnData.

They are tables in `.uns`, since each type keeps other genes, and those of `.raw` need not be in `.var`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core.base.arrays import Floats
from .._inputs.comparisons import fit_as_fields
from .._inputs.contrast import Contrast
from .._inputs.design import Design
from .._util.names import strings
from . import slots
from .comparisons import GeneColumns, comparison_table, contrast_params, ranked_entries, scanpy_params

slots.declare("pseudobulk_de", "tl.pseudobulk_de")
SKIPPED = "Skipped"  # starts the warning that repeats the reasons in the table "groups"
# The stored name of each column that a type shares with `tl.differential`.
GENE_COLUMNS = {"effect": "effect", "de_score": "score", "de_pval": "pval", "de_padj": "padj", "de": "called"}
_TEXT = ("group", "comparison", "gene", "symbol", "set", "similar_to", "sample", "level", "flag")


@dataclass
class Outcome:
    """What became of one comparison in one type. The counts are of the samples that have enough cells."""

    group: str
    comparison: str | None
    n_cells: int
    n_samples: int
    skipped: str = ""  # the reason
    how: Mapping[str, Any] = field(default_factory=lambda: {"test": "", "weights": ""})  # DE was tested
    matrix: Floats | None = None  # the contrast, in this type's design
    genes: pd.DataFrame | None = None
    sets: pd.DataFrame | None = None


@dataclass(frozen=True)
class TypeFit:
    """What it takes to fit a type again from its counts, without running the formula."""

    samples: Any  # the names of its sums
    design: Design
    weights: Floats | None
    checks: pd.DataFrame = field(default_factory=pd.DataFrame)  # what the report shows of those sums


def sample_names(obs: pd.DataFrame, keys: Sequence[str]) -> Any:
    """Of sums, from the columns that tell the samples apart."""
    return strings("_".join(map(str, row)) for row in obs[list(keys)].itertuples(index=False))


def packed(table: pd.DataFrame) -> pd.DataFrame:
    """Names recur in each type, so they are stored as categories."""
    return table.astype({name: "category" for name in _TEXT if name in table})


def unpacked(table: pd.DataFrame) -> pd.DataFrame:
    """With text in their place."""
    return table.astype({name: str for name in _TEXT if name in table})


def _keys(outcome: Outcome) -> dict[str, str]:
    named = {} if outcome.comparison is None else {"comparison": outcome.comparison}
    return {"group": outcome.group} | named


def _summary(outcome: Outcome) -> dict[str, Any]:
    genes = outcome.genes
    effects = pd.Series([], dtype=float) if genes is None else genes.loc[genes["called"], "effect"]
    return _keys(outcome) | {
        "n_cells": outcome.n_cells,
        "n_samples": outcome.n_samples,
        "n_genes": 0 if genes is None else len(genes),
        "n_called": effects.size,
        "n_up": (effects > 0).sum(),
        "n_down": (effects < 0).sum(),
        **{name: value for name, value in outcome.how.items() if value is not None},
        "skipped": outcome.skipped,
    }


def _stacked(outcomes: Sequence[Outcome], tables: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    parts = [
        pd.concat([pd.DataFrame(_keys(outcome), table.index), table], axis=1)
        for outcome, table in zip(outcomes, tables, strict=True)
        if table is not None
    ]
    return packed(pd.concat(parts, ignore_index=True)) if parts else None


def _for_scanpy(outcomes: Sequence[Outcome], *, is_alone: bool) -> dict[str, Any]:
    """A field for each type, or for each type and comparison; unless those are more than h5ad can hold."""
    tables = {
        each.group if is_alone else f"{each.group}: {each.comparison}": each.genes
        for each in outcomes
        if each.genes is not None
    }
    if not fit_as_fields(list(tables)) or "" in tables:
        return {}
    genes = pd.Index(pd.unique(np.concatenate([table["gene"].to_numpy(object) for table in tables.values()])))
    columns = GeneColumns(genes.size, len(tables))
    for number, table in enumerate(tables.values()):
        found = {ours: table[stored].to_numpy() for ours, stored in GENE_COLUMNS.items()}
        columns.add(number, genes.get_indexer(table["gene"]), found | {"fold_change": found["effect"]})
    return ranked_entries(genes, columns.arrays, list(tables))


def _fit_entries(fits: Mapping[str, TypeFit], outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """They are numbered, since a type's name may hold a "/"."""
    entries = {}
    for number, (group, fit) in enumerate(fits.items()):
        matrices = [each.matrix for each in outcomes if each.group == group and each.matrix is not None]
        entries[str(number)] = {
            "group": group,
            "samples": fit.samples,
            "design": fit.design.to_record(),
            "sample_weights": np.ones(len(fit.samples)) if fit.weights is None else fit.weights,
            "contrast": np.hstack(matrices),
            "n_columns": np.array([matrix.shape[1] for matrix in matrices]),
        }
    return entries


def store_cell_types(
    update: slots.Update,
    contrasts: Sequence[Contrast],
    outcomes: Sequence[Outcome],
    fits: Mapping[str, TypeFit],
    samples: pd.DataFrame,
    params: Mapping[str, Any],
) -> None:
    """Replace the stored tests. The `contrasts` are those over the sums of all types."""
    is_alone = len(contrasts) == 1
    rows = [contrast_params(contrast) | {"factor": contrast.groupby} for contrast in contrasts]
    shared = rows[0] if is_alone else {"factor": contrasts[0].groupby}
    record = slots.new_record(
        "pseudobulk_de",
        {**shared, **scanpy_params(contrasts), **params},
        comparisons=comparison_table([contrast.name for contrast in contrasts], rows),
        genes=_stacked(outcomes, [outcome.genes for outcome in outcomes]),
        groups=packed(pd.DataFrame(map(_summary, outcomes))),
        samples=packed(samples),
        sets=_stacked(
            outcomes, [None if each.sets is None else each.sets.reset_index() for each in outcomes]
        ),
        fits=_fit_entries(fits, outcomes),
        **_for_scanpy(outcomes, is_alone=is_alone),
    )
    update.start_afresh()
    update.set_record(record)
