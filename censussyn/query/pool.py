"""Pooling estimates that were made anywhere."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.inference.per_copy_results import from_nested, from_table
from censussyn.inference.pooling import Pooled, Pooling
from censussyn.inference.rules import check_rule
from censussyn.inference.table import check_level
from censussyn.io.readers.estimates import read_estimates


def pool(
    estimates: Any,
    variances: Any = None,
    *,
    rule: str,
    fraction: float | None = None,
    df: float | None = None,
    copies: int | Sequence[int] | None = None,
    level: float = 0.95,
    details: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Pooled:
    """Combine estimates from the copies of a release under `rule`.

    `estimates` is one of:

    - a file or a DataFrame with the columns `l`, `i`, `j`, `term`, `estimate` and `variance` (or `std_error`);
    - numbers, vectors or Series, one for each copy, with `variances` holding their variances or covariance matrices;
    - fitted statsmodels results, one for each copy.

    Copies are nested as (l, i, j) for a census rule and as (l, j) for `two-stage`; a flat list needs `copies`.
    `fraction` is the sampling fraction, which the variances must not already allow for. `df` is the complete-data
    degrees of freedom. `encoding` and `decimal` say how a file was written, where that can't be told.
    """
    check_rule(rule)
    check_level(level)
    if fraction is not None and not 0 <= fraction <= 1:
        raise InputError(f"The sampling fraction is {fraction}. Give a share from 0 to 1.")
    if df is not None and not df > 0:
        raise InputError("The complete-data degrees of freedom must be above 0.")
    if isinstance(estimates, str | os.PathLike):
        estimates = read_estimates(os.fspath(estimates), encoding, decimal)
    if isinstance(estimates, pd.DataFrame) and variances is None:
        answers = from_table(estimates, rule)
    else:
        answers = from_nested(estimates, variances, rule, [copies] if isinstance(copies, int) else copies)
    return Pooling(answers, rule, fraction, df or answers.df or np.inf, level, details).table()
