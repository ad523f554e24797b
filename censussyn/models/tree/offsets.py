"""The three forms that a margin's offsets take. Each says what sums it keeps, and how to step towards them.

`expected` is always a table of records: a row for each of the margin's cells, and a column for each group.
"""

from dataclasses import dataclass

import numpy as np

LARGEST_STEP = 2.0
_NEVER = -100.0
_CELLS_FOR_A_CURVE = 16


@dataclass(frozen=True, repr=False)
class ByScore:
    """An offset for each cell and score. The cell keeps the sums of a number's scores."""

    cells: int
    ridge: np.ndarray
    scores: np.ndarray
    means: np.ndarray | None
    """For a margin by one number, that number's mean in each cell."""

    def start(self) -> np.ndarray:
        return np.zeros((self.cells, len(self.scores)))

    def powers(self, offsets: np.ndarray) -> np.ndarray:
        """What is added to the log chances, cells by groups."""
        return offsets @ self.scores

    def sums(self, expected: np.ndarray) -> np.ndarray:
        return expected @ self.scores.T

    def information(self, wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Roughly, the inverse variance of each offset."""
        return sizes[:, None]

    def step(self, offsets: np.ndarray, wanted: np.ndarray, expected: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Newton's, for the cells that may have offsets."""
        scores, sums, sizes = self.scores, self.sums(expected), np.maximum(expected.sum(axis=1), 1e-9)
        left = wanted - sums - self.ridge * _off_trend(offsets, self.means, is_open)
        squares = expected @ (scores[:, None] * scores).reshape(-1, scores.shape[1]).T
        information = squares.reshape(len(sums), len(scores), -1) - sums[:, :, None] * (sums / sizes[:, None])[:, None]
        step = np.linalg.solve(information + np.diag(self.ridge), left[:, :, None])[:, :, 0]
        return self.bounded(step) * is_open[:, None]

    def bounded(self, step: np.ndarray) -> np.ndarray:
        return _shortened(step, self.powers(step))


@dataclass(frozen=True, repr=False)
class ByGroup:
    """An offset for each cell and group. The cell keeps its count of each label, or of each value of a number."""

    cells: int
    ridge: np.ndarray
    means: np.ndarray | None

    def start(self) -> np.ndarray:
        return np.zeros((self.cells, len(self.ridge)))

    def powers(self, offsets: np.ndarray) -> np.ndarray:
        return offsets

    def sums(self, expected: np.ndarray) -> np.ndarray:
        return expected

    def information(self, wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.maximum(wanted, 0) + self.ridge

    def step(self, offsets: np.ndarray, wanted: np.ndarray, expected: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        left = wanted - expected - self.ridge * _off_trend(offsets, self.means, is_open)
        return self.bounded(_raking_step(left, expected + self.ridge)) * is_open[:, None]

    def bounded(self, step: np.ndarray) -> np.ndarray:
        return np.clip(step, -LARGEST_STEP, LARGEST_STEP)


@dataclass(frozen=True, repr=False)
class ByDistance:
    """An offset for each kind of record and each distance from an origin, such as a spouse's from the head's age.

    A cell is a kind and a value of the origin. The cells of one kind share their offsets, each shifted by its origin.
    """

    distances: np.ndarray
    """Origins by groups: the place of that distance among the offsets. The last stands for an unknown origin."""
    ridge: np.ndarray
    """Kinds by distances."""
    possible: np.ndarray
    """Whether the rules allow each distance."""

    @property
    def cells(self) -> int:
        return len(self.ridge) * len(self.distances)

    def start(self) -> np.ndarray:
        return np.where(self.possible, 0, _NEVER) + 0 * self.ridge

    def powers(self, offsets: np.ndarray) -> np.ndarray:
        return offsets[:, self.distances].reshape(self.cells, -1)

    def sums(self, expected: np.ndarray) -> np.ndarray:
        places, width = self.distances.ravel(), self.ridge.shape[1]
        return np.array([np.bincount(places, of_kind, width) for of_kind in expected.reshape(len(self.ridge), -1)])

    def information(self, wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.maximum(wanted, 0) + self.ridge

    def step(self, offsets: np.ndarray, wanted: np.ndarray, expected: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Every kind has enough records for offsets of its own."""
        sums = self.sums(expected)
        step = self.bounded(_raking_step(wanted - sums - self.ridge * offsets, sums + self.ridge)) * self.possible
        step[:, -1] = 0
        return step

    def bounded(self, step: np.ndarray) -> np.ndarray:
        return np.clip(step, -LARGEST_STEP, LARGEST_STEP)


Form = ByScore | ByGroup | ByDistance


def _raking_step(left: np.ndarray, information: np.ndarray) -> np.ndarray:
    return np.log1p(np.maximum(left / information, -0.9))


def _shortened(step: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return step / np.maximum(1, np.abs(powers).max(axis=1, keepdims=True) / LARGEST_STEP)


def _off_trend(offsets: np.ndarray, means: np.ndarray | None, is_open: np.ndarray) -> np.ndarray:
    """The offsets, less their trend in a number. A ridge on that would flatten a slope, in it or its logarithm."""
    if means is None or (used := np.isfinite(means) & is_open).sum() < 2:
        return offsets
    curves = np.vander(np.linspace(-1, 1, used.sum()), 4 if used.sum() >= _CELLS_FOR_A_CURVE else 1)
    offsets, trend = offsets.copy(), np.column_stack([curves, means[used]])
    offsets[used] -= trend @ np.linalg.lstsq(trend, offsets[used], rcond=1e-9)[0]
    return offsets
