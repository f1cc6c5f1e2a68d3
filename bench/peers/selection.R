# The k from 1 to 4 that mclust chooses for each row of a table: on one line with unequal variances,
# and on a second with its own choice of equal or unequal. Usage: Rscript selection.R SETS
suppressMessages(library(mclust))
sets <- as.matrix(read.table(commandArgs(TRUE)[1]))
for (models in list("V", c("E", "V"))) {
  cat(apply(sets, 1, function(x) Mclust(x, 1:4, models, verbose = FALSE)$G), "\n")
}
