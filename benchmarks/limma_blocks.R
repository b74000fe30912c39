# limma's p-values with the patients as blocks, for a study that depth_and_donors.py has written.
suppressMessages(library(limma))
folder <- commandArgs(TRUE)[1]
values <- as.matrix(read.csv(file.path(folder, "values.csv"), row.names = 1))
samples <- read.csv(file.path(folder, "samples.csv"))
design <- model.matrix(~group, samples)
correlation <- suppressWarnings(duplicateCorrelation(values, design, block = samples$patient)$consensus)
if (is.na(correlation)) correlation <- 0 # one pair gives no estimate
fit <- eBayes(lmFit(values, design, block = samples$patient, correlation = correlation), trend = TRUE)
write.csv(data.frame(p = fit$p.value[, 2]), file.path(folder, "pvalues.csv"))
