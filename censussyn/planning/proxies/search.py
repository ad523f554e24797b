"""Trying every kind of proxy on each replaced column. Half of a subsample teaches, and the other half tests."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import map_tasks
from censussyn.ingest.census import Census, Records
from censussyn.ingest.findings import Findings
from censussyn.planning.features import Features
from censussyn.planning.plan import Plan
from censussyn.planning.proxies import lookups
from censussyn.planning.proxies.arithmetic import by_arithmetic
from censussyn.planning.proxies.clues import Clue, released_clues
from censussyn.planning.proxies.deduction import by_rules
from censussyn.planning.proxies.exposure import Exposure
from censussyn.planning.proxies.ranks import marked_tail, pairs_in_order
from censussyn.planning.proxies.scoring import Truth
from censussyn.planning.proxies.totals import household_total
from censussyn.planning.subsamples import SelectedRates, training_subsample
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.model import Spec

_RECORDS, _CELLS = (4_000, 50_000), 1_000_000
_HOUSEHOLD_CLUES_IN_TREE = 8


@dataclass(frozen=True, repr=False)
class Searched:
    """What the search found for one replaced column."""

    findings: Findings
    recovered: float | None
    """`Exposure.share`, whatever `allow_proxies` accepts. None if there were too few records to try."""


class _SearchRates(SelectedRates):
    """The selected records, and some others: these are released as they are, so an intruder can learn from them."""

    def __init__(self, plan: Plan) -> None:
        size = int(np.clip(_CELLS // len(plan.columns), *_RECORDS))
        super().__init__(plan, size)
        self._others = size / plan.records

    def __call__(self, records: Records) -> np.ndarray:
        return np.maximum(super().__call__(records), self._others)


def look_for_proxies(census: Census, plan: Plan, stream: Stream) -> list[Delayed]:
    """A task for each replaced column, whose result is a `Searched`."""
    subsample = training_subsample(census, _SearchRates(plan), stream.child("proxies"))
    names = [(name,) for name in plan.spec.replaced]
    return map_tasks(_examine, names, subsample, Features.of(plan), plan.spec, stream)


@dataclass(frozen=True, repr=False)
class _Split:
    """The rows that have a value of the replaced column."""

    selected: np.ndarray
    unselected: np.ndarray
    units: np.ndarray
    held_out: np.ndarray

    def halves(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[~self.held_out[rows]], rows[self.held_out[rows]]


def _examine(name: str, subsample: Records, features: Features, spec: Spec, stream: Stream) -> Searched:
    work, at, findings = Workspace.of(subsample, features), features.positions[name], Findings()
    values, chosen = work.values[:, at], work.chosen[at]
    selected, unselected = (work.training_rows(at, mask & np.isfinite(values)).index for mask in (chosen, ~chosen))
    if (distinct := len(np.unique(values[selected]))) < 2:
        findings.add_problem(
            f"the selected records have {'one' if distinct else 'no observed'} value of "
            f"{name!r}, so replacing it would hide nothing. Widen synthesize.where, or take the column off the list.",
            key="synthesize.columns",
        )
        return Searched(findings, None)
    units = subsample.numbers - (work.households.member if work.households else 0)
    split = _Split(selected, unselected, units, stream.child("held out").uniforms(units)[0] < 0.5)
    if not all(map(len, split.halves(selected))):
        return Searched(findings, None)

    truth = Truth.of(features.columns[at], np.where(np.isfinite(values), values, np.nan), selected)
    clues = [clue for clue in released_clues(work, spec, name) if not np.isnan(clue.values[selected]).all()]
    everything = unaccepted = _search(truth, clues, work, split, ())
    if allowed := set(spec.synthesize.allow_proxies if spec.synthesize else ()):
        unaccepted = _search(truth, [clue for clue in clues if allowed.isdisjoint(clue.sources)], work, split, allowed)
    unaccepted.report(findings)
    return Searched(findings, everything.share)


def _search(truth: Truth, clues: list[Clue], work: Workspace, split: _Split, allowed: Collection[str]) -> Exposure:
    name, (training, tried) = truth.column.name, split.halves(split.selected)
    singles = [lookups.by_one_clue(truth, clue, training, tried) for clue in clues]
    for rows in (split.selected, np.union1d(split.selected, split.unselected))[: 1 + bool(len(split.unselected))]:
        if not any(single.determined for single in singles):
            plain = (clue for clue in clues if not clue.of_household)
            singles += filter(None, (lookups.as_code_list(truth, clue, rows, split.units) for clue in plain))
    formulas = by_arithmetic(truth, clues, training, tried)
    formulas += by_arithmetic(truth, clues, split.unselected, split.selected)

    # There are several household clues for each column, so the tree is given only the best.
    ranked = [single.clues[0] for single in sorted(singles, key=lambda single: -single.score.gain)]
    in_tree = [clue for clue in clues if not clue.of_household]
    in_tree += [clue for clue in ranked if clue.of_household][:_HOUSEHOLD_CLUES_IN_TREE]
    together, certain = lookups.by_tree(truth, in_tree, training, tried)

    households = None if work.features.positions[name] in work.features.shared else work.households
    return Exposure(
        name=name,
        singles=singles,
        formulas=formulas,
        together=together,
        certain=certain,
        deduced=by_rules(truth, work, split.selected, allowed),
        total=household_total(truth, clues, work, split.held_out) if households else None,
        tail=marked_tail(truth, clues, split.selected, split.units),
        order=pairs_in_order(truth, households, split.selected) if households and name not in allowed else None,
    )
