"""The Quarterly Census of Employment and Wages, as the Bureau of Labor Statistics publishes it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from censussyn.errors import InputError, private
from censussyn.io.readers.protocol import Reader
from censussyn.suppression.listing import CellGrid, Listed
from censussyn.suppression.qcew_sums import Sums
from censussyn.suppression.sheets import Sheet, read_sheet
from censussyn.suppression.table import EMPTY, UNLISTED, Table

KEYS = ("area_fips", "own_code", "industry_code")
_ESTABLISHMENTS = ("qtrly_estabs", "qtrly_estabs_count", "annual_avg_estabs", "annual_avg_estabs_count")
MEASURES = {
    "wages": (["total_qtrly_wages"], ["total_annual_wages"]),
    "employment": (["month1_emplvl", "month2_emplvl", "month3_emplvl"], ["annual_avg_emplvl"]),
}
"""The columns of a quarterly file, and of an annual one."""

COLUMNS = (*KEYS, "size_code", "disclosure_code", *_ESTABLISHMENTS, *chain(*chain(*MEASURES.values())))


def is_qcew(source: Reader) -> bool:
    return {"area_fips", "disclosure_code"} <= set(map(str.casefold, source.names))


class _QcewSheet(NamedTuple):
    sheet: Sheet
    figures: list[str]
    """The columns that hold the measure."""
    establishments: str
    """The column that counts establishments."""


def _sheet(source: Reader, measure: str) -> _QcewSheet:
    figures = next((names for names in MEASURES[measure] if set(names) <= set(source.names)), MEASURES[measure][0])
    counted = next((name for name in _ESTABLISHMENTS if name in source.names), _ESTABLISHMENTS[0])
    names = [*KEYS, "size_code", "year", "qtr", "disclosure_code", counted, *figures]
    for name in (name for name in names if name not in source.names):
        raise InputError(f"{source.name} looks like a QCEW file, but has no column {name!r}.")
    return _QcewSheet(read_sheet(source, names), figures, counted)


def _codes(sheet: Sheet, name: str) -> np.ndarray:
    codes = pd.Series(sheet.keys(name)).str.removesuffix(".0")
    if (odd := ~codes.str.fullmatch("[0-9A-Z-]+").to_numpy()).any():
        sheet.refuse(name, odd, f"{private(codes[odd].iloc[0])} is not a code. A spreadsheet may have changed it.")
    return codes.to_numpy(object)


def _columns(source: Reader, measure: str, warn: Callable[[str], None]) -> Iterator[tuple[Listed, np.ndarray]]:
    """Each column of figures, with its cells' counts of establishments, which are never suppressed."""
    sheet, figures, counted = _sheet(source, measure)
    codes = np.array([code.upper() for code in sheet.labels("disclosure_code")])
    kept = _codes(sheet, "size_code") == "0"
    if (unknown := ~np.isin(codes, ["", "N", "-"])).any():
        sheet.refuse("disclosure_code", unknown, f"{private(codes[unknown][0])} is none of N, - and nothing.")
    if not kept.any():
        raise InputError(f"{source.name} has only size classes, which the audit doesn't read.")
    if not kept.all():
        warn(f"{source.name}: {np.count_nonzero(~kept):,} rows for size classes are left out.")
    keys = pd.DataFrame({name: _codes(sheet, name) for name in KEYS})[kept]
    keys["area_fips"] = keys.area_fips.str.zfill(5)  # a spreadsheet drops the leading zero
    periods, counts = sheet.periods(), sheet.figures(counted)
    for month, name in enumerate(figures, -2):
        values = np.where(codes == "N", np.nan, sheet.figures(name, ("",)))
        if (blank := np.isnan(values) & (codes == "")).any():
            sheet.refuse(name, blank, "an empty cell that is not marked as suppressed.")
        when = periods if len(figures) == 1 else np.column_stack([periods[:, :2], 3 * periods[:, 1] + month])
        values = np.where(codes == "-", 0, values)
        yield Listed(sheet, keys, when[kept], values[kept], sheet.rows[kept]), counts[kept]


def read_qcew(sources: Sequence[Reader], measure: str, warn: Callable[[str], None]) -> Table:
    listed, counts = zip(*(column for source in sources for column in _columns(source, measure, warn)), strict=True)
    grid = CellGrid(listed)
    annual, areas = grid.calendar.depths == 0, grid.series.area_fips.to_numpy()
    in_files = pd.DataFrame(grid.status != UNLISTED).groupby(areas).transform("any").to_numpy()
    establishments = np.where(in_files, grid.placed(counts, 0.0), np.nan)
    # A file has no row for an industry with no establishments, or one of zeros.
    empty = in_files & ((grid.status == UNLISTED) | ((establishments == 0) & (grid.values == 0)))
    for period, parts in grid.calendar.spans:
        empty[:, parts] |= empty[:, [period]] & (grid.status[:, parts] == UNLISTED)
    grid.status[empty], grid.values[empty] = EMPTY, 0

    averaged, keys = measure == "employment", grid.calendar.keys(always_quarter=True)
    units = np.where(annual & averaged, 1.0, 0.0)  # annual mean employment is rounded to a whole number
    sums = Sums(grid, establishments, units, warn)
    series = pd.DataFrame(list(sums.places), columns=grid.series.columns)
    return Table(series, grid.calendar, keys, sums.values, sums.status, sums.groups, sums.units, averaged)
