"""Noise that keeps a donor's exact number out of the release."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from censussyn.models.grid import Grid, next_point, roundness_of
from censussyn.spec.columns import Column

_MIN_COMMON = 20
_MIN_AT_AN_END = 3
_MIN_SPIKE = 10
_SPIKE_SHARE = 0.01
_SPIKE_OVER_NEIGHBOURS = 5
_RELATIVE_WIDTH = 0.05
_RANK_WINDOW = 0.02
# Noise weakens every relation, and in a large release even a thousandth of the variance would show.
_MOST_NEIGHBOURS = 250
_RARE_LOSSES = 0.05
_KNOTS = 1024


class _Landmarks(NamedTuple):
    """The values that noise treats apart, in the grid's units."""

    exact: np.ndarray
    """Those that get none, by roundness and then by size."""
    starts: np.ndarray
    """Where each roundness starts among them."""
    shared: np.ndarray
    """Those that enough records hold for a draw to land on its donor's value."""
    shared_ends: np.ndarray
    """The least and the greatest, if several records hold them."""


class Smoother:
    """Symmetric triangular noise, so that means are kept. Values that many records share stay exact.

    A draw is as round as its donor's value, and no rounder.
    """

    def __init__(self, column: Column, values: np.ndarray) -> None:
        self._column = column
        distinct, counts = np.unique(values, return_counts=True)
        spikes = _spikes(distinct, counts, column)
        rest = np.sort(values[~np.isin(values, spikes)])
        if len(rest) < 2 or rest[0] == rest[-1]:
            rest = np.sort(values)
        ranks = np.unique(np.linspace(0, len(rest) - 1, _KNOTS).round().astype(int))
        self._knots = rest[ranks]

        # Wide enough to hide an outlier, yet never wider than the neighbourhood that a value lies in.
        first, median, third = np.quantile(rest, [0.25, 0.5, 0.75])
        relative = _RELATIVE_WIDTH * (np.abs(self._knots - median) + ((third - first) / 1.35 or rest.std()))
        window = int(np.clip(_RANK_WINDOW * len(rest), 5, _MOST_NEIGHBOURS))
        starts = np.clip(ranks - window, 0, max(0, len(rest) - 1 - 2 * window))  # as many neighbours at the ends
        nearby = rest[np.minimum(starts + 2 * window, len(rest) - 1)] - rest[starts]
        self._widths = np.minimum(relative, nearby / 2)

        # Small amounts must not be smoothed onto a spike that lies beyond all of them, such as zero.
        self._step = step = 0.0 if column.decimals is None else 10.0**-column.decimals
        below, above = spikes[spikes < rest[0]], spikes[spikes > rest[-1]]
        low = below.max() + step if len(below) else column.low
        high = above.min() - step if len(above) else column.high
        self._grid = grid = Grid.of(column, values).within(low, high)
        # Where zero means none, or losses are rare, a small gain must not become one.
        # A zero that is merely the least value, as of an age, must get as many draws as it gives.
        starts_at_zero = distinct[0] == column.low == 0
        self._keeps_sign = bool(0 in spikes or (not starts_at_zero and (values < 0).mean() < _RARE_LOSSES))
        self._exact = exact = np.union1d(spikes, distinct[counts >= _MIN_COMMON])
        if len(grid.steps):
            levels, shared_ends = grid.roundness(exact), distinct[[0, -1]][counts[[0, -1]] >= _MIN_AT_AN_END]
            order = np.argsort(levels, kind="stable")
            self._landmarks = _Landmarks(
                np.rint(exact[order] * grid.scale),
                np.searchsorted(levels[order], np.arange(len(grid.steps) + 1)),
                np.rint(distinct[counts >= _MIN_SPIKE] * grid.scale),
                np.rint(shared_ends * grid.scale),
            )

    def widths(self, values: np.ndarray) -> np.ndarray:
        widths = np.interp(values, self._knots, self._widths)
        if self._keeps_sign:
            widths = np.clip(np.abs(values) - self._step / 2, 0, widths)
        if self._step:  # only a width of zero lets a rare value stay
            widths = np.maximum(widths, self._step / 100)
        return np.where(np.isin(values, self._exact), 0, widths)

    def __call__(self, values: np.ndarray, uniform: np.ndarray, widths: np.ndarray | None = None) -> np.ndarray:
        widths, grid = self.widths(values) if widths is None else widths, self._grid
        if len(grid.steps):
            lattice = (grid.scale, grid.origin, grid.steps, *grid.limits)
            moved = _moved_on_grid(values, widths, uniform, *lattice, self._keeps_sign, *self._landmarks)
        else:
            moved = _moved(values, widths, uniform, grid.column.low, grid.column.high)
        return self._column.tidy(moved)


