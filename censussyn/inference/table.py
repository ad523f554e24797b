"""From estimates and their variances to a table of confidence intervals.

The interval is the t interval of Si and Reiter's (28); for a proportion, Wilson's (1927) score interval; and for a
skewed amount, Fay and Feuer's (1997) gamma interval.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.special import gammainccinv, gammaincinv, ndtr, stdtrit

from censussyn.errors import InputError
from censussyn.inference.rules import FLOORED, NEGATIVE, Variance

Notes = Mapping[str, np.ndarray]
"""For each caution, the terms that it applies to."""

Limits = tuple[np.ndarray, np.ndarray]

UNSTABLE = "the copies are too few to estimate this variance, so the interval is very wide"
_FEW_DF = 0.5
_LARGEST_T = 30
"""Not far beyond, the normal tail is too small for a float."""

COLUMNS = ("term", "estimate", "std_error", "df", "lower", "upper", "note")
DETAILS = ("n", "var_sampling", "var_gaps", "var_replacements", "var_copies", "mc_error")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"The confidence level is {level}. Give a share between 0 and 1, such as 0.95.")


def critical_value(df: np.ndarray, level: float) -> np.ndarray:
    """The quantile of t for a two-sided interval at this confidence level."""
    return stdtrit(np.clip(df, 0.05, 1e15), (1 + level) / 2)


def wilson_interval(share: np.ndarray, variance: np.ndarray, t: np.ndarray, srs_size: np.ndarray) -> Limits:
    """Wilson's interval at the effective sample size, `share (1 - share) / variance`.

    That is undefined for a share of 0 or 1, which uses `srs_size`, the size of an equivalent simple random sample.
    """
    share = np.clip(share, 0, 1)
    spread = share * (1 - share)
    with np.errstate(divide="ignore", invalid="ignore"):
        k = t**2 * np.where(spread > 1e-15, variance / spread, 1 / srs_size)
    centre, half = (share + k / 2) / (1 + k), np.sqrt(k * spread + k**2 / 4) / (1 + k)
    return np.clip(centre - half, 0, share), np.clip(centre + half, share, 1)


def gamma_interval(estimate: np.ndarray, variance: np.ndarray, t: np.ndarray, unseen: np.ndarray) -> Limits:
    """Gamma quantiles, at the normal tail beyond `t`. The upper counts one more record, which would add `unseen`."""
    estimate, tail = np.maximum(estimate, 0), ndtr(-np.minimum(t, _LARGEST_T))
    raised, spread = estimate + unseen, variance + unseen**2
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = gammaincinv(estimate**2 / variance, tail) * variance / estimate
        upper = gammainccinv(raised**2 / spread, tail) * spread / raised
    return np.fmin(lower, estimate), np.maximum(upper, estimate + t * np.sqrt(variance))


def interval_table(
    estimate: np.ndarray,
    variance: Variance,
    level: float,
    notes: Notes,
    *,
    details: bool = False,
    limits: Callable[[np.ndarray, np.ndarray, np.ndarray], Limits] | None = None,
) -> pd.DataFrame:
    """A result's table, without the columns `term` and `n`.

    `limits(estimate, variance, t)` makes the interval where a symmetric one won't do.
    """
    total = np.where(np.isnan(estimate), np.nan, variance.total)
    df = np.where(np.isnan(total), np.nan, variance.df)
    error, t = np.sqrt(total), critical_value(df, level)
    lower, upper = limits(estimate, total, t) if limits else (estimate - t * error, estimate + t * error)
    table = {"estimate": estimate, "std_error": error, "df": df, "lower": lower, "upper": upper}
    if details:
        parts = (variance.sampling, variance.gaps, variance.replacements, variance.copies, np.sqrt(variance.copies))
        table |= {name: np.where(np.isnan(total), np.nan, part) for name, part in zip(DETAILS[1:], parts, strict=True)}
        table["fmi"] = np.where(np.isnan(total), np.nan, variance.missing_information)
    note = np.full(len(estimate), "", dtype=object)
    own = {NEGATIVE: variance.negative, FLOORED: variance.floored & ~np.isnan(total), UNSTABLE: df < _FEW_DF}
    for text, applies in {**notes, **own}.items():
        for row in np.flatnonzero(np.broadcast_to(applies, note.shape)):
            note[row] += f"; {text}" if note[row] else text
    return pd.DataFrame(table | {"note": pd.array(note, dtype="str")})
