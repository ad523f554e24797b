"""Solving calibration's equations on the kept records, one margin at a time."""

from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from censussyn.models.tree import raking_kernels
from censussyn.models.tree.calibrated import Calibrated, Excess, cells_of, lane_table, normalised
from censussyn.models.tree.lanes import padded, zeros
from censussyn.models.tree.margins import BATCH
from censussyn.models.tree.offsets import LARGEST_STEP, Form, trends

_SETTLED = 1e-4
"""A round's mean squared change, in standard errors of the census, below which raking stops."""
# The kept records may have none of a cell, so each cell also gets this much of an average one.
_STAND_IN = 0.5
_SLAB = 30_000
_TURNS_OF_DISTANCES = 6
_MOST_RAISED = 12.0
"""The logarithm of how far a group's share may be raised from its observed one, beyond the rest of its leaf."""


class Equations(Protocol):
    """What raking needs of a `Calibration`."""

    present: Calibrated
    forms: list[Form]
    offsets: list[np.ndarray]
    overall: np.ndarray
    min_cell: int
    rounds: int

    def calibrated(self, shares: np.ndarray, offsets: list[np.ndarray]) -> Calibrated: ...


class _Round(NamedTuple):
    change: np.ndarray
    offsets: list[np.ndarray]
    log_shares: np.ndarray


