"""The samples of each cell type. A result keeps no values, so they are summed again from the counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Ints
from .._inputs.lookup import Genes
from .._store.results import Result
from ..get._sample_sources import SampleSource
from .samples import Samples


def _stored_source(types: Result, group: str, stored: pd.DataFrame) -> SampleSource:
    """What is known without the counts."""
    stored = stored[stored["n_cells"] >= types.min_cells]
    obs = pd.DataFrame({types.factor or "level": stored["level"], "n_cells": stored["n_cells"]})
    adata = AnnData(obs=obs.rename_axis(None), obsm={"X_pca": stored[["pc1", "pc2"]].to_numpy()})
    return SampleSource(adata, records=[types], group=group)


def type_samples(types: Result, names: Genes, listed: Ints, groupby: str | None) -> tuple[list[Samples], str]:
    """Those of each tested type; and why they have no values, or "" if they do."""
    stored = {group: rows.set_index("sample") for group, rows in types.type_samples.groupby("group")}
    fault = ""
    try:
        sources = SampleSource.of_types(types, "write_report")
    except ValueError as error:
        fault = f"The cell types' samples are drawn without their values. {error}"
        groups = dict.fromkeys(str(test.group) for test in types.tests())
        sources = [_stored_source(types, group, stored[group]) for group in groups]

    positions = pd.Series(listed, names.names[listed])
    positions = positions[~positions.index.duplicated()]
    found = []
    for source in sources:
        genes = positions.reindex(source.adata.var_names).to_numpy(float)
        columns = np.flatnonzero(~np.isnan(genes))
        samples = Samples.of(source, columns, groupby if groupby in source.adata.obs else None)
        flags = stored[source.group]["flag"]
        found.append(replace(samples, genes=genes[columns].astype(np.int64), known_flags=flags))
    return found, fault
