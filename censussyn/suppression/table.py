"""A table as a grid of series by periods, with the sums that bind its cells. Cells are numbered row by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

PUBLISHED, SUPPRESSED, EMPTY, UNLISTED = range(4)
"""An empty cell is zero, as its series didn't exist then. An unlisted one is as unknown as a suppressed one."""

Group = tuple[int, list[int]]
"""The index of a total, and those of its parts. They are all series or all periods."""


@dataclass(frozen=True)
class Calendar:
    periods: np.ndarray
    """Rows of a year, a quarter and a month, in order. A longer period has 0 for what it lacks."""
    per_year: int
    """How many of the shortest periods make a year: 1, 4 or 12."""

    @classmethod
    def of(cls, listed: np.ndarray) -> tuple["Calendar", np.ndarray]:
        """The calendar, and each listed period's index in it. A year or quarter brings all its shortest periods."""
        distinct, which = np.unique(listed, axis=0, return_inverse=True)
        if distinct[:, 2].any():
            per_year = 12
        elif distinct[:, 1].any():
            per_year = 4
        else:
            per_year = 1
        periods = set(map(tuple, distinct.tolist()))
        for year, quarter, month in list(periods):
            if per_year == 1 or month:
                continue
            for inner in [quarter] if quarter else range(1, 5):
                months = range(3 * inner - 2, 3 * inner + 1) if per_year == 12 else [0]
                periods |= {(year, inner, its) for its in months}
        ordered = sorted(periods, key=lambda period: (period[0], period[1] or 5, period[2] or 13))
        places = {period: at for at, period in enumerate(ordered)}
        return cls(np.array(ordered), per_year), np.array([places[tuple(its)] for its in distinct.tolist()])[which]

    def __len__(self) -> int:
        return len(self.periods)

    @cached_property
    def depths(self) -> np.ndarray:
        """0 for a year, 1 for a quarter and 2 for a month."""
        return np.count_nonzero(self.periods[:, 1:], axis=1)

    @cached_property
    def shortest(self) -> np.ndarray:
        """The indices of the shortest periods, which are the model's time points."""
        return np.flatnonzero(self.depths == self.depths.max())

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each shortest period, as the number of such periods since the year 0."""
        year, quarter, month = self.periods[self.shortest].T
        return year * self.per_year + {1: 0, 4: quarter - 1, 12: month - 1}[self.per_year]

    @cached_property
    def spans(self) -> list[Group]:
        """Each longer period, with the shortest periods that make it up."""
        years, quarters, _ = self.periods[self.shortest].T
        return [
            (at, self.shortest[(years == year) & ((quarters == quarter) | (quarter == 0))].tolist())
            for at, (year, quarter, _) in enumerate(self.periods)
            if self.depths[at] < self.depths.max()
        ]

    def keys(self, always_quarter: bool) -> pd.DataFrame:
        years, quarters, months = self.periods.T
        keys = pd.DataFrame({"year": years})
        if always_quarter or self.per_year > 1:
            keys["quarter"] = [str(quarter or "A") for quarter in quarters]
        return keys.assign(month=[str(month or "") for month in months]) if self.per_year == 12 else keys

    @cached_property
    def labels(self) -> list[str]:
        return [_period_label(*period) for period in self.periods.tolist()]


def _period_label(year: int, quarter: int, month: int) -> str:
    if month:
        return f"{year}-{month:02}"
    return f"{year} Q{quarter}" if quarter else str(year)


@dataclass(frozen=True, repr=False)
class Table:
    series: pd.DataFrame
    """A row for each series, with its code in each key column."""
    calendar: Calendar
    period_keys: pd.DataFrame
    values: np.ndarray
    """Series by periods, with NaN for what is unknown."""
    status: np.ndarray
    """Series by periods: PUBLISHED, SUPPRESSED, EMPTY or UNLISTED."""
    groups: list[Group]
    """Each series that is a total, with the series that add up to it."""
    units: np.ndarray
    """For each period, what its figures are rounded to, or 0."""
    averaged: bool = False
    """Whether a longer period holds the mean of its parts, and not their sum."""

    @cached_property
    def labels(self) -> list[str]:
        return [" / ".join(keys) for keys in self.series.to_numpy().tolist()]

    @cached_property
    def is_total(self) -> np.ndarray:
        return np.isin(np.arange(len(self.series)), [total for total, _ in self.groups])

    @cached_property
    def sums(self) -> sparse.csr_array:
        """A row for each sum and a column for each cell: parts less their total make zero."""
        across = _relations(self.groups, len(self.series), averaged=False)
        over_time = _relations(self.calendar.spans, len(self.calendar), self.averaged)
        series, periods = (sparse.eye_array(size) for size in self.values.shape)
        parts = [sparse.kron(across, periods, format="csr"), sparse.kron(series, over_time, format="csr")]
        return sparse.vstack(parts, format="csr")

    @cached_property
    def _sums_by_cell(self) -> sparse.csc_array:
        return self.sums.tocsc()

    def sums_of(self, cells: np.ndarray) -> sparse.csr_array:
        """The rows of `sums` that involve any of these cells, with a column for each of the cells."""
        own = self._sums_by_cell[:, cells].tocoo()
        distinct, rows = np.unique(own.coords[0], return_inverse=True)
        return sparse.csr_array((own.data, (rows, own.coords[1])), shape=(len(distinct), len(cells)))

    def name(self, cell: int) -> str:
        series, period = divmod(cell, len(self.calendar))
        return f"{self.labels[series]} in {self.calendar.labels[period]}"

    def keys(self, cells: np.ndarray) -> pd.DataFrame:
        series, periods = np.divmod(cells, len(self.calendar))
        parts = self.period_keys.iloc[periods], self.series.iloc[series]
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)

    @cached_property
    def suppressed(self) -> np.ndarray:
        """The numbers of the suppressed cells, in order of time."""
        periods, series = np.nonzero(self.status.T == SUPPRESSED)
        return series * len(self.calendar) + periods


def _relations(groups: list[Group], size: int, averaged: bool) -> sparse.csr_array:
    rows = [row for row, (_, parts) in enumerate(groups) for _ in range(len(parts) + 1)]
    columns = [at for total, parts in groups for at in (total, *parts)]
    weights = [its for _, parts in groups for its in (-len(parts) if averaged else -1, *[1] * len(parts))]
    return sparse.csr_array((np.array(weights, dtype=float), (rows, columns)), shape=(len(groups), size))
