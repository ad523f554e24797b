"""Classification and regression trees: a draw is the value of a donor in the record's leaf."""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.donors import Donors, LabelCounts, Reservoir
from censussyn.models.protocol import Rows, Target
from censussyn.models.smoothing import Smoother
from censussyn.models.tilt import Moments, Tilt, Tilted
from censussyn.models.tree import Tree
from censussyn.models.tree_kernels import END_LEAF, FEATURE, FIRST_LEAF, PARENT
from censussyn.randomness import Stream

_MIN_DONORS_AT_ONE_VALUE = 5
_BELOW = 1 - 1e-15


@dataclass(frozen=True, repr=False)
class Summary:
    values: LabelCounts | Reservoir
    moments: Moments | None


class Cart:
    def __init__(self, target: Target, pilot: Rows, smoother: Smoother | None = None) -> None:
        self._target = target
        self._tree = tree = Tree(target, pilot)
        self._levels = len(target.column.labels)
        self._tilt = None
        if tree.regressors and not target.rough:
            self._tilt = Tilt(target, pilot, tree.regressors, tree.leaves(pilot), tree.leaf_count)
        smooth = target.smooth and not self._levels
        self._smoother = Smoother(target.column, pilot.column(target.position)) if smooth else smoother

    def summarize(self, rows: Rows, keep: np.ndarray) -> Summary:
        leaves, values = self._tree.leaves(rows), rows.column(self._target.position)
        moments = self._tilt.summarize(rows, leaves, values) if self._tilt else None
        if self._levels:
            return Summary(LabelCounts.of(leaves * self._levels + values.astype(np.intp)), moments)
        return Summary(Reservoir.of(leaves, values, keep, self._tree.leaf_count), moments)

    def merge(self, first: Summary, second: Summary) -> Summary:
        moments = first.moments and second.moments and first.moments + second.moments
        return Summary(first.values + second.values, moments)  # type: ignore[operator]

    def finish(self, summary: Summary, posterior: np.random.Generator | None) -> "CartSampler":
        group_of = self._tilt.group_of if self._tilt else None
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
        tilted = self._tilted(summary, donors, weights, nodes[pools, FEATURE] < 0, posterior)
        cumulative = np.append(0, weights.cumsum())
        sampler = CartSampler(self._tree, donors.values, cumulative, _shortcuts(cumulative), ranges, tilted)
        if self._smoother is None:
            return sampler
        # Where a whole pool agrees, the value is a rule of the data, and noise would break it.
        changes = np.append(0, np.cumsum(donors.values[1:] != donors.values[:-1]))
        constant = changes[ranges[:, 0]] == changes[ranges[:, 1] - 1]
        constant &= ranges[:, 1] - ranges[:, 0] >= _MIN_DONORS_AT_ONE_VALUE
        return replace(sampler, smoothing=(self._smoother, self._smoother.widths(donors.values), ~constant))

    def _tilted(
        self,
        summary: Summary,
        donors: Donors,
        weights: np.ndarray,
        own_pool: np.ndarray,
        posterior: np.random.Generator | None,
    ) -> Tilted | None:
        if self._tilt is None or summary.moments is None:
            return None
        shape = len(own_pool), self._tilt.groups
        if isinstance(summary.values, Reservoir):
            means, shares = (summary.values.sums / np.maximum(summary.values.sizes, 1))[:, None], np.full(shape, 0.5)
        else:
            assert self._tilt.group_of is not None
            cells = donors.leaves * shape[1] + self._tilt.group_of[donors.values.astype(np.intp)]
            totals = (np.bincount(cells, its, shape[0] * shape[1]).reshape(shape) for its in (donors.counts, weights))
            means, shares = (total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300) for total in totals)
        # An ancestor's donors don't stand group after group, so they are drawn as one.
        shares[~own_pool] = np.eye(shape[1])[0]
        return self._tilt.finish(summary.moments, means, shares, posterior)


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


@dataclass(frozen=True, repr=False)
class CartSampler:
    tree: Tree
    values: np.ndarray
    cumulative: np.ndarray
    shortcuts: np.ndarray
    ranges: np.ndarray
    tilted: Tilted | None
    smoothing: tuple[Smoother, np.ndarray, np.ndarray] | None = None
    """With each donor's width of noise, and whether each leaf gets any."""

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        leaves, (for_donor, for_noise) = self.tree.leaves(rows), rows.uniforms(stream)
        places = self.tilted(rows, leaves, for_donor) if self.tilted else for_donor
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
