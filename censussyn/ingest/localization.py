"""Error localization: the fewest values to blank so that a record can meet its rules (Fellegi and Holt 1976)."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from censussyn.ingest.households import MEMBER, Households
from censussyn.ingest.rule_groups import Cells, RuleGroup, take
from censussyn.randomness import Stream
from censussyn.spec.expressions import TRUE
from censussyn.spec.model import Spec

_MAX_SETS = 256  # of one size, for one record
_MAX_SETS_SCANNED = 20_000
_TRIALS_AT_ONCE = 1 << 15
_MAX_TURNS, _ROUNDS = 12, 3  # a larger household is tried in 12 parts, and then the chosen parts likewise
_TIES = Stream.from_seed("check").child("ties")  # so that `check` and every run blank the same values
# Among sets of one size, the least sum of these wins. A random number below 1 settles what is left.
_NAMES_REFERENCE, _NEEDS_UNSEEN_VALUE, _SHARED = 4, 2, 1


class Localizer:
    """Chooses what to blank in some whole households, or records, for one group of rules."""

    def __init__(self, group: RuleGroup, cells: Cells, spec: Spec) -> None:
        self._group, self._cells, logic = group, dict(cells), group.logic
        self._names = [name for name in group.columns if name not in spec.design_columns]
        self._shared = np.array([name in spec.household_columns for name in self._names], bool)
        records = len(cells[group.columns[0]])
        self._households = Households.of(cells[MEMBER] if spec.households else np.zeros(records))
        self._is_reference = np.zeros(records, bool)
        naming: list[str] = []
        if logic.reference:
            meets = np.flatnonzero(logic.reference.truth(logic.lookup(cells.__getitem__)) == TRUE)
            self._is_reference[meets[np.unique(self._households.household[meets], return_index=True)[1]]] = True
            naming = logic.dependencies.sources(logic.reference.names)
        self._naming = np.array([name in naming for name in self._names], bool)

    def blanked(self, failing: np.ndarray) -> Cells:
        """The cells after blanking. A record that no blanking can mend is left as it is."""
        group, logic = self._group, self._group.logic
        if not self._names:
            return self._cells
        if not group.calls:
            self._blank_own(group, np.flatnonzero(failing))
            return self._cells
        # A member's own values go first, judged against the reference person's as they stand.
        alone = [rule for rule in group.rules if not rule.between_members]
        beside_reference = [
            rule
            for rule in group.rules
            if all(logic.between_members[name].function == "reference" for name in RuleGroup(logic, [rule]).calls)
        ]
        for rules, among in ((beside_reference, failing & ~self._is_reference), (alone, failing)):
            if rules:
                part = RuleGroup(logic, rules)
                self._blank_own(part, np.flatnonzero(among & part.unfillable(self._detached(part))))
        self._blank_in_households(self._households.any(failing))
        return self._cells

    def _detached(self, group: RuleGroup) -> Cells:
        return group.detached(self._cells) | {name: self._cells[name] for name in self._names}

    def _blank(self, rows: np.ndarray, chosen: np.ndarray) -> None:
        for at, name in enumerate(self._names):
            mask = np.zeros(len(self._is_reference), bool)
            mask[rows[chosen[:, at]]] = True
            self._cells[name] = np.where(
                self._households.any(mask) if self._shared[at] else mask, np.nan, self._cells[name]
            )

    def _without(self, cells: Cells, chosen: np.ndarray) -> Cells:
        return cells | {name: np.where(chosen[:, at], np.nan, cells[name]) for at, name in enumerate(self._names)}

    def _observed(self, cells: Cells) -> np.ndarray:
        return ~np.isnan([cells[name] for name in self._names]).T

    def _blank_own(self, group: RuleGroup, rows: np.ndarray) -> None:
        """Try each record's sets of columns, the smallest first."""
        cells = take(self._detached(group), rows)
        candidates = self._observed(cells) & np.isin(self._names, group.columns)
        pending = ~group.unfillable(self._without(cells, candidates))
        touches = np.array([np.isin(self._names, rule.columns) for rule in group.rules])
        patterns, pattern = np.unique(np.hstack([candidates, group.broken(cells)]), axis=0, return_inverse=True)
        # Members share their random numbers, so that they agree on which of the household's values to blank.
        household = self._households.household[rows]
        luck = np.column_stack([_TIES.child(name).uniforms(household)[0] for name in self._names])
        penalty = _SHARED * self._shared + _NAMES_REFERENCE * (self._naming & self._is_reference[rows, None])
        chosen, best, too_many = np.zeros_like(candidates), np.full(len(rows), np.inf), np.zeros_like(pending)
        for size in range(1, len(self._names) + 1):
            trials = []
            for number in np.unique(pattern[pending]):
                own, broken = np.split(patterns[number], [len(self._names)])
                alike = np.flatnonzero(pending & (pattern == number))
                if (sets := _covering_sets(own, touches[broken], size)) is None:
                    too_many[alike], pending[alike] = True, False
                else:
                    trials.append((alike, sets))
            for record, sets in _batches(trials):
                fits = ~group.unfillable(self._without(take(cells, record), sets))
                record, sets = record[fits], sets[fits]
                unseen = group.unfillable(self._without(take(cells, record), sets), "observed")
                score = (penalty[record] * sets).sum(axis=1) + _NEEDS_UNSEEN_VALUE * unseen
                score = score + (luck[record] * sets).sum(axis=1) % 1
                np.minimum.at(best, record, score)
                wins = score == best[record]
                chosen[record[wins]] = sets[wins]
            pending &= np.isinf(best)
        if len(left := np.flatnonzero(too_many)):
            # Blank everything and put back what fits, which leaves no value blanked needlessly.
            cells, sets = take(cells, left), candidates[left]
            suspect = group.broken(cells) @ touches
            for column in np.argsort(luck[left] - penalty[left] + suspect, axis=1).T:
                fewer = sets & (np.arange(len(self._names)) != column[:, None])
                sets = np.where(group.unfillable(self._without(cells, fewer))[:, None], sets, fewer)
            chosen[left] = sets
        self._blank(rows, chosen)

    def _blank_in_households(self, failed: np.ndarray) -> None:
        """One value for each household that still fails, if one is enough. Otherwise no more than are needed."""
        group = self._group
        failing = failed & group.unfillable(group.detached(self._cells))
        if not len(rows := np.flatnonzero(self._households.any(failing))):
            return
        chosen = self._observed(take(self._cells, rows))
        large = np.ones(len(rows), bool)
        for _ in range(_ROUNDS):
            if large.any():
                members = Households.of(self._cells[MEMBER][rows]).total(chosen.sum(axis=1) > 0)
                chosen[large] = self._needed_among(chosen[large], rows[large], failing)
                large &= members > _MAX_TURNS
        self._blank(rows, chosen)

    def _needed_among(self, candidates: np.ndarray, rows: np.ndarray, failing: np.ndarray) -> np.ndarray:
        """Which of these values of some whole households to blank."""
        group, cells = self._group, take(self._cells, rows)
        households = Households.of(cells[MEMBER])

        def fails(sets: np.ndarray, among: np.ndarray) -> np.ndarray:
            found, trial = np.zeros(len(rows), bool), take(self._without(cells, sets), among)
            found[among] = group.unfillable(group.detached(trial))
            return households.any(found)

        # Each value has a rank in its household. The first is the first to be blamed.
        counted = candidates.any(axis=1).cumsum()
        turn = (counted - counted[households.firsts][households.household]) % _MAX_TURNS
        turn = np.where(self._shared, 0, turn[:, None])
        slot = turn * len(self._names) + np.arange(len(self._names))
        slots, home = int(slot.max()) + 1, households.household[:, None]
        luck = _TIES.uniforms(np.arange(len(households.firsts) * slots))[0].reshape(-1, slots)
        between = [name for rule in group.rules if rule.between_members for name in rule.columns]
        # An earlier member's gap, too, leaves it open who the reference person is.
        place = households.total(self._is_reference[rows] * (households.member + 1))
        penalty = _NAMES_REFERENCE * (self._naming & (households.member < place)[:, None])
        penalty = penalty + ~np.isin(self._names, between) * 2 + (~failing[rows, None] & ~self._shared)
        scores = np.full(luck.shape, np.inf)
        np.minimum.at(scores, (home, slot), np.where(candidates, penalty, np.inf))
        rank = np.argsort(np.argsort(scores + luck, axis=1), axis=1)[home, slot]
        ranks = np.unique(rank[candidates]).tolist()

        pending, chosen = ~fails(candidates, np.ones(len(rows), bool)), np.zeros_like(candidates)
        for now in ranks:
            # Blanking what names the reference person would only hide the fault.
            sets = candidates & (rank == now) & (penalty < _NAMES_REFERENCE)
            if (among := pending & households.any(sets.any(axis=1))).any():
                mended = among & ~fails(sets, among)
                chosen[mended], pending = sets[mended], pending & ~mended
        chosen[pending] = candidates[pending]
        for now in reversed(ranks):
            if (among := pending & households.any((chosen & (rank == now)).any(axis=1))).any():
                fewer = chosen & (rank != now)
                chosen = np.where((among & ~fails(fewer, among))[:, None], fewer, chosen)
        return chosen


