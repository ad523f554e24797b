"""Classification and regression trees: a draw is the value of a donor in the record's leaf (Reiter 2005).

A leaf's donors are divided into groups, between which calibration moves each record's chances. Given a posterior, the
donors are weighted by a Bayesian bootstrap (Rubin 1981).
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.protocol import Rows, Target
from censussyn.models.smoothing import Smoother
from censussyn.models.tree.calibrated import Calibrated, Excess
from censussyn.models.tree.calibration import Calibration
from censussyn.models.tree.donors import Donors, LabelCounts, Reservoir
from censussyn.models.tree.groups import Groups, normal_scores
from censussyn.models.tree.kernels import END_LEAF, FEATURE, FIRST_LEAF, PARENT
from censussyn.models.tree.margins import Margins
from censussyn.models.tree.raking_kernels import pick_groups
from censussyn.models.tree.screening import screened
from censussyn.models.tree.structure import Tree
from censussyn.randomness import Stream

_MIN_DONORS_AT_ONE_VALUE = 5
_BELOW = 1 - 1e-15


@dataclass(frozen=True, repr=False)
class LeafStatistics:
    values: LabelCounts | Reservoir
    counts: np.ndarray
    """The records, leaves by groups."""
    excess: Excess | None


class Cart:
    def __init__(self, target: Target, subsample: Rows) -> None:
        self._target, self._labels, values = target, len(target.column.labels), subsample.column(target.position)
        # In a heavy tail, squared errors would spend the whole tree on a few records.
        scored = subsample if self._labels else subsample.with_column(target.position, normal_scores(values))
        target = screened(target, scored)
        self._tree = Tree(target, scored)
        self._groups, self._calibration = Groups.one(), None
        if target.predictors and not target.rough:
            groups = _groups(target, values)
            if groups.count > 1 and len(margins := Margins(target, subsample, groups)):
                self._groups = groups
                self._calibration = Calibration(target, subsample, margins, groups, self._tree.leaves(subsample))
        self._smoother = Smoother(target.column, values) if target.smooth and not self._labels else None

    def summarize(self, rows: Rows, keep: np.ndarray) -> LeafStatistics:
        leaves, values = self._tree.leaves(rows), rows.column(self._target.position)
        groups, shape = self._groups.of(values), (self._tree.leaf_count, self._groups.count)
        counts = np.bincount(leaves * shape[1] + groups, minlength=shape[0] * shape[1]).reshape(shape)
        excess = self._calibration.summarize(rows, leaves, groups) if self._calibration else None
        if self._labels:
            return LeafStatistics(LabelCounts.of(leaves * self._labels + values.astype(np.intp)), counts, excess)
        return LeafStatistics(Reservoir.of(leaves, groups, values, keep, shape), counts, excess)

    def merge(self, first: LeafStatistics, second: LeafStatistics) -> LeafStatistics:
        excess = first.excess and second.excess and first.excess + second.excess
        return LeafStatistics(first.values + second.values, first.counts + second.counts, excess)  # type: ignore[operator]

    def refined(self, summary: LeafStatistics) -> "Cart":
        better = copy(self)
        if self._calibration and summary.excess and summary.counts.any():
            better._calibration = self._calibration.refined(summary.excess, summary.counts)
        return better

    def finish(self, summary: LeafStatistics, posterior: np.random.Generator | None) -> "CartSampler":
        if isinstance(summary.values, Reservoir):
            donors = summary.values.donors(self._groups, summary.counts)
        else:
            donors = summary.values.donors(self._groups, self._labels)
        weights = donors.weights if posterior is None else posterior.standard_gamma(donors.weights)
        nodes, leaf_count = self._tree.nodes, self._tree.leaf_count
        pools = _pools(nodes, np.bincount(donors.leaves, donors.counts, leaf_count), (self._target.min_leaf + 1) // 2)
        cumulative, ranges = np.append(0, weights.cumsum()), _ranges(nodes, pools, donors, self._groups.count)
        # Amounts heap, so one of each run of equal donors takes a fraction of the memory.
        runs = donors.equal_runs()
        values, of_runs = donors.values[runs[:-1]], np.searchsorted(runs, ranges.reshape(-1, 2)).astype(np.int32)
        sampler = CartSampler(self._tree, values, cumulative[runs], _shortcuts(cumulative[runs]), of_runs)
        if self._calibration and summary.excess:
            calibrated = self._calibration.finish(summary.excess, summary.counts, posterior)
            shares = _drawn_shares(calibrated, summary.counts, nodes[pools], ranges, donors.weights, cumulative)
            sampler = replace(sampler, calibrated=calibrated.with_shares(shares))
        if self._smoother:
            widths, varied = self._smoother.widths(values), _varied(donors, leaf_count)
            sampler = replace(sampler, smoothing=Smoothing(self._smoother, widths, varied))
        return sampler


def _groups(target: Target, values: np.ndarray) -> Groups:
    if target.column.labels:
        return Groups.of_labels(values, len(target.column.labels))
    return Groups.of_numbers(values) if target.points is None else Groups.of_values(values, np.array(target.points))


def _leaf_nodes(nodes: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(nodes[:, FEATURE] < 0)
    return found[np.argsort(nodes[found, FIRST_LEAF])]


def _pools(nodes: np.ndarray, donors: np.ndarray, needed: int) -> np.ndarray:
    """The node that each leaf draws from: itself, or an ancestor if the final pass left it nearly empty."""
    before = np.append(0, donors.cumsum())
    enough = before[nodes[:, END_LEAF]] - before[nodes[:, FIRST_LEAF]] >= needed
    enough[0] = True
    pools = _leaf_nodes(nodes)
    while not enough[pools].all():
        pools = np.where(enough[pools], pools, nodes[pools, PARENT])
    return pools


def _ranges(nodes: np.ndarray, pools: np.ndarray, donors: Donors, groups: int) -> np.ndarray:
    """For each leaf and group, its first donor and its end. Where the reservoir kept none, an ancestor's serve."""
    leaves = len(pools)
    starts = np.append(0, np.bincount(donors.groups * leaves + donors.leaves, minlength=groups * leaves).cumsum())
    node, first_of_group = np.repeat(pools, groups), np.tile(np.arange(groups) * leaves, leaves)
    ranges, empty = np.zeros((len(node), 2), np.int32), np.arange(len(node))
    while len(empty):
        ranges[empty] = starts[first_of_group[empty, None] + nodes[:, [FIRST_LEAF, END_LEAF]][node[empty]]]
        empty = empty[(ranges[empty, 0] == ranges[empty, 1]) & (node[empty] > 0)]
        node[empty] = nodes[node[empty], PARENT]
    return ranges.reshape(leaves, groups, 2)


