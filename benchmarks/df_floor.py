"""Coverage of the `two-stage` rule's 95% intervals, with the floor on its df and with Reiter's (2004) df as printed."""

import argparse

import numpy as np
import pandas as pd

from censussyn.compute.graphs import compute_here
from censussyn.inference.rules import FLOORED
from censussyn.inference.table import critical_value
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.studies.estimands import first_copies
from censussyn.studies.study import new_seed, specification

RECORDS = 500
COPIES = [(3, 2), (5, 3)]
TRUTH = {"mean of x": 0, "mean of y": 0, "intercept": 0, "slope on x": 0.5, "slope on z": 0.3}


def trial(random: np.random.Generator) -> pd.DataFrame:
    """A survey of three correlated normal columns. 40% of `y` is missing, and `x` is replaced for everyone."""
    z, noise, other = random.normal(size=(3, RECORDS))
    x = 0.6 * z + 0.8 * noise
    y = np.where(random.random(RECORDS) < 0.3 + 0.2 * (x > 0), np.nan, 0.5 * x + 0.3 * z + other)
    most_m1, most_m3 = max(COPIES)
    impute, synthesize = {"m1": most_m1, "method": "normal"}, {"m3": most_m3, "method": "normal", "columns": ["x"]}
    spec = specification(dict.fromkeys("xyz", "number"), impute=impute, synthesize=synthesize, survey={})
    whole = release_in_memory(spec, census_of(pd.DataFrame({"x": x, "y": y, "z": z}), spec), new_seed(random))
    tables = []
    for m1, m3 in COPIES:
        release = first_copies(whole, (m1, 1, m3))
        queries = [*(release.mean(name, details=True) for name in "xy"), release.ols("y ~ x + z", details=True)]
        table = pd.concat(compute_here("", [query._table for query in queries]))
        tables.append(table.assign(m1=m1, m3=m3, estimand=list(TRUTH), truth=list(TRUTH.values())))
    return pd.concat(tables)


def printed_df(rows: pd.DataFrame) -> pd.Series:
    """Reiter's (9). The rule reports `b/m1` as `var_copies`, and `b - w2/m3` as `var_gaps`."""
    b = rows.m1 * rows.var_copies
    spread = ((1 + 1 / rows.m1) * b) ** 2 / (rows.m1 - 1) + (b - rows.var_gaps) ** 2 / (rows.m1 * (rows.m3 - 1))
    return rows.std_error**4 / spread


def summarize(rows: pd.DataFrame) -> pd.DataFrame:
    """In percent. An interval is vast if it is over 100 times as wide as the estimate's true spread calls for."""
    keys = [rows.m1, rows.m3, rows.estimand]
    error, floored = rows.estimate - rows.truth, rows.note.str.contains(FLOORED, regex=False)
    needed = 1.96 * error.groupby(keys).transform("std")
    shares = {"floored": floored}
    for name, df in (("with the floor", rows.df), ("as printed", rows.df.mask(floored, printed_df(rows)))):
        half_width = critical_value(df.to_numpy(), 0.95) * rows.std_error
        shares |= {f"covered, {name}": error.abs() <= half_width, f"vast, {name}": half_width > 100 * needed}
    shares["covered, among the floored"] = shares["covered, with the floor"].astype(float).where(floored)
    return 100 * pd.DataFrame(shares).groupby(keys, sort=False).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=2_000)
    trials = [trial(np.random.default_rng([1, number])) for number in range(parser.parse_args().repetitions)]
    print(summarize(pd.concat(trials, ignore_index=True)).round(1).to_string())


if __name__ == "__main__":
    main()
