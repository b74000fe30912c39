"""The values and the design behind a stored test, for a step that builds on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Floats, Ints
from .._core.inference.permutation import summarize
from .._core.linear.linear_model import Hypothesis, LinearModel
from .._inputs.contrast import Contrast, with_blocks
from .._inputs.design import Design
from .._inputs.groups import block_codes
from .._inputs.matrix import Matrix
from .._store import slots
from .._store.differential import differential_columns
from .._store.network import latest_design
from .._store.samples import require_same_samples

_COPIES = 5  # of the values, at the peak
_TOLERANCE = 1e-4  # relative; it lets through values that were since stored in single precision


@dataclass(frozen=True)
class FittedTest:
    """The genes that were tested for DE. The samples' weights are in the values and in the design."""

    genes: Ints
    columns: pd.DataFrame  # the test's, for those genes
    values: Floats  # genes x samples
    means: Floats  # before weighting
    design: Floats  # with a mean for each block
    contrast: Floats
    is_moderated: bool

    @classmethod
    def load(cls, adata: AnnData, key: str) -> "FittedTest":
        """Refuse it if the genes, the samples or the values are no longer those of the test."""
        stored = slots.record(adata, key, "differential")
        params = stored["params"]
        columns = differential_columns(adata, key)
        genes = np.flatnonzero(columns["de_score"].notna())
        columns = columns.iloc[genes]
        design = _design(adata, stored).matrix
        if genes.size != len(stored["names"]):
            raise _outdated("genes were subset", key)
        require_same_samples(adata, key if "design" in stored else params["network"])

        values = Matrix(adata, params.get("layer"), genes, missing="keep").by_gene(_COPIES)
        means = np.nanmean(values, axis=1)
        weights = np.asarray(stored.get("sample_weights", np.ones(adata.n_obs)))
        values = values * weights
        contrast = Contrast(np.asarray(stored["contrast"]), group=params["contrast"])
        blocked, padded = with_blocks(design, contrast, block_codes(adata, params.get("block")))
        is_moderated = params.get("test") == "moderated"
        # Permutation tests keep the blocks apart by how they shuffle, and not in the design.
        as_tested = (blocked, padded) if is_moderated else (design, contrast.matrix)
        if not _gives(columns["de_stat"].to_numpy(), values, as_tested[0] * weights[:, None], as_tested[1]):
            raise _outdated("values or the order of the samples changed", key)
        return cls(genes, columns, values, means, blocked * weights[:, None], padded, is_moderated)


def _design(adata: AnnData, stored: Mapping[str, Any]) -> Design:
    """Formats 1 and 2 keep a design only with a network."""
    if "design" in stored:
        return Design.from_record(stored["design"])
    network = adata.uns.get(stored["params"].get("network", ""))
    if network is None or latest_design(network).formula != stored["params"].get("design", ""):
        raise ValueError(
            "This test is from an earlier release, which kept no design. Run tl.differential again."
        )
    return latest_design(network)


def _gives(statistics: Floats, values: Floats, design: Floats, contrast: Floats) -> bool:
    """Whether the genes that have all their values still have these statistics."""
    hypothesis = Hypothesis.of(LinearModel(design), contrast)
    again = summarize(values @ hypothesis.weights.T)
    complete = ~np.isnan(again)
    slack = _TOLERANCE * np.abs(statistics).max()
    return bool(np.allclose(again[complete], statistics[complete], rtol=0, atol=slack))


def _outdated(what: str, key: str) -> ValueError:
    return ValueError(
        f"The {what} after the test {key!r}, and this step needs all that the test saw. "
        "Use the whole data, or run tl.differential again."
    )
