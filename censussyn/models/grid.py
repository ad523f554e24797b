"""The step on which a number's values lie, such as a quarter or a hundred, and the coarser ones where they heap."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy.special import rel_entr

from censussyn.spec.columns import Column

_FACTORS = (1, 2, 3, 4, 5, 6, 7, 8, 12, 15, 24, 25, 26, 52, 125, 365)
_CANDIDATES = np.unique(np.outer(_FACTORS, 10 ** np.arange(13)))
_MOST_RECORDS = 20_000
_MIN_HEAPS = 4
# Logarithms of likelihood ratios. A step that misses zero could start anywhere, and so needs more.
_EVIDENCE, _OFFSET_EVIDENCE = 6.0, 10.0
_MIN_DISTINCT, _MIN_HOLDERS = 5, 10
_MOST_SIZES, _RECORDS_PER_SIZE = 32, 200
_EXACT = 2.0**52


@dataclass(frozen=True, repr=False)
class Grid:
    """Nested steps from one origin, in units of the column's last decimal.

    A value's roundness is the position of the coarsest step that it lies on.
    """

    column: Column
    scale: float
    """Units in 1."""
    origin: float
    steps: np.ndarray
    """Finest first. Empty if the column has no last decimal."""
    sizes: np.ndarray
    """The values that divide the range into parts."""
    shares: np.ndarray
    """For each part, the cumulative shares of roundness."""

    @classmethod
    def of(cls, column: Column, values: np.ndarray) -> "Grid":
        values = np.sort(values[np.isfinite(values)])
        scale = 10.0 ** (column.decimals or 0)
        if column.decimals is None or not len(values) or np.abs(values).max() * scale > _EXACT:
            return cls(column, 1.0, 0.0, np.zeros(0), np.zeros(0), np.ones((1, 1)))
        units = np.rint(values * scale).astype(np.int64)
        origin, step = _common_step(units)
        units = units[:: -(-len(units) // _MOST_RECORDS)]
        origin, coarser = _heaps(units, origin, step, 0)
        steps = np.array([step, *coarser], dtype=float)
        sizes, shares = _shares_by_size(units, _roundness_of_each(units.astype(float), origin, steps), len(steps))
        return cls(column, scale, float(origin), steps, sizes / scale, shares)

    @property
    def plain(self) -> bool:
        """Whether the column's decimals say all that there is to say."""
        return bool((self.steps == 1).all())

    @property
    def limits(self) -> tuple[float, float]:
        """The column's range, in units."""
        return np.ceil(self.column.low * self.scale - 1e-6), np.floor(self.column.high * self.scale + 1e-6)

    @property
    def rounding_variance(self) -> float:
        """About what `snap` adds to a smooth distribution's variance."""
        shares = np.diff(self.shares, prepend=0).mean(axis=0)
        return float((shares * (self.steps / self.scale) ** 2).sum() / 6)

    def within(self, low: float, high: float) -> "Grid":
        return replace(self, column=replace(self.column, low=low, high=high))

    def roundness(self, values: np.ndarray) -> np.ndarray:
        return _roundness_of_each(np.rint(values * self.scale), self.origin, self.steps)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The closest points of the finest step that are within the range."""
        if self.plain:
            return self.column.tidy(values)
        step = self.steps[0]
        low, high = (np.array(self.limits) - self.origin) / step
        points = np.clip(np.rint((values * self.scale - self.origin) / step), np.ceil(low), np.floor(high))
        return self.column.tidy((self.origin + step * points) / self.scale)

    def snap(self, values: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Round each value up or down, without bias, to a roundness drawn by its share among values of that size."""
        if not len(self.steps):
            return self.column.tidy(values)
        finite = np.isfinite(values)
        inside = np.clip(np.where(finite, values, 0) * self.scale, *self.limits)
        parts = np.searchsorted(self.sizes, values)
        units = _snapped(inside, uniform, parts, self.shares, self.origin, self.steps, *self.limits)
        return np.where(finite, self.column.tidy(units / self.scale), values)


def _common_step(units: np.ndarray) -> tuple[int, int]:
    distinct, counts = np.unique(units, return_counts=True)
    if len(distinct) >= _MIN_DISTINCT or (len(distinct) > 1 and counts.min() >= _MIN_HOLDERS):
        step = int(np.gcd.reduce(np.diff(distinct)))
        return int(distinct[0] % step), step
    # Any two values lie on some grid. Of a few, believe only their last zeros.
    return 0, 10 ** min((len(text) - len(text.rstrip("0")) for text in map(str, distinct[distinct != 0])), default=0)


