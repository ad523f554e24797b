"""Solving calibration's equations on the kept records, one margin at a time."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from censussyn.models.tree import raking_kernels
from censussyn.models.tree.calibrated import Calibrated, Excess, Kept, lane_table, normalised

_SETTLED = 1e-4
"""A round's mean squared change, in standard errors of the census, below which raking stops."""
_LARGEST_STEP = 2.0
# The kept records may have none of a cell, so each cell also gets this much of an average one.
_STAND_IN = 0.5


class Equations(Protocol):
    """What raking needs of a `Calibration`."""

    present: Calibrated
    scores: np.ndarray
    overall: np.ndarray
    ridges: np.ndarray
    min_cell: int
    rounds: int

    def cells_of(self, kept: Kept) -> list[np.ndarray]: ...


class _Round(NamedTuple):
    change: np.ndarray
    offsets: np.ndarray
    log_shares: np.ndarray


class Raking:
    """One solution of the equations. The kept records' expected groups follow every step.

    Every equation must weight those records alike. Otherwise margins that overlap would contradict one another.
    """

    def __init__(self, model: Equations, excess: Excess, counts: np.ndarray) -> None:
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
        stand_ins = self._stand_ins[margin] * normalised(self._model.overall * np.exp(moved))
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
        errors -= lane_table(self._by_cell(errors, leaves, len(sizes)) / sizes)[leaves] * self._weights[:, None]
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
        self.shares = normalised(self.shares * np.exp(np.clip(logs, -_LARGEST_STEP, _LARGEST_STEP)))
        self._expect()

    def result(self) -> Calibrated:
        return replace(self._model.present, offsets=lane_table(self.offsets)).with_shares(self.shares)

    def _bounded(self, step: np.ndarray) -> np.ndarray:
        return step / np.maximum(1, np.abs(self._powers(step)).max(axis=1, keepdims=True) / _LARGEST_STEP)

    def _step_leaves(self) -> None:
        factors = self._leaves_wanted / self._leaf_sums()
        factors /= (factors * self.shares).sum(axis=1, keepdims=True)
        self.shares *= factors
        self._pending = self._leaves, lane_table(factors)

    def _step_margin(self, margin: int) -> None:
        cells, sums, ridge = self._ranges[margin], self._sums(margin), self._model.ridges[margin]
        left = self._wanted[margin] - self._scored(sums) - ridge * self._off_trend(margin)
        step = self._bounded(self._newton_step(left, sums, ridge))
        # A cell is a published statistic, so one with fewer records than a leaf may have gets no offset.
        step[self._sizes[cells] < self._model.min_cell] = 0
        self.offsets[cells] += step
        self._pending = self._cells[margin], lane_table(np.exp(self._powers(step)))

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
