"""The Quarterly Census of Employment and Wages, as the Bureau of Labor Statistics publishes it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from censussyn.errors import InputError, private
from censussyn.io.source import Source
from censussyn.suppression.listing import Grid, Listed
from censussyn.suppression.sheets import Sheet, read_sheet
from censussyn.suppression.table import EMPTY, UNLISTED, Group, Table

KEYS = ("area_fips", "own_code", "industry_code")
_ESTABLISHMENTS = ("qtrly_estabs", "qtrly_estabs_count", "annual_avg_estabs", "annual_avg_estabs_count")
MEASURES = {
    "wages": (["total_qtrly_wages"], ["total_annual_wages"]),
    "employment": (["month1_emplvl", "month2_emplvl", "month3_emplvl"], ["annual_avg_emplvl"]),
}
"""The columns of a quarterly file, and of an annual one."""

_SUPERSECTORS = {
    "1011": "11 21", "1012": "23", "1013": "31-33", "1021": "22 42 44-45 48-49", "1022": "51", "1023": "52 53",
    "1024": "54 55 56", "1025": "61 62", "1026": "71 72", "1027": "81", "1028": "92", "1029": "99",
}  # fmt: skip
_SUPERSECTOR_OF = {sector: code for code, sectors in _SUPERSECTORS.items() for sector in sectors.split()}
_RANGES = {"31": "31-33", "32": "31-33", "33": "31-33", "44": "44-45", "45": "44-45", "48": "48-49", "49": "48-49"}
_OWNERS = {"0": "1235", "8": "123", "9": "235"}
_OUTSIDE_THE_NATIONAL_TOTAL = ("72000", "78000")


def is_qcew(source: Source) -> bool:
    return {"area_fips", "disclosure_code"} <= set(source.names)


def _sheet(source: Source, measure: str) -> tuple[Sheet, list[str], str]:
    figures = next((names for names in MEASURES[measure] if set(names) <= set(source.names)), MEASURES[measure][0])
    counted = next((name for name in _ESTABLISHMENTS if name in source.names), _ESTABLISHMENTS[0])
    names = [*KEYS, "size_code", "year", "qtr", "disclosure_code", counted, *figures]
    for name in (name for name in names if name not in source.names):
        raise InputError(f"{source.name} looks like a QCEW file, but has no column {name!r}.")
    return read_sheet(source, names), figures, counted


def _columns(source: Source, measure: str, warn: Callable[[str], None]) -> Iterator[tuple[Listed, np.ndarray]]:
    """With each cell's establishments, which are never suppressed."""
    sheet, figures, counted = _sheet(source, measure)
    codes, kept = np.array([code.upper() for code in sheet.labels("disclosure_code")]), sheet.keys("size_code") == "0"
    if (unknown := ~np.isin(codes, ["", "N", "-"])).any():
        sheet.refuse("disclosure_code", unknown, f"{private(codes[unknown][0])} is none of N, - and nothing.")
    if not kept.any():
        raise InputError(f"{source.name} has only size classes, which the audit doesn't read.")
    if not kept.all():
        warn(f"{source.name}: {np.count_nonzero(~kept):,} rows for size classes are left out.")
    keys = pd.DataFrame({name: sheet.keys(name) for name in KEYS})[kept]
    keys["area_fips"] = keys.area_fips.str.zfill(5)  # a spreadsheet drops the leading zero
    periods, counts = sheet.periods(), sheet.figures(counted)
    for month, name in enumerate(figures, -2):
        values = np.where(codes == "N", np.nan, sheet.figures(name, ("",)))
        if (blank := np.isnan(values) & (codes == "")).any():
            sheet.refuse(name, blank, "an empty cell that is not marked as suppressed.")
        when = periods if len(figures) == 1 else np.column_stack([periods[:, :2], 3 * periods[:, 1] + month])
        values = np.where(codes == "-", 0, values)
        yield Listed(sheet, keys, when[kept], values[kept], sheet.rows[kept]), counts[kept]


def _wider_industry(code: str) -> str | None:
    if code.startswith("10"):
        return code[:-1] if len(code) > 2 else None
    if code in _SUPERSECTOR_OF:
        return _SUPERSECTOR_OF[code]
    return _RANGES.get(code[:-1], code[:-1]) if re.fullmatch(r"\d{3,6}", code) else None


def _wider_area(code: str) -> str | None:
    if not code.isdigit() or code in _OUTSIDE_THE_NATIONAL_TOTAL:
        return None
    return "US000" if code.endswith("000") else f"{code[:2]}000"


def _groups(places: dict[tuple[str, ...], int]) -> list[Group]:
    parts: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
    for (area, owner, industry), at in places.items():
        totals = [
            ((area, owner, _wider_industry(industry)), "industry"),
            ((_wider_area(area), owner, industry), "area"),
        ]
        totals += [((area, total, industry), "owner") for total, owners in _OWNERS.items() if owner in owners]
        for total, kind in totals:
            if total in places:
                parts[places[total], kind].append(at)
    return [(total, its) for (total, _), its in parts.items()]


def read_qcew(sources: Sequence[Source], measure: str, warn: Callable[[str], None]) -> Table:
    listed, counts = zip(*(column for source in sources for column in _columns(source, measure, warn)), strict=True)
    grid = Grid(listed)
    annual, areas = grid.calendar.depths == 0, grid.series.area_fips.to_numpy()
    in_files = pd.DataFrame(grid.status != UNLISTED).groupby(areas).transform("any").to_numpy()
    establishments = np.where(in_files, grid.placed(counts, 0.0), np.nan)
    # A file has no row for an industry with no establishments, or one of zeros.
    empty = in_files & ((grid.status == UNLISTED) | ((establishments == 0) & (grid.values == 0)))
    for period, parts in grid.calendar.spans:
        empty[:, parts] |= empty[:, [period]] & (grid.status[:, parts] == UNLISTED)
    grid.status[empty], grid.values[empty] = EMPTY, 0

    # The establishments show whether the files hold all of a total's parts. Their annual means are rounded.
    groups = _groups(grid.places())
    whole = [
        (total, parts)
        for total, parts in groups
        if not (establishments[total] - establishments[parts].sum(axis=0) > annual * (len(parts) + 1) / 2).any()
    ]
    if len(whole) < len(groups):
        first = " / ".join(grid.series.iloc[next(total for total, parts in groups if (total, parts) not in whole)])
        warn(
            f"The files lack some parts of {len(groups) - len(whole):,} totals, such as {first}. Those sums are not "
            "used, so an intruder with all the files can do better than this audit."
        )
    averaged = measure == "employment"
    keys, units = grid.calendar.keys(always_quarter=True), annual * float(averaged)
    return Table(grid.series, grid.calendar, keys, grid.values, grid.status, whole, units, averaged)
