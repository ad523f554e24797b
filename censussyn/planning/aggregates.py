"""What a record's models are told of the rest of its household."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import njit

from censussyn.ingest.households import Households
from censussyn.spec.columns import Column

SIZE, PLACE, MEAN, FIRST, COUNT, REFERENCE, SUM, LACKING, DISTANCE = range(9)
"""`MEAN`, `FIRST`, `COUNT`, `SUM` and `LACKING` are over the other members. Only `DISTANCE`, which is from their
`MEAN`, reads the record's own value."""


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
    into: np.ndarray,
    start: int,
) -> None:
    """Write the aggregates of the rows `index`, which ascend, into the columns of `into` from `start`."""
    layout = households.household, households.firsts, households.sizes, households.order, households.place
    _aggregate(values, *layout, index, np.array(wanted, dtype=np.int64).reshape(-1, 4), into, start)


@njit(nogil=True, cache=True)
def _aggregate(
    values: np.ndarray, household: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, order: np.ndarray,
    place: np.ndarray, index: np.ndarray, wanted: np.ndarray, into: np.ndarray, start: int,
) -> None:  # fmt: skip
    """Each household is summed once, and a record's own part is then taken out, so a large one costs only its size."""
    totals, known, current = np.empty(len(wanted)), np.empty(len(wanted)), -1
    leading = np.empty((len(wanted), 2), np.int64)
    for at in range(len(index)):
        row = index[at]
        first, size = firsts[household[row]], sizes[household[row]]
        for k in range(len(wanted) if household[row] != current else 0):
            kind, column, label, among = wanted[k, 0], wanted[k, 1], wanted[k, 2], wanted[k, 3]
            total, count, leading[k, 0], leading[k, 1] = 0.0, 0, -1, -1
            for member in range(first, first + size if kind > PLACE and kind != REFERENCE else first):
                value = values[order[member], column]
                if among >= 0 and values[order[member], among] != label:
                    continue
                if kind == FIRST and count < 2 and not np.isnan(value):
                    leading[k, count] = order[member]
                total += _part(kind, value, label)
                count += abs(value) < np.inf
            totals[k], known[k] = total, count
        current = household[row]
        for k in range(len(wanted)):
            kind, column = wanted[k, 0], wanted[k, 1]
            own = values[row, column] if wanted[k, 3] < 0 or values[row, wanted[k, 3]] == wanted[k, 2] else np.nan
            found = totals[k] - _part(kind, own, wanted[k, 2])
            if kind == SIZE:
                found = size
            elif kind == PLACE:
                found = place[row]
            elif kind in (MEAN, DISTANCE):
                others = known[k] - (abs(own) < np.inf)
                found = found / others if others else np.nan
                if kind == DISTANCE:
                    found = values[row, column] - found if abs(values[row, column]) < np.inf else np.nan
            elif kind == FIRST:
                other = leading[k, 1] if leading[k, 0] == row else leading[k, 0]
                found = values[other, column] if other >= 0 else np.nan
            elif kind == REFERENCE:
                found = values[order[first], column] if place[row] else np.nan
            into[at, start + k] = found


@njit(nogil=True, cache=True, forceinline=True)
def _part(kind: int, value: float, label: int) -> float:
    if kind == COUNT:
        return 1.0 if value == label else 0.0
    if kind == LACKING:
        return 1.0 if np.isnan(value) else 0.0
    return value if abs(value) < np.inf else 0.0
