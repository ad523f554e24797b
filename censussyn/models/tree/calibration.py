"""Calibration: raking a tree's chances to the census's margins (Deming and Stephan 1940).

A tree treats all records of a leaf alike, so it flattens every difference too faint or too finely divided to split on,
such as those between thousands of areas. No interval allows for that. So a record in leaf `t` draws group `k` with

    p[k]  proportional to  share[t, k] * exp(offset . score[k])

where `offset` is the sum of one vector for each margin cell that the record is in. The shares and offsets solve

    in each leaf:  observed records of group k = expected records of group k
    in each cell:  observed sum of scores - expected sum of scores = ridge * the cell's offset

One pass over the census gives both left sides exactly, at the present parameters. How they change with the parameters
is taken from a weighted sample that the same pass keeps, on which the equations are then solved margin by margin.
A last round goes without the ridge, where that is safe.
"""

from collections import Counter
from copy import copy
from typing import NamedTuple

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.calibrated import Calibrated, Excess, Kept, lane_table, normalised
from censussyn.models.tree.groups import Groups
from censussyn.models.tree.lanes import padded, zeros
from censussyn.models.tree.margins import Margins
from censussyn.models.tree.offsets import ByGroup, ByScore, Form
from censussyn.models.tree.raking import Raking
from censussyn.randomness import Stream


class Effort(NamedTuple):
    """What solving may cost. Few records, margins and groups can afford more rounds within the same work."""

    kept: tuple[int, int]
    work: int
    rounds: tuple[int, int]


_TO_REPLACE = Effort((100_000, 360_000), 8_000_000_000, (5, 12))
# An error in a model of gaps reaches only the gaps.
_TO_IMPUTE = Effort((50_000, 200_000), 100_000_000, (3, 10))
_TO_IMPUTE_THOROUGHLY = Effort((200_000, 200_000), 1_500_000_000, (14, 14))
# With too few kept records for each cell, the offsets would fit those records' quirks.
_KEPT_PER_CELL = 12
_LEAST_SURPRISE = 0.1
_HARD_TO_PREDICT, _LEAST_VARIANCE = 0.99, 0.05


