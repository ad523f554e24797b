"""A calibrated tree's parameters, and what a pass over the records says of them. `calibration` has the equations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from censussyn.models.protocol import Rows
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.lanes import padded
from censussyn.models.tree.margins import Margins

_BATCH = 2_048


class Kept(NamedTuple):
    """Some records of the pass, as much of them as raking needs."""

    weights: np.ndarray
    leaves: np.ndarray
    narrow: np.ndarray
    """Margins by records: the cells of the margins that fit in a byte."""
    wide: np.ndarray


@dataclass(frozen=True, repr=False)
class Excess:
    """The expected less the observed, over some records."""

    by_leaf: np.ndarray
    """Leaves by groups."""
    by_cell: np.ndarray
    """Cells by scores."""
    sizes: np.ndarray
    """Each cell's records."""
    kept: tuple[Kept, ...]

    def __add__(self, other: "Excess") -> "Excess":
        return Excess(
            self.by_leaf + other.by_leaf, self.by_cell + other.by_cell, self.sizes + other.sizes, self.kept + other.kept
        )


@dataclass(frozen=True, repr=False)
class Calibrated:
    """The parameters, as the kernels take them."""

    margins: Margins
    shares: np.ndarray
    offsets: np.ndarray
    scores: np.ndarray

    def chances(self, cells: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        return raking_kernels.chances(cells, leaves, self.shares, self.offsets, self.scores)

    def batches(self, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
        """A few rows at a time, so that their cells and chances stay in the cache."""
        for start in range(0, len(rows), _BATCH):
            some = slice(start, start + _BATCH)
            yield some, self.margins.cells(rows.values, rows.index[some])

    def draw(self, rows: Rows, leaves: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each record's group, and a uniform number for its place in that group."""
        groups, places = np.empty(len(rows), np.int64), np.empty(len(rows))
        for some, cells in self.batches(rows):
            groups[some], places[some] = raking_kernels.pick_groups(self.chances(cells, leaves[some]), uniform[some])
        return groups, places

    def with_shares(self, shares: np.ndarray) -> "Calibrated":
        return replace(self, shares=lane_table(normalised(shares)))


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def lane_table(values: np.ndarray) -> np.ndarray:
    table = np.zeros((len(values), padded(values.shape[1])), np.float32)
    table[:, : values.shape[1]] = values
    return table
