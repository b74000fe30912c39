# Reference values on data that can be shipped. Run it in this folder: Rscript make.R
# It needs Debian's r-cran-cluster, r-bioc-edger and r-bioc-noiseq.

set.seed(1)
save <- function(table, name, ...) write.csv(table, paste0(name, ".csv"), ...)

# 60 genes that follow five profiles, in 14 conditions with 3 replicates.
n <- 14; m <- 3; p <- 60
profiles <- matrix(rnorm(5 * n), n)
genes <- lapply(1:p, function(g) {
  signal <- profiles %*% (rnorm(5, sd = 0.5) + (1:5 == g %% 5 + 1))
  round(3 + matrix(signal, n, m) + matrix(rnorm(n * m, sd = runif(1, 0.3, 1.5)), n), 3)
})
names(genes) <- sprintf("g%02d", 1:p)
save(t(sapply(genes, c)), "replicates")

scaled <- lapply(genes, function(x) sweep(x, 2, apply(x, 2, sd), "/"))
rho <- outer(1:p, 1:p, Vectorize(function(a, b) mean(cov(scaled[[a]], scaled[[b]])) * (n - 1) / n))
diag(rho) <- 1
tree <- cluster::diana(as.dist(1 - rho))
cuts <- sapply(c(2:10, 20, 40), function(k) cutree(as.hclust(tree), k))
dimnames(cuts) <- list(names(genes), paste0("k", c(2:10, 20, 40)))
save(cbind(cuts, height = c(sort(tree$height), NA)), "diana_replicates")

# The paper's likelihood ratio, written out; and Rao's F from R's own multivariate regression.
pairs <- data.frame(x = names(genes)[1:12], y = names(genes)[c(6:11, 31:36)])
pairs <- cbind(pairs, t(mapply(function(a, b) {
  x <- scaled[[a]]; y <- scaled[[b]]
  full <- crossprod(cbind(x - mean(x), y - mean(y))) / n
  null <- full * kronecker(diag(2), matrix(1, m, m))
  ratio <- solve(null, full)
  g2 <- n * (sum(diag(ratio)) - log(det(ratio)) - 2 * m)
  c(rho = rho[match(a, names(genes)), match(b, names(genes))],
    lrt_paper = pchisq(g2, 2 * m * m, lower.tail = FALSE),
    lrt = summary(manova(x ~ y), test = "Wilks")$stats[1, "Pr(>F)"])
}, pairs$x, pairs$y)))
save(pairs, "pairs_replicates", row.names = FALSE)

# The shipped counts, three lanes against four; then the same with gaps and with a factor of three levels.
suppressMessages(library(edgeR))
data(Marioni, package = "NOISeq")
counts <- as.matrix(mycounts)[, 1:8][, -6]
tissue <- factor(ifelse(grepl("Liver", colnames(counts)), "Liver", "Kidney"))
run <- factor(substr(colnames(counts), 1, 2))
design <- model.matrix(~ run + tissue)
y <- DGEList(counts)
y <- calcNormFactors(y[filterByExpr(y, design), , keep.lib.sizes = FALSE])
save(y$samples[-1], "edger_kidney_liver")
values <- cpm(y, log = TRUE, prior.count = 2)
gaps <- values
gaps[(row(gaps) * 7 + col(gaps)^2 * (row(gaps) %% 5)) %% 11 == 0] <- NA
# Genes that tie exactly have no variance. annggm leaves them out of the prior, and limma would not.
gaps[which(suppressWarnings(lmFit(gaps, design))$sigma < 1e-9), ] <- NA
t_of <- function(values, trend) eBayes(suppressWarnings(lmFit(values, design)), trend = trend)$t[, "tissueLiver"]
fit <- eBayes(lmFit(values, model.matrix(~ factor(c(1, 2, 3, 1, 2, 3, 1)))), trend = TRUE)
three <- topTable(fit, coef = 2:3, number = Inf, sort.by = "none")
found <- cbind(mean = rowMeans(values), t_flat = t_of(values, FALSE), t_trend = t_of(values, TRUE),
               t_gaps = t_of(gaps, FALSE), f_three = three$F, p_three = three$P.Value)
write.csv(signif(found, 7), gzfile("limma_kidney_liver.csv.gz"))

fit <- lmFit(values, design)
top <- topTable(eBayes(fit, trend = TRUE), coef = "tissueLiver", number = Inf, confint = TRUE, sort.by = "none")
found <- cbind(ci_low = top$CI.L, ci_high = top$CI.R, treat = treat(fit, lfc = 1, trend = TRUE)$p.value[, "tissueLiver"])
rownames(found) <- rownames(values)
write.csv(signif(found[seq(1, nrow(found), 10), ], 7), "limma_intervals.csv")

# voom, on the same lanes thinned to uneven depths.
thinned <- floor(sweep(counts, 2, c(1, 3, 20, 9, 2, 14, 5), "/"))
y <- DGEList(thinned)
y <- calcNormFactors(y[filterByExpr(y, design), , keep.lib.sizes = FALSE])
v <- voom(y, design)
fit <- eBayes(lmFit(v, design))
found <- cbind(v$weights, effect = fit$coefficients[, "tissueLiver"], t = fit$t[, "tissueLiver"],
               p = fit$p.value[, "tissueLiver"])
dimnames(found) <- list(rownames(v), c(colnames(v), "effect", "t", "p"))
write.csv(signif(found, 7), gzfile("voom_kidney_liver.csv.gz"))

# Short lists of genes, for which the trend has fewer knots.
set.seed(1)
few <- do.call(rbind, lapply(c(3, 5, 6, 29, 30), function(genes) {
  values <- round(matrix(rnorm(genes * 6), genes) * exp(0.8 * rnorm(genes)) + runif(genes, 2, 12), 3)
  fit <- eBayes(lmFit(values, cbind(1, rep(0:1, 3))), trend = TRUE)
  data.frame(genes, values, p = fit$p.value[, 2])
}))
write.csv(few, "limma_few_genes.csv")
