"""QCEW's sums over industries, owners and areas. Parts that the files lack become one more unknown part: the rest."""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from censussyn.suppression.listing import CellGrid
from censussyn.suppression.table import EMPTY, UNLISTED, Group

_SUPERSECTORS = {
    "1011": "11 21", "1012": "23", "1013": "31-33", "1021": "22 42 44-45 48-49", "1022": "51", "1023": "52 53",
    "1024": "54 55 56", "1025": "61 62", "1026": "71 72", "1027": "81", "1028": "92", "1029": "99",
}  # fmt: skip
_SUPERSECTOR_OF = {sector: code for code, sectors in _SUPERSECTORS.items() for sector in sectors.split()}
_RANGES = {"31": "31-33", "32": "31-33", "33": "31-33", "44": "44-45", "45": "44-45", "48": "48-49", "49": "48-49"}
_OWNERS = {"0": "1235", "8": "123", "9": "235"}
_WIDE_ONLY = ("8", "9")  # these totals of owners are not published for counties
_NATION, _OUTSIDE_THE_NATIONAL_TOTAL = "US000", ("72000", "78000")
_AREA, _OWNER, _INDUSTRY = range(3)
_REST = "rest of "

Keys = tuple[str, ...]


def _wider_industry(code: str) -> str | None:
    if code.startswith("10"):
        return code[:-1] if len(code) > 2 else None
    if code in _SUPERSECTOR_OF:
        return _SUPERSECTOR_OF[code]
    return _RANGES.get(code[:-1], code[:-1]) if re.fullmatch(r"\d{3,6}", code) else None


def _wider_area(code: str) -> str | None:
    if code.startswith(_REST):
        return code.removeprefix(_REST)
    if not code.isdigit() or code in _OUTSIDE_THE_NATIONAL_TOTAL:
        return None
    return _NATION if code.endswith("000") else f"{code[:2]}000"


def _with(keys: Keys, at: int, code: str | None) -> Keys:
    return (*keys[:at], code or "", *keys[at + 1 :])


class Sums:
    """The totals and their parts, with a series "rest of ..." added wherever the files lack some parts.

    The counts of establishments, which are never suppressed, show whether the files hold all of a total's parts.
    """

    def __init__(
        self, grid: CellGrid, establishments: np.ndarray, units: np.ndarray, warn: Callable[[str], None]
    ) -> None:
        self.places, self.values, self.status, self.units = grid.places(), grid.values, grid.status, units
        self._counts, self._calendar, self._annual = establishments, grid.calendar, grid.calendar.depths == 0
        areas = set(grid.series.area_fips)
        if len(areas) > 1 and (apart := sorted(area for area in areas - {_NATION} if not area.isdigit())):
            warn(f"The audit doesn't know the parts of {apart[0]}, or of any metropolitan area, so uses no such sum.")
        wider = sorted(areas & set(map(_wider_area, areas)))
        lacking = [area for area in wider if self._add_rest_of_area(area)]
        lacking += self._add_other_rests()
        if lacking:
            warn(
                f"The files lack some parts of {len(lacking):,} total(s), such as {lacking[0]}. Those parts count as "
                "unknown, so an intruder with all the files can do better than this audit."
            )

    def _parts(self) -> dict[tuple[Keys, int], list[int]]:
        """The series that add up to each total, by the total's keys and the key along which it is summed."""
        parts = defaultdict(list)
        for keys, place in self.places.items():
            totals = [] if keys[_OWNER] in _WIDE_ONLY else [(_AREA, _wider_area(keys[_AREA]))]
            totals.append((_INDUSTRY, _wider_industry(keys[_INDUSTRY])))
            totals += [(_OWNER, code) for code, owners in _OWNERS.items() if keys[_OWNER] in owners]
            for at, code in totals:
                if _with(keys, at, code) in self.places:
                    parts[_with(keys, at, code), at].append(place)
        return parts

    def _shortfall(self, total: int, parts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The establishments that the parts lack, and whether the rounding of annual means can't explain that."""
        short = self._counts[total] - self._counts[parts].sum(axis=0)
        return short, short > self._annual * (len(parts) + 1) / 2

    def _add_rest_of_area(self, area: str) -> bool:
        """Add the rest of an area if some of it is lacking, and return whether it was.

        A missing file breaks all of the area's sums, so they are judged together.
        """
        own = {keys: at for keys, at in self.places.items() if keys[_AREA] == area and keys[_OWNER] not in _WIDE_ONLY}
        listed = self._parts()
        if not own:
            return False
        parts = [listed.get((keys, _AREA), []) for keys in own]
        totals = list(own.values())
        short, certain = map(np.array, zip(*map(self._shortfall, totals, parts), strict=True))
        left = np.array(
            [self.values[total] - self.values[its].sum(axis=0) for total, its in zip(totals, parts, strict=True)]
        )
        rounding = np.outer([len(its) + 1 for its in parts], self.units / 2)
        checked = (~np.isnan(left) & (self.values[totals] > 0)).any(axis=0)
        doubtful = np.where(checked, (left > rounding).any(axis=0), (short > 0).any(axis=0))
        if not (lacking := certain.any(axis=0) | (self._annual & doubtful)).any():
            return False
        unknown = lacking & (self.status[totals] != EMPTY) & (self._annual | (short != 0))
        self._add([_with(keys, _AREA, _REST + area) for keys in own], totals, unknown)
        return True

    def _add_other_rests(self) -> list[str]:
        """Add the rest of each industry or ownership total that lacks parts, set `groups`, and name those totals."""
        parts = self._parts()
        lacking = {key: self._shortfall(self.places[key[0]], its)[1] for key, its in parts.items() if key[1] != _AREA}
        lacking = {key: periods for key, periods in lacking.items() if periods.any()}
        for number, key in enumerate(lacking):
            parts[key].append(len(self.places) + number)
        self.groups: list[Group] = [(self.places[keys], its) for (keys, _), its in parts.items()]
        if lacking:
            rests = [_with(keys, at, _REST + keys[at]) for keys, at in lacking]
            self._add(rests, [self.places[keys] for keys, _ in lacking], np.array(list(lacking.values())))
        return [" / ".join(keys) for keys, _ in lacking]

    def _add(self, rests: list[Keys], totals: list[int], unknown: np.ndarray) -> None:
        for period, parts in self._calendar.spans:
            unknown[:, parts] |= unknown[:, [period]] & np.isnan(self._counts[totals][:, parts])
            unknown[:, period] = unknown[:, parts].any(axis=1) | unknown[:, period]
        self.places |= {keys: len(self.places) + number for number, keys in enumerate(rests)}
        self.values = np.vstack([self.values, np.where(unknown, np.nan, 0)])
        self.status = np.vstack([self.status, np.where(unknown, UNLISTED, EMPTY)])
        # Its total's counts, so that the rest of an area lacks just the industries that the area's own file does.
        self._counts = np.vstack([self._counts, self._counts[totals]])
