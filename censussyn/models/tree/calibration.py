"""Linear terms within a tree's leaves.

A tree alone treats all records of a leaf alike, so it flattens every effect too faint to split on. In a large release
that bias outweighs the sampling error. Calibration divides each leaf's donors into groups (the common labels, or the
lower and upper half of the numbers) and moves a record's chances between them, linearly in its predictors. The slopes
are those that reproduce the census's cross-products of target and predictors. Each leaf keeps its own distribution, and
every draw is still a donor's value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numba import njit
from numpy import uint64
from scipy.linalg import cho_solve, cholesky, solve_triangular

from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.linear import Regressors

_MAX_SLOPES = 1_200
_MAX_LABELS = 12
_KEPT_CELLS = 600_000
_CORRECTIONS = 4
# The slopes have a standard normal prior. A tenth of it holds per subsample, for directions that never varied there.
_SUBSAMPLE_RIDGE = 0.1
# A subsample with half the records or more has nearly the census's shares in each leaf.
_MAX_SCALE_OF_SUBSAMPLE_SHARES = 2


@dataclass(frozen=True, repr=False)
class CrossProducts:
    by_leaf: np.ndarray
    """Each leaf's sums of the regressors."""
    by_target: np.ndarray
    """Their sums for each group of labels, or their products with the number."""

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        return CrossProducts(self.by_leaf + other.by_leaf, self.by_target + other.by_target)


