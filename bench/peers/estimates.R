# Usage: Rscript estimates.R FILE CALL. See ../estimates.py.
# Evaluates the call on the table `t`, and prints each coefficient's estimate and standard error.
words <- commandArgs(TRUE)
suppressMessages({
  library(flexmix)
  library(lme4)
})
t <- read.csv(words[1])
tight <- list(tolerance = 1e-12, iter.max = 5000, minprior = 0)
fit <- eval(parse(text = words[2]))
found <- if (is(fit, "flexmix")) {
  do.call(rbind, lapply(flexmix::refit(fit)@components[[1]], function(part) part[, 1:2]))
} else {
  coef(summary(fit))[, 1:2, drop = FALSE]
}
write.table(format(found, digits = 12), quote = FALSE, row.names = FALSE, col.names = FALSE)
