"""Calibration: raking a tree's chances to the census's margins (Deming and Stephan 1940).

A tree treats all records of a leaf alike, so it flattens every difference too faint or too finely divided to split on,
such as those between thousands of areas. No interval allows for that. So a record in leaf `t` draws group `k` with

    p[k]  proportional to  share[t, k] * exp(offset . score[k])

where `offset` is the sum of one vector for each margin cell that the record is in. The shares and offsets solve

    in each leaf:  observed records of group k = expected records of group k
    in each cell:  observed sum of scores - expected sum of scores = ridge * the cell's offset

One pass over the census gives both left sides exactly, at the present parameters. How they change with the parameters
is taken from the training subsample, on which the equations are then solved margin by margin.
"""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree import raking_kernels
from censussyn.models.tree.groups import Groups
from censussyn.models.tree.lanes import padded
from censussyn.models.tree.margins import Margins

_BATCH = 2_048
_KEPT_TO_REPLACE, _KEPT_TO_IMPUTE = 200_000, 60_000
# A cell's step takes its records to be alike, and so falls short where they are not. The middle rounds make up for it.
_RELAXATIONS = (1.0, 1.5, 1.5, 1.5, 1.5, 1.0)
_LARGEST_STEP = 2.0
# The subsample may have no record of a cell, so each cell gets this much of an average one.
_STAND_IN = 0.25
_HARD_TO_PREDICT, _LEAST_VARIANCE = 0.99, 0.05


