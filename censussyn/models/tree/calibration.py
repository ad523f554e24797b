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
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.groups import Groups
from censussyn.models.tree.lanes import padded
from censussyn.models.tree.margins import Margins
from censussyn.randomness import Stream

_BATCH = 2_048
# With too few kept records for each cell, the offsets would fit those records' quirks.
_KEPT_PER_CELL, _KEPT_TO_REPLACE, _KEPT_TO_IMPUTE = 12, (100_000, 360_000), (50_000, 200_000)
_ROUNDS, _STEPS = (10, 20), 300  # few margins can afford more rounds
_SETTLED = 1e-4
"""A round's mean squared change, in standard errors of the census, below which raking stops."""
_LARGEST_STEP = 2.0
# The kept records may have none of a cell, so each cell also gets this much of an average one.
_STAND_IN = 0.5
_HARD_TO_PREDICT, _LEAST_VARIANCE = 0.99, 0.05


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
        return replace(self, shares=_table(_normalised(shares)))


class Calibration:
    """The present parameters, which a pass over the records improves."""

    def __init__(self, target: Target, subsample: Rows, margins: Margins, groups: Groups, leaves: np.ndarray) -> None:
        cells = leaves * groups.count + groups.of(subsample.column(target.position))
        counts = np.bincount(cells, minlength=(leaves.max() + 1) * groups.count).reshape(-1, groups.count)
        self.scores, self.min_cell = groups.scores, target.min_leaf
        self.overall = _normalised(counts.sum(axis=0) + 0.5)
        shares = _normalised(counts + 0.5 * self.overall)
        offsets = _table(np.zeros((margins.starts[-1], len(self.scores) or groups.count)))
        self.present = Calibrated(margins, _table(shares), offsets, _table(self.scores))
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
        raking = _Raking(self, excess, counts)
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
    sharing = [1 if uses[columns[0]] == 1 else uses[columns[0]] + 1 for columns in margins.columns]
    return target.min_leaf * np.outer(sharing, np.maximum(hardest, _LEAST_VARIANCE))


class _Round(NamedTuple):
    change: np.ndarray
    offsets: np.ndarray
    log_shares: np.ndarray


