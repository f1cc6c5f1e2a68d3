# Usage: Rscript families.R FOLDER FAMILY N D K ITERATIONS...   See ../families.py.
words <- commandArgs(TRUE)
n <- as.integer(words[3]); d <- as.integer(words[4]); k <- as.integer(words[5])
read <- function(name, rows, columns) {
  values <- readBin(file.path(words[1], name), "double", rows * columns)
  matrix(values, rows, columns, byrow = TRUE)
}
x <- read("x", n, d)
posterior <- read("posterior", n, k)

run <- function(iterations) {
  if (words[2] == "gamma") {
    start <- read("start", 3, k)
    return(capture.output(mixtools::gammamixEM(
      x[, 1], start[1, ], start[2, ], start[3, ], k, mom.start = FALSE, epsilon = 0,
      maxit = iterations, maxrestarts = 1
    )))
  }
  model <- if (words[2] == "poisson") flexmix::FLXMCmvpois() else flexmix::FLXMCmvbinary()
  control <- list(iter.max = iterations, tolerance = 0, minprior = 0)
  flexmix::flexmix(x ~ 1, cluster = posterior, model = model, control = control)
}
invisible(loadNamespace(if (words[2] == "gamma") "mixtools" else "flexmix"))
for (iterations in as.integer(words[-(1:5)])) {
  cat(system.time(run(iterations))[["elapsed"]], "\n")
}
