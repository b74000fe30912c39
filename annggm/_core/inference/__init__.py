"""Tests of a contrast, and the permutations behind their p-values."""
