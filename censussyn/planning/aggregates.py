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
_WANTED = np.dtype(
    [("kind", "i8"), ("position", "u8"), ("label", "f8"), ("of_all", "?"), ("among", "u8"), ("into", "u8")], align=True
)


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
    if not len(index):
        return
    table = np.array(
        [
            (its.kind, its.position, its.label, its.among < 0, max(its.among, 0), at)
            for at, its in enumerate(wanted, start)
        ],
        dtype=_WANTED,
    )
    counted, summed = table["kind"] == COUNT, np.isin(table["kind"], (MEAN, DISTANCE, SUM))
    layout = households.household, households.firsts, households.sizes, households.order, households.place
    _aggregate(values, *layout, index, table[counted], table[summed], table[~counted & ~summed], into)


@njit(nogil=True, cache=True, error_model="numpy")
def _aggregate(
    values: np.ndarray, household: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, order: np.ndarray,
    place: np.ndarray, index: np.ndarray,
    counted: np.ndarray, summed: np.ndarray, others: np.ndarray, into: np.ndarray,
) -> None:  # fmt: skip
    """Each household is summed once, and a record's own part is then taken out, so a large one costs only its size.

    The commonest kinds have loops of their own, since branches would take most of the time.
    """
    counts, totals, known = np.empty(len(counted)), np.empty(len(summed)), np.empty(len(summed))
    answered, leading = np.empty(len(others), np.int64), np.empty((len(others), 3), np.int64)
    parts, current = np.empty((sizes.max(), len(summed))), -1
    for at in range(len(index)):
        row = uint64(index[at])
        start, size = firsts[household[row]], sizes[household[row]]
        if household[row] != current:
            current, counts[:], totals[:], known[:], answered[:], leading[:] = household[row], 0, 0, 0, 0, -1
            for member in range(size):
                theirs = uint64(order[start + member])
                for k in range(len(counted)):
                    counts[k] += values[theirs, counted[k].position] == counted[k].label
                for k in range(len(summed)):
                    value, among = values[theirs, summed[k].position], values[theirs, summed[k].among]
                    parts[member, k] = value if summed[k].of_all | (among == summed[k].label) else np.nan
                for k in range(len(summed)):
                    totals[k] += parts[member, k] if abs(parts[member, k]) < np.inf else 0.0
                    known[k] += abs(parts[member, k]) < np.inf
                for k in range(len(others)):
                    # The first two members who have a value. Any others, and those with none, land in the last place.
                    has = ~np.isnan(values[theirs, others[k].position])
                    has &= others[k].of_all | (values[theirs, others[k].among] == others[k].label)
                    leading[k, uint64(min(answered[k], 2) if has else 2)] = theirs
                    answered[k] += has
        for k in range(len(counted)):
            into[at, counted[k].into] = counts[k] - (values[row, counted[k].position] == counted[k].label)
        for k in range(len(summed)):
            value = parts[uint64(place[row]), k]
            found, count = totals[k] - (value if abs(value) < np.inf else 0.0), known[k] - (abs(value) < np.inf)
            if summed[k].kind != SUM:
                found = (found if count else np.nan) / count
            if summed[k].kind == DISTANCE:
                value = values[row, summed[k].position]
                found = value - found if abs(value) < np.inf else np.nan
            into[at, summed[k].into] = found
        for k in range(len(others)):
            kind, position = others[k].kind, others[k].position
            if kind == FIRST:
                other = leading[k, 1] if leading[k, 0] == index[at] else leading[k, 0]
                found = values[other, position] if other >= 0 else np.nan
            elif kind == REFERENCE:
                found = values[order[start], position] if place[row] else np.nan
            elif kind == LACKING:
                found = size - answered[k] - np.isnan(values[row, position])
            elif kind == SIZE:
                found = size
            elif size > LARGEST_PRIVATE:
                # Hundreds follow an institution's first members, so each turn gets a cell of its own in calibration.
                found = LARGEST_PRIVATE + min(place[row], TURNS - 1)
            else:
                found = place[row]
            into[at, others[k].into] = found
