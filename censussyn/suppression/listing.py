"""A table's cells as the files list them, and their places in the grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from censussyn.errors import InputError, private
from censussyn.spec.columns import label_order
from censussyn.suppression.sheets import Sheet
from censussyn.suppression.table import PUBLISHED, SUPPRESSED, UNLISTED, Calendar


@dataclass(frozen=True, repr=False)
class Listed:
    """One column of figures from a file, with each figure's keys, period and row number."""

    sheet: Sheet
    keys: pd.DataFrame
    periods: np.ndarray
    values: np.ndarray
    rows: np.ndarray


class CellGrid:
    """The listed figures arranged as series by periods."""

    def __init__(self, listed: Sequence[Listed]) -> None:
        keys = pd.concat([its.keys for its in listed], ignore_index=True)
        codes, distinct = pd.MultiIndex.from_frame(keys).factorize()
        order = sorted(range(len(distinct)), key=lambda at: [label_order(label) for label in distinct[at]])
        self.series = pd.DataFrame([distinct[at] for at in order], columns=keys.columns)
        self.calendar, periods = Calendar.of(np.concatenate([its.periods for its in listed]))
        self._cells = np.argsort(order)[codes], periods
        self._refuse_repeats(listed)
        self.values = self.placed([its.values for its in listed], np.nan)
        self.status = self.placed([np.where(np.isnan(its.values), SUPPRESSED, PUBLISHED) for its in listed], UNLISTED)

    def placed(self, columns: Sequence[np.ndarray], elsewhere: float) -> np.ndarray:
        """Arrange one value for each listed cell as series by periods, with `elsewhere` in the unlisted cells."""
        grid = np.full((len(self.series), len(self.calendar)), elsewhere)
        grid[self._cells] = np.concatenate(columns)
        return grid

    def _refuse_repeats(self, listed: Sequence[Listed]) -> None:
        cells = self._cells[0] * len(self.calendar) + self._cells[1]
        if (repeats := pd.Index(cells).duplicated()).any():
            origins = [f"{its.sheet.source.name}, row {row}" for its in listed for row in its.rows]
            first, second = np.flatnonzero(cells == cells[repeats][0])[:2]
            name = " / ".join(self.series.iloc[self._cells[0][first]])
            period = self.calendar.labels[self._cells[1][first]]
            raise InputError(f"{private(name)} in {period} is listed twice: {origins[first]} and {origins[second]}.")

    def places(self) -> dict[tuple[str, ...], int]:
        """The row of each series, by its keys."""
        return {tuple(keys): at for at, keys in enumerate(self.series.to_numpy().tolist())}
