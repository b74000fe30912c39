"""Differential expression and connection, from a study's values to the analysis that its readers share."""
