"""The self-check: whether a release's intervals can be trusted in each table of a changed column.

It draws two of the release's copies for a subset of the census that is larger than the release, so that a bias stands
out from the noise. A census whose gaps are filled can't show what the filling flattens. So each incomplete column is
also drawn where it was observed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import TypedDict

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from censussyn.assessment.attribute_disclosure import add_sums
from censussyn.assessment.checked_tables import CheckedTable, CheckedTables, Statistic, drawn_in_step_3, wanted_tables
from censussyn.assessment.differences import Coverage, Differences, Scored, Setting, Units, coverage
from censussyn.compute.graphs import Compute, broadcast, call, map_tasks, tree_reduce
from censussyn.ingest.census import Census, Records, Span
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import EvenRates, training_subsample
from censussyn.planning.workspace import Workspace
from censussyn.synthesis.constrained import draw_column
from censussyn.synthesis.copies import draw_copies
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import FOR_FITTING, complete

LEAST_COVERAGE = 0.88
_CHANCE = 0.001  # of a false alarm, shared among a release's tables
_TIMES_THE_RELEASE, _LEAST_RECORDS = 10, 100_000
_DRAWS_PER_GAP, _LEAST_DRAWS = 3, 20_000

TableSums = dict[tuple[CheckedTable, Statistic], Differences]


class TableCheck(TypedDict):
    """What was found of one table, as the manifest keeps it."""

    columns: list[str]
    """The changed column, then those that it is by."""
    filled: bool
    model: str
    """The column whose model has to keep the table."""
    cells: int
    coverage: float
    distorted: bool


@dataclass(frozen=True, repr=False)
class _Subset:
    """The records that are checked."""

    census: Census
    plan: Plan
    model_set: ModelSet

    @property
    def rate(self) -> float:
        return min(1.0, max(_TIMES_THE_RELEASE * self.plan.sample_size, _LEAST_RECORDS) / self.plan.records)

    def thinning(self, name: str) -> float:
        """The share for which an incomplete column is drawn again. Few gaps dilute the noise, so need few draws."""
        odds = self.plan.gaps[name] / max(1, self.plan.usable[name])
        return min(1.0, max(_DRAWS_PER_GAP * odds, _LEAST_DRAWS / (self.rate * max(1, self.plan.usable[name]))))

    def chances(self, units: np.ndarray, purpose: str) -> np.ndarray:
        """A uniform number for each household."""
        return self.model_set.stream.child("self-check", purpose).uniforms(units)[0]

    def weights(self, records: Records) -> np.ndarray:
        weight = self.plan.spec.survey and self.plan.spec.survey.weight
        return self.census.lookup(records)(weight).copy() if weight else np.ones(len(records.numbers))

    def units(self, records: Records) -> Units:
        design, count = self.plan.sample_design, len(records.numbers)
        of_strata, fractions = design.sizes / design.cells.population, np.empty(count)
        if np.ptp(of_strata):
            keys = pd.MultiIndex.from_arrays(list(map(self.census.lookup(records), self.plan.spec.cell_columns)))
            fractions[:] = of_strata[pd.MultiIndex.from_tuples(design.cells.keys).get_indexer(keys)]
        else:
            fractions[:] = of_strata[0]
        starts = np.flatnonzero(self.census.unit_numbers(records) == records.numbers)
        return Units(np.append(starts, count), self.weights(records), fractions)

    def setting(self, table: CheckedTable) -> Setting:
        m1, m2, m3 = self.plan.copies
        thinning, copies = (self.thinning(table.target), m1 * m2) if table.filled else (1.0, m1 * m2 * m3)
        names = self.plan.logic.dependencies.sources([table.target, *table.by])
        odds = max(self.plan.gaps.get(name, 0) / max(1, self.plan.usable.get(name, 0)) for name in names)
        return Setting(self.rate, thinning, m1, copies, self.model_set.is_survey, odds)


def check_tables(
    census: Census, plan: Plan, model_set: ModelSet, fitted: list[Delayed], compute: Compute
) -> list[TableCheck]:
    """The findings on each table that has a cell with enough records. `fitted` has the models of each `l`."""
    if not any(wanted_tables(plan)):
        return []
    subset = broadcast(_Subset(census, plan, model_set))
    subsample = training_subsample(census, EvenRates(plan), model_set.stream.child("self-check", "pilot"))
    tables = call(CheckedTables.of, subsample, plan)
    spans = census.spans
    # The pairs of `l` share out the spans, so that a fault in any one of them shows.
    pairs = [(fitted * 2)[l : l + min(2, len(fitted))] for l in range(0, len(fitted), 2)][: len(spans)]
    calls = [(span, subset, tables, *pairs[at * len(pairs) // len(spans)]) for at, span in enumerate(spans)]
    sums = tree_reduce(add_sums, map_tasks(_count_span, calls), large=True)
    return compute("Checking the models' tables", [call(_judge, sums, subset)])[0]


def _count_span(span: Span, subset: _Subset, checked: CheckedTables, *fitted: FittedModels) -> TableSums:
    sums = {
        (table, statistic): Differences.empty(checked.size(table), slots)
        for table in checked.tables
        for statistic, slots in checked.slots(table).items()
    }
    replaced = [table for table in checked.tables if not table.filled]
    filled = sorted(table for table in checked.tables if table.filled)
    for records in subset.census.read(span, lambda units: subset.chances(units, "subset") < subset.rate):
        if not len(records.numbers):
            continue
        truth, units = Workspace.of(records, subset.model_set.features), subset.units(records)
        complete(truth, subset.model_set, fitted[0], FOR_FITTING)
        if replaced:
            versions = _with_two_copies(truth, records, subset.model_set, fitted)
            grouping = _grouping(versions, checked)
            for name, tables in groupby(sorted(replaced), lambda table: table.target):
                scoring = _scoring(name, versions(name), checked)
                for table in tables:
                    groups = grouping(table.by, (3, len(records.numbers)))
                    for statistic, slots in checked.slots(table).items():
                        sums[table, statistic].count(groups, scoring(statistic, slots), units)
        grouping = _grouping(truth.lookup(), checked)
        for name, tables in groupby(filled, lambda table: table.target):
            rows, gaps, versions_of_it = _drawn_where_observed(name, truth, records, subset, fitted)
            scoring = _scoring(name, versions_of_it, checked)
            starts = np.unique(np.searchsorted(rows, units.starts))
            its_units = Units(starts, units.weights[rows], units.fractions[rows])
            for table in tables:
                groups = grouping(table.by, (len(records.numbers),))
                observed = np.tile(groups[rows], (3, 1))
                for statistic, slots in checked.slots(table).items():
                    sums[table, statistic].count(observed, scoring(statistic, slots), its_units)
                    sums[table, statistic].count_gaps(groups[gaps], units.weights[gaps])
    return sums


def _with_two_copies(
    truth: Workspace, records: Records, model_set: ModelSet, fitted: tuple[FittedModels, ...]
) -> Callable[[str], np.ndarray]:
    """Each column's true values, then those of two copies: of different `l`, or else of different `j`."""
    first_copies = replace(model_set, copies=(1, 1, 2 // len(fitted)))
    drawn = [draw_copies(records, models, first_copies) for models in fitted]

    def versions(name: str) -> np.ndarray:
        true = truth.lookup()(name)
        if not model_set.depths[name]:
            return np.tile(true, (3, 1))
        return np.vstack([true, *(copies[name].reshape(-1, len(true)) for copies in drawn)])

    return versions


def _drawn_where_observed(
    name: str, truth: Workspace, records: Records, subset: _Subset, fitted: tuple[FittedModels, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows that have the column, those that lack it, and the former's values: true, then drawn by two `l`."""
    at = truth.features.positions[name]
    true = truth.values[:, at].copy()
    applies = (true != subset.plan.columns[name].absent) | (name not in subset.plan.logic.universes)
    is_taken = subset.chances(subset.census.unit_numbers(records), "thinning") < subset.thinning(name)
    chosen = applies & ~truth.gaps[at] & is_taken
    rows, versions = np.flatnonzero(chosen), [true[chosen]]
    for models in fitted:
        draw_column(truth, models.imputation[at], chosen, subset.model_set.stream.child("self-check", models.l))
        versions.append(truth.values[rows, at])
        truth.put(at, np.arange(len(true)), true)
    return rows, np.flatnonzero(applies & truth.gaps[at]), np.array(versions)


def _scoring(name: str, versions: np.ndarray, checked: CheckedTables) -> Callable[[Statistic, int], Scored]:
    return cache(lambda statistic, slots: checked.axes[name].scored(statistic, versions, slots))


def _grouping(
    lookup: Callable[[str], np.ndarray], checked: CheckedTables
) -> Callable[[tuple[str, ...], tuple[int, ...]], np.ndarray]:
    """A function for each record's group in a table by some columns. It codes each column once."""
    codes = cache(lambda name, alone: checked.axes[name].groups(lookup(name), alone).astype(np.int32))

    def groups(by: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
        if len(by) == 1:
            return codes(by[0], True)
        joint = np.zeros(shape, dtype=np.int32)
        for name in by:
            joint = joint * checked.axes[name].size(False) + codes(name, False)
        return joint

    return groups


def _judge(sums: TableSums, subset: _Subset) -> list[TableCheck]:
    """A table is as good as its worst statistic."""
    found: dict[CheckedTable, list[Coverage]] = {}
    for (table, _), its in sums.items():
        if covered := coverage(its, subset.setting(table), _CHANCE / len(sums), filled=table.filled):
            found.setdefault(table, []).append(covered)
    checks: list[TableCheck] = []
    for table, statistics in found.items():
        worst = min(statistics, key=lambda covered: (covered.at_most, covered.estimate))
        checks.append(
            {
                "columns": [table.target, *table.by],
                "filled": table.filled,
                "model": table.target if table.filled else _drawn_last([table.target, *table.by], subset.plan),
                "cells": worst.cells,
                "coverage": round(worst.estimate, 3),
                "distorted": worst.at_most < LEAST_COVERAGE,
            }
        )
    return checks


def _drawn_last(names: list[str], plan: Plan) -> str:
    """The models of the earlier columns never see the last one, so its own must keep their relation."""
    sources = plan.logic.dependencies.sources(names)
    return [name for name in drawn_in_step_3(plan) if name in sources][-1]


def distorted_tables(checks: list[TableCheck]) -> Iterator[TableCheck]:
    """The worst first, and each set of columns once."""
    seen: set[frozenset[str]] = set()
    for check in sorted(checks, key=lambda check: check["coverage"]):
        if check["distorted"] and (columns := frozenset(check["columns"])) not in seen:
            seen.add(columns)
            yield check


def public_lists(checks: list[TableCheck], plan: Plan) -> dict[str, object]:
    """What the release says of its check. It has no figure, and is in the columns' order, which ranks nothing."""
    places = {name: place for place, name in enumerate(plan.depths)}
    tables = sorted(
        {tuple(check["columns"]) for check in checks}, key=lambda names: (len(names), *map(places.get, names))
    )
    distorted = {tuple(check["columns"]) for check in checks if check["distorted"]}
    checked: dict[str, list[list[str]]] = {}
    listed: dict[frozenset[str], list[str]] = {}
    for table in tables:
        checked.setdefault(table[0], []).append(list(table[1:]))
        if table in distorted:
            listed.setdefault(frozenset(table), list(table))
    return {"checked": checked, "distorted": list(listed.values())}
