"""How near the estimates come to the true values, as in Table 6 of Holan et al. (2010).

The measure is the share of suppressed cells imputed to within 1%, 2%, 5% and 10% of the truth. Two naive imputations
are scored beside the model: carrying forward, and equal proportions.
"""

import numpy as np
import pandas as pd

from censussyn.errors import InputError, private
from censussyn.suppression.table import EMPTY, PUBLISHED, Table

WITHIN = (1, 2, 5, 10)


def true_values(table: Table, truth: Table) -> np.ndarray:
    """The true value of every cell of the table, with NaN where `truth` has none."""
    if list(truth.series) != list(table.series):
        raise InputError("The true values have other key columns than the table.")
    series = pd.MultiIndex.from_frame(truth.series).get_indexer(pd.MultiIndex.from_frame(table.series))
    periods = pd.Index(truth.calendar.labels).get_indexer(pd.Index(table.calendar.labels))
    values = np.pad(truth.values, (0, 1), constant_values=np.nan)[series][:, periods]
    differ = (table.status == PUBLISHED) & (np.abs(values - table.values) > table.units / 2 + 1e-12 * table.values)
    if differ.any():
        raise InputError(
            f"{differ.sum():,} published figure(s) differ from the true values, such as "
            f"{private(table.name(np.flatnonzero(differ)[0]))}. If the published ones are rounded, give --rounding."
        )
    if np.isnan(values.flat[table.suppressed]).all():
        raise InputError("The true values hold none of the suppressed cells.")
    return values.ravel()


def carried_forward(table: Table) -> np.ndarray:
    """Impute each cell by its series' last published figure for a period of that length, or else by the next."""
    guesses = np.where(table.status == PUBLISHED, table.values, np.nan)
    for alike in (table.calendar.depths == depth for depth in range(3)):
        guesses[:, alike] = pd.DataFrame(guesses[:, alike].T).ffill().bfill().to_numpy().T
    return guesses.ravel()


def equal_proportions(table: Table) -> np.ndarray:
    """Impute each cell as its published total times the series' mean share of that total.

    The mean is over the shortest periods in which the total and all its parts are known.
    """
    guesses, shortest = np.full(table.values.shape, np.nan), table.calendar.shortest
    for total, parts in table.groups:
        whole = np.isin(table.status[[total, *parts]][:, shortest], (PUBLISHED, EMPTY)).all(axis=0)
        if len(periods := shortest[whole & (table.values[total, shortest] > 0)]):
            shares = (table.values[parts][:, periods] / table.values[total, periods]).mean(axis=1)
            guesses[parts] = np.where(np.isnan(guesses[parts]), np.outer(shares, table.values[total]), guesses[parts])
    return guesses.ravel()


def accuracy(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    """Score each method on the cells with a true value. One with no estimate is a miss, and is left out of coverage."""
    methods = {
        "the model": (cells.estimate, cells.lower, cells.upper),
        "the model, non-negative": (cells.constrained_estimate, cells.constrained_lower, cells.constrained_upper),
        "carry forward": (carried_forward(table)[table.suppressed], np.nan, np.nan),
        "equal proportions": (equal_proportions(table)[table.suppressed], np.nan, np.nan),
    }
    rows = []
    for method, (estimate, lower, upper) in methods.items():
        own = pd.DataFrame({"truth": cells.truth, "estimate": estimate, "lower": lower, "upper": upper})
        own = own[own.truth.notna()]
        error, slack = (own.estimate - own.truth).abs(), 1e-9 * own.truth
        row = {"method": method, "cells": len(own), "estimated": int(own.estimate.notna().sum())}
        row |= {f"within_{percent}": (error <= percent / 100 * own.truth + slack).mean() for percent in WITHIN}
        rows.append(
            row | {"coverage": own.truth.between(own.lower - slack, own.upper + slack)[own.lower.notna()].mean()}
        )
    return pd.DataFrame(rows)
