"""Pooling estimates that were made with other software. The equations are in `censussyn.inference.rules`."""

import os
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.inference.per_copy_results import from_nested, from_table
from censussyn.inference.pooling import Pooled, Pooling
from censussyn.inference.rules import check_rule
from censussyn.inference.table import check_level
from censussyn.io.readers.estimates import read_estimates


def pool(
    estimates: str | os.PathLike[str] | pd.DataFrame | Iterable[object],
    variances: Iterable[object] | None = None,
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
    """Combine the estimates that you made in each copy of a release, by a rule for multiple imputation.

    Parameters
    ----------
    estimates : str, path, pandas.DataFrame, list or array
        One of:

        - a file or a DataFrame with the columns `l`, `i`, `j`, `term`, `estimate` and `variance` (or `std_error`);
        - a number, vector or Series for each copy, with `variances`;
        - a fitted statsmodels result for each copy.

        Lists are nested as (l, i, j) for a census rule, and as (l, j) for `"two-stage"`. For the other rules, or with
        `copies`, they are flat.
    variances : list or array, optional
        Each copy's variances or covariance matrix, nested as `estimates` is.
    rule : {"census", "si-reiter", "missing", "partial", "two-stage", "full"}
        The combining rule. A release's README names its own, and docs/rules.md gives the equations.
    fraction : float, optional
        For a census rule, the sampling fraction. The variances must not already allow for it.
    df : float, optional
        The complete-data degrees of freedom. By default those of the statsmodels results, or else infinite.
    copies : int or list of int, optional
        The nesting of a flat list, such as `(m1, m2, m3)`.
    level : float, default 0.95
        The confidence level.
    details : bool, default False
        Whether to add each row's Monte Carlo error, components of variance and fraction of missing information.
    encoding, decimal : str, optional
        A file's text encoding and decimal mark, where they can't be told from the file.

    Returns
    -------
    Pooled
        A DataFrame with a row for each term: `term`, `estimate`, `std_error`, `df`, `lower`, `upper` and `note`.

    Examples
    --------
    Rubin's rules for three imputations, where the total variance is 1 + (1 + 1/3) * 1:

    >>> cs.pool([9.0, 10.0, 11.0], [1.0, 1.0, 1.0], rule="missing")[["estimate", "std_error"]].round(3)
       estimate  std_error
    0      10.0      1.528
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
    own_df = np.inf if answers.df is None else answers.df
    return Pooling(answers, rule, fraction, df or own_df, level, details).table()
