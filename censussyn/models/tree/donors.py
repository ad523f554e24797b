"""The values in a tree's leaves: collecting them block by block, and putting them in order for drawing."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from censussyn.errors import InputError
from censussyn.models.tree.groups import Groups
from censussyn.packing import packed, unpacked

_MOST_KEPT = 1 << 18


@dataclass(frozen=True, repr=False)
class Donors:
    """By group, and within it by leaf. One that stands for several records has their count."""

    groups: np.ndarray
    leaves: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    weights: np.ndarray

    def equal_runs(self) -> np.ndarray:
        """Where each run of one value in one leaf starts, and then the number of donors."""
        is_edge = np.ones(len(self.values) + 1, dtype=bool)
        is_edge[1:-1] = (self.values[1:] != self.values[:-1]) | (self.leaves[1:] != self.leaves[:-1])
        return np.flatnonzero(is_edge)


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

    def donors(self, groups: Groups, labels: int) -> Donors:
        leaves, codes = np.divmod(self.cells, labels)
        return _by_group(groups.of(codes), leaves, codes.astype(float), self.counts, self.counts)


@dataclass(frozen=True, repr=False)
class Reservoir:
    """Some of the numbers with their leaves, beside the sums over every record, leaves by groups."""

    parts: tuple[tuple[np.ndarray, bytes], ...]
    """The numbers are packed, since a pass keeps millions."""
    sums: np.ndarray

    @classmethod
    def of(
        cls, leaves: np.ndarray, groups: np.ndarray, values: np.ndarray, keep: np.ndarray, shape: tuple[int, int]
    ) -> "Reservoir":
        kept = np.flatnonzero(keep)
        part = leaves[kept].astype(np.min_scalar_type(shape[0])), packed(values[kept].astype(float, copy=False))
        return cls((part,), np.bincount(leaves * shape[1] + groups, values, shape[0] * shape[1]).reshape(shape))

    def __add__(self, other: "Reservoir") -> "Reservoir":
        return Reservoir(self.parts + other.parts, self.sums + other.sums)

    def donors(self, groups: Groups, sizes: np.ndarray) -> Donors:
        """By value within a leaf, so that one uniform number picks a like donor from any leaf."""
        leaves = np.concatenate([leaves for leaves, _ in self.parts])
        values = np.concatenate([unpacked(values, float) for _, values in self.parts])
        if not len(values):
            raise InputError("Too few records have a value to draw from. Use fewer groups under within.")
        values, starts = _sorted_within(values, leaves, len(sizes))
        edges = _runs(starts, -(-len(values) // _MOST_KEPT))
        leaves, counts = np.searchsorted(starts, edges[:-1], side="right") - 1, np.diff(edges).astype(float)
        # A run of an even length has two middles, which take turns.
        values = values[(edges[:-1] + edges[1:] - np.arange(len(counts)) % 2) // 2]
        bands, weights = groups.of(values), counts
        if len(values) < sizes.sum():
            weights = _matched(leaves * groups.count + bands, values, counts, sizes.ravel(), self.sums.ravel())
        return _by_group(bands, leaves, values, counts, weights)


def _by_group(groups: np.ndarray, *others: np.ndarray) -> Donors:
    order = np.argsort(groups.astype(np.uint8), kind="stable")
    return Donors(groups[order], *(its[order] for its in others))


def _matched(
    cells: np.ndarray, values: np.ndarray, counts: np.ndarray, sizes: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Weights that give the donors of each leaf and group the size and mean of all its records.

    Otherwise the reservoir's own sampling error would be shared by the copies, unseen by the variance.
    """
    held = np.maximum(np.bincount(cells, counts, len(sizes)), 1)
    means = np.bincount(cells, counts * values, len(sizes)) / held
    centred = values - means[cells]
    variances = np.bincount(cells, counts * centred**2, len(sizes)) / held
    shortfall = sums / np.maximum(sizes, 1) - means
    slopes = np.divide(shortfall, variances, out=np.zeros(len(sizes)), where=variances > 0)
    return counts * np.clip(1 + slopes[cells] * centred, 0.05, 20) * (sizes / held)[cells]


def _sorted_within(values: np.ndarray, leaves: np.ndarray, leaf_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The values by leaf and then by size, and where each leaf starts."""
    starts = np.append(0, np.bincount(leaves, minlength=leaf_count).cumsum())
    ordered = _scattered(values, leaves.astype(np.int32, copy=False), starts[:-1].copy())
    for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        ordered[start:stop].sort()
    return ordered, starts


@njit(nogil=True, cache=True)
def _scattered(values: np.ndarray, leaves: np.ndarray, places: np.ndarray) -> np.ndarray:
    ordered = np.empty(len(values))
    for at in range(len(values)):
        ordered[places[leaves[at]]] = values[at]
        places[leaves[at]] += 1
    return ordered


def _runs(starts: np.ndarray, length: int) -> np.ndarray:
    """The edges of runs of neighbours that one donor can stand for. In a leaf's tails each stands for itself."""
    if length == 1:
        return np.arange(starts[-1] + 1)
    tail = np.arange(2 * length)
    edges = np.zeros(starts[-1] + 1, dtype=bool)
    edges[::length] = True
    edges[np.clip([starts[:, None] + tail, starts[:, None] - tail], 0, starts[-1])] = True
    return np.flatnonzero(edges)