@dataclass(frozen=True, repr=False)
class Excess:
    """The expected less the observed, over some records."""

    by_leaf: np.ndarray
    """Leaves by groups."""
    by_cell: np.ndarray
    """Cells by scores."""
    sizes: np.ndarray
    """Each cell's records."""

    def __add__(self, other: "Excess") -> "Excess":
        return Excess(self.by_leaf + other.by_leaf, self.by_cell + other.by_cell, self.sizes + other.sizes)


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
    """Present parameters, and what is kept of the subsample to improve them."""

    def __init__(self, target: Target, subsample: Rows, margins: Margins, groups: Groups, leaves: np.ndarray) -> None:
        cells = leaves * groups.count + groups.of(subsample.column(target.position))
        counts = np.bincount(cells, minlength=(leaves.max() + 1) * groups.count).reshape(-1, groups.count)
        self.scores, self.min_cell = groups.scores, target.min_leaf
        self.overall = _normalised(counts.sum(axis=0) + 0.5)
        shares = _normalised(counts + 0.5 * self.overall)
        offsets = _table(np.zeros((margins.starts[-1], len(self.scores) or groups.count)))
        self.present = Calibrated(margins, _table(shares), offsets, _table(self.scores))
        self.ridges = _ridges(target, margins, self.scores, shares, counts.sum(axis=1))
        kept = slice(None, None, -(-len(subsample) // (_KEPT_TO_REPLACE if target.replacing else _KEPT_TO_IMPUTE)))
        self.kept_leaves, cells = leaves[kept].astype(np.uint32), margins.cells(subsample.values, subsample.index[kept])
        self.kept_cells = [
            (cells[:, at] - start).astype(np.min_scalar_type(end - start))
            for at, (start, end) in enumerate(pairwise(margins.starts.tolist()))
        ]

    def summarize(self, rows: Rows, leaves: np.ndarray, groups: np.ndarray) -> Excess:
        present = self.present
        sums = np.zeros_like(present.shares), np.zeros_like(present.offsets), np.zeros(len(present.offsets), np.int64)
        for some, cells in present.batches(rows):
            chances = present.chances(cells, leaves[some])
            raking_kernels.add_excess(chances, groups[some], leaves[some], cells, present.scores, *sums)
        return Excess(*sums)

    def finish(self, excess: Excess, counts: np.ndarray, posterior: np.random.Generator | None) -> Calibrated:
        """`counts` has the observed records, leaves by groups. The caller draws the leaves' own uncertainty."""
        raking = _Raking(self, excess, counts)
        if posterior is not None:
            raking.perturb(posterior)
        raking.step_leaves()
        for relaxation in _RELAXATIONS:
            for margin in range(len(self.kept_cells)):
                raking.step_margin(margin, relaxation)
            raking.step_leaves()
        return replace(self.present, offsets=_table(raking.offsets)).with_shares(raking.shares)

    def refined(self, excess: Excess, counts: np.ndarray) -> "Calibration":
        """Starting from the solution, so that another pass has only a small step left to take."""
        better, solved = copy(self), self.finish(excess, counts, None)
        better.present = solved.with_shares(solved.shares[:, : counts.shape[1]] + 1e-4 * self.overall)
        return better


def _ridges(target: Target, margins: Margins, scores: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Margins by scores. A ridge is worth `min_leaf` of the records that are hardest to predict.

    So a record that two margins leave over sways its own chances no more than one in the smallest leaf does. A
    record has a cell in every margin of a predictor, so margins that share one also share that allowance.
    """
    # Labels count twice, since log odds are the difference of two offsets.
    variances = shares @ scores.T**2 - (shares @ scores.T) ** 2 if len(scores) else 2 * shares * (1 - shares)
    hardest = np.quantile(variances, _HARD_TO_PREDICT, axis=0, weights=sizes, method="inverted_cdf")
    uses = Counter(columns[0] for columns in margins.columns)
    sharing = [uses[columns[0]] for columns in margins.columns]
    return target.min_leaf * np.outer(sharing, np.maximum(hardest, _LEAST_VARIANCE))


class _Raking:
    """One solution of the equations. The kept records' chances follow every step."""

    def __init__(self, model: Calibration, excess: Excess, counts: np.ndarray) -> None:
        self._model, self._counts, self._sizes, self._groups = model, counts, excess.sizes, counts.shape[1]
        present, width = model.present, len(model.scores) or self._groups
        self._ranges = [slice(*ends) for ends in pairwise(present.margins.starts.tolist())]
        self._cells = [cells.astype(np.uint32) for cells in model.kept_cells]
        numbered = np.column_stack(self._cells) + present.margins.starts[:-1].astype(np.uint32)
        self._chances = present.chances(numbered, model.kept_leaves.astype(np.int64))
        self.shares = present.shares[:, : self._groups].astype(float)
        self.offsets = present.offsets[:, :width].astype(float)
        self._first_offsets = self.offsets.copy()
        self._unexplained = -excess.by_cell[:, :width].astype(float)
        self._first_sums = [self._sums(margin) for margin in range(len(self._cells))]
        # For each leaf and group, the census's expected records over the subsample's.
        self._leaf_scale = np.maximum(counts + excess.by_leaf[:, : self._groups], 1e-6) / self._leaf_sums()

    def _by_cell(self, table: np.ndarray, margin: int) -> np.ndarray:
        cells = self._ranges[margin]
        return raking_kernels.sums_by_cell(table, self._cells[margin], cells.stop - cells.start)[:, : self._groups]

    def _sums(self, margin: int) -> np.ndarray:
        """The kept records' expected number in each cell and group."""
        moved = self._powers(self.offsets[self._ranges[margin]] - self._first_offsets[self._ranges[margin]])
        stand_in = _normalised(self._model.overall * np.exp(moved))
        return self._by_cell(self._chances, margin) + _STAND_IN * stand_in

    def _leaf_sums(self) -> np.ndarray:
        sums = raking_kernels.sums_by_cell(self._chances, self._model.kept_leaves, len(self.shares))
        return sums[:, : self._groups] + 1e-3 * _normalised(self.shares) + 1e-30

    def _powers(self, offsets: np.ndarray) -> np.ndarray:
        return offsets @ self._model.scores if len(self._model.scores) else offsets

    def _scored(self, sums: np.ndarray) -> np.ndarray:
        return sums @ self._model.scores.T if len(self._model.scores) else sums

    def perturb(self, posterior: np.random.Generator) -> None:
        """Add to the observed sums their own sampling error, with the correlations that overlapping cells give it."""
        leaves, errors = self._model.kept_leaves, -self._chances
        drawn, _ = raking_kernels.pick_groups(self._chances, posterior.random(len(leaves)))
        errors[np.arange(len(leaves)), drawn] += 1
        sizes = np.maximum(np.bincount(leaves, minlength=len(self.shares)), 1)
        errors -= _table(raking_kernels.sums_by_cell(errors, leaves, len(sizes)) / sizes[:, None])[leaves]
        for margin, cells in enumerate(self._ranges):
            scale = np.sqrt(self._sizes[cells] / self._first_sums[margin].sum(axis=1))
            self._unexplained[cells] += scale[:, None] * self._scored(self._by_cell(errors, margin))

    def step_leaves(self) -> None:
        factors = self._counts / (self._leaf_scale * self._leaf_sums())
        factors[~self._counts.any(axis=1)] = 1
        factors /= (factors * self.shares).sum(axis=1, keepdims=True)
        self.shares *= factors
        raking_kernels.rescale(self._chances, self._model.kept_leaves, _table(factors))

    def step_margin(self, margin: int, relaxation: float) -> None:
        cells, sums, ridge = self._ranges[margin], self._sums(margin), self._model.ridges[margin]
        scale = (self._sizes[cells] / sums.sum(axis=1))[:, None]
        left = self._unexplained[cells] - scale * self._scored(sums - self._first_sums[margin])
        step = relaxation * self._newton_step(left - ridge * self._off_trend(margin), scale * sums, ridge)
        step /= np.maximum(1, np.abs(self._powers(step)).max(axis=1, keepdims=True) / _LARGEST_STEP)
        # A cell is a published statistic, so one with fewer records than a leaf may have gets no offset.
        step[self._sizes[cells] < self._model.min_cell] = 0
        self.offsets[cells] += step
        raking_kernels.rescale(self._chances, self._cells[margin], _table(np.exp(self._powers(step))))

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


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _table(values: np.ndarray) -> np.ndarray:
    table = np.zeros((len(values), padded(values.shape[1])), np.float32)
    table[:, : values.shape[1]] = values
    return table
