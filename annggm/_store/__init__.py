"""Results in the slots of an AnnData: the format, and one module for each kind of result."""

# Imported for their declarations: rerunning one step must be able to remove any later one.
from . import correp, differential, drivers, intervention, modules, network, renaming, rewiring  # noqa: F401