def _covering_sets(candidates: np.ndarray, broken: np.ndarray, size: int) -> np.ndarray | None:
    """The sets of this size that have a column of each broken rule, as rows of a mask. None if there are too many."""
    picks = list(islice(combinations(np.flatnonzero(candidates).tolist(), size), _MAX_SETS_SCANNED + 1))
    sets = np.zeros((len(picks), len(candidates)), bool)
    np.put_along_axis(sets, np.array(picks, int).reshape(-1, size), True, axis=1)
    sets = sets[(sets @ broken.T).all(axis=1)]
    return None if len(picks) > _MAX_SETS_SCANNED or len(sets) > _MAX_SETS else sets


def _batches(trials: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each record paired with each of its pattern's sets, in batches of bounded size."""
    records: list[np.ndarray] = []
    masks: list[np.ndarray] = []
    held = 0
    for alike, sets in trials:
        step = _TRIALS_AT_ONCE // max(len(sets), 1)
        for start in range(0, len(alike), step):
            some = alike[start : start + step]
            records.append(np.repeat(some, len(sets)))
            masks.append(np.tile(sets, (len(some), 1)))
            if (held := held + len(records[-1])) >= _TRIALS_AT_ONCE:
                yield np.concatenate(records), np.concatenate(masks)
                records, masks, held = [], [], 0
    if held:
        yield np.concatenate(records), np.concatenate(masks)
