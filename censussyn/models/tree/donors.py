"""The values in a tree's leaves: collecting them block by block, and putting them in order for drawing."""

from dataclasses import dataclass

import numpy as np

from censussyn.errors import InputError
from censussyn.models.tree.calibration import sorted_within

_MOST_KEPT = 1 << 18


@dataclass(frozen=True, repr=False)
class Donors:
    """In the order of their leaves. One that stands for several records has their count."""

    leaves: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, repr=False)
class LabelCounts:
    """The records in each cell that has any. A cell is a leaf's number times the labels, plus a label's code."""

    cells: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, counts: np.ndarray | None = None) -> "LabelCounts":
        if cells.max(initial=0) > 8 * len(cells):
            distinct, which = np.unique(cells, return_inverse=True)
            return cls(distinct, np.bincount(which, counts).astype(float))
        every = np.bincount(cells, counts)
        return cls(distinct := np.flatnonzero(every), every[distinct].astype(float))

    def __add__(self, other: "LabelCounts") -> "LabelCounts":
        return LabelCounts.of(np.append(self.cells, other.cells), np.append(self.counts, other.counts))

    def donors(self, group_of: np.ndarray) -> Donors:
        """Within a leaf, by the label's group."""
        leaves, codes = np.divmod(self.cells, len(group_of))
        order = np.lexsort((group_of[codes], leaves))
        return Donors(leaves[order], codes[order].astype(float), self.counts[order], self.counts[order])


@dataclass(frozen=True, repr=False)
class Reservoir:
    """Some of the numbers with their leaves, beside the size and sum of each leaf over every record."""

    parts: tuple[tuple[np.ndarray, np.ndarray], ...]
    sizes: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, leaves: np.ndarray, values: np.ndarray, keep: np.ndarray, leaf_count: int) -> "Reservoir":
        kept = np.flatnonzero(keep)
        part = leaves[kept].astype(np.min_scalar_type(leaf_count)), values[kept]
        return cls((part,), np.bincount(leaves, minlength=leaf_count), np.bincount(leaves, values, leaf_count))

    def __add__(self, other: "Reservoir") -> "Reservoir":
        return Reservoir(self.parts + other.parts, self.sizes + other.sizes, self.sums + other.sums)

    def donors(self) -> Donors:
        """By value within a leaf, so that one uniform number picks a like donor from any leaf."""
        leaves, values = map(np.concatenate, zip(*self.parts, strict=True))
        if not len(values):
            raise InputError("Too few records have a value to draw from. Use fewer groups under within.")
        values, starts = sorted_within(values, leaves, len(self.sizes))
        edges = _runs(starts, -(-len(values) // _MOST_KEPT))
        leaves, counts = np.searchsorted(starts, edges[:-1], side="right") - 1, np.diff(edges).astype(float)
        # A run of an even length has two middles, which take turns.
        values = values[(edges[:-1] + edges[1:] - np.arange(len(counts)) % 2) // 2]
        whole = len(values) == self.sizes.sum()
        return Donors(leaves, values, counts, counts if whole else self._calibrated(leaves, values, counts))

    def _calibrated(self, leaves: np.ndarray, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Weights that give a leaf's donors the size and mean of all its records.

        Otherwise the reservoir's own sampling error would be shared by the copies, unseen by the variance.
        """
        size = len(self.sizes)
        held = np.maximum(np.bincount(leaves, counts, size), 1)
        means = np.bincount(leaves, counts * values, size) / held
        centred = values - means[leaves]
        variances = np.bincount(leaves, counts * centred**2, size) / held
        shortfall = self.sums / np.maximum(self.sizes, 1) - means
        slopes = np.divide(shortfall, variances, out=np.zeros(size), where=variances > 0)
        return counts * np.clip(1 + slopes[leaves] * centred, 0.05, 20) * (self.sizes / held)[leaves]


def _runs(starts: np.ndarray, length: int) -> np.ndarray:
    """The edges of runs of neighbours that one donor can stand for. In a leaf's tails each stands for itself."""
    if length == 1:
        return np.arange(starts[-1] + 1)
    tail = np.arange(2 * length)
    edges = np.zeros(starts[-1] + 1, dtype=bool)
    edges[::length] = True
    edges[np.clip([starts[:, None] + tail, starts[:, None] - tail], 0, starts[-1])] = True
    return np.flatnonzero(edges)