class Calibration:
    """The present parameters, which a pass over the records improves."""

    def __init__(self, target: Target, subsample: Rows, margins: Margins, groups: Groups, leaves: np.ndarray) -> None:
        cells = leaves * groups.count + groups.of(subsample.column(target.position))
        counts = np.bincount(cells, minlength=(leaves.max() + 1) * groups.count).reshape(-1, groups.count)
        self.margins, self.scores, self.min_cell = margins, groups.scores, target.min_leaf
        self.overall = normalised(counts.sum(axis=0) + 0.5)
        shares = normalised(counts + 0.5 * self.overall)
        self.forms = _forms(target, margins, self.scores, shares, counts.sum(axis=1))
        self.offsets = [form.start() for form in self.forms]
        self.present = self.calibrated(shares, self.offsets)
        ordinary_cells = margins.starts[len(margins.columns)]
        effort = _TO_REPLACE if target.replacing else _TO_IMPUTE_THOROUGHLY if target.thorough else _TO_IMPUTE
        most = np.clip(_KEPT_PER_CELL * ordinary_cells, *effort.kept)
        work = min(most, len(subsample) * target.census_scale) * len(margins) * padded(groups.count)
        self.rounds = int(np.clip(effort.work / work, *effort.rounds))
        # Rare groups are kept more often: an amount's mean hangs on the few records that can reach its top band.
        self._worth = 2 + np.square(self.scores[:2]).sum(axis=0) if len(self.scores) else self.overall**-0.5
        self._some_worths = (self._worth * _surprise(shares)).ravel()[cells[:: 1 + len(cells) // 2_000]]
        self._kept_rate = most / len(subsample) / target.census_scale
        self._stream = Stream.from_seed(int(subsample.records[subsample.index].sum()))

    def calibrated(self, shares: np.ndarray, offsets: list[np.ndarray]) -> Calibrated:
        """The parameters as the kernels take them."""
        scored, groups = self.margins.scored, shares.shape[1]
        powers = [form.powers(its) for form, its in zip(self.forms[scored:], offsets[scored:], strict=True)]
        by_score = np.vstack([np.empty((0, len(self.scores) or 1)), *offsets[:scored]])
        tables = normalised(shares), by_score, self.scores, np.vstack([np.empty((0, groups)), *powers])
        return Calibrated(self.margins, *map(lane_table, tables))

    def summarize(self, rows: Rows, leaves: np.ndarray, groups: np.ndarray) -> Excess:
        present, factor = self.present, self._keeping_factor(self._kept_rate / rows.share)
        by_leaf, by_score, by_group = (zeros(its.shape) for its in (present.shares, present.offsets, present.powers))
        sums = by_leaf, by_score, by_group, np.zeros(self.margins.starts[-1], np.int64)
        uniform, rates = rows.uniforms(self._stream)[0], factor * self._worth[groups]
        kept = [np.empty((len(self.margins), 0), np.uint32)]
        for some, cells in self.margins.batches(rows):
            chances = present.chances(cells, leaves[some])
            rates[some] *= _surprise(chances[np.arange(len(chances)), groups[some]])
            raking_kernels.add_excess(
                chances, groups[some], leaves[some], cells, self.margins.scored, present.scores, *sums
            )
            kept.append(cells.take(np.flatnonzero(uniform[some] < rates[some]), axis=1))
        own, keep = np.hstack(kept) - present.margins.starts[:-1, None].astype(np.uint32), uniform < rates
        return Excess(*sums, (Kept.of(np.maximum(1, 1 / rates[keep]), leaves[keep], own),))

    def _keeping_factor(self, rate: float) -> float:
        """A record's chance of being kept is this times its worth and its surprise, and is about `rate` on average."""
        if rate >= 1:
            return np.inf
        factor = rate / self._some_worths.mean()
        for _ in range(10):
            factor *= rate / np.minimum(1, factor * self._some_worths).mean()
        return factor

    def finish(self, excess: Excess, counts: np.ndarray, posterior: np.random.Generator | None) -> Calibrated:
        """`counts` has the observed records, leaves by groups. The caller draws the leaves' own uncertainty."""
        if not excess.keeps_any:
            return self.present
        raking = Raking(self, excess, counts)
        if posterior is not None:
            raking.perturb(posterior)
        raking.solve()
        raking.undo_shrinkage()
        return self.calibrated(raking.shares, raking.offsets)

    def refined(self, excess: Excess, counts: np.ndarray) -> "Calibration":
        """Starting from the solution, so that another pass has only a small step left to take."""
        if not excess.keeps_any:
            return self
        better, raking = copy(self), Raking(self, excess, counts)
        raking.solve()
        better.offsets = raking.offsets
        better.present = self.calibrated(raking.shares + 1e-9 * self.overall, raking.offsets)
        return better


def _surprise(chances: np.ndarray) -> np.ndarray:
    """From the chance of each record's own group. No offset moves a record that is certain, so few such are kept."""
    return _LEAST_SURPRISE + np.sqrt(np.maximum(1 - chances, 0))


def _of_hardest(variances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From a row for each leaf, the variances of the records that are hardest to predict."""
    if not variances.size:
        return np.empty(0)
    return np.quantile(variances, _HARD_TO_PREDICT, axis=0, weights=sizes, method="inverted_cdf")


def _forms(target: Target, margins: Margins, scores: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> list[Form]:
    """Each margin's offsets with their ridge, which is worth `min_leaf` of the records that are hardest to predict.

    So a record that two margins leave over sways its own chances no more than one in the smallest leaf does. A
    record has a cell in every margin of a predictor, so margins that share one also share that allowance.
    """
    of_groups = _of_hardest(2 * shares * (1 - shares), sizes)  # twice, since log odds are the difference of two offsets
    of_scores = _of_hardest(shares @ scores.T**2 - (shares @ scores.T) ** 2, sizes)
    # The later scores are large only in the tails, where one record would otherwise count for many.
    of_scores = np.append(of_scores[:1], np.ptp(scores[1:], axis=1) ** 2 / 4)
    uses = Counter(columns[0] for columns in margins.columns[: margins.scored or None])
    forms: list[Form] = []
    for at, columns in enumerate(margins.columns):
        # The predictor alone has 40% of it, and its crossed margins half between them.
        others = max(0, uses[columns[0]] - 1)
        sharing = 1 if not others else 2 * others if len(columns) > 1 else 2.5
        ridge = target.min_leaf * sharing * np.maximum(of_scores if at < margins.scored else of_groups, _LEAST_VARIANCE)
        cells = int(margins.starts[at + 1] - margins.starts[at])
        forms.append(ByScore(cells, ridge, scores) if at < margins.scored else ByGroup(cells, ridge))
    return [*forms, *(its.form for its in margins.distances)]
