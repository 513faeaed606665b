# Writes the R files that the tests read: Rscript make.R, with Biobase and SummarizedExperiment installed.
suppressMessages({
  library(Biobase)
  library(Matrix)
  library(SummarizedExperiment)
})

samples <- sprintf("K%02d", 1:8)
genes <- paste0("G", 1:5)
counts <- matrix((1:40 * 37L) %% 101L, 5, dimnames = list(genes, samples))
counts[2, 3] <- NA
group <- factor(rep(c("tumör", "normal"), 4), levels = c("tumör", "normal"))
pheno <- data.frame(group, age = 41:48, row.names = samples)
symbols <- data.frame(symbol = paste0("SYM", 1:5), row.names = genes)

saveRDS(counts, "matrix.rds", version = 2)
saveRDS(as(counts, "CsparseMatrix"), "sparse.rds", compress = "xz")
frame <- data.frame(group, drawn = as.Date("2020-01-01") + 1:8, t(counts))
saveRDS(frame, "frame.rds", compress = FALSE)
saveRDS(ExpressionSet(counts + 0, AnnotatedDataFrame(pheno), AnnotatedDataFrame(symbols)), "eset.rds")
experiment <- SummarizedExperiment(list(counts = counts, twice = 2 * counts), colData = pheno, rowData = symbols)
saveRDS(experiment, "experiment.rds")
ranges <- GRanges("chr1", IRanges(1:5, width = 10), symbol = symbols$symbol)
names(ranges) <- genes
ranged <- SummarizedExperiment(list(counts = unname(counts)), colData = pheno, rowRanges = ranges)
metadata(ranged) <- list(design = ~group, scale = compiler::cmpfun(function(x) x / 2))
save(ranged, file = "ranged.RData", compress = "bzip2")
save(counts, pheno, file = "two.RData")
study <- list(x = t(counts), group = group)
save(study, file = "list.rda")
saveRDS(quote(a + b), "no_table.rds")
