"""Linear models of each gene's mean, and their residuals."""
