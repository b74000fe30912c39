"""Results in the slots of an AnnData: the format, and one module for each kind of result."""

# Imported for their declarations: rerunning one step must be able to remove any later one.
from . import (  # noqa: F401
    cell_types,
    correp,
    differential,
    drivers,
    gene_sets,
    intervention,
    modules,
    network,
    partners,
    renaming,
    rewiring,
)
