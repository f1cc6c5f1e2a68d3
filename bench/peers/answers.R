# mclust's default answer for a known k: three lines, with the clusters of the fitted rows, the
# log-densities of the unseen ones, and the seconds. Usage: Rscript answers.R SEEN UNSEEN K
suppressMessages(library(mclust))
arguments <- commandArgs(TRUE)
seen <- as.matrix(read.table(arguments[1]))
unseen <- as.matrix(read.table(arguments[2]))
set.seed(0)
took <- system.time(fit <- Mclust(seen, as.integer(arguments[3]), verbose = FALSE))[["elapsed"]]
if (is.null(fit)) {
  cat(rep(1, nrow(seen)), "\nNaN\n")
} else {
  cat(fit$classification, "\n")
  cat(dens(unseen, fit$modelName, fit$parameters, logarithm = TRUE), "\n")
}
cat(took, "\n")
