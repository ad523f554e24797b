"""What a record's models are told of the rest of its household."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.ingest.households import LARGEST_PRIVATE, TURNS, Households
from censussyn.spec.columns import Column

SIZE, PLACE, MEAN, FIRST, COUNT, REFERENCE, SUM, LACKING, DISTANCE = range(9)
"""`MEAN`, `FIRST`, `COUNT`, `SUM` and `LACKING` are over the other members. Only `DISTANCE`, which is from their
`MEAN`, reads the record's own value."""
_WANTED = np.dtype([("kind", "i8"), ("position", "i8"), ("label", "f8"), ("among", "i8")])


class Aggregate(NamedTuple):
    kind: int
    position: int = 0
    label: int = 0
    """That `COUNT` counts, or that the members must have in the column `among`."""
    among: int = -1
    """A column of labels, if a `MEAN` or a `DISTANCE` is over some of the others alone."""

    @property
    def sources(self) -> frozenset[int]:
        """The columns that it reads."""
        return frozenset({self.position, self.among} - {-1} if self.kind > PLACE else ())

    def column(self, columns: Sequence[Column]) -> Column:
        source = columns[self.position]
        if self.kind in (MEAN, FIRST, REFERENCE):
            whose = "the reference person's" if self.kind == REFERENCE else "others'"
            return replace(source, name=f"{whose} {source.name}", partial=True)
        if self.kind == DISTANCE:
            return Column(f"{source.name} less others'", "number", partial=True)
        names = {SIZE: "household size", PLACE: "place in the household"}
        return Column(names.get(self.kind, f"others with {source.name} {self.label}"), "integer")


def aggregate(
    values: np.ndarray,
    households: Households,
    index: np.ndarray,
    wanted: Sequence[Aggregate],
    into: np.ndarray | None = None,
) -> np.ndarray:
    """A row for each aggregate, and a column for each of the records `index`."""
    into = np.empty((len(wanted), len(index))) if into is None else into
    layout = households.household, households.firsts, households.sizes, households.order, households.place
    _aggregate(np.ascontiguousarray(values.T), *layout, index, np.array(list(map(tuple, wanted)), _WANTED), into)
    return into


@njit(nogil=True, cache=True)
def _members_by_place(
    firsts: np.ndarray, sizes: np.ndarray, order: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the households `own`, and each row's household.

    All the first members come first, and so on. Neighbours then add to different sums, and need not wait.
    """
    is_wanted = np.zeros(len(firsts), np.bool_)
    for household in own:
        is_wanted[household] = True
    left, count, total = np.empty(len(firsts) + 1, np.uint32), 0, 0
    for household in range(len(firsts)):
        left[count] = household
        count, total = count + is_wanted[household], total + is_wanted[household] * sizes[household]
    members, owners, filled, place = np.empty(total, np.uint32), np.empty(total, np.uint32), 0, 0
    while count:
        larger = 0
        for household in left[:count]:
            members[filled], owners[filled], left[larger] = order[firsts[household] + place], household, household
            filled, larger = filled + 1, larger + (sizes[household] > place + 1)
        count, place = larger, place + 1
    return members, owners


@njit(nogil=True, cache=True, error_model="numpy")
def _aggregate(
    columns: np.ndarray, household: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, order: np.ndarray,
    place: np.ndarray, index: np.ndarray, wanted: np.ndarray, into: np.ndarray,
) -> None:  # fmt: skip
    """Each household is summed once, and a record's own part is then taken out, so a large one costs only its size.

    No loop has a branch that depends on the data, since those would take most of the time.
    """
    rows, own = np.empty(len(index), np.uint32), np.empty(len(index), np.uint32)
    for at in range(len(index)):
        rows[at], own[at] = index[at], household[index[at]]
    members, owners = _members_by_place(firsts, sizes, order, own)
    touched = owners[: min(len(own), len(firsts))]
    totals, counts = np.empty(len(firsts)), np.empty(len(firsts), np.int32)
    leading, if_none = np.empty((len(firsts), 3), np.int32), np.array([0, np.nan])
    for k in range(len(wanted)):
        kind, label, of_all, found = wanted[k].kind, wanted[k].label, wanted[k].among < 0, into[k]
        values, among = columns[wanted[k].position], columns[wanted[k].position if of_all else wanted[k].among]
        for which in touched:
            totals[which], counts[which] = 0.0, 0
        if kind in (COUNT, LACKING):
            for at in range(len(members)):
                value = values[members[at]]
                counts[owners[at]] += value == label if kind == COUNT else value != value
            for at in range(len(rows)):
                value = values[rows[at]]
                found[at] = counts[own[at]] - (value == label if kind == COUNT else value != value)
        elif kind in (MEAN, SUM, DISTANCE):
            for at in range(len(members)):
                part, known = _part(values[members[at]], of_all | (among[members[at]] == label))
                totals[owners[at]] += part
                counts[owners[at]] += known
            for at in range(len(rows)):
                part, known = _part(values[rows[at]], of_all | (among[rows[at]] == label))
                others = float(counts[own[at]] - known)
                found[at] = (totals[own[at]] - part) * (others > 0) / others if kind != SUM else totals[own[at]] - part
            for at in range(len(rows) if kind == DISTANCE else 0):
                value = values[rows[at]]
                found[at] = value - found[at] if abs(value) < np.inf else np.nan
        elif kind == FIRST:
            # The first two members who have a value. Any others, and those with none, land in the last place.
            for which in touched:
                leading[which, 0] = leading[which, 1] = -1
            for at in range(len(members)):
                row, which = members[at], owners[at]
                has = (values[row] == values[row]) & (of_all | (among[row] == label))
                leading[which, uint64(min(max(counts[which], 2 - 2 * has), 2))] = row
                counts[which] += has
            for at in range(len(rows)):
                other = leading[own[at], uint64(leading[own[at], 0] == rows[at])]
                found[at] = values[uint64(max(other, 0))] + if_none[uint64(other < 0)]
        elif kind == REFERENCE:
            for at in range(len(rows)):
                found[at] = values[order[firsts[own[at]]]] if place[rows[at]] else np.nan
        elif kind == SIZE:
            for at in range(len(rows)):
                found[at] = sizes[own[at]]
        else:
            for at in range(len(rows)):
                # Hundreds follow an institution's first members, so each turn gets a cell of its own in calibration.
                is_large, its_place = sizes[own[at]] > LARGEST_PRIVATE, place[rows[at]]
                found[at] = LARGEST_PRIVATE + min(its_place, TURNS - 1) if is_large else its_place


@njit(nogil=True, cache=True, forceinline=True)
def _part(value: float, counts: bool) -> tuple[float, bool]:
    """What a member adds to a sum, and to its count."""
    known = counts & (abs(value) < np.inf)
    return np.int64(np.float64(value).view(np.int64) * known).view(np.float64), known
