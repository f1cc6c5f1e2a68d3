# Usage: Rscript gibbs.R FILE K DRAWS. Prints the seconds of a draw.
words <- commandArgs(TRUE)
rows <- as.matrix(read.csv(words[1], header = FALSE))
draws <- as.integer(words[3])
took <- replicate(2, system.time(capture.output(invisible(bayesm::rnmixGibbs(
  Data = list(y = rows), Prior = list(ncomp = as.integer(words[2])),
  Mcmc = list(R = draws, keep = 1, nprint = 0)
))))[3])
cat(min(took) / draws, "\n")