class Calibration:
    def __init__(
        self, target: Target, subsample: Rows, regressors: Regressors, leaves: np.ndarray, leaf_count: int
    ) -> None:
        self._regressors, self._leaf_count, self._subsample_size = regressors, leaf_count, len(subsample)
        values, sizes = subsample.column(target.position), np.bincount(leaves, minlength=leaf_count)
        self._centre = values.mean()
        self.group_of: np.ndarray | None = None
        """For each label, its group. Group 0 has the rarest."""
        if target.column.categorical:
            codes = values.astype(np.intp)
            self.group_of = _label_groups(np.bincount(codes, minlength=len(target.column.labels)), regressors.width)
            self.groups = int(self.group_of.max()) + 1
            counts = np.bincount(leaves * self.groups + self.group_of[codes], minlength=leaf_count * self.groups)
            self._subsample_shares = counts.reshape(leaf_count, self.groups) / sizes[:, None]
            shares = self._subsample_shares[:, 1:]
            response = shares[:, :, None] * (np.eye(self.groups - 1) - shares[:, None, :])
            self._noise, self._scales = 1.0, np.ones(leaf_count)
        else:
            self.groups = 2
            distance, variance = _spreads(values - self._centre, leaves, sizes)
            response, self._scales = distance[:, None, None] / 2, 2 * distance
            self._noise = 2 * (sizes @ variance) / (sizes @ distance) if distance.any() else 1.0
        self._information = self._within_leaves(
            subsample, leaves, self.summarize(subsample, leaves, values).by_leaf, response
        )

        kept = np.arange(0, len(subsample), -(-len(subsample) * subsample.values.shape[1] // _KEPT_CELLS))
        every = np.arange(len(kept))
        self._kept, self._kept_leaves = (
            Rows(subsample.values.take(subsample.index[kept], axis=0), every, every),
            leaves[kept],
        )

    def _within_leaves(self, subsample: Rows, leaves: np.ndarray, sums: np.ndarray, response: np.ndarray) -> np.ndarray:
        """How the cross-products change with the slopes. `response` says how each leaf's moments follow a score."""
        count, width = response.shape[1], self._regressors.width
        first, second = np.triu_indices(count)
        squares = self._regressors.weighted_squares(subsample, leaves, response[:, first, second])
        information = np.empty((count, width, count, width), dtype=np.float64)
        for pair, (a, b) in enumerate(zip(first, second, strict=True)):
            between = (sums.T * (response[:, a, b] / sums[:, 0])) @ sums
            information[a, :, b] = information[b, :, a] = squares[pair] - between
        return information.reshape(count * width, -1)

    def summarize(self, rows: Rows, leaves: np.ndarray, values: np.ndarray) -> CrossProducts:
        if self.group_of is None:
            others, weights, count = np.zeros(len(rows), dtype=np.intp), values - self._centre, 1
        else:
            others, weights, count = self.group_of[values.astype(np.intp)], np.ones(len(rows)), self.groups
        return CrossProducts(*self._regressors.grouped_sums(rows, leaves, self._leaf_count, others, weights, count))

    def finish(
        self, moments: CrossProducts, means: np.ndarray, shares: np.ndarray, posterior: np.random.Generator | None
    ) -> "Calibrated":
        """`means` has each leaf's mean number, or its shares of the groups; `shares` has those that draws will use."""
        expected = (means - (self._centre if self.group_of is None else 0)).T @ moments.by_leaf
        unexplained = (moments.by_target - expected)[1 - self.groups :].ravel()
        sizes = moments.by_leaf[:, :1]
        scale = sizes.sum() / self._subsample_size
        ridge = self._noise * max(1, _SUBSAMPLE_RIDGE * scale) + 1e-9 * scale * self._information.max()
        root = cholesky(scale * self._information + ridge * np.eye(len(unexplained)), check_finite=False)
        slopes = cho_solve((root, False), unexplained)
        if posterior is not None:
            slopes += np.sqrt(self._noise) * solve_triangular(root, posterior.standard_normal(len(slopes)))
        slopes = slopes.reshape(self.groups - 1, -1).T
        leaf_means = moments.by_leaf / np.maximum(sizes, 1)
        centres = np.column_stack([np.zeros(len(sizes)), moments.by_leaf @ slopes / np.maximum(sizes, 1)])
        linear = Calibrated(self._regressors, slopes, centres, shares)
        without_excess = partial(self._without_excess, root=root, leaf_means=leaf_means, records=sizes.sum())
        if self.group_of is not None and scale > _MAX_SCALE_OF_SUBSAMPLE_SHARES:
            # The tree was grown on the subsample, so its leaves are purer there than in the census. That
            # understates how far a slope moves the chances, and the slopes come out too steep.
            linear = without_excess(linear, self._shifts(linear, means) - self._shifts(linear, self._subsample_shares))
        return self._corrected_for_floor(linear, without_excess)

    def _shifts(self, calibrated: "Calibrated", shares: np.ndarray) -> np.ndarray:
        """How far the kept records' chances would be from their leaves' shares, were those `shares`."""
        chances = replace(calibrated, shares=shares).chances(self._kept, self._kept_leaves, -np.inf)
        return chances - shares[self._kept_leaves]

    def _without_excess(
        self, calibrated: "Calibrated", excess: np.ndarray, root: np.ndarray, leaf_means: np.ndarray, records: float
    ) -> "Calibrated":
        """With slopes that take back what an excess in the kept records' chances adds to the cross-products."""
        effects = excess[:, 1:] * self._scales[self._kept_leaves, None]
        moved = self._regressors.products(self._kept, effects) - leaf_means.T @ self._by_leaf(effects)
        step = cho_solve((root, False), moved.T.ravel() * records / len(self._kept)).reshape(self.groups - 1, -1).T
        centres = calibrated.centres.copy()
        centres[:, 1:] -= leaf_means @ step
        return replace(calibrated, slopes=calibrated.slopes - step, centres=centres)

    def _by_leaf(self, kept_values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(self._kept_leaves, column, self._leaf_count) for column in kept_values.T])

    def _corrected_for_floor(
        self, calibrated: "Calibrated", without_excess: Callable[["Calibrated", np.ndarray], "Calibrated"]
    ) -> "Calibrated":
        """A chance can't fall below zero. Cutting it there shifts leaves and flattens slopes, which this undoes."""
        kept, leaves = self._kept, self._kept_leaves
        wanted = calibrated.chances(kept, leaves, -np.inf)
        usual = calibrated.shares * np.bincount(leaves, None, self._leaf_count)[:, None]
        for _ in range(_CORRECTIONS if wanted.min() < 0 else 0):
            chances = calibrated.chances(kept, leaves, 0.0)
            excess = chances / chances.sum(axis=1, keepdims=True) - wanted
            shifts = np.divide(self._by_leaf(excess), usual, out=np.zeros_like(usual), where=usual > 0)
            calibrated = without_excess(replace(calibrated, centres=calibrated.centres + shifts.clip(-1, 1)), excess)
        return calibrated


def _label_groups(counts: np.ndarray, width: int) -> np.ndarray:
    calibrated = max(1, min(int(np.count_nonzero(counts)) - 1, _MAX_LABELS, _MAX_SLOPES // width))
    groups = np.zeros(len(counts), dtype=np.intp)
    groups[np.argsort(-counts, kind="stable")[:calibrated]] = np.arange(1, calibrated + 1)
    return groups


def _spreads(values: np.ndarray, leaves: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's mean distance from its median, and its variance."""
    ordered, starts = sorted_within(values, leaves, len(sizes))
    centred = ordered - np.repeat(ordered[starts[:-1] + sizes // 2], sizes)
    first, distance, second = (np.add.reduceat(v, starts[:-1]) / sizes for v in (centred, abs(centred), centred**2))
    return distance, second - first**2


def sorted_within(values: np.ndarray, leaves: np.ndarray, leaf_count: int) -> tuple[np.ndarray, np.ndarray]:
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


@dataclass(frozen=True, repr=False)
class Calibrated:
    regressors: Regressors
    slopes: np.ndarray
    centres: np.ndarray
    shares: np.ndarray

    def __call__(self, rows: Rows, leaves: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Each record's place among its leaf's donors, from 0 to 1, where they stand group after group."""
        return _places(self.chances(rows, leaves, 0.0), leaves, self.shares, uniform)

    def chances(self, rows: Rows, leaves: np.ndarray, floor: float) -> np.ndarray:
        return _chances(self.regressors.padded_scores(rows, self.slopes), leaves, self.centres, self.shares, floor)


@njit(nogil=True, cache=True)
def _chances(
    scores: np.ndarray, leaves: np.ndarray, centres: np.ndarray, shares: np.ndarray, floor: float
) -> np.ndarray:
    """Each record's chance of each group. They sum to 1, or to more where the floor is reached."""
    groups = uint64(shares.shape[1])
    chances = np.empty((len(leaves), groups))
    for at in range(len(leaves)):
        leaf = uint64(leaves[at])
        chances[at, 0] = -centres[leaf, 0]
        mean = shares[leaf, 0] * chances[at, 0]
        for group in range(uint64(1), groups):
            chances[at, group] = scores[at, group - uint64(1)] - centres[leaf, group]
            mean += shares[leaf, group] * chances[at, group]
        for group in range(groups):
            chances[at, group] = shares[leaf, group] * max(floor, 1 + chances[at, group] - mean)
    return chances


@njit(nogil=True, cache=True, error_model="numpy")
def _places(chances: np.ndarray, leaves: np.ndarray, shares: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    places, groups = np.empty(len(leaves)), uint64(shares.shape[1])
    for at in range(len(leaves)):
        leaf, total, place = uint64(leaves[at]), 0.0, 0.0
        for group in range(groups):
            total += chances[at, group]
        left = uniform[at] * total
        for group in range(groups):
            # A group with no chance is passed over whole, or not reached.
            place += shares[leaf, group] * min(1.0, max(0.0, left) / (chances[at, group] + 1e-300))
            left -= chances[at, group]
        places[at] = place
    return places
