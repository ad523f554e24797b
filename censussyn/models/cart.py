"""Classification and regression trees: a draw is the value of a donor in the record's leaf."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from censussyn.models.protocol import Rows, Target
from censussyn.models.smoothing import Smoother
from censussyn.models.tree import Tree
from censussyn.models.tree_kernels import END_LEAF, FEATURE, FIRST_LEAF, PARENT
from censussyn.randomness import Stream

_MIN_DONORS_AT_ONE_VALUE = 5


@dataclass(frozen=True, repr=False)
class Donors:
    """Values with their leaves and counts, beside the size and sum of each leaf over every record."""

    leaves: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    leaf_sizes: np.ndarray
    leaf_sums: np.ndarray


class Cart:
    def __init__(self, target: Target, pilot: Rows) -> None:
        self._target = target
        self._tree = Tree(target, pilot)
        self._levels = len(target.column.labels)
        smooth = target.smooth and not self._levels
        self._smoother = Smoother(target.column, pilot.column(target.position)) if smooth else None

    def summarize(self, rows: Rows, keep: np.ndarray) -> Donors:
        leaves, values = self._tree.leaves(rows), rows.column(self._target.position)
        sizes = np.bincount(leaves, minlength=self._tree.leaf_count)
        sums = np.bincount(leaves, values, minlength=self._tree.leaf_count)
        if not self._levels:
            leaves, values = leaves[keep], values[keep]
        return self._compact(leaves, values, np.ones(len(leaves), dtype=np.int32), sizes, sums)

    def merge(self, first: Donors, second: Donors) -> Donors:
        return self._compact(
            np.concatenate([first.leaves, second.leaves]),
            np.concatenate([first.values, second.values]),
            np.concatenate([first.counts, second.counts]),
            first.leaf_sizes + second.leaf_sizes,
            first.leaf_sums + second.leaf_sums,
        )

    def _compact(
        self, leaves: np.ndarray, values: np.ndarray, counts: np.ndarray, sizes: np.ndarray, sums: np.ndarray
    ) -> Donors:
        """Labels shrink to one count for each leaf and label."""
        if self._levels:
            cells, which = np.unique(leaves * np.int64(self._levels) + values.astype(int), return_inverse=True)
            leaves, values = np.divmod(cells, self._levels)
            counts = np.bincount(which, counts).astype(np.int32)
        return Donors(leaves.astype(np.int32, copy=False), values.astype(float, copy=False), counts, sizes, sums)

    def finish(self, summary: Donors, posterior: np.random.Generator | None) -> "CartSampler":
        # By value within a leaf, so that one uniform number picks a like donor from any leaf.
        order = np.lexsort((summary.values, summary.leaves))
        leaves, values = summary.leaves[order], summary.values[order]
        weights = summary.counts[order].astype(float)
        donors = np.bincount(leaves, weights, minlength=self._tree.leaf_count)
        if (donors < summary.leaf_sizes).any():
            weights = _calibrated(leaves, values, donors, summary)
        if posterior is not None:
            weights = posterior.standard_gamma(weights)  # the Bayesian bootstrap

        starts = np.searchsorted(leaves, np.arange(self._tree.leaf_count + 1))
        pools = _pools(self._tree.nodes, donors, (self._target.min_leaf + 1) // 2)
        ranges = starts[self._tree.nodes[pools][:, [FIRST_LEAF, END_LEAF]]]
        # Where a whole pool agrees, the value is a rule of the data, and noise would break it.
        changes = np.append(0, np.cumsum(values[1:] != values[:-1]))
        constant = changes[ranges[:, 0]] == changes[ranges[:, 1] - 1]
        constant &= ranges[:, 1] - ranges[:, 0] >= _MIN_DONORS_AT_ONE_VALUE
        return CartSampler(self._tree, values, np.append(0, weights.cumsum()), ranges, self._smoother, constant)


def _calibrated(leaves: np.ndarray, values: np.ndarray, donors: np.ndarray, summary: Donors) -> np.ndarray:
    """Weights that give a leaf's reservoir the size and mean of all its records.

    Otherwise the reservoir's own sampling error would be shared by the copies, unseen by the variance.
    """
    donors = np.maximum(donors, 1)
    means = np.bincount(leaves, values, minlength=len(donors)) / donors
    centred = values - means[leaves]
    variances = np.bincount(leaves, centred**2, minlength=len(donors)) / donors
    shortfall = summary.leaf_sums / np.maximum(summary.leaf_sizes, 1) - means
    slopes = np.divide(shortfall, variances, out=np.zeros(len(donors)), where=variances > 0)
    return np.clip(1 + slopes[leaves] * centred, 0.05, 20) * (summary.leaf_sizes / donors)[leaves]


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
    ranges: np.ndarray
    smoother: Smoother | None
    constant: np.ndarray

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        leaves, (for_donor, for_noise) = self.tree.leaves(rows), rows.uniforms(stream)
        drawn = _pick(self.values, self.cumulative, self.ranges, leaves, for_donor)
        if self.smoother is None:
            return drawn
        return np.where(self.constant[leaves], drawn, self.smoother(drawn, for_noise))


@njit(nogil=True, cache=True)
def _pick(
    values: np.ndarray, cumulative: np.ndarray, ranges: np.ndarray, leaves: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    drawn = np.empty(len(leaves))
    for at in range(len(leaves)):
        low, end = ranges[leaves[at], 0], ranges[leaves[at], 1]
        point = cumulative[low] + uniform[at] * (cumulative[end] - cumulative[low])
        span = end - low
        while span > 1:
            half = span // 2
            low += half * (cumulative[low + half] <= point)
            span -= half
        drawn[at] = values[low]
    return drawn
