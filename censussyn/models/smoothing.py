"""Noise that keeps a donor's exact number out of the release."""

import math

import numpy as np
from numba import njit

from censussyn.spec.columns import Column

_MIN_SPIKE = 10
_SPIKE_SHARE = 0.01
_SPIKE_OVER_NEIGHBOURS = 5
_RELATIVE_WIDTH = 0.05
_RANK_WINDOW = 0.02
# Noise weakens every relation, and in a large release even a thousandth of the variance would show.
_MOST_NEIGHBOURS = 250
_KNOTS = 1024


class Smoother:
    """Symmetric triangular noise, so that means are kept. Values that many records share stay exact."""

    def __init__(self, column: Column, values: np.ndarray) -> None:
        self._column = column
        self._spikes = _spikes(values, column)
        rest = np.sort(values[~np.isin(values, self._spikes)])
        if len(rest) < 2 or rest[0] == rest[-1]:
            rest = np.sort(values)
        ranks = np.unique(np.linspace(0, len(rest) - 1, _KNOTS).round().astype(int))
        self._knots = rest[ranks]

        # Wide enough to hide an outlier, yet never wider than the neighbourhood that a value lies in.
        first, median, third = np.quantile(rest, [0.25, 0.5, 0.75])
        relative = _RELATIVE_WIDTH * (np.abs(self._knots - median) + ((third - first) / 1.35 or rest.std()))
        window = int(np.clip(_RANK_WINDOW * len(rest), 5, _MOST_NEIGHBOURS))
        nearby = rest[np.minimum(ranks + window, len(rest) - 1)] - rest[np.maximum(ranks - window, 0)]
        self._widths = np.minimum(relative, nearby / 2)

        # Small amounts must not be smoothed onto a spike that lies beyond all of them, such as zero.
        self._step = step = 0.0 if column.decimals is None else 10.0**-column.decimals
        below, above = self._spikes[self._spikes < rest[0]], self._spikes[self._spikes > rest[-1]]
        self._low = (below.max() + step if len(below) else column.low) - step / 2
        self._high = (above.min() - step if len(above) else column.high) + step / 2

    def widths(self, values: np.ndarray) -> np.ndarray:
        widths = np.interp(values, self._knots, self._widths)
        if 0 in self._spikes:  # then zero means none, and a small gain must not become a loss
            widths = np.clip(np.abs(values) - self._step / 2, 0, widths)
        return np.where(np.isin(values, self._spikes), 0, widths)

    def __call__(self, values: np.ndarray, uniform: np.ndarray, widths: np.ndarray | None = None) -> np.ndarray:
        widths = self.widths(values) if widths is None else widths
        return self._column.tidy(_moved(values, widths, uniform, self._low, self._high))


@njit(nogil=True, cache=True)
def _moved(values: np.ndarray, widths: np.ndarray, uniform: np.ndarray, low: float, high: float) -> np.ndarray:
    moved = np.empty(len(values))
    for at in range(len(values)):
        centred = 2 * uniform[at] - 1
        value = values[at] + widths[at] * math.copysign(1 - math.sqrt(1 - abs(centred)), centred)
        # Reflect, since clipping would pile draws on the true minimum and maximum.
        value = max(value, 2 * low - value)
        moved[at] = min(value, 2 * high - value) if widths[at] > 0 else values[at]
    return moved


def _spikes(values: np.ndarray, column: Column) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    adjacent = np.diff(distinct) < (0 if column.decimals is None else 1.5 * 10.0**-column.decimals)
    neighbours = np.maximum(np.append(0, counts[:-1] * adjacent), np.append(counts[1:] * adjacent, 0))
    stands_out = (counts >= _SPIKE_SHARE * len(values)) | (counts >= _SPIKE_OVER_NEIGHBOURS * neighbours)
    return distinct[stands_out & (counts >= _MIN_SPIKE)]
