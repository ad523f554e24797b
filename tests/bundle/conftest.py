import subprocess

import pandas as pd
import pytest
from helpers import skip_without_r

# Each estimator's table, warnings or error goes to a file. The function is read as a user would type it.
DRIVER = """
source("censussyn.R")
suppressMessages(library(survey))
release <- read_release(".", single_cluster = commandArgs(TRUE)[3])
calls <- readLines(commandArgs(TRUE)[1], encoding = "UTF-8")
tables <- lapply(seq_along(calls), function(number) {
  estimator <- eval(parse(text = paste("function(design, ...)", calls[number])))
  warned <- character()
  table <- withCallingHandlers(
    tryCatch(pool_release(release, estimator), error = function(error) {
      data.frame(term = "error", estimate = NA, std_error = NA, df = NA, lower = NA, upper = NA,
                 note = conditionMessage(error))
    }),
    warning = function(warning) {
      warned <<- c(warned, conditionMessage(warning))
      invokeRestart("muffleWarning")
    }
  )
  cbind(number, table, warnings = paste(warned, collapse = "; "))
})
write.csv(do.call(rbind, tables), commandArgs(TRUE)[2], row.names = FALSE, na = "")
"""


@pytest.fixture(scope="session")
def run_r(tmp_path_factory):
    """Runs a script in a folder, and returns what it printed."""
    skip_without_r()

    def run(folder, script, *arguments):
        path = tmp_path_factory.mktemp("r") / "script.R"
        path.write_text(script, encoding="utf-8")
        done = subprocess.run(["Rscript", path, *arguments], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def pool_in_r(run_r, tmp_path_factory):
    """The pooled table of each R expression in `design`. An error is a row with the term `error`."""

    def pool(folder, calls, single_cluster="adjust"):
        scratch = tmp_path_factory.mktemp("pooled")
        (scratch / "calls").write_text("".join(f"{call}\n" for call in calls), encoding="utf-8")
        run_r(folder, DRIVER, scratch / "calls", scratch / "tables.csv", single_cluster)
        texts = dict.fromkeys(["term", "note", "warnings"], str)
        tables = pd.read_csv(scratch / "tables.csv", dtype=texts, keep_default_na=False, na_values="")
        tables = tables.fillna(dict.fromkeys(texts, "")).groupby("number")
        return {call: table.reset_index(drop=True) for call, (_, table) in zip(calls, tables, strict=True)}

    return pool
