"""The results of `tl.pseudobulk_de`, on their way into AnnData.

They are tables in `.uns`, since each type keeps other genes, and those of `.raw` need not be in `.var`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats
from .._core.inference.outcome import Outcome
from .._inputs.annotation import by_name
from .._inputs.comparisons import fit_as_fields
from .._inputs.contrast import Contrast, column_of_term
from .._inputs.design import Design
from .._inputs.lookup import Genes
from .._inputs.matrix import Matrix, layer_names
from .._util.names import strings
from . import slots
from .comparisons import GeneColumns, comparison_table, contrast_params, ranked_entries, scanpy_params
from .gene_tables import GENE_COLUMNS, by_evidence
from .samples import checksums

slots.declare("pseudobulk_de", "tl.pseudobulk_de")
HOW_TESTED = ("test", "weights", "donor_correlation")  # columns of the table "groups"
_TEXT = ("group", "comparison", "gene", "symbol", "set", "similar_to", "sample", "level", "flag")


class TypeFit(NamedTuple):
    """What it takes to fit a type again from its counts, without running the formula."""

    samples: Any  # the names of its sums
    design: Design
    weights: Floats | None
    checksums: Floats | None = None  # formats 1 to 4 have none


@dataclass
class TypeOutcome:
    """What became of one type. Its dicts are by comparison, and its counts are of the usable samples."""

    name: str
    n_cells: int
    n_samples: int
    skipped: dict[str | None, str] = field(default_factory=dict)  # the reasons
    contrasts: dict[str | None, Contrast] = field(default_factory=dict)  # in the type's own design
    outcomes: dict[str | None, Outcome] = field(default_factory=dict)
    sets: dict[str | None, pd.DataFrame] = field(default_factory=dict)
    # These are there if any comparison was tested.
    samples: AnnData | None = None  # the normalised sums
    fit: TypeFit | None = None
    checks: pd.DataFrame | None = None  # what the report shows of those sums


def counts_by_name(samples: AnnData, layer: str | None, genes: Any) -> Floats:
    """Samples x the named genes, in the order of their names. A type's checksums are of these."""
    columns = by_name(samples.var_names, np.flatnonzero(samples.var_names.isin(genes)))
    return Matrix(samples, layer, columns).by_gene().T


def sample_names(obs: pd.DataFrame, keys: Sequence[str]) -> Any:
    """Names for the sums, from the columns that tell the samples apart."""
    return strings("_".join(map(str, row)) for row in obs[list(keys)].itertuples(index=False))


def packed(table: pd.DataFrame) -> pd.DataFrame:
    """Names recur in each type, so they are stored as categories."""
    return table.astype({name: "category" for name in _TEXT if name in table})


