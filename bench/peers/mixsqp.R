# Usage: Rscript mixsqp.R FOLDER N M   See ../weights.py.
suppressMessages(library(mixsqp))
words <- commandArgs(TRUE)
n <- as.integer(words[2]); m <- as.integer(words[3])
likelihood <- matrix(readBin(file.path(words[1], "likelihood"), "double", n * m), n, m, byrow = TRUE)
solve <- function() suppressWarnings(mixsqp(likelihood, control = list(verbose = FALSE)))
seconds <- system.time(fit <- solve())[["elapsed"]]
if (seconds < 3) seconds <- min(seconds, replicate(2, system.time(solve())[["elapsed"]]))
cat(seconds, "\n")
writeBin(as.vector(fit$x), file.path(words[1], "weights"))
