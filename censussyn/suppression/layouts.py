"""Wide and long tables, and the hierarchy of their series."""

import graphlib
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from censussyn.errors import InputError, private, suggest
from censussyn.io.readers.protocol import Reader
from censussyn.spec.columns import label_of
from censussyn.spec.load import read_toml
from censussyn.suppression.listing import CellGrid, Listed
from censussyn.suppression.sheets import PERIODS, Sheet, read_sheet
from censussyn.suppression.table import EMPTY, UNLISTED, Group, Table

HierarchySource = str | os.PathLike[str] | Mapping[str, Mapping[Any, Sequence[object]]]
"""A TOML file or its content. A code may be text or a number."""
Hierarchy = dict[str, dict[str, list[str]]]
"""For each key column, each total's parts."""
Keys = tuple[str, ...]

_SERIES = "series"
_EXAMPLE = 'such as [industry] with total = ["goods", "services"]'


def read_hierarchy(source: HierarchySource) -> Hierarchy:
    hierarchy: Hierarchy = {}
    for key, totals in (source if isinstance(source, Mapping) else read_toml(Path(source))).items():
        if not isinstance(totals, Mapping) or not all(isinstance(p, list | tuple) and p for p in totals.values()):
            raise InputError(
                f"The hierarchy's {key!r} must be a table that lists each total's parts, {_EXAMPLE}. "
                "Put quotes around a code with a dot."
            )
        hierarchy[key] = {label_of(total): [label_of(part) for part in parts] for total, parts in totals.items()}
        for total in (total for total, parts in hierarchy[key].items() if len(set(parts)) < len(parts)):
            raise InputError(f"The hierarchy's {key!r} lists a part of {total!r} twice.")
        try:
            graphlib.TopologicalSorter(hierarchy[key]).prepare()
        except graphlib.CycleError as cycle:
            raise InputError(f"The hierarchy's {key!r} makes {cycle.args[1][0]!r} a part of itself.") from None
    if not hierarchy:
        raise InputError(f"The hierarchy is empty. List each total's parts, {_EXAMPLE}.")
    return hierarchy


def _columns(sheet: Sheet, marks: Collection[str]) -> Iterator[Listed]:
    """The columns of figures: `value` in a long table, or one for each series in a wide one."""
    periods, others = sheet.periods(), [name for name in sheet.names if name not in (*PERIODS, "qtr")]
    if "value" in others:
        keys = pd.DataFrame({name: sheet.keys(name) for name in sorted(others) if name != "value"})
        if keys.empty:
            keys = pd.DataFrame({_SERIES: ["value"] * len(periods)})
        yield Listed(sheet, keys, periods, sheet.figures("value", marks), sheet.rows)
        return
    if not others:
        raise InputError(f"{sheet.source.name} has no column of figures.")
    if "total" not in others and (again := pd.DataFrame(periods).duplicated().to_numpy()).any():
        sheet.refuse("year", again, "this period is listed twice. If the table is long, call its figures 'value'.")
    for name in others:
        keys = pd.DataFrame({_SERIES: [name] * len(periods)})
        yield Listed(sheet, keys, periods, sheet.figures(name, marks), sheet.rows)


def read_table(
    sources: Sequence[Reader], hierarchy: Hierarchy | None, marks: Collection[str], warn: Callable[[str], None]
) -> Table:
    sheets = [read_sheet(source) for source in sources]
    listed = [column for sheet in sheets for column in _columns(sheet, marks)]
    for other in (its for its in listed if list(its.keys) != list(listed[0].keys)):
        raise InputError(f"{other.sheet.source.name} has other key columns than {sheets[0].source.name}.")
    grid = CellGrid(listed)
    hierarchy = _flat(grid.series) if hierarchy is None else hierarchy
    _check_codes(hierarchy, grid.series)
    groups = _groups(hierarchy, grid, warn)
    period_keys = grid.calendar.keys(any({"quarter", "qtr"} & set(sheet.names) for sheet in sheets))
    _mark_empty(grid, [total for total, _ in groups], warn)
    return Table(grid.series, grid.calendar, period_keys, grid.values, grid.status, groups, np.zeros(len(period_keys)))