class _Raking:
    """One solution of the equations. The kept records' expected groups follow every step.

    Every equation must weight those records alike. Otherwise margins that overlap would contradict one another.
    """

    def __init__(self, model: Calibration, excess: Excess, counts: np.ndarray) -> None:
        self._model, self._sizes, self._groups = model, excess.sizes, counts.shape[1]
        present, width, leaf_sizes = model.present, len(model.scores) or self._groups, counts.sum(axis=1)
        self._ranges = [slice(*ends) for ends in pairwise(present.margins.starts.tolist())]
        kept = Kept(*(np.concatenate(parts, axis=-1) for parts in zip(*excess.kept, strict=True)))
        self._cells, self._leaves = model.cells_of(kept), kept.leaves
        self._numbered = np.column_stack(self._cells) + present.margins.starts[:-1].astype(np.uint32)
        sizes = [self._sizes[cells] for cells in self._ranges]
        self._weights = _raked_weights(kept.weights, [*self._cells, self._leaves], [*sizes, leaf_sizes])
        self._stand_ins = [self._unrepresented(*margin) for margin in zip(self._cells, sizes, strict=True)]
        self._leaf_stand_ins = np.where(np.bincount(self._leaves, None, len(counts)), 0, leaf_sizes)[:, None] + 1e-6
        self.shares = present.shares[:, : self._groups].astype(float)
        self.offsets = present.offsets[:, :width].astype(float)
        self._first_offsets = self.offsets.copy()
        self._no_step = self._leaves, present.shares[:0]
        self._expect()
        self._wanted = [
            self._scored(self._sums(margin)) - excess.by_cell[cells, :width]
            for margin, cells in enumerate(self._ranges)
        ]
        wanted = self._leaf_sums() - excess.by_leaf[:, : self._groups]
        self._leaves_wanted = np.where(counts > 0, np.maximum(wanted, 0.1 * counts), 0)
        self._leaves_wanted[leaf_sizes == 0] = self.shares[leaf_sizes == 0]

    def _unrepresented(self, cells: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        lacking = np.maximum(sizes - np.bincount(cells, self._weights, len(sizes)), 0)
        return (lacking + _STAND_IN * max(0.0, self._weights.mean() - 1))[:, None]

    def _expect(self) -> None:
        self._expected = self.result().chances(self._numbered, self._leaves.astype(np.int64))
        self._expected *= self._weights[:, None]
        self._pending = self._no_step

    def _by_cell(self, table: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
        """The latest step is applied on the way, which saves a pass over the records."""
        step, self._pending = self._pending, self._no_step
        return raking_kernels.rescale_and_sum(table, self._weights, *step, cells, count)[:, : self._groups]

    def _sums(self, margin: int) -> np.ndarray:
        """The expected records in each cell and group."""
        moved = self._powers(self.offsets[self._ranges[margin]] - self._first_offsets[self._ranges[margin]])
        stand_ins = self._stand_ins[margin] * _normalised(self._model.overall * np.exp(moved))
        return self._by_cell(self._expected, self._cells[margin], len(moved)) + stand_ins

    def _leaf_sums(self) -> np.ndarray:
        sums = self._by_cell(self._expected, self._leaves, len(self.shares))
        return sums + self._leaf_stand_ins * self.shares + 1e-30

    def _powers(self, offsets: np.ndarray) -> np.ndarray:
        return offsets @ self._model.scores if len(self._model.scores) else offsets

    def _scored(self, sums: np.ndarray) -> np.ndarray:
        return sums @ self._model.scores.T if len(self._model.scores) else sums

    def perturb(self, posterior: np.random.Generator) -> None:
        """Add to the observed sums their own sampling error, with the correlations that overlapping cells give it."""
        leaves, errors = self._leaves, self.result().chances(self._numbered, self._leaves.astype(np.int64))
        drawn, _ = raking_kernels.pick_groups(errors, posterior.random(len(leaves)))
        errors[np.arange(len(leaves)), drawn] -= 1
        errors *= -np.sqrt(self._weights)[:, None]
        sizes = np.maximum(np.bincount(leaves, self._weights, len(self.shares)), 1e-9)[:, None]
        errors -= _table(self._by_cell(errors, leaves, len(sizes)) / sizes)[leaves] * self._weights[:, None]
        for cells, wanted in zip(self._cells, self._wanted, strict=True):
            wanted += self._scored(self._by_cell(errors, cells, len(wanted)))

    def solve(self) -> None:
        """Rounds of raking. Leaves and margins overlap so much that plain rounds would need to be many."""
        self._step_leaves()
        rounds: list[_Round] = []
        for number in range(self._model.rounds):
            if number > 1:
                self._extrapolate(rounds)
            before = self.offsets.copy()
            for margin in range(len(self._cells)):
                self._step_margin(margin)
            self._step_leaves()
            change = (self.offsets - before) * np.sqrt(self._sizes)[:, None]
            if np.square(change).sum() < _SETTLED * change.size:
                return
            rounds.append(_Round(change.ravel(), self.offsets.copy(), np.log(self.shares + 1e-30)))

    def _extrapolate(self, rounds: list[_Round]) -> None:
        """Go to the mix of the rounds' results whose changes most nearly cancel (Anderson 1965)."""
        changes = np.array([its.change for its in rounds])
        products = changes @ changes.T
        weights = np.linalg.solve(
            products + (1e-5 * products[-1, -1] + 1e-30) * np.eye(len(rounds)), np.ones(len(rounds))
        )
        weights /= weights.sum()
        offsets = np.tensordot(weights, [its.offsets for its in rounds], 1) - self.offsets
        logs = np.tensordot(weights, [its.log_shares for its in rounds], 1) - rounds[-1].log_shares
        self.offsets += self._bounded(offsets)
        self.shares = _normalised(self.shares * np.exp(np.clip(logs, -_LARGEST_STEP, _LARGEST_STEP)))
        self._expect()

    def result(self) -> Calibrated:
        return replace(self._model.present, offsets=_table(self.offsets)).with_shares(self.shares)

    def _bounded(self, step: np.ndarray) -> np.ndarray:
        return step / np.maximum(1, np.abs(self._powers(step)).max(axis=1, keepdims=True) / _LARGEST_STEP)

    def _step_leaves(self) -> None:
        factors = self._leaves_wanted / self._leaf_sums()
        factors /= (factors * self.shares).sum(axis=1, keepdims=True)
        self.shares *= factors
        self._pending = self._leaves, _table(factors)

    def _step_margin(self, margin: int) -> None:
        cells, sums, ridge = self._ranges[margin], self._sums(margin), self._model.ridges[margin]
        left = self._wanted[margin] - self._scored(sums) - ridge * self._off_trend(margin)
        step = self._bounded(self._newton_step(left, sums, ridge))
        # A cell is a published statistic, so one with fewer records than a leaf may have gets no offset.
        step[self._sizes[cells] < self._model.min_cell] = 0
        self.offsets[cells] += step
        self._pending = self._cells[margin], _table(np.exp(self._powers(step)))

    def _off_trend(self, margin: int) -> np.ndarray:
        """The offsets, less their straight line in a number. A ridge on that line would flatten the number's slope."""
        cells, means = self._ranges[margin], self._model.present.margins.means[margin]
        offsets = self.offsets[cells].copy()
        if means is not None and (used := np.isfinite(means) & (self._sizes[cells] >= self._model.min_cell)).sum() > 1:
            line = means[used] - means[used].mean()
            offsets[used] -= offsets[used].mean(axis=0) + np.outer(line, line @ offsets[used] / (line @ line + 1e-12))
        return offsets

    def _newton_step(self, left: np.ndarray, expected: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        scores = self._model.scores
        if not len(scores):
            return np.log1p(np.maximum(left / (expected + ridge), -0.9))
        sums, sizes = expected @ scores.T, np.maximum(expected.sum(axis=1), 1e-9)
        squares = (expected @ (scores[:, None] * scores).reshape(-1, self._groups).T).reshape(
            len(sums), len(scores), -1
        )
        information = squares - sums[:, :, None] * (sums / sizes[:, None])[:, None] + np.diag(ridge)
        return np.linalg.solve(information, left[:, :, None])[:, :, 0]


def _raked_weights(weights: np.ndarray, margins: list[np.ndarray], sizes: list[np.ndarray]) -> np.ndarray:
    """Weights that give the kept records nearly the census's size in each cell, and exactly in the last margin's."""
    weights = weights.astype(float)
    for _ in range(2):
        for cells, wanted in zip(margins, sizes, strict=True):
            weights *= (np.maximum(wanted, 1e-3) / np.maximum(np.bincount(cells, weights, len(wanted)), 1e-30))[cells]
    return weights.astype(np.float32)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _table(values: np.ndarray) -> np.ndarray:
    table = np.zeros((len(values), padded(values.shape[1])), np.float32)
    table[:, : values.shape[1]] = values
    return table
