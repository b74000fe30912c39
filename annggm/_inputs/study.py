"""A study: all that tests need to know but their contrasts, taken from the AnnData once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats, Ints
from .._core.base.wording import either, option
from .._core.linear.linear_model import LinearModel, with_block_means
from .._core.linear.weights import group_dof, variance_factors
from .._core.normalize import scale
from .._core.normalize.survey import Survey
from .._core.normalize.voom import Counts
from .._util.messages import TooLittleDataError, info, listing, warn
from .annotation import complete_column
from .counts import counts_for_voom
from .design import Design
from .fit import Inputs
from .groups import block_codes, crossed, grouping_columns
from .logarithm import LogBase, find_log_base, stated_log_base, warn_if_unlogged
from .matrix import Matrix
from .provenance import are_cells, removed_effects

Value = TypeVar("Value")
COPIES = 7  # of the values, at the peak of a test
LEAST_GROUP_DOF = 0.5  # two samples of a group have at least this in most designs, and a lone one has none


@dataclass(frozen=True)
class Study:
    """Values, design, blocks, weights and scale. The genes are those of the mask, by name."""

    inputs: Inputs
    matrix: Matrix
    values: Floats  # genes x samples, read-only, with NaN for a missing value
    block: str | None
    variance_by: str | None
    weights: Floats | None  # one over each sample's SD
    counts: Counts | None  # if DE is to have voom's weights
    base: LogBase
    _known: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def adata(self) -> AnnData:
        return self.matrix.adata

    @property
    def obs(self) -> pd.DataFrame:
        return self.adata.obs

    @property
    def design(self) -> Design:
        return self.inputs.design

    @cached_property
    def gene_names(self) -> pd.Index:
        return self.matrix.gene_names

    @property
    def survey(self) -> Survey:
        return self.matrix.survey()

    @property
    def n_genes(self) -> int:
        return len(self.values)

    @property
    def n_samples(self) -> int:
        return len(self.obs)

    @property
    def complete(self) -> Bools:
        """The genes that have all their values."""
        return ~self.survey.incomplete

    @cached_property
    def are_cells(self) -> bool:
        """Whether the rows look like cells, also after scaling has moved their zeros."""
        return are_cells(self.matrix) or scale.are_scaled_cells(self.values)

    def remembered(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute a value for the first comparison that needs it, and keep it for the others."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @cached_property
    def labels(self) -> dict[str, Ints]:
        """The codes of the columns of `.obs` that put the samples into groups."""
        return grouping_columns(self.obs)

    @cached_property
    def n_present(self) -> Ints:
        """How many values each gene has."""
        return (~np.isnan(self.values)).sum(axis=1)

    @cached_property
    def means(self) -> Floats:
        """Each gene's mean, over the values that it has."""
        return np.nansum(self.values, axis=1) / np.maximum(self.n_present, 1)

    @cached_property
    def weighted_values(self) -> Floats:
        return self.values if self.weights is None else self.values * self.weights

    def weighted_rows(self, design: Floats) -> Floats:
        """A matrix with a row for each sample, weighted as the values are."""
        return design if self.weights is None else design * self.weights[:, None]

    @cached_property
    def blocks(self) -> Ints:
        return block_codes(self.adata, self.block)

    @cached_property
    def blocked_design(self) -> Floats:
        """The design with a mean for each block, weighted as the values are."""
        return self.weighted_rows(with_block_means(self.design.matrix, self.blocks))

    @cached_property
    def blocked_model(self) -> LinearModel:
        return LinearModel(self.blocked_design)

    @property
    def exchangeable(self) -> Ints:
        """The groups within which samples are permuted."""
        return crossed([self.blocks, self.design.donors]) if self.design.donor else self.blocks

    def params(self) -> dict[str, Any]:
        """What a stored result says of its study."""
        return {
            "design": self.design.formula,
            "block": self.block,
            "variance_by": self.variance_by,
            "layer": self.inputs.layer,
            "mask_var": self.inputs.mask_var,
            "log_base": self.base.value,
            "log_base_source": self.base.source,
        }


def take_study(
    adata: AnnData,
    inputs: Inputs,
    *,
    block: str | None,
    variance_by: str | None,
    log_base: float | None,
    weights: str | None = None,
    warn_of_scale: bool = True,
    uses_base: bool = True,
) -> Study:
    """Read and check the study.

    `warn_of_scale` is off where an earlier step has seen the same values. `uses_base` is off for a test whose
    results stay in the data's units, so that nobody is asked about the logarithm's base.
    """
    matrix = Matrix(adata, inputs.layer, inputs.genes, missing="keep")
    remedy = f"Cells are not independent samples: sum them with {either('pp.pseudobulk', '--pseudobulk')}."
    values = matrix.by_gene(COPIES, remedy)
    values.flags.writeable = False
    if warn_of_scale:
        warn_if_unlogged(matrix)
    if removed := removed_effects(matrix):
        warn(
            f"pp.remove_effects has taken {listing(removed)} out of these values, with some of their noise. "
            "So the p-values are too small. Test the values as they were, with those terms in the design."
        )
    base = stated_log_base(matrix, values, log_base) if uses_base else find_log_base(adata, inputs.layer)
    sample_weights = None
    if variance_by is not None:
        groups = complete_column(adata, "obs", variance_by, "variance_by")
        sample_weights = _sample_weights(values[~matrix.survey().incomplete], inputs.design, groups)
    counts = counts_for_voom(matrix, values, weights)
    return Study(inputs, matrix, values, block, variance_by, sample_weights, counts, base)


def _sample_weights(values: Floats, design: Design, labels: pd.Series) -> Floats:
    """One over the SD of each sample's group. `values` are the complete genes'."""
    groups, levels = pd.factorize(labels)
    too_small = group_dof(design.model.basis, groups) < LEAST_GROUP_DOF
    if too_small.any():
        raise TooLittleDataError(
            f"{option('variance_by')}: the levels {listing(levels[too_small])} have too few samples "
            "for a variance of their own."
        )
    if not len(values):
        raise ValueError(f"{option('variance_by')} needs some genes without missing values.")
    sd = np.sqrt(variance_factors(values, design.matrix, groups))
    by_level = [f"{level}: {sd[groups == at][0]:.2f}" for at, level in enumerate(levels[:10])]
    info(f"the groups' relative SDs are {', '.join(by_level)}")
    return 1 / sd