class Raking:
    """One solution of the equations. The kept records' expected groups follow every step.

    Every equation must weight those records alike. Otherwise margins that overlap would contradict one another.
    """

    def __init__(self, model: Equations, excess: Excess, counts: np.ndarray) -> None:
        self._model, self._forms, self._groups = model, model.forms, counts.shape[1]
        present, margins, leaf_sizes = model.present, model.present.margins, counts.sum(axis=1)
        ranges = [slice(*ends) for ends in pairwise(margins.starts.tolist())]
        self._cells = cells_of(excess.kept, np.diff(margins.starts))
        self._leaves = np.concatenate([part.leaves for part in excess.kept])
        weights = np.concatenate([part.weights for part in excess.kept])
        self._sizes = [excess.sizes[cells] for cells in ranges]
        self._trends = {at: trends(means, self._is_open(at)) for at, means in enumerate(margins.means)}
        # A distance's equation sums over many cells, so it matters little that some have no kept record.
        cells, sizes = self._cells[: len(margins.columns)], self._sizes[: len(margins.columns)]
        self._weights = _raked_weights(weights, [*cells, self._leaves], [*sizes, leaf_sizes])
        self._mean_weight = float(self._weights.mean())
        self._leaf_stand_ins = np.where(np.bincount(self._leaves, None, len(counts)), 0, leaf_sizes)[:, None] + 1e-6
        self.shares, self.offsets = present.shares[:, : self._groups].astype(float), list(model.offsets)
        self._no_step = self._leaves[:0], present.shares[:0]
        self._expected = zeros((len(self._leaves), padded(self._groups)))
        self._expect()
        of_kept = [self._kept_in(margin) for margin in range(len(self._forms))]
        self._stand_ins = list(map(self._unrepresented, of_kept, sizes))
        self._wanted, self._gains = [], []
        for margin, (form, its, variances) in enumerate(zip(self._forms, ranges, self._variances(), strict=True)):
            if margin < margins.scored:
                surplus = excess.by_score[its, : self.offsets[margin].shape[1]]
            else:
                first = len(excess.by_score)
                surplus = form.sums(excess.by_group[its.start - first : its.stop - first, : self._groups])
            expected = of_kept[margin] + (self._stand_ins[margin] if margin < len(sizes) else 0)
            self._wanted.append(form.sums(expected) - surplus)
            self._gains.append(form.gain(variances, expected))
        self._observed = counts / np.maximum(leaf_sizes, 1)[:, None]
        wanted = self._leaf_sums() - excess.by_leaf[:, : self._groups]
        self._leaves_wanted = np.where(counts > 0, np.maximum(wanted, 0.1 * counts), 0)
        self._leaves_wanted[leaf_sizes == 0] = self.shares[leaf_sizes == 0]

    def _unrepresented(self, of_kept: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The expected groups of each cell's records that no kept one stands for.

        They are like the cell's kept ones. Average records would take up the step of a group that is rare in the cell.
        """
        lacking, overall = np.maximum(sizes - of_kept.sum(axis=1), 0)[:, None], self._model.overall
        like_kept = normalised(of_kept + self._mean_weight * overall)
        return (lacking * like_kept + (_STAND_IN * max(0.0, self._mean_weight - 1) + 1e-9) * overall).astype(np.float32)

    def _chances(self, into: np.ndarray) -> np.ndarray:
        calibrated = self._model.calibrated(self.shares, self.offsets)
        starts = calibrated.margins.starts[:-1, None].astype(np.uint32)
        for some in (slice(start, start + BATCH) for start in range(0, len(into), BATCH)):
            cells = np.array([its[some] for its in self._cells], np.uint32)
            cells += starts
            into[some] = calibrated.chances(cells, self._leaves[some].astype(np.int64))
        return into

    def _expect(self) -> None:
        self._chances(self._expected)
        self._expected *= self._weights[:, None]
        self._pending = self._no_step

    def _by_cell(self, table: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
        """The latest step is applied on the way, which saves a pass over the records."""
        step, self._pending = self._pending, self._no_step
        return self._summed(table, step, cells, count)[:, : self._groups]

    def _summed(
        self, table: np.ndarray, step: tuple[np.ndarray, np.ndarray], cells: np.ndarray, count: int
    ) -> np.ndarray:
        scaled_by, cells = (its.astype(np.uint32, copy=False) for its in (step[0], cells))
        return raking_kernels.rescale_and_sum(table, self._weights, scaled_by, step[1], cells, count)

    def _kept_in(self, margin: int) -> np.ndarray:
        return self._by_cell(self._expected, self._cells[margin], self._forms[margin].cells)

    def _expected_in(self, margin: int) -> np.ndarray:
        """The expected records in each cell and group."""
        expected = self._kept_in(margin)
        if margin < len(self._stand_ins):
            at_first = self._stand_ins[margin]
            moved = at_first * np.exp(self._forms[margin].powers(self.offsets[margin] - self._model.offsets[margin]))
            expected += at_first.sum(axis=1, keepdims=True) * normalised(moved)
        return expected

    def _variances(self) -> list[np.ndarray]:
        """For each margin, the sums of its cells' records' variances."""
        sums = [np.zeros((form.cells, form.variances(self._model.overall[None]).size)) for form in self._forms]
        for total, form, stand_ins in zip(sums, self._forms, self._stand_ins, strict=False):
            total += stand_ins.sum(axis=1, keepdims=True) * form.variances(normalised(stand_ins))
        for some in (slice(start, start + _SLAB) for start in range(0, len(self._leaves), _SLAB)):
            weights = self._weights[some, None]
            chances = self._expected[some, : self._groups] / (weights + 1e-30)
            for margin, (total, form, cells) in enumerate(zip(sums, self._forms, self._cells, strict=True)):
                if margin in (0, self._model.present.margins.scored):  # the forms between differ only in their cells
                    of_records = lane_table(form.variances(chances) * weights)
                total += self._summed(of_records, self._no_step, cells[some], form.cells)[:, : total.shape[1]]
        return sums

    def _leaf_sums(self) -> np.ndarray:
        sums = self._by_cell(self._expected, self._leaves, len(self.shares))
        return sums + self._leaf_stand_ins * self.shares + 1e-30

    def perturb(self, posterior: np.random.Generator) -> None:
        """Add to the observed sums their own sampling error, with the correlations that overlapping cells give it."""
        leaves, errors = self._leaves, self._chances(zeros(self._expected.shape))
        drawn, _ = raking_kernels.pick_groups(errors, np.arange(len(leaves)), posterior.random(len(leaves)))
        errors[np.arange(len(leaves)), drawn] -= 1
        errors *= -np.sqrt(self._weights)[:, None]
        sizes = np.maximum(np.bincount(leaves, self._weights, len(self.shares)), 1e-9)[:, None]
        errors -= lane_table(self._by_cell(errors, leaves, len(sizes)) / sizes)[leaves] * self._weights[:, None]
        for form, cells, wanted in zip(self._forms, self._cells, self._wanted, strict=True):
            wanted += form.sums(self._by_cell(errors, cells, form.cells))

    def solve(self) -> None:
        """Rounds of raking. Leaves and margins overlap so much that plain rounds would need to be many."""
        self._step_leaves()
        rounds: list[_Round] = []
        for number in range(self._model.rounds):
            if number > 1:
                self._extrapolate(rounds)
            steps = [*map(self._step_margin, range(len(self._stand_ins))), *self._step_distances_and_leaves()]
            change = np.concatenate([step.ravel() for step in steps])
            if np.square(change).sum() < _SETTLED * change.size:
                return
            rounds.append(_Round(change, list(self.offsets), np.log(self.shares + 1e-30)))

    def undo_shrinkage(self) -> None:
        """One plain round, in which each cell takes up what the ridge has left of its sums.

        The ridge is there for the few records that overlapping cells leave over, but it flattens whole areas too. One
        step can't tell such records from the rest of their cells. The largest cells, with the least errors, come last.
        """
        precisions = [form.precisions(its) for form, its in zip(self._forms, self._variances(), strict=True)]
        for margin in sorted(range(len(self._stand_ins)), key=lambda at: -self._forms[at].cells):
            form, expected = self._forms[margin], self._expected_in(margin)
            # Where the ridge outweighs the records, a full step would let one of them count for more than it allows.
            share = np.clip(2 * precisions[margin] / form.ridge - 1, 0, 1)
            self._step(margin, share * (self._wanted[margin] - form.sums(expected)), expected)
        self._step_distances_and_leaves()

    def _extrapolate(self, rounds: list[_Round]) -> None:
        """Go to the mix of the rounds' results whose changes most nearly cancel (Anderson 1965)."""
        changes = np.array([its.change for its in rounds])
        products = changes @ changes.T
        weights = np.linalg.solve(
            products + (1e-5 * products[-1, -1] + 1e-30) * np.eye(len(rounds)), np.ones(len(rounds))
        )
        weights /= weights.sum()
        for margin, (form, offsets) in enumerate(zip(self._forms, self.offsets, strict=True)):
            mixed = np.tensordot(weights, [its.offsets[margin] for its in rounds], 1)
            self.offsets[margin] = offsets + form.bounded(mixed - offsets)
        logs = np.tensordot(weights, [its.log_shares for its in rounds], 1) - rounds[-1].log_shares
        self.shares = normalised(self.shares * np.exp(np.clip(logs, -LARGEST_STEP, LARGEST_STEP)))
        self._expect()

    def _step_distances_and_leaves(self) -> list[np.ndarray]:
        """Returns the distances' steps. A tree splits on their origins, so each of the two undoes most of the other."""
        distances = range(len(self._stand_ins), len(self._forms))
        steps = []
        for _ in range(_TURNS_OF_DISTANCES if distances else 1):
            steps.append([self._step_margin(margin) for margin in distances])
            self._step_leaves()
        return [np.sum(its, axis=0) for its in zip(*steps, strict=True)]

    def _step_leaves(self) -> None:
        factors = self._leaves_wanted / self._leaf_sums()
        factors *= _restraints(self.shares * factors, self._observed)
        factors /= (factors * self.shares).sum(axis=1, keepdims=True)
        self.shares *= factors
        self._pending = self._leaves, lane_table(factors)

    def _step_margin(self, margin: int) -> np.ndarray:
        """Returns the step, in standard errors."""
        form, wanted, expected = self._forms[margin], self._wanted[margin], self._expected_in(margin)
        offsets, trend = self.offsets[margin], self._trends.get(margin)
        off_trend = offsets if trend is None else offsets - trend @ (trend.T @ offsets)
        left = wanted - form.sums(expected) - form.ridge * off_trend
        return self._step(margin, left, expected) * np.sqrt(form.information(wanted, self._sizes[margin]))

    def _is_open(self, margin: int) -> np.ndarray:
        """A cell is a published statistic, so one with fewer records than a leaf may have gets no offset."""
        return self._sizes[margin] >= self._model.min_cell

    def _step(self, margin: int, left: np.ndarray, expected: np.ndarray) -> np.ndarray:
        form = self._forms[margin]
        step = form.step(left, expected, self._gains[margin], self._is_open(margin))
        self.offsets[margin] = self.offsets[margin] + step
        self._pending = self._cells[margin], lane_table(np.exp(form.powers(step)))
        return step


def _restraints(shares: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Factors that bring each share within `_MOST_RAISED`.

    A leaf may hold a stray record that is not kept, of a group that the margins rule out for all the kept ones. Its
    share would rise and their offsets fall without end, until the offsets were cut off and the share took the leaf.
    """
    raised = np.log(np.divide(shares + 1e-300, observed, out=np.ones(shares.shape), where=observed > 0))
    beyond = raised - np.vecdot(raised, observed)[:, None] - _MOST_RAISED
    return np.exp(-np.maximum(beyond, 0) * (observed > 0))


def _raked_weights(weights: np.ndarray, margins: list[np.ndarray], sizes: list[np.ndarray]) -> np.ndarray:
    """Weights that give the kept records nearly the census's size in each cell, and exactly in the last margin's."""
    weights = weights.astype(float)
    for _ in range(2):
        for cells, wanted in zip(margins, sizes, strict=True):
            weights *= (np.maximum(wanted, 1e-3) / np.maximum(np.bincount(cells, weights, len(wanted)), 1e-30))[cells]
    return weights.astype(np.float32)
