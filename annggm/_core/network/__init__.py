"""Select a graph, and estimate the precision matrix on it."""
