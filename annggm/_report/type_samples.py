"""The samples of each cell type. A result keeps no values, so without an analysis they are summed again."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._de.analysis import Analysis, Group, load_analysis
from .._inputs.lookup import Genes
from .._store.results import Result
from .samples import Samples


def _stored_source(types: Result, group: str, stored: pd.DataFrame) -> Group:
    """What is known without the counts."""
    stored = stored[stored["n_cells"] >= types.min_cells]
    obs = pd.DataFrame({types.factor or "level": stored["level"], "n_cells": stored["n_cells"]})
    adata = AnnData(obs=obs.rename_axis(None), obsm={"X_pca": stored[["pc1", "pc2"]].to_numpy()})
    return Group(adata, records=[types], name=group)


def type_samples(
    types: Result, names: Genes, listed: Ints, groupby: str | None, analysis: Analysis | None
) -> tuple[list[Samples], str]:
    """The samples of each tested type; and why they have no values, or "" if they do."""
    stored = {group: rows.set_index("sample") for group, rows in types.type_samples.groupby("group")}
    fault = ""
    try:
        sources = analysis or load_analysis(types, "write_report")
    except ValueError as error:
        fault = f"The cell types' samples are drawn without their values. {error}"
        groups = dict.fromkeys(str(test.group) for test in types.tests())
        sources = [_stored_source(types, group, stored[group]) for group in groups]

    found = []
    for source in sources:
        places = source.columns(names, listed)
        columns, first_listed = np.unique(places[places >= 0], return_index=True)
        samples = Samples.of(source, columns, groupby if groupby in source.adata.obs else None)
        flags = stored[source.name]["flag"]
        found.append(replace(samples, genes=listed[places >= 0][first_listed], known_flags=flags))
    return found, fault
