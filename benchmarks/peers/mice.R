# Usage: mice.R CENSUS.csv. Prints the seconds for five chains of five sweeps with mice's default models.
suppressMessages(library(mice))
census <- read.csv(commandArgs(trailingOnly = TRUE)[1])
labelled <- startsWith(names(census), "c")
census[labelled] <- lapply(census[labelled], factor)
cat(system.time(mice(census, m = 5, maxit = 5, printFlag = FALSE, seed = 1))[["elapsed"]])
