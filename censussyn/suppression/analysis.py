"""What an intruder can infer about each suppressed cell: its exact bounds, and its posterior mean and interval.

The posterior is that of Holan et al. (2010), Section 3.1, whose equations (1)-(4) `kernels` describes. It is sampled
as in the paper, where a cell may be negative, and again with every cell constrained to be non-negative. A cell is
pinned if the constrained interval's half-width, over its midpoint, is under the protection level.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from censussyn.compute.graphs import Compute
from censussyn.errors import InputError
from censussyn.suppression import posterior, scoring
from censussyn.suppression.bounds import Bounds, Conflict, find_bounds, rounded_to, rounding_unit
from censussyn.suppression.diagnostics import MIXED_DRAWS, MIXED_R_HAT
from censussyn.suppression.posterior import SUMMARIES, Sampling
from censussyn.suppression.table import Table

_SHARE_BROKEN_BY_ROUNDING = 0.1
_ESTIMATES = ("estimate", "lower", "upper")
COLUMNS = (
    *_ESTIMATES, *(f"constrained_{name}" for name in _ESTIMATES), "bound_lower", "bound_upper",
    "exact", "undetermined", "pinned", "margin", "r_hat", "ess", "mixed", "truth",
)  # fmt: skip
_RESERVED = (*COLUMNS, "l", "period", "non_negative", "suppressed")


@dataclass(frozen=True, repr=False)
class Analysis:
    table: Table
    cells: pd.DataFrame
    """A row for each of the table's suppressed cells."""
    undetermined: np.ndarray
    """For every cell of the table, whether it has no proper posterior."""
    draws: np.ndarray
    """Completed tables, as imputations by cells."""
    non_negative_draws: np.ndarray
    accuracy: pd.DataFrame | None


def _bounds_allowing_for_rounding(
    table: Table, unit: float | None, compute: Compute, warn: Callable[[str], None]
) -> tuple[Table, Bounds]:
    """The table with its rounding unit set, and its bounds. With no `unit`, rounding is assumed if many sums fail."""
    table = rounded_to(table, unit or 0)
    try:
        return table, find_bounds(table, compute)
    except Conflict as conflict:
        # Rounding breaks many of the wholly published sums, and a mistake only one or two.
        published_sums = np.count_nonzero(abs(table.sums) @ np.isnan(table.values).ravel() == 0)
        if unit is not None or conflict.sums < _SHARE_BROKEN_BY_ROUNDING * published_sums:
            raise
        rounded = rounded_to(table, unit := rounding_unit(table))
        bounds = find_bounds(rounded, compute)
        warn(
            f"{conflict.sums:,} sum(s) hold only if the figures are rounded to the nearest {unit:g}, so they are taken "
            f"to be, which widens the bounds. As published: {conflict.faults[0]}"
        )
        return rounded, bounds


def _check(table: Table, sampling: Sampling) -> None:
    if not len(table.suppressed):
        raise InputError("The table has no suppressed cell. Write S in each, or name your own mark with --suppressed.")
    for name in (name for name in table.series if name in _RESERVED):
        raise InputError(f"The key column {name!r} has the name of one of the results. Rename it.")
    if sampling.seasonal and (table.calendar.per_year == 1 or len(table.calendar.times) < 2 * table.calendar.per_year):
        raise InputError("Seasonal effects need at least two years of quarters or months.")


def _relative_half_width(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Half an interval's width over its midpoint: 0 for a single value, and 1 where there is no upper limit."""
    with np.errstate(invalid="ignore"):
        return np.select([low == high, np.isinf(high)], [0, 1], (high - low) / (high + low))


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
    table, bounds = _bounds_allowing_for_rounding(table, rounding, compute, warn)
    hidden, true_values = table.suppressed, None if truth is None else scoring.true_values(table, truth)
    undetermined, found = posterior.sample(table, bounds, sampling, [True] if non_negative else [False, True], compute)
    constrained = pd.DataFrame(found[-1].summaries[hidden], columns=SUMMARIES)
    constrained[list(_ESTIMATES)] = np.maximum(constrained[list(_ESTIMATES)], 0)
    reported = constrained if non_negative else pd.DataFrame(found[0].summaries[hidden], columns=SUMMARIES)
    lower, upper = bounds.lower[hidden], bounds.upper[hidden]

    # With no interval, an intruder still has the bounds.
    margin = _relative_half_width(
        np.where(undetermined[hidden], lower, constrained["lower"]),
        np.where(undetermined[hidden], upper, constrained["upper"]),
    )
    r_hat, ess = np.fmax(reported["r_hat"], constrained["r_hat"]), np.fmin(reported["ess"], constrained["ess"])
    mixed = ~((r_hat > MIXED_R_HAT) | (ess < MIXED_DRAWS))
    cells = table.keys(hidden).assign(
        **{name: reported[name] for name in _ESTIMATES},
        **{f"constrained_{name}": constrained[name] for name in _ESTIMATES},
        bound_lower=lower,
        bound_upper=upper,
        exact=lower == upper,
        undetermined=undetermined[hidden],
        pinned=margin < protection,
        margin=margin,
        r_hat=r_hat,
        ess=ess,
        mixed=mixed,
    )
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
