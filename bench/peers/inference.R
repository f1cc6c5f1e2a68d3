# Usage: Rscript inference.R CSV COLUMNS TASK   See ../inference.py.
suppressMessages(library(mclust))
words <- commandArgs(TRUE)
x <- read.csv(words[1])[, seq_len(as.integer(words[2]))]
if (words[3] == "bootstrap") fit <- Mclust(x, 2, "VVV", verbose = FALSE)
task <- function() {
  if (words[3] == "select") {
    return(-max(mclustBIC(x, 1:9, verbose = FALSE), na.rm = TRUE))
  }
  if (words[3] == "many") {
    return(mean(sapply(x, function(set) Mclust(set, 1:4, "V", verbose = FALSE)$G == 2)))
  }
  sd(MclustBootstrap(fit, nboot = 999, verbose = FALSE)$pro[, 1])
}
seconds <- median(replicate(3, system.time(value <<- task())[["elapsed"]]))
cat(seconds, format(value, digits = 10), "\n")