def _flat(series: pd.DataFrame) -> Hierarchy:
    """With nothing declared, each key's `total` is the sum of its other codes."""
    hierarchy: Hierarchy = {}
    for key in series:
        codes = series[key].unique().tolist()
        total = next((code for code in codes if code.casefold() == "total"), None)
        if len(codes) > 1 and total is None:
            raise InputError(f"No {key} is called 'total'. Rename it, or give a --hierarchy file, {_EXAMPLE}.")
        if len(codes) > 1 and total is not None:
            hierarchy[str(key)] = {total: [code for code in codes if code != total]}
    return hierarchy


def _check_codes(hierarchy: Hierarchy, series: pd.DataFrame) -> None:
    for key, totals in hierarchy.items():
        if key not in series:
            raise InputError(f"The hierarchy names {key!r}, which is not a key. {suggest(key, series.columns)}")
        listed, declared = set(series[key]), {*totals, *(part for parts in totals.values() for part in parts)}
        for code in sorted(declared - listed - totals.keys()):
            raise InputError(f"The hierarchy's {key} {code!r} is not in the table. {suggest(code, sorted(listed))}")
        for code in sorted(listed - declared) if totals else ():
            raise InputError(f"The table's {key} {code!r} is not in the hierarchy. List it under its total.")


def _groups(hierarchy: Hierarchy, grid: CellGrid, warn: Callable[[str], None]) -> list[Group]:
    """Each listed total, with the listed series that add up to it."""
    places, totals = grid.places(), [hierarchy.get(key, {}) for key in grid.series]

    def splits(keys: Keys) -> Iterator[tuple[list[int], list[Keys]]]:
        """For each key that can split this series: its listed parts, and the finest parts that have no row."""
        for at in (at for at, code in enumerate(keys) if code in totals[at]):
            found = [listed_parts((*keys[:at], code, *keys[at + 1 :])) for code in totals[at][keys[at]]]
            yield [part for parts, _ in found for part in parts], [its for _, absent in found for its in absent]

    @cache
    def listed_parts(keys: Keys) -> tuple[list[int], list[Keys]]:
        """The series itself if it is listed, or else the split of it that lacks the fewest parts."""
        if keys in places:
            return [places[keys]], []
        return min(splits(keys), key=lambda split: len(split[1]), default=([], [keys]))

    groups, absent = {}, dict[Keys, None]()
    for keys, total in places.items():
        for parts, lacking in (split for split in splits(keys) if split[0]):
            groups[total, *sorted(parts)] = total, parts
            absent |= dict.fromkeys(lacking)
    if absent:
        first = private(" / ".join(next(iter(absent))))
        warn(f"{len(absent):,} series with no row, such as {first}, count as 0 in their totals.")
    return list(groups.values())


def _mark_empty(grid: CellGrid, totals: list[int], warn: Callable[[str], None]) -> None:
    """A series with no row for a period that others have was empty then, unless its year or quarter has one."""
    listed, shortest = grid.status != UNLISTED, grid.calendar.shortest
    empty = np.zeros_like(listed)
    empty[:, shortest] = ~listed[:, shortest] & listed[:, shortest].any(axis=0)
    for period, parts in grid.calendar.spans:
        empty[:, parts] &= ~listed[:, [period]]
    empty[totals] = False
    grid.status[empty], grid.values[empty] = EMPTY, 0
    if empty.any():
        series, period = np.argwhere(empty)[0]
        first = f"{private(' / '.join(grid.series.iloc[series]))} in {grid.calendar.labels[period]}"
        warn(f"{empty.sum():,} cell(s) with no row, such as {first}, count as 0. A suppressed cell needs a row with S.")
