"""Noise that keeps a donor's exact number out of the release."""

import numpy as np

from censussyn.spec.columns import Column

_MIN_SPIKE = 10
_SPIKE_SHARE = 0.01
_SPIKE_OVER_NEIGHBOURS = 5
_RELATIVE_WIDTH = 0.05
_RANK_WINDOW = 0.02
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
        window = max(5, int(_RANK_WINDOW * len(rest)))
        nearby = rest[np.minimum(ranks + window, len(rest) - 1)] - rest[np.maximum(ranks - window, 0)]
        self._widths = np.minimum(relative, nearby / 2)

        # Small amounts must not be smoothed onto a spike that lies beyond all of them, such as zero.
        step = 0.0 if column.decimals is None else 10.0**-column.decimals
        below, above = self._spikes[self._spikes < rest[0]], self._spikes[self._spikes > rest[-1]]
        self._low = (below.max() + step if len(below) else column.low) - step / 2
        self._high = (above.min() - step if len(above) else column.high) + step / 2

    def __call__(self, values: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        noise = np.where(uniform < 0.5, np.sqrt(2 * uniform) - 1, 1 - np.sqrt(2 - 2 * uniform))
        moved = values + noise * np.interp(values, self._knots, self._widths)
        # Reflect, since clipping would pile draws on the true minimum and maximum.
        moved = np.where(moved < self._low, 2 * self._low - moved, moved)
        moved = np.where(moved > self._high, 2 * self._high - moved, moved)
        return np.where(np.isin(values, self._spikes), values, self._column.tidy(moved))


def _spikes(values: np.ndarray, column: Column) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    adjacent = np.diff(distinct) < (0 if column.decimals is None else 1.5 * 10.0**-column.decimals)
    neighbours = np.maximum(np.append(0, counts[:-1] * adjacent), np.append(counts[1:] * adjacent, 0))
    stands_out = (counts >= _SPIKE_SHARE * len(values)) | (counts >= _SPIKE_OVER_NEIGHBOURS * neighbours)
    return distinct[stands_out & (counts >= _MIN_SPIKE)]
