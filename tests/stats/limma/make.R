# Writes simulated values and limma's results for them. Run in this folder: Rscript make.R
library(limma)
set.seed(1)
n <- 12
p <- 80
samples <- data.frame(
  two = rep(0:1, 6),
  three = rep(0:2, 4),
  dose = round(runif(n, 0, 10), 1),
  age = round(rnorm(n, 60, 10)),
  site = rep(c("a", "b"), each = 6),
  pair = rep(1:6, each = 2)
)
values <- matrix(rnorm(p * n, 8, sqrt(0.3 * 10 / rchisq(p, 10))), p, n)
values[1:10, ] <- values[1:10, ] + outer(seq(-2, 2, length.out = 10), samples$two)
values[cbind(71:80, 1:10)] <- NA
values <- round(values, 3)

results <- function(name, formula, coef) {
  fit <- eBayes(lmFit(values, model.matrix(formula, samples)))
  top <- topTable(fit, coef, Inf, sort.by = "none", confint = TRUE)
  kept <- if (length(coef) > 1) c(p_value = "P.Value") else
    c(effect = "logFC", low = "CI.L", high = "CI.R", p_value = "P.Value")
  setNames(signif(top[kept], 6), paste(name, names(kept), sep = "."))
}
expected <- cbind(
  results("two", ~two, 2),
  results("adjusted", ~ two + age + site, 2),
  results("paired", ~ two + factor(pair), 2),
  results("dose", ~dose, 2),
  results("three", ~ factor(three), 2:3)
)
write.csv(cbind(samples, x = t(values)), "samples.csv", row.names = FALSE, quote = FALSE)
write.csv(expected, "expected.csv", row.names = FALSE, quote = FALSE)
