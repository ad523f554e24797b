"""The three forms that a margin's offsets take. Each says what sums it keeps, and how to step towards them.

`expected` is always a table of records: a row for each of the margin's cells, and a column for each group.
`left` is what the sums still lack.

A plain raking step takes a cell's records to be alike. The better a tree tells them apart, the less an offset moves
each, so that step falls short. A `gain`, from the sum of the records' own `variances`, gives it its full length.
"""

from dataclasses import dataclass

import numpy as np

LARGEST_STEP = 2.0
_NEVER = -100.0
_MOST_GAIN = 50
_CELLS_FOR_A_CURVE = 16


@dataclass(frozen=True, repr=False)
class ByScore:
    """An offset for each cell and score. The cell keeps the sums of a number's scores."""

    cells: int
    ridge: np.ndarray
    scores: np.ndarray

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

    def variances(self, chances: np.ndarray) -> np.ndarray:
        """For each row of chances, the upper triangle of its scores' covariance."""
        scores, (first, second) = self.scores.astype(chances.dtype), np.triu_indices(len(self.scores))
        means = chances @ scores.T
        return chances @ (scores[first] * scores[second]).T - means[:, first] * means[:, second]

    def precisions(self, variances: np.ndarray) -> np.ndarray:
        """What each cell's records tell of each offset, in the ridge's units."""
        return variances[:, np.equal(*np.triu_indices(len(self.scores)))]

    def gain(self, variances: np.ndarray, expected: np.ndarray) -> np.ndarray:
        pooled, (first, second) = self._pooled(expected), np.triu_indices(len(self.scores))
        own = np.empty_like(pooled)
        own[:, first, second] = own[:, second, first] = variances
        own += np.diag(self.ridge) + (pooled - own) / _MOST_GAIN
        return np.linalg.cholesky(pooled) @ np.linalg.inv(np.linalg.cholesky(own))

    def _pooled(self, expected: np.ndarray) -> np.ndarray:
        """The information on each cell's offsets, if its records were alike."""
        scores, sums, sizes = self.scores, self.sums(expected), np.maximum(expected.sum(axis=1), 1e-9)
        squares = expected @ (scores[:, None] * scores).reshape(-1, scores.shape[1]).T
        squares = squares.reshape(len(sums), len(scores), -1) + np.diag(self.ridge)
        return squares - sums[:, :, None] * (sums / sizes[:, None])[:, None]

    def step(self, left: np.ndarray, expected: np.ndarray, gain: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Newton's, for the cells that may have offsets."""
        step = np.linalg.solve(self._pooled(expected), gain @ left[:, :, None])
        return self.bounded((gain * step).sum(axis=1)) * is_open[:, None]

    def bounded(self, step: np.ndarray) -> np.ndarray:
        return _shortened(step, self.powers(step))


class _ByCounts:
    """Offsets that each keep a count of records."""

    ridge: np.ndarray

    def sums(self, expected: np.ndarray) -> np.ndarray:
        return expected

    def information(self, wanted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.maximum(wanted, 0) + self.ridge

    def variances(self, chances: np.ndarray) -> np.ndarray:
        return 2 * chances * (1 - chances)  # twice, since the other groups' offsets move at the same time

    def precisions(self, variances: np.ndarray) -> np.ndarray:
        return self.sums(variances)

    def gain(self, variances: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.clip((self.sums(expected) + self.ridge) / (self.precisions(variances) + self.ridge), 1, _MOST_GAIN)

    def bounded(self, step: np.ndarray) -> np.ndarray:
        return np.clip(step, -LARGEST_STEP, LARGEST_STEP)

    def _raking_step(self, left: np.ndarray, expected: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return self.bounded(np.log1p(np.maximum(gain * left / (self.sums(expected) + self.ridge), -0.9)))


@dataclass(frozen=True, repr=False)
class ByGroup(_ByCounts):
    """An offset for each cell and group. The cell keeps its count of each label, or of each value of a number."""

    cells: int
    ridge: np.ndarray

    def start(self) -> np.ndarray:
        return np.zeros((self.cells, len(self.ridge)))

    def powers(self, offsets: np.ndarray) -> np.ndarray:
        return offsets

    def step(self, left: np.ndarray, expected: np.ndarray, gain: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        return self._raking_step(left, expected, gain) * is_open[:, None]


@dataclass(frozen=True, repr=False)
class ByDistance(_ByCounts):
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

    def step(self, left: np.ndarray, expected: np.ndarray, gain: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Every kind has enough records for offsets of its own."""
        step = self._raking_step(left, expected, gain) * self.possible
        step[:, -1] = 0
        return step


Form = ByScore | ByGroup | ByDistance


def _shortened(step: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return step / np.maximum(1, np.abs(powers).max(axis=1, keepdims=True) / LARGEST_STEP)


def trends(means: np.ndarray | None, is_open: np.ndarray) -> np.ndarray | None:
    """An orthonormal basis of the offsets' trends in a number. A ridge on those would flatten a slope."""
    if means is None or (used := np.isfinite(means) & is_open).sum() < 2:
        return None
    curves = np.vander(np.linspace(-1, 1, used.sum()), 4 if used.sum() >= _CELLS_FOR_A_CURVE else 1)
    directions, strengths, _ = np.linalg.svd(np.column_stack([curves, means[used]]), full_matrices=False)
    basis = np.zeros((len(means), len(strengths)))
    basis[used] = directions * (strengths > 1e-9 * strengths[0])
    return basis
