"""The margins that a tree is calibrated to, and the cell of each that a record is in.

A margin is a table by one predictor or by several. A number's cells are its values, or ranges between its quantiles.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.blocks import Blocks, column_of, gather
from censussyn.models.protocol import Rows, Target
from censussyn.models.tree.distances import distance_margins
from censussyn.models.tree.groups import Groups
from censussyn.models.tree.slots import NUMBER_SLOTS, number_slots

# All automatic margins together have at most one cell for this many records, since each cell learns a little of
# its members' own values.
RECORDS_PER_CELL = 40
BINS_WHEN_CROSSED = 5
MOST_VALUES = 128
_MOST_BINS, _FEWEST_BINS, _FEW_LABELS = 64, 3, 32
_MOST_BY_VALUE, _BINS_BY_VALUE, _VALUES_PER_CELL, _LEAST_ASSOCIATION = 16, 8, 8, 0.01
BATCH = 2_000
"""No power of two, or a record's cells would all compete for one place in the cache."""
_QUARTILES = np.array([0.25, 0.5, 0.75])
_TERM = np.dtype(
    [
        ("column", "u8"), ("margin", "u8"), ("start", "u8"), ("levels", "i8"), ("centre", "f8"), ("scale", "f8"),
        ("first", "u4"), ("stride", "u4"),
    ]
)  # fmt: skip
"""One predictor of a margin. It adds `first`, and its bin times `stride`, to a record's cell."""


class _Coding(NamedTuple):
    """How one predictor's values fall into bins: by their slots, which are labels' codes or steps of the grid."""

    column: int
    levels: int
    centre: float
    scale: float
    bins: np.ndarray
    means: np.ndarray | None = None
    """Of a number, in each bin. NaN where it does not apply or is unknown."""

    @property
    def size(self) -> int:
        return int(self.bins.max()) + 1 if self.means is None else len(self.means)


class Margins:
    """Cells are numbered through all the margins. Those of margin `m` are from `starts[m]` to `starts[m + 1]`.

    The first `scored` margins keep the sums of scores, and the others the counts of groups. The last are `distances`.
    """

    def __init__(self, target: Target, subsample: Rows, groups: Groups) -> None:
        chosen = _choose(target, subsample)
        self.scored, self.distances = len(chosen) if len(groups.scores) else 0, []
        if groups.points is not None:
            chosen += _by_value(target, subsample, groups) if target.margins.automatic else []
            self.distances = list(distance_margins(target, subsample, groups.points))
        self.columns = [[coding.column for coding in margin] for margin in chosen]
        self.means = [margin[0].means if len(margin) == 1 else None for margin in chosen]
        """For a margin by one number, that number's mean in each cell."""
        self.starts = np.cumsum([0, *map(_cells, chosen), *(its.form.cells for its in self.distances)])
        terms, tables, filled = [], [np.zeros(0)], 0
        for number, margin in enumerate(chosen):
            for at, coding in enumerate(margin):
                place = 0 if at else self.starts[number], _cells(margin[:at])
                terms.append((coding.column, number, filled, coding.levels, coding.centre, coding.scale, *place))
                tables.append(coding.bins)
                filled += len(coding.bins)
        table = np.concatenate(tables)
        assert table.max(initial=0) < 1 << 16, "no predictor has so many labels"
        self._terms, self._table = np.array(terms, dtype=_TERM), table.astype(np.uint16)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def batches(self, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
        """The cells, margins by records. A few records at a time, so that their cells and chances stay in the cache."""
        first, blocks = len(self.columns), rows.blocks
        of_distances = [self.starts[at] + its.cells(rows) for at, its in enumerate(self.distances, first)]
        for start in range(0, len(rows), BATCH):
            some = slice(start, min(start + BATCH, len(rows)))
            cells = _locate(blocks, some.start, some.stop, self._terms, self._table, len(self))
            for at, its in enumerate(of_distances, first):
                cells[at] = its[some]
            yield some, cells


def _cells(margin: list[_Coding]) -> int:
    return math.prod(coding.size for coding in margin)


def _choose(target: Target, subsample: Rows) -> list[list[_Coding]]:
    """The automatic margins that the records can bear, smallest first, and then those that were asked for."""
    records = len(subsample) * target.census_scale
    room = records / RECORDS_PER_CELL
    bins = int(max(_FEWEST_BINS, room / 2 / max(1, len(target.predictors))))
    alone = {at: _coding(target, subsample, at, bins) for at in target.predictors}
    chosen = []
    if target.margins.automatic:
        crossed = [
            [alone[many], _coding(target, subsample, few, BINS_WHEN_CROSSED)]
            for many, few in target.margins.crossed
            if {many, few} <= alone.keys()
        ]
        for margin in [*sorted(([coding] for coding in alone.values()), key=_cells), *crossed]:
            if min(coding.size for coding in margin) > 1 and _cells(margin) - 1 <= room:
                chosen.append(margin)
                room -= _cells(margin) - 1
    for columns in target.margins.asked:
        if margin := [alone[at] for at in columns if at in alone]:
            chosen.append(margin)
    return chosen


def _by_value(target: Target, subsample: Rows, groups: Groups) -> list[list[_Coding]]:
    """The few-celled margins that tell most of the number. Scores are smooth, and would blur an age of retirement."""
    own, found = groups.of(subsample.column(target.position)), []
    room = len(subsample) * target.census_scale / RECORDS_PER_CELL
    for at in target.predictors:
        coding = _coding(target, subsample, at, _BINS_BY_VALUE)
        if 1 < coding.size <= _FEW_LABELS:
            found.append((_association(_bins_of(coding, subsample.column(at)), own), coding))
    chosen = []
    for association, coding in sorted(found, key=lambda pair: -pair[0])[:_MOST_BY_VALUE]:
        if association > _LEAST_ASSOCIATION and (room := room - coding.size * groups.count / _VALUES_PER_CELL) >= 0:
            chosen.append([coding._replace(means=None)])
    return chosen


def _association(first: np.ndarray, second: np.ndarray) -> float:
    """The likelihood-ratio chi-squared of their table beyond its degrees of freedom, for each record."""
    width = second.max() + 1
    counts = np.bincount(first * width + second, minlength=(first.max() + 1) * width).reshape(-1, width)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0))[counts > 0] / len(first)
    return float(2 * counts[counts > 0] @ np.log(counts[counts > 0] / expected) - len(expected)) / len(first)


