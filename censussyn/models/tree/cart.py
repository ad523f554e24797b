"""Classification and regression trees: a draw is the value of a donor in the record's leaf (Reiter 2005).

Given a posterior, each leaf's donors are weighted by a Bayesian bootstrap (Rubin 1981).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.protocol import Rows, Target
from censussyn.models.smoothing import Smoother
from censussyn.models.tree.calibration import Calibrated, Calibration, CrossProducts
from censussyn.models.tree.donors import Donors, LabelCounts, Reservoir
from censussyn.models.tree.kernels import END_LEAF, FEATURE, FIRST_LEAF, PARENT
from censussyn.models.tree.structure import Tree
from censussyn.randomness import Stream

_MIN_DONORS_AT_ONE_VALUE = 5
_BELOW = 1 - 1e-15


@dataclass(frozen=True, repr=False)
class LeafStatistics:
    values: LabelCounts | Reservoir
    moments: CrossProducts | None


class Cart:
    def __init__(self, target: Target, subsample: Rows, smoother: Smoother | None = None) -> None:
        self._target = target
        self._tree = tree = Tree(target, subsample)
        self._levels = len(target.column.labels)
        self._calibration = None
        if tree.regressors and not target.rough:
            self._calibration = Calibration(target, subsample, tree.regressors, tree.leaves(subsample), tree.leaf_count)
        smooth = target.smooth and not self._levels
        self._smoother = Smoother(target.column, subsample.column(target.position)) if smooth else smoother

    def summarize(self, rows: Rows, keep: np.ndarray) -> LeafStatistics:
        leaves, values = self._tree.leaves(rows), rows.column(self._target.position)
        moments = self._calibration.summarize(rows, leaves, values) if self._calibration else None
        if self._levels:
            return LeafStatistics(LabelCounts.of(leaves * self._levels + values.astype(np.intp)), moments)
        return LeafStatistics(Reservoir.of(leaves, values, keep, self._tree.leaf_count), moments)

    def merge(self, first: LeafStatistics, second: LeafStatistics) -> LeafStatistics:
        moments = first.moments and second.moments and first.moments + second.moments
        return LeafStatistics(first.values + second.values, moments)  # type: ignore[operator]

    def finish(self, summary: LeafStatistics, posterior: np.random.Generator | None) -> "CartSampler":
        group_of = self._calibration.group_of if self._calibration else None
        if isinstance(summary.values, Reservoir):
            donors = summary.values.donors()
        else:
            donors = summary.values.donors(np.arange(self._levels) if group_of is None else group_of)
        # The Bayesian bootstrap.
        weights = donors.weights if posterior is None else posterior.standard_gamma(donors.weights)

        nodes, leaf_count = self._tree.nodes, self._tree.leaf_count
        starts = np.searchsorted(donors.leaves, np.arange(leaf_count + 1))
        pools = _pools(nodes, np.bincount(donors.leaves, donors.counts, leaf_count), (self._target.min_leaf + 1) // 2)
        ranges = starts[nodes[pools][:, [FIRST_LEAF, END_LEAF]]]
        calibrated = self._calibrated(summary, donors, weights, nodes[pools, FEATURE] < 0, posterior)
        cumulative = np.append(0, weights.cumsum())
        sampler = CartSampler(self._tree, donors.values, cumulative, _shortcuts(cumulative), ranges, calibrated)
        if self._smoother is None:
            return sampler
        # Where a whole pool agrees, the value is a rule of the data, and noise would break it.
        changes = np.append(0, np.cumsum(donors.values[1:] != donors.values[:-1]))
        constant = changes[ranges[:, 0]] == changes[ranges[:, 1] - 1]
        constant &= ranges[:, 1] - ranges[:, 0] >= _MIN_DONORS_AT_ONE_VALUE
        return replace(sampler, smoothing=Smoothing(self._smoother, self._smoother.widths(donors.values), ~constant))

    def _calibrated(
        self,
        summary: LeafStatistics,
        donors: Donors,
        weights: np.ndarray,
        own_pool: np.ndarray,
        posterior: np.random.Generator | None,
    ) -> Calibrated | None:
        if self._calibration is None or summary.moments is None:
            return None
        shape = len(own_pool), self._calibration.groups
        if isinstance(summary.values, Reservoir):
            means, shares = (summary.values.sums / np.maximum(summary.values.sizes, 1))[:, None], np.full(shape, 0.5)
        else:
            assert self._calibration.group_of is not None
            cells = donors.leaves * shape[1] + self._calibration.group_of[donors.values.astype(np.intp)]
            totals = (np.bincount(cells, its, shape[0] * shape[1]).reshape(shape) for its in (donors.counts, weights))
            means, shares = (total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300) for total in totals)
        # An ancestor's donors don't stand group after group, so they are drawn as one.
        shares[~own_pool] = np.eye(shape[1])[0]
        return self._calibration.finish(summary.moments, means, shares, posterior)


def _pools(nodes: np.ndarray, donors: np.ndarray, needed: int) -> np.ndarray:
    """The node that each leaf draws from: itself, or an ancestor if the final pass left it nearly empty."""
    before = np.append(0, donors.cumsum())
    enough = before[nodes[:, END_LEAF]] - before[nodes[:, FIRST_LEAF]] >= needed
    enough[0] = True
    pools = np.flatnonzero(nodes[:, FEATURE] < 0)
    pools = pools[np.argsort(nodes[pools, FIRST_LEAF])]
    while not enough[pools].all():
        pools = np.where(enough[pools], pools, nodes[pools, PARENT])
    return pools


class Smoothing(NamedTuple):
    smoother: Smoother
    widths: np.ndarray
    """Of each donor's noise."""
    leaves: np.ndarray
    """Whether each leaf gets any."""


