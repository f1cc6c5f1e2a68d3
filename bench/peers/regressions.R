# Usage: Rscript regressions.R FOLDER RESPONSE N P K ITERATIONS...   See ../covariates.py.
words <- commandArgs(TRUE)
n <- as.integer(words[3]); p <- as.integer(words[4]); k <- as.integer(words[5])
read <- function(name, columns) {
  matrix(readBin(file.path(words[1], name), "double", n * columns), n, columns, byrow = TRUE)
}
y <- read("y", 1)[, 1]
z <- read("z", p)
posterior <- read("posterior", k)
suppressMessages(library(flexmix))

run <- function(iterations) {
  control <- list(iter.max = iterations, tolerance = 0, minprior = 0)
  if (words[2] == "gate") {
    return(flexmix(y ~ 1, cluster = posterior, concomitant = FLXPmultinom(~z), control = control))
  }
  formula <- if (words[2] == "binomial") cbind(y, 20 - y) ~ z else y ~ z
  flexmix(formula, cluster = posterior, model = FLXMRglm(family = words[2]), control = control)
}
for (iterations in as.integer(words[-(1:5)])) {
  cat(system.time(found <- run(iterations))[["elapsed"]], found@logLik, "\n")
}
