# limma's p-values for the studies that defaults.py has written into a folder.
suppressMessages(library(edgeR))
folder <- commandArgs(TRUE)[1]
read <- function(name) as.matrix(read.csv(file.path(folder, name), row.names = 1, check.names = FALSE))
values <- read("values.csv")
design <- read("design.csv")
contrast <- read("contrast.csv")

pvalues <- function(values, trend) {
  fit <- suppressWarnings(lmFit(values, design))
  eBayes(contrasts.fit(fit, contrast), trend = trend)$p.value[, 1]
}
if (commandArgs(TRUE)[2] == "counts") {
  counts <- calcNormFactors(DGEList(values)[filterByExpr(values, design), , keep.lib.sizes = FALSE])
  found <- cbind(limma = pvalues(cpm(counts, log = TRUE), TRUE), voom = pvalues(voom(counts, design), FALSE))
} else {
  found <- cbind(limma = pvalues(values[rowSums(!is.na(values)) > 0, ], TRUE))
}
write.csv(found, file.path(folder, "pvalues.csv"))
