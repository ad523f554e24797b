"""A calibrated tree's parameters, and what a pass over the records says of them. `calibration` has the equations."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from censussyn.models.protocol import Rows
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.lanes import padded, zeros
from censussyn.models.tree.margins import BATCH, Margins
from censussyn.packing import packed, unpacked


class Kept(NamedTuple):
    """Some records of the pass, as much of them as raking needs."""

    weights: np.ndarray
    leaves: np.ndarray
    cells: bytes
    """Margins by records, packed, since a pass keeps millions."""

    @classmethod
    def of(cls, weights: np.ndarray, leaves: np.ndarray, cells: np.ndarray) -> "Kept":
        return cls(weights.astype(np.float32), leaves.astype(np.uint32), packed(cells.astype(np.uint32, copy=False)))


def cells_of(kept: Sequence[Kept], sizes: np.ndarray) -> list[np.ndarray]:
    """For each margin, all the kept records' cells in it. Most are a byte each."""
    is_narrow, count, start = sizes <= 256, sum(len(part.leaves) for part in kept), 0
    narrow, wide = np.empty((is_narrow.sum(), count), np.uint8), np.empty(((~is_narrow).sum(), count), np.uint32)
    for part in (part for part in kept if len(part.leaves)):
        cells = unpacked(part.cells, np.uint32).reshape(len(sizes), -1)
        own = slice(start, start := start + len(part.leaves))
        narrow[:, own], wide[:, own] = cells[is_narrow], cells[~is_narrow]
    rows = iter(wide), iter(narrow)
    return [next(rows[its]) for its in is_narrow.tolist()]


@dataclass(frozen=True, repr=False)
class Excess:
    """The expected less the observed, over some records."""

    by_leaf: np.ndarray
    """Leaves by groups."""
    by_score: np.ndarray
    """The scored margins' cells by scores."""
    by_group: np.ndarray
    """The other margins' cells by groups."""
    sizes: np.ndarray
    """Each cell's records."""
    kept: tuple[Kept, ...]

    @property
    def keeps_any(self) -> bool:
        return any(len(part.weights) for part in self.kept)

    def __add__(self, other: "Excess") -> "Excess":
        return Excess(*(getattr(self, its.name) + getattr(other, its.name) for its in fields(self)))


@dataclass(frozen=True, repr=False)
class Calibrated:
    """The parameters, as the kernels take them."""

    margins: Margins
    shares: np.ndarray
    offsets: np.ndarray
    """Of the scored margins: cells by scores."""
    scores: np.ndarray
    powers: np.ndarray
    """Of the other margins: cells by groups."""

    def chances(self, cells: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        parameters = self.shares, self.offsets, self.scores, self.powers
        return raking_kernels.chances(cells, self.margins.scored, leaves, *parameters)

    def every_chance(self, rows: Rows, leaves: np.ndarray) -> np.ndarray:
        found = zeros((len(rows), self.shares.shape[1]))
        for some, cells in self.margins.batches(rows):
            found[some] = self.chances(cells, leaves[some])
        return found

    def draw(self, rows: Rows, leaves: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each record's group, and a uniform number for its place in that group."""
        groups, places, every = np.empty(len(rows), np.int64), np.empty(len(rows)), np.arange(BATCH)
        for some, cells in self.margins.batches(rows):
            chances = self.chances(cells, leaves[some])
            groups[some], places[some] = raking_kernels.pick_groups(chances, every, uniform[some])
        return groups, places

    def with_shares(self, shares: np.ndarray) -> "Calibrated":
        return replace(self, shares=lane_table(normalised(shares)))


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def lane_table(values: np.ndarray) -> np.ndarray:
    table = zeros((len(values), padded(values.shape[1])))
    table[:, : values.shape[1]] = values
    return table