def _drawn_shares(
    calibrated: Calibrated,
    counts: np.ndarray,
    pools: np.ndarray,
    ranges: np.ndarray,
    weights: np.ndarray,
    drawn: np.ndarray,
) -> np.ndarray:
    """The calibrated shares, moved as the bootstrap moved each group's donors. `drawn` is their cumulative weight."""
    before = np.vstack([0 * counts[0], counts.cumsum(axis=0)])
    pooled = before[pools[:, END_LEAF]] - before[pools[:, FIRST_LEAF]]
    own = calibrated.shares[:, : counts.shape[1]] * (counts > 0)
    shares = np.where(pools[:, FEATURE, None] < 0, own, pooled)
    plain, bootstrapped = (np.diff(its[ranges])[..., 0] for its in (np.append(0, weights.cumsum()), drawn))
    shares = shares * bootstrapped / np.maximum(plain, 1e-300)
    return np.where(shares.any(axis=1, keepdims=True), shares, bootstrapped)


def _varied(donors: Donors, leaf_count: int) -> np.ndarray:
    """Where a whole leaf agrees, the value is a rule of the data, and noise would break it."""
    one_value = np.zeros(leaf_count)
    one_value[donors.leaves] = donors.values
    differing = np.bincount(donors.leaves, donors.values != one_value[donors.leaves], leaf_count)
    return (differing > 0) | (np.bincount(donors.leaves, minlength=leaf_count) < _MIN_DONORS_AT_ONE_VALUE)


class Smoothing(NamedTuple):
    smoother: Smoother
    widths: np.ndarray
    """Of each donor's noise."""
    leaves: np.ndarray
    """Whether each leaf gets any."""


class _Known(NamedTuple):
    """What was worked out beforehand for some rows of a block."""

    rows_at: np.ndarray
    """Where each row of the block is among them."""
    leaves: np.ndarray
    chances: np.ndarray | None


@dataclass(frozen=True, repr=False)
class CartSampler:
    tree: Tree
    values: np.ndarray
    cumulative: np.ndarray
    shortcuts: np.ndarray
    ranges: np.ndarray
    """The donors of each leaf's groups in turn."""
    calibrated: Calibrated | None = None
    smoothing: Smoothing | None = None
    known: _Known | None = None

    def prepared(self, rows: Rows) -> "CartSampler":
        leaves, rows_at = self.tree.leaves(rows), np.zeros(len(rows.records), np.int64)
        rows_at[rows.index] = np.arange(len(rows))
        chances = self.calibrated.every_chance(rows, leaves) if self.calibrated else None
        return replace(self, known=_Known(rows_at, leaves, chances))

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        groups, (places, for_noise) = np.zeros(len(rows), np.int64), rows.uniforms(stream)
        if self.known:
            leaves = self.known.leaves[own := self.known.rows_at[rows.index]]
            if self.known.chances is not None:
                groups, places = pick_groups(self.known.chances, own, places)
        else:
            leaves = self.tree.leaves(rows)
            if self.calibrated:
                groups, places = self.calibrated.draw(rows, leaves, places)
        among = leaves * (len(self.ranges) // self.tree.leaf_count) + groups
        donors = _pick(self.cumulative, self.shortcuts, self.ranges, among, places)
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
