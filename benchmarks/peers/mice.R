# Usage: mice.R CENSUS.csv. Prints the seconds and processor seconds of a chain of five sweeps with mice's defaults.
suppressMessages(library(mice))
census <- read.csv(commandArgs(trailingOnly = TRUE)[1])
labelled <- startsWith(names(census), "c")
census[labelled] <- lapply(census[labelled], factor)
took <- system.time(mice(census, m = 1, maxit = 5, printFlag = FALSE, seed = 1))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