@njit(nogil=True, cache=True, inline="always")
def _noisy(value: float, width: float, uniform: float, low: float, high: float) -> float:
    centred = 2 * uniform - 1
    value += width * math.copysign(1 - math.sqrt(1 - abs(centred)), centred)
    if low <= value <= high:
        return value
    # Reflect, since clipping would pile draws on the true minimum and maximum.
    if 0 < high - low < np.inf:
        return high - abs((value - low) % (2 * (high - low)) - (high - low))
    return min(max(value, 2 * low - value), 2 * high - value)


@njit(nogil=True, cache=True)
def _moved(values: np.ndarray, widths: np.ndarray, uniform: np.ndarray, low: float, high: float) -> np.ndarray:
    moved = values.copy()
    for at in range(len(values)):
        if widths[at] > 0:
            moved[at] = _noisy(values[at], widths[at], uniform[at], low, high)
    return moved


@njit(nogil=True, cache=True, inline="always")
def _place(ordered: np.ndarray, first: int, end: int, value: float) -> int:
    while first < end:
        middle = (first + end) // 2
        first, end = (middle + 1, end) if ordered[middle] < value else (first, middle)
    return first


@njit(nogil=True, cache=True)
def _moved_on_grid(
    values: np.ndarray, widths: np.ndarray, uniform: np.ndarray,
    scale: float, origin: float, steps: np.ndarray, lowest: float, highest: float, keeps_sign: bool,
    exact: np.ndarray, starts: np.ndarray, shared: np.ndarray, shared_ends: np.ndarray,
) -> np.ndarray:  # fmt: skip
    moved = values.copy()
    for at in range(len(values)):
        if not widths[at] > 0:
            continue
        unit, chance = np.rint(values[at] * scale), uniform[at] * 4096 % 1  # the last digits make a second number
        low = max(lowest, 1.0) if keeps_sign and unit > 0 else lowest
        high = min(highest, -1.0) if keeps_sign and unit < 0 else highest
        level = roundness_of(unit, origin, steps)
        step, coarser = steps[level], steps[level + 1] if level + 1 < len(steps) else 0.0

        # An exact value gives no draws away, so it must get none: the nearest on each side are walls.
        place = _place(exact, starts[level], starts[level + 1], unit)
        first = max(low, exact[place - 1] + 1) if place > starts[level] else low
        last = min(high, exact[place] - 1) if place < starts[level + 1] else high
        first, last = next_point(first, 1.0, origin, step, coarser), next_point(last, -1.0, origin, step, coarser)
        point = unit
        if first < last:
            noisy = _noisy(unit, widths[at] * scale, uniform[at], first - step / 2, last + step / 2)
            below, above = next_point(noisy, -1.0, origin, step, coarser), next_point(noisy, 1.0, origin, step, coarser)
            point = min(max(above if chance * (above - below) < noisy - below else below, first), last)

        if point == unit:
            place = _place(shared, 0, len(shared), unit)
            if place == len(shared) or shared[place] != unit:
                below = next_point(unit - 1, -1.0, origin, step, coarser)
                above = next_point(unit + 1, 1.0, origin, step, coarser)
                if below < low and above > high:  # no other value in the range is as round
                    below, above = unit - steps[0], unit + steps[0]
                if not first <= below and not above <= last:  # walled in
                    first, last = low, high
                up = chance * 4096 % 1 * (above - below) < unit - below
                point, other = (above, below) if up else (below, above)
                if not first <= point <= last:
                    # An end that sent all of its draws inwards would be drained.
                    point = unit if unit in shared_ends or not first <= other <= last else other
        moved[at] = point / scale
    return moved


def _spikes(distinct: np.ndarray, counts: np.ndarray, column: Column) -> np.ndarray:
    adjacent = np.diff(distinct) < (0 if column.decimals is None else 1.5 * 10.0**-column.decimals)
    neighbours = np.maximum(np.append(0, counts[:-1] * adjacent), np.append(counts[1:] * adjacent, 0))
    stands_out = (counts >= _SPIKE_SHARE * counts.sum()) | (counts >= _SPIKE_OVER_NEIGHBOURS * neighbours)
    return distinct[stands_out & (counts >= _MIN_SPIKE)]
