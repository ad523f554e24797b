"""Placing numbers without a search, by a grid that is logarithmic on either side of a centre."""

import numpy as np
from numba import njit
from numpy import uint64

_STEP_BITS, _OCTAVES = 7, 12
_SIDE = _OCTAVES << _STEP_BITS
NUMBER_SLOTS = 2 * _SIDE + 2
"""The grid's steps, then a slot for what does not apply, and one for what is unknown."""


@njit(nogil=True, cache=True, forceinline=True)
def _step(distance: float) -> np.int64:
    # A float's leading bits are a piecewise linear logarithm of it.
    size = abs(distance) + 1
    bits = np.float64(size if size < 2.0**_OCTAVES - 1 else 2.0**_OCTAVES - 1).view(np.uint64)
    steps = np.int64(bits >> uint64(52 - _STEP_BITS)) - (1023 << _STEP_BITS)
    return _SIDE + (steps ^ -np.int64(not distance >= 0))


@njit(nogil=True, cache=True)
def number_slots(values: np.ndarray, centre: float, scale: float) -> np.ndarray:
    slots = np.empty(len(values), np.int64)
    for at in range(len(values)):
        on_grid = _step((values[at] - centre) * scale)
        slots[at] = on_grid if abs(values[at]) < np.inf else 2 * _SIDE + (values[at] != values[at])
    return slots


@njit(nogil=True, cache=True)
def bin_numbers(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The number of edges below each value; none for NaN. Few steps of the grid have more than one edge to pass."""
    middle, quarter = edges[len(edges) // 2], edges[len(edges) // 2] - edges[(len(edges) + 3) // 4 % len(edges)]
    centre, scale = middle if abs(middle) < np.inf else 0.0, 4 / quarter if 1e-290 < quarter < np.inf else 1.0
    before, ends = np.zeros(2 * _SIDE + 1, np.uint16), np.full(len(edges) + 1, np.inf)
    for at in range(len(edges)):
        ends[at] = edges[at]
        before[_step((edges[at] - centre) * scale) + 1] += 1
    for step in range(2 * _SIDE):
        before[step + 1] += before[step]
    bins = np.empty(len(values), np.uint16)
    for at in range(len(values)):
        bins[at] = _step((values[at] - centre) * scale)
    for at in range(len(values)):
        passed = uint64(before[bins[at]])
        passed += uint64(values[at] > ends[passed])
        while values[at] > ends[passed]:
            passed += uint64(1)
        bins[at] = passed
    return bins
