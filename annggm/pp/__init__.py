"""Preprocessing: from counts and cells to logged samples, and replicates into layers."""

from ._annotate import annotate_genes
from ._cells import normalize_cells
from ._counts import normalize_counts
from ._merge import average_replicates, pseudobulk
from ._normalize import median_normalize, nonparanormal, quantile_normalize
from ._remove import remove_effects
from ._replicates import probes_as_replicates, stack_replicates

__all__ = [
    "annotate_genes",
    "average_replicates",
    "median_normalize",
    "nonparanormal",
    "normalize_cells",
    "normalize_counts",
    "probes_as_replicates",
    "pseudobulk",
    "quantile_normalize",
    "remove_effects",
    "stack_replicates",
]
