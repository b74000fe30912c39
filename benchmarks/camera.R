# The adjusted p-values of limma's camera: a line with its fixed correlation, and one with that estimated.
suppressMessages(library(limma))
folder <- commandArgs(TRUE)[1]
index <- lapply(strsplit(readLines(file.path(folder, "sets.txt")), " "), as.integer)
values <- as.matrix(read.csv(file.path(folder, "values"), header = FALSE))
design <- as.matrix(read.csv(file.path(folder, "design"), header = FALSE))
for (correlation in c(0.01, NA)) {
  found <- camera(values, index, design, ncol(design), inter.gene.cor = correlation, sort = FALSE)
  cat(p.adjust(found$PValue, "BH"), "\n")
}
