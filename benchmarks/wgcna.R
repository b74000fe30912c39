# Rscript wgcna.R VALUES GENES [tuned]: signed modules of a float64 matrix of samples x genes, stored by rows.
args <- commandArgs(TRUE)
suppressMessages(library(WGCNA))
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), ncol = as.integer(args[2]), byrow = TRUE)
tuned <- if (length(args) > 2) list(minModuleSize = 5, deepSplit = 4)
options <- c(list(values, power = 12, networkType = "signed", numericLabels = TRUE, verbose = 0), tuned)
seconds <- system.time(found <- do.call(blockwiseModules, options))[["elapsed"]]
cat("\n", seconds, found$colors, "\n")