def _slots(values: np.ndarray, levels: int, centre: float, scale: float) -> np.ndarray:
    return np.fmin(np.abs(values), levels).astype(np.intp) if levels else number_slots(values, centre, scale)


def _bins_of(coding: _Coding, values: np.ndarray) -> np.ndarray:
    return coding.bins[_slots(values, coding.levels, coding.centre, coding.scale)]


def _coding(target: Target, subsample: Rows, at: int, most: int) -> _Coding:
    values, levels = subsample.column(at), len(target.columns[at].labels)
    if levels:
        seen = np.bincount(_slots(values, levels, 0, 1), minlength=levels + 1) > 0
        # Of many labels, some are in the census and not in the subsample. Of a few, the unseen are next to empty.
        own = seen if seen.sum() <= _FEW_LABELS else np.append(np.ones(levels, dtype=bool), seen[-1])
        return _Coding(at, levels, 0.0, 1.0, np.where(own, own.cumsum() - 1, 0))
    finite = values[np.isfinite(values)]
    some = np.sort(finite[:: 1 + len(finite) // 8192]) if len(finite) else np.zeros(1)
    low, centre, high = np.interp(_QUARTILES * (len(some) - 1), np.arange(len(some)), some)  # faster than np.quantile
    scale = 1 / ((high - low) or (np.abs(finite - centre).mean() if len(finite) else 0) or 1)
    return _Coding(at, 0, centre, scale, *_number_bins(values, centre, scale, min(most, MOST_VALUES), _shares(most)))


@lru_cache
def _shares(most: int) -> np.ndarray:
    """The quantiles at which bins end. Many bins are finer in the tails."""
    shares = np.linspace(0, 1, min(most, _MOST_BINS) + 1)[1:-1]
    return (1 - np.cos(np.pi * shares)) / 2 if most > BINS_WHEN_CROSSED else shares


@njit(nogil=True, cache=True)
def _number_bins(
    values: np.ndarray, centre: float, scale: float, few: int, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's bin, and each bin's mean. Bins end at each value if there are `few`, or else at the `shares`."""
    slots, counts, bins = number_slots(values, centre, scale), np.zeros(NUMBER_SLOTS), np.zeros(NUMBER_SLOTS, np.int64)
    for slot in slots:
        counts[slot] += 1
    used = [slot for slot in range(NUMBER_SLOTS - 2) if counts[slot]]
    finite, so_far, passed = len(values) - counts[-2] - counts[-1], 0.0, 0
    for at in range(len(used) - 1):
        so_far, before = so_far + counts[used[at]], passed
        while passed < len(shares) and (so_far >= shares[passed] * finite or at == len(used) - 2):
            passed += 1
        bins[used[at] + 1] = len(used) <= few or passed > before
    # What does not apply, and what is unknown, have bins of their own.
    bins[-2], bins[-1] = counts[-2] > 0, counts[-1] > 0
    for slot in range(1, NUMBER_SLOTS):
        bins[slot] += bins[slot - 1]
    means, sizes = np.zeros(bins[-1] + 1), np.zeros(bins[-1] + 1)
    for at in range(len(values)):
        means[bins[slots[at]]] += (values[at] - centre) * scale if abs(values[at]) < np.inf else np.nan
        sizes[bins[slots[at]]] += 1
    for at in range(len(means)):
        means[at] /= max(sizes[at], 1)
    return bins, means


@njit(nogil=True, cache=True)
def _locate(blocks: Blocks, start: int, stop: int, terms: np.ndarray, table: np.ndarray, margins: int) -> np.ndarray:
    cells, numbers = np.zeros((margins, stop - start), np.uint32), np.empty(stop - start)
    for term in terms:
        found, own, unknown = cells[term.margin], table[term.start :], float(term.levels)
        first, stride = term.first, term.stride
        if term.levels:
            codes, index = column_of(blocks, term.column, start, stop)
            for at in range(len(found)):
                code = abs(codes[uint64(index[at])])  # so that what does not apply counts as unknown
                found[at] += first + stride * own[uint64(int(code if code < unknown else unknown))]
        else:
            gather(blocks, term.column, start, numbers)
            slots = number_slots(numbers, term.centre, term.scale)
            for at in range(len(found)):
                found[at] += first + stride * own[uint64(slots[at])]
    return cells
