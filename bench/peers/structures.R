# mclust's default fit of each of its 14 structures with 2 to 5 components. A line has the
# structure, k, the log-likelihood and the rows of the smallest component.
# Usage: Rscript structures.R TABLE
suppressMessages(library(mclust))
x <- as.matrix(read.table(commandArgs(TRUE)[1]))
set.seed(0)
all <- mclustBIC(x, 2:5, verbose = FALSE)
for (structure in colnames(all)) for (k in 2:5) if (!is.na(all[as.character(k), structure])) {
  fit <- summary(all, x, G = k, modelNames = structure)
  cat(structure, k, sprintf("%.4f", fit$loglik), min(colSums(fit$z)), "\n")
}
