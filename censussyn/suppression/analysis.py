"""From a table to what can be told of each suppressed cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from censussyn.compute.graphs import Compute
from censussyn.errors import InputError
from censussyn.suppression import posterior, scoring
from censussyn.suppression.bounds import ADVICE, Bounds, Conflict, find_bounds, rounded_to, rounding_unit
from censussyn.suppression.diagnostics import MIXED_DRAWS, MIXED_R_HAT
from censussyn.suppression.posterior import Sampling
from censussyn.suppression.table import Table

_UPSET_BY_ROUNDING = 0.1
_LIMITS = ("estimate", "lower", "upper")
COLUMNS = (
    *_LIMITS, *(f"constrained_{name}" for name in _LIMITS), "bound_lower", "bound_upper",
    "exact", "undetermined", "pinned", "margin", "r_hat", "ess", "mixed", "truth",
)  # fmt: skip
_RESERVED = (*COLUMNS, "l", "period", "non_negative", "suppressed")


@dataclass(frozen=True, repr=False)
class Analysis:
    table: Table
    cells: pd.DataFrame
    """A row for each of the table's suppressed cells."""
    undetermined: np.ndarray
    """For every cell."""
    draws: np.ndarray
    non_negative_draws: np.ndarray
    accuracy: pd.DataFrame | None


def _bounded(table: Table, unit: float | None, compute: Compute, warn: Callable[[str], None]) -> tuple[Table, Bounds]:
    table = rounded_to(table, unit or 0)
    try:
        return table, find_bounds(table, compute)
    except Conflict as exactly:
        # Rounding upsets many of the wholly published sums, and a mistake only one or two.
        whole = np.count_nonzero(abs(table.sums) @ np.isnan(table.values).ravel() == 0)
        if unit is not None or exactly.sums < _UPSET_BY_ROUNDING * whole:
            raise
        rounded = rounded_to(table, unit := rounding_unit(table))
        bounds = find_bounds(rounded, compute)
        warn(
            f"{exactly.sums:,} sum(s) hold only if the figures are rounded to the nearest {unit:g}, so they are taken "
            f"to be, which widens the bounds. As published: {exactly.problems[0].removesuffix(ADVICE)}"
        )
        return rounded, bounds


def _check(table: Table, sampling: Sampling) -> None:
    if not len(table.suppressed):
        raise InputError("The table has no suppressed cell. Write S in each, or name your own mark with --suppressed.")
    for name in (name for name in table.series if name in _RESERVED):
        raise InputError(f"The key column {name!r} has the name of one of the results. Rename it.")
    if sampling.seasonal and (table.calendar.per_year == 1 or len(table.calendar.times) < 2 * table.calendar.per_year):
        raise InputError("Seasonal effects need at least two years of quarters or months.")


def analyse(
    table: Table,
    sampling: Sampling,
    compute: Compute,
    warn: Callable[[str], None],
    *,
    truth: Table | None = None,
    rounding: float | None = None,
    non_negative: bool = False,
    protection: float = 0.1,
) -> Analysis:
    _check(table, sampling)
    table, bounds = _bounded(table, rounding, compute, warn)
    hidden, true_values = table.suppressed, None if truth is None else scoring.true_values(table, truth)
    undetermined, found = posterior.sample(table, bounds, sampling, [True] if non_negative else [False, True], compute)
    usual, constrained = found[0].figures[hidden], found[-1].figures[hidden]
    lower, upper = bounds.lower[hidden], bounds.upper[hidden]
    constrained[:, :3] = np.maximum(constrained[:, :3], 0)

    # With no interval, an intruder still has the bounds.
    low, high = np.where(undetermined[hidden], [lower, upper], constrained[:, 1:3].T)
    with np.errstate(invalid="ignore"):
        margin = np.where(low == high, 0, np.where(np.isinf(high), 1, (high - low) / (high + low)))
    r_hat, ess = np.fmax(usual[:, 3], constrained[:, 3]), np.fmin(usual[:, 4], constrained[:, 4])
    mixed = ~((r_hat > MIXED_R_HAT) | (ess < MIXED_DRAWS))
    columns = [*(constrained if non_negative else usual)[:, :3].T, *constrained[:, :3].T, lower, upper]
    columns += [lower == upper, undetermined[hidden], margin < protection, margin, r_hat, ess, mixed]
    cells = table.keys(hidden).assign(**dict(zip(COLUMNS, columns, strict=False)))
    if not mixed.all():
        warn(
            f"The chains have not mixed for {np.count_nonzero(~mixed):,} cell(s), whose intervals may be wrong. "
            "See the column `mixed`, and raise --iterations."
        )
    accuracy = None
    if true_values is not None:
        cells["truth"] = true_values[hidden]
        accuracy = scoring.accuracy(table, cells)
    non_negative_draws = np.where(undetermined & np.isinf(bounds.upper), np.nan, np.maximum(found[-1].draws, 0))
    draws = non_negative_draws if non_negative else found[0].draws
    return Analysis(table, cells, undetermined, draws, non_negative_draws, accuracy)
