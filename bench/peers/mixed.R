# Usage: Rscript mixed.R FILE FORMULA FAMILY NODES REML. Prints the best seconds and the coefficients.
words <- commandArgs(TRUE)
suppressMessages(library(lme4))
rows <- read.csv(words[1])
best <- Inf
repeat {
  took <- system.time(fit <- suppressWarnings(suppressMessages(
    if (words[3] == "gaussian") {
      lmer(as.formula(words[2]), rows, REML = as.logical(words[5]),
           control = lmerControl(calc.derivs = FALSE))
    } else {
      glmer(as.formula(words[2]), rows, words[3], nAGQ = as.integer(words[4]),
            control = glmerControl(calc.derivs = FALSE))
    }
  )))[3]
  is_first <- best == Inf
  best <- min(best, took)
  if (!is_first || took > 5) break
}
cat(best, fixef(fit), "\n")
