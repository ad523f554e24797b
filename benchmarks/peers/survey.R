# Usage: survey.R FORMULA COPY.csv...
# Prints the seconds a copy for means by domain and for a regression. Each includes making the design.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
seconds <- function(work) system.time(work)[["elapsed"]]
times <- sapply(arguments[-1], function(file) {
  copy <- read.csv(file, colClasses = c(c2 = "factor", d = "factor"))
  making <- seconds(design <- svydesign(~1, strata = ~X_stratum, weights = ~X_weight, data = copy))
  making + c(seconds(svyby(~x1, ~d, design, svymean)), seconds(svyglm(as.formula(arguments[1]), design)))
})
cat(rowMeans(times))
