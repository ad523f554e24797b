# Usage: survey.R COPY.csv QUERY, which is a regression's formula or the column of the domains of a mean.
# Prints the seconds and the processor seconds for one copy. They include making the design, but not reading the file.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
query <- arguments[2]
copy <- read.csv(arguments[1], colClasses = c(c2 = "factor", d = "factor", area = "factor"))
took <- system.time({
  design <- svydesign(~1, strata = ~X_stratum, weights = ~X_weight, data = copy)
  if (grepl("~", query)) svyglm(as.formula(query), design) else svyby(~x1, reformulate(query), design, svymean)
})
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
