"""Results in the slots of an AnnData: the format, and one module for each kind of result."""
