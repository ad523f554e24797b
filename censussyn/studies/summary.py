"""From a study's repetitions to its figures, each with its Monte Carlo error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from censussyn.inference.rules import NEGATIVE
from censussyn.studies.study import Study

KEYS = ["case", "estimand"]
LEVELS = {"rejected_1": 0.01, "rejected_5": 0.05, "rejected_10": 0.1}
SHARES = ("coverage", "negative", "no_interval", *LEVELS)
MEASURES = ("bias", "variance", "estimated_variance", "variance_ratio", "width", *SHARES)


class Measured(NamedTuple):
    value: float
    monte_carlo_error: float


def summarize(rows: pd.DataFrame, study: Study) -> pd.DataFrame:
    """A row of figures for each case and estimand. `rows` has all the trials' rows, numbered in `trial`."""
    found = []
    for (case, estimand), own in rows.groupby(KEYS, sort=False):
        tested = "p_value" in own and own.p_value.notna().any()
        figures = _of_tests(own) if tested else _of_intervals(own)
        row = {"case": case, "estimand": estimand, "repetitions": len(own)}
        for name, (value, error) in figures.items():
            row |= {name: value, f"{name}_mc": error}
        found.append(row | _beside_printed(figures, study, (str(case), str(estimand)), len(own)))
    table = pd.DataFrame(found)
    order = [f"{name}{ending}" for name in MEASURES for ending in ("", "_mc", "_printed")]
    return table[[*KEYS, "repetitions", *(name for name in (*order, "off_by") if name in table)]]


def _mean(values: pd.Series, trials: pd.Series) -> Measured:
    """A mean and its cluster-robust standard error: repetitions that share a trial are one cluster."""
    sums = (values - values.mean()).groupby(trials).sum()
    spread = np.sqrt(np.square(sums).sum() * len(sums) / (len(sums) - 1)) if len(sums) > 1 else np.nan
    return Measured(values.mean(), spread / max(1, len(values)))


def _of_tests(rows: pd.DataFrame) -> dict[str, Measured]:
    return {name: _mean(rows.p_value < level, rows.trial) for name, level in LEVELS.items()}


def _of_intervals(rows: pd.DataFrame) -> dict[str, Measured]:
    """Where the product declines to give an interval, the repetition counts under `no_interval` alone."""
    given = rows.lower.notna() & rows.upper.notna() & rows.truth.notna()
    figures, rows = {"no_interval": _mean(~given, rows.trial)}, rows[given]
    error, estimated = rows.estimate - rows.truth, rows.std_error**2
    if "signed_variance" in rows:
        estimated = rows.signed_variance.fillna(estimated)
    squares = np.square(error - error.mean()) * len(rows) / max(1, len(rows) - 1)
    # An exact answer can differ from the truth in its last digits.
    slack = 1e-9 * rows.truth.abs()
    values = {
        "bias": error,
        "variance": squares,
        "estimated_variance": estimated,
        "width": rows.upper - rows.lower,
        "coverage": (rows.lower - slack <= rows.truth) & (rows.truth <= rows.upper + slack),
        "negative": rows.note.str.contains(NEGATIVE, regex=False),
    }
    figures |= {name: _mean(value, rows.trial) for name, value in values.items()}
    if squares.mean() > np.square(slack).mean():
        ratio = estimated.mean() / squares.mean()
        linearized = (estimated - ratio * squares) / squares.mean()
        figures["variance_ratio"] = Measured(ratio, _mean(linearized, rows.trial).monte_carlo_error)
    return figures


def _beside_printed(
    figures: dict[str, Measured], study: Study, key: tuple[str, str], repetitions: int
) -> dict[str, float]:
    """`off_by` is the largest difference from the paper, in Monte Carlo errors of both studies together."""
    printed, differences = study.printed.get(key, {}), []
    for name, theirs in printed.items():
        value, error = figures.get(name, (np.nan, np.nan))
        if name in SHARES:
            error = max(error, np.sqrt(theirs * (1 - theirs) / repetitions))
        error *= np.sqrt(1 + repetitions / study.printed_repetitions)
        if value == theirs:
            differences.append(0.0)
        else:
            differences.append(abs(value - theirs) / error if error else np.inf)
    return {f"{name}_printed": value for name, value in printed.items()} | (
        {"off_by": max(differences)} if differences else {}
    )