@dataclass(frozen=True, repr=False)
class CartSampler:
    tree: Tree
    values: np.ndarray
    cumulative: np.ndarray
    shortcuts: np.ndarray
    ranges: np.ndarray
    calibrated: Calibrated | None
    smoothing: Smoothing | None = None

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        leaves, (for_donor, for_noise) = self.tree.leaves(rows), rows.uniforms(stream)
        places = self.calibrated(rows, leaves, for_donor) if self.calibrated else for_donor
        donors = _pick(self.cumulative, self.shortcuts, self.ranges, leaves, places)
        if self.smoothing is None:
            return self.values.take(donors)
        smoother, widths, smoothed = self.smoothing
        return smoother(self.values.take(donors), for_noise, widths.take(donors) * smoothed.take(leaves))


@njit(nogil=True, cache=True)
def _shortcuts(cumulative: np.ndarray) -> np.ndarray:
    """The donor at each of some evenly spaced points of the total weight (Chen and Asau's guide table)."""
    count, donor = len(cumulative) - 1, 0
    steps = max(2 * count, min(32 * count, 1 << 15))
    shortcuts = np.empty(steps + 1, np.uint32)
    for step in range(len(shortcuts)):
        while donor + 1 < count and cumulative[donor + 1] <= step * (cumulative[-1] / steps):
            donor += 1
        shortcuts[step] = donor
    return shortcuts


@njit(nogil=True, cache=True)
def _pick(
    cumulative: np.ndarray, shortcuts: np.ndarray, ranges: np.ndarray, leaves: np.ndarray, places: np.ndarray
) -> np.ndarray:
    points, donors, one = np.empty(len(leaves)), np.empty(len(leaves), np.int64), uint64(1)
    scale = (len(shortcuts) - 1) / cumulative[-1]
    # In loops of their own, so that the waits for memory overlap. Only the last has a branch, and seldom takes it.
    for at in range(len(leaves)):
        low, end = uint64(ranges[uint64(leaves[at]), 0]), uint64(ranges[uint64(leaves[at]), 1])
        points[at] = min(cumulative[low] + places[at] * (cumulative[end] - cumulative[low]), cumulative[end] * _BELOW)
        donors[at] = shortcuts[uint64(int(points[at] * scale))]
    for at in range(len(leaves)):
        donors[at] += cumulative[uint64(donors[at]) + one] <= points[at]
    for at in range(len(leaves)):
        while cumulative[uint64(donors[at]) + one] <= points[at]:
            donors[at] += 1
        donors[at] = min(max(donors[at], ranges[uint64(leaves[at]), 0]), ranges[uint64(leaves[at]), 1] - 1)
    return donors