def unpacked(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text in place of those categories."""
    return table.astype({name: str for name in _TEXT if name in table})


def _gene_table(found: TypeOutcome, comparison: str | None, gene_symbols: str | None) -> pd.DataFrame:
    """The tested genes, with the strongest evidence first."""
    outcome = found.outcomes[comparison]
    columns = pd.DataFrame({name: outcome.columns[name] for name in GENE_COLUMNS})
    names = Genes(found.samples, gene_symbols).columns(outcome.genes)
    table = pd.DataFrame(names).join(columns.rename(columns=GENE_COLUMNS))
    in_var_order = np.argsort(outcome.genes)  # so that ties fall as in `get.differential_df`
    order = in_var_order[by_evidence(columns.iloc[in_var_order])]
    return table.iloc[order].dropna(subset="pval")


def _keys(group: str, comparison: str | None) -> dict[str, str]:
    return {"group": group} | ({} if comparison is None else {"comparison": comparison})


def _summary(found: TypeOutcome, comparison: str | None, genes: pd.DataFrame | None) -> dict[str, Any]:
    effects = pd.Series([], dtype=float) if genes is None else genes.loc[genes["called"], "effect"]
    params = {"test": "", "weights": ""} if genes is None else found.outcomes[comparison].params
    return _keys(found.name, comparison) | {
        "n_cells": found.n_cells,
        "n_samples": found.n_samples,
        "n_genes": 0 if genes is None else len(genes),
        "n_called": effects.size,
        "n_up": (effects > 0).sum(),
        "n_down": (effects < 0).sum(),
        **{name: params[name] for name in HOW_TESTED if name in params},
        "skipped": found.skipped.get(comparison, ""),
    }


def _stacked(tables: Mapping[tuple[str, str | None], pd.DataFrame]) -> pd.DataFrame | None:
    parts = [
        pd.concat([pd.DataFrame(_keys(*key), table.index), table], axis=1) for key, table in tables.items()
    ]
    return packed(pd.concat(parts, ignore_index=True)) if parts else None


def _for_scanpy(tables: Mapping[tuple[str, str | None], pd.DataFrame], *, is_alone: bool) -> dict[str, Any]:
    """A field for each type, or for each type and comparison; unless those are more than h5ad can hold."""
    fields = [group if is_alone else f"{group}: {comparison}" for group, comparison in tables]
    if not fit_as_fields(fields) or "" in fields or len(set(fields)) < len(fields):
        return {}
    genes = pd.Index(pd.unique(np.concatenate([table["gene"].to_numpy(object) for table in tables.values()])))
    columns = GeneColumns(genes.size, len(tables))
    for number, table in enumerate(tables.values()):
        found = {ours: table[stored].to_numpy() for ours, stored in GENE_COLUMNS.items()}
        columns.add(number, genes.get_indexer(table["gene"]), found | {"fold_change": found["effect"]})
    return ranked_entries(genes, columns.arrays, fields)


def _fit_entry(found: TypeOutcome, tables: Mapping[tuple[str, str | None], pd.DataFrame]) -> dict[str, Any]:
    fit = found.fit
    assert fit is not None
    matrices = [contrast.matrix for contrast in found.contrasts.values()]
    layer = "counts" if "counts" in layer_names(found.samples) else None  # scores have no counts
    tested = np.concatenate([tables[found.name, comparison]["gene"] for comparison in found.outcomes])
    return {
        "group": found.name,
        "samples": fit.samples,
        "design": fit.design.to_record(),
        "sample_weights": np.ones(found.n_samples) if fit.weights is None else fit.weights,
        "contrast": np.hstack(matrices),
        "n_columns": np.array([matrix.shape[1] for matrix in matrices]),
        "checksums": checksums(counts_by_name(found.samples, layer, tested)),
    }


def _sample_table(
    types: Sequence[TypeOutcome], obs: pd.DataFrame, params: Mapping[str, Any], factor: str
) -> pd.DataFrame:
    """A row for each sample of each type, also if it had too few cells."""
    columns = {
        "group": strings(obs[params["groupby"]]),
        "sample": sample_names(obs, params["sample"]),
        "level": strings(obs[factor]) if factor in obs else "",
        "n_cells": obs["n_cells"],
    }
    checked = pd.concat([each.checks for each in types])
    return pd.DataFrame(columns).join(checked).fillna({"flag": ""}).reset_index(drop=True)


def store_cell_types(
    update: slots.Update,
    contrasts: Sequence[Contrast],
    types: Sequence[TypeOutcome],
    obs: pd.DataFrame,
    params: Mapping[str, Any],
    gene_symbols: str | None,
) -> None:
    """Replace the stored tests. The `contrasts` and `obs` are those of the sums of all types."""
    is_alone = len(contrasts) == 1
    names = [contrast.name for contrast in contrasts]
    rows = [contrast_params(contrast) | {"factor": contrast.groupby} for contrast in contrasts]
    shared = rows[0] if is_alone else {"factor": contrasts[0].groupby}
    tested = [each for each in types if each.outcomes]
    genes = {
        (each.name, name): _gene_table(each, name, gene_symbols) for each in tested for name in each.outcomes
    }
    sets = {(each.name, name): table.reset_index() for each in tested for name, table in each.sets.items()}
    summaries = [_summary(each, name, genes.get((each.name, name))) for each in types for name in names]
    record = slots.new_record(
        "pseudobulk_de",
        {**shared, **scanpy_params(contrasts), **params},
        comparisons=comparison_table(names, rows),
        genes=_stacked(genes),
        groups=packed(pd.DataFrame(summaries)),
        samples=packed(_sample_table(tested, obs, params, column_of_term(contrasts[0].groupby))),
        sets=_stacked(sets),
        # They are numbered, since a type's name may hold a "/".
        fits={str(number): _fit_entry(each, genes) for number, each in enumerate(tested)},
        **_for_scanpy(genes, is_alone=is_alone),
    )
    update.start_afresh()
    update.set_record(record)