def _heaps(units: np.ndarray, origin: int, fine: int, coarse: int) -> tuple[int, list[int]]:
    """An origin, and the steps between `fine` and `coarse` on which values heap. A `coarse` of 0 is no limit.

    The evidence is where the counts peak, so that one spike or a steep slope can't pass for heaping.
    """
    distinct, counts = np.unique(units, return_counts=True)
    adjacent = np.diff(distinct) == fine
    peaks = distinct[counts > np.maximum(np.append(0, counts[:-1] * adjacent), np.append(counts[1:] * adjacent, 0))]
    if len(peaks) < _MIN_HEAPS:
        return origin, []
    candidates = _CANDIDATES[(fine < _CANDIDATES) & (np.ptp(peaks) / (_MIN_HEAPS - 1) >= _CANDIDATES)]
    candidates = candidates[(candidates % fine == 0) & (coarse % candidates == 0) & (candidates != coarse)]
    best, found, taken = 0.0, None, fine / coarse if coarse else 0.0
    for step in candidates.tolist():
        residues, chance = peaks % step, (fine / step - taken) / (1 - taken)
        starts = {origin % step: _EVIDENCE} if coarse else {0: _EVIDENCE} if origin % fine == 0 else {}
        if not coarse:
            seen, times = np.unique(residues, return_counts=True)
            starts.setdefault(int(seen[times.argmax()]), _OFFSET_EVIDENCE + math.log(step / fine))
        for start, needed in starts.items():
            hits = np.count_nonzero(residues == start)
            share = hits / len(peaks)
            evidence = len(peaks) * (rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)) - needed
            if hits >= _MIN_HEAPS and share > chance and evidence > best:
                best, found = evidence, (step, origin if coarse else start)
    if found is None:
        return origin, []
    step, origin = found
    on_step = (units - origin) % step == 0
    origin, coarser = _heaps(units[on_step], origin, step, coarse)
    return origin, [*_heaps(units[~on_step], origin, fine, step)[1], step, *coarser]


def _shares_by_size(units: np.ndarray, levels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    # One or two values off the grid, such as a top code, are no reason to draw others off it.
    if count == 1:
        return np.zeros(0), np.ones((1, 1))
    if len(np.unique(units[levels == 0])) <= 2:
        units, levels = units[levels > 0], levels[levels > 0]
    parts = int(np.clip(len(units) // _RECORDS_PER_SIZE, 1, _MOST_SIZES))
    # A part narrower than a step would hold either a heap or none.
    heaps = np.unique(units[levels == levels.max()])
    places = np.searchsorted(heaps, units[np.arange(1, parts) * len(units) // parts])
    places = np.unique(places[(places > 0) & (places < len(heaps))])
    sizes = (heaps[places - 1] + heaps[places]) / 2
    counts = np.bincount(np.searchsorted(sizes, units) * count + levels, minlength=(len(sizes) + 1) * count)
    cumulative = counts.reshape(-1, count).cumsum(axis=1)
    return sizes, cumulative / cumulative[:, -1:]


@njit(nogil=True, cache=True, inline="always")
def _is_on(offset: float, step: float) -> bool:
    return np.rint(offset / step) * step == offset


@njit(nogil=True, cache=True, inline="always")
def roundness_of(unit: float, origin: float, steps: np.ndarray) -> int:
    level = 0
    while level + 1 < len(steps) and _is_on(unit - origin, steps[level + 1]):
        level += 1
    return level


@njit(nogil=True, cache=True)
def _roundness_of_each(units: np.ndarray, origin: float, steps: np.ndarray) -> np.ndarray:
    levels = np.empty(len(units), np.intp)
    for at in range(len(units)):
        levels[at] = roundness_of(units[at], origin, steps)
    return levels


@njit(nogil=True, cache=True, inline="always")
def next_point(unit: float, direction: float, origin: float, step: float, coarser: float) -> float:
    """The first point of `step` from `unit` on, upwards (1) or downwards (-1), that is not one of `coarser`, if any."""
    offset = direction * np.ceil(direction * (unit - origin) / step) * step
    return origin + offset + (direction * step if coarser and _is_on(offset, coarser) else 0.0)


@njit(nogil=True, cache=True)
def _snapped(
    units: np.ndarray, uniform: np.ndarray, parts: np.ndarray, shares: np.ndarray,
    origin: float, steps: np.ndarray, low: float, high: float,
) -> np.ndarray:  # fmt: skip
    snapped = units.copy()
    for at in range(len(units)):
        drawn, before = 0, 0.0
        while drawn + 1 < len(steps) and uniform[at] >= shares[parts[at], drawn]:
            drawn, before = drawn + 1, shares[parts[at], drawn]
        chance = (uniform[at] - before) / max(shares[parts[at], drawn] - before, 1e-300)
        for level in range(drawn, -1, -1):  # a finer one, if the range has no point of this roundness
            coarser = steps[level + 1] if level + 1 < len(steps) else 0.0
            below = next_point(units[at], -1.0, origin, steps[level], coarser)
            above = next_point(units[at], 1.0, origin, steps[level], coarser)
            if below >= low or above <= high:
                up = below < low or (above <= high and chance * (above - below) < units[at] - below)
                snapped[at] = above if up else below
                break
    return snapped
