"""Calibration: raking a tree's chances to the census's margins (Deming and Stephan 1940).

A tree treats all records of a leaf alike, so it flattens every difference too faint or too finely divided to split on,
such as those between thousands of areas. No interval allows for that. So a record in leaf `t` draws group `k` with

    p[k]  proportional to  share[t, k] * exp(offset . score[k])

where `offset` is the sum of one vector for each margin cell that the record is in. The shares and offsets solve

    in each leaf:  observed records of group k = expected records of group k
    in each cell:  observed sum of scores - expected sum of scores = ridge * the cell's offset

One pass over the census gives both left sides exactly, at the present parameters. How they change with the parameters
is taken from a weighted sample that the same pass keeps, on which the equations are then solved margin by margin.
"""

from collections import Counter
from copy import copy

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.calibrated import Calibrated, Excess, Kept, lane_table, normalised
from censussyn.models.tree.groups import Groups
from censussyn.models.tree.margins import Margins
from censussyn.models.tree.raking import Raking
from censussyn.randomness import Stream

# With too few kept records for each cell, the offsets would fit those records' quirks.
_KEPT_PER_CELL, _KEPT_TO_REPLACE, _KEPT_TO_IMPUTE = 12, (100_000, 360_000), (50_000, 200_000)
_ROUNDS, _STEPS = (10, 20), 300  # few margins can afford more rounds
_HARD_TO_PREDICT, _LEAST_VARIANCE = 0.99, 0.05


class Calibration:
    """The present parameters, which a pass over the records improves."""

    def __init__(self, target: Target, subsample: Rows, margins: Margins, groups: Groups, leaves: np.ndarray) -> None:
        cells = leaves * groups.count + groups.of(subsample.column(target.position))
        counts = np.bincount(cells, minlength=(leaves.max() + 1) * groups.count).reshape(-1, groups.count)
        self.scores, self.min_cell = groups.scores, target.min_leaf
        self.overall = normalised(counts.sum(axis=0) + 0.5)
        shares = normalised(counts + 0.5 * self.overall)
        offsets = lane_table(np.zeros((margins.starts[-1], len(self.scores) or groups.count)))
        self.present = Calibrated(margins, lane_table(shares), offsets, lane_table(self.scores))
        self.ridges = _ridges(target, margins, self.scores, shares, counts.sum(axis=1))
        self.rounds, self._sizes = int(np.clip(_STEPS // len(margins), *_ROUNDS)), np.diff(margins.starts)
        most = np.clip(
            _KEPT_PER_CELL * margins.starts[-1], *(_KEPT_TO_REPLACE if target.replacing else _KEPT_TO_IMPUTE)
        )
        # Rare groups are kept more often: an amount's mean hangs on the few records that can reach its top band.
        worth = 2 + np.square(self.scores[:2]).sum(axis=0) if len(self.scores) else self.overall**-0.5
        self._rates_in_subsample = _inclusion(worth, self.overall, most / len(subsample))
        self._rates = _inclusion(worth, self.overall, most / len(subsample) / target.census_scale)
        self._stream = Stream.from_seed(int(subsample.records[subsample.index].sum()))

    def summarize(self, rows: Rows, leaves: np.ndarray, groups: np.ndarray) -> Excess:
        present, rates = self.present, (self._rates_in_subsample if rows.is_subsample else self._rates)[groups]
        sums = np.zeros_like(present.shares), np.zeros_like(present.offsets), np.zeros(len(present.offsets), np.int64)
        keep, kept = rows.uniforms(self._stream)[0] < rates, [np.empty((0, len(self._sizes)), np.uint32)]
        for some, cells in present.batches(rows):
            chances = present.chances(cells, leaves[some])
            raking_kernels.add_excess(chances, groups[some], leaves[some], cells, present.scores, *sums)
            kept.append(cells[keep[some]])
        own, narrow = (np.concatenate(kept) - present.margins.starts[:-1].astype(np.uint32)).T, self._sizes <= 256
        weights = (1 / rates[keep]).astype(np.float32)
        return Excess(
            *sums, (Kept(weights, leaves[keep].astype(np.uint32), own[narrow].astype(np.uint8), own[~narrow]),)
        )

    def cells_of(self, kept: Kept) -> list[np.ndarray]:
        """For each margin, the kept records' cells in it."""
        narrow, wide = iter(kept.narrow), iter(kept.wide)
        return [next(narrow if size <= 256 else wide).astype(np.uint32) for size in self._sizes]

    def finish(self, excess: Excess, counts: np.ndarray, posterior: np.random.Generator | None) -> Calibrated:
        """`counts` has the observed records, leaves by groups. The caller draws the leaves' own uncertainty."""
        if not any(len(part.weights) for part in excess.kept):
            return self.present
        raking = Raking(self, excess, counts)
        if posterior is not None:
            raking.perturb(posterior)
        raking.solve()
        return raking.result()

    def refined(self, excess: Excess, counts: np.ndarray) -> "Calibration":
        """Starting from the solution, so that another pass has only a small step left to take."""
        better, solved = copy(self), self.finish(excess, counts, None)
        better.present = solved.with_shares(solved.shares[:, : counts.shape[1]] + 1e-4 * self.overall)
        better.rounds = self.rounds // 2 + 1
        return better


def _inclusion(worth: np.ndarray, shares: np.ndarray, overall: float) -> np.ndarray:
    """Each group's chance of being kept: in proportion to its worth, at most 1, and about `overall` on average."""
    if overall >= 1:
        return np.ones(len(worth))
    factor = overall / (worth @ shares)
    for _ in range(10):
        factor *= overall / (np.minimum(1, factor * worth) @ shares)
    return np.minimum(1, factor * worth)


def _ridges(target: Target, margins: Margins, scores: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Margins by scores. A ridge is worth `min_leaf` of the records that are hardest to predict.

    So a record that two margins leave over sways its own chances no more than one in the smallest leaf does. A
    record has a cell in every margin of a predictor, so margins that share one also share that allowance.
    """
    # Labels count twice, since log odds are the difference of two offsets.
    variances = shares @ scores.T**2 - (shares @ scores.T) ** 2 if len(scores) else 2 * shares * (1 - shares)
    hardest = np.quantile(variances, _HARD_TO_PREDICT, axis=0, weights=sizes, method="inverted_cdf")
    if len(scores):
        # The later scores are large only in the tails, where one record would otherwise count for many.
        hardest[1:] = np.ptp(scores[1:], axis=1) ** 2 / 4
    uses = Counter(columns[0] for columns in margins.columns)
    # The predictor alone has 40% of it, and its crossed margins half between them.
    others = [uses[columns[0]] - 1 for columns in margins.columns]
    sharing = np.where([len(columns) > 1 for columns in margins.columns], np.multiply(2, others), 2.5)
    sharing = np.where(others, sharing, 1)
    return target.min_leaf * np.outer(sharing, np.maximum(hardest, _LEAST_VARIANCE))
