# Usage: Rscript mclust.R FOLDER N D K COVARIANCE ITERATIONS...   See ../sweep.py.
suppressMessages(library(mclust))
words <- commandArgs(TRUE)
n <- as.integer(words[2]); d <- as.integer(words[3]); k <- as.integer(words[4])
read <- function(name, rows) {
  matrix(readBin(file.path(words[1], name), "double", rows * d), rows, d, byrow = TRUE)
}
x <- read("x", n)
mean <- read("mean", k)
model <- if (d == 1) "V" else if (words[5] == "full") "VVV" else "VVI"

# me() begins with an M-step, so it gets the posterior under the start's unit variances.
z <- exp(sweep(x %*% t(mean), 2, rowSums(mean^2) / 2))
z <- z / rowSums(z)
for (iterations in as.integer(words[-(1:5)])) {
  control <- emControl(tol = c(0, 0), itmax = c(iterations, 1000))
  seconds <- system.time(fit <- me(x, model, z, control = control, warn = FALSE))[["elapsed"]]
  cat(seconds, "\n")
}
writeBin(as.vector(fit$parameters$mean), file.path(words[1], "result"))
