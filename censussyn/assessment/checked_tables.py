"""Which tables the self-check counts, and how values are placed in them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from censussyn.assessment.differences import Scored
from censussyn.assessment.scales import Scale
from censussyn.ingest.census import Records
from censussyn.planning.features import Features
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace

MOST_TABLES = 2_000
_MOST_CELLS, _MOST_GROUPS, _FEWEST_LABELS, _MOST_INTEGERS = 1_000_000, 100_000, 4, 200
_SHARE_OF_LARGE_TABLES = 0.8
_TRIMMED = 0.005

Statistic = Literal["shares", "mean", "rank", "spread", "applies"]


@dataclass(frozen=True, order=True)  # as a dictionary's key, a named tuple would lose its names between workers
class CheckedTable:
    target: str
    by: tuple[str, ...]
    filled: bool
    """Whether it checks the target's imputation model, and not its replacements."""


@dataclass(frozen=True, repr=False)
class Axis:
    """One column, as the target of a table or as what it is by."""

    scale: Scale
    places: np.ndarray
    """Each label's place, the commonest first."""
    integers: range
    """An integer column's values, if they are few."""
    limits: tuple[float, float]
    """Where a number's tails are trimmed, since a few huge values would hide every bias."""

    @classmethod
    def of(cls, scale: Scale, values: np.ndarray) -> "Axis":
        values, column = values[np.isfinite(values)], scale.column
        if column.categorical:
            counts = np.bincount(values.astype(np.intp), minlength=len(column.labels))
            return cls(scale, np.argsort(np.argsort(-counts, kind="stable")), range(0), (0, 0))
        rest = np.append(values[values != scale.commonest], scale.commonest)
        low, high = np.quantile(rest, [_TRIMMED, 1 - _TRIMMED])
        is_few = column.type == "integer" and np.ptp(rest) <= _MOST_INTEGERS
        integers = range(int(rest.min()), int(rest.max()) + 1) if is_few else range(0)
        return cls(scale, np.zeros(0), integers, (min(low, scale.commonest), max(high, scale.commonest)))

    def size(self, alone: bool) -> int:
        """The number of groups. Crossed with other columns, an integer is taken in bands like any number."""
        return len(self.integers) + 1 if alone and self.integers else len(self.scale.names)

    def groups(self, values: np.ndarray, alone: bool) -> np.ndarray:
        if not (alone and self.integers):
            return self.scale.groups(values)
        places = np.clip(values - self.integers.start, 0, len(self.integers) - 1) + 1
        return np.where(np.isfinite(values), places, 0).astype(np.intp)

    def statistics(self, alone: bool) -> list[Statistic]:
        if self.scale.column.categorical:
            return ["shares"]
        wanted: dict[Statistic, bool] = {"mean": True, "rank": True, "spread": alone}
        wanted["applies"] = self.scale.column.partial
        return [statistic for statistic, is_wanted in wanted.items() if is_wanted]

    def slots(self, statistic: Statistic, most_labels: int) -> int:
        return {"shares": min(len(self.places), most_labels), "applies": 2}.get(statistic, 1)

    def scored(self, statistic: Statistic, versions: np.ndarray, slots: int) -> Scored:
        """Labels beyond the last slot are pooled in it."""
        if statistic == "shares":
            return Scored(np.minimum(self.places, slots - 1)[versions.astype(np.intp)], np.ones(versions.shape))
        applies = np.isfinite(versions)
        if statistic == "applies":
            return Scored(applies.astype(np.intp), np.ones(versions.shape))
        if statistic == "mean":
            values = np.clip(versions, *self.limits) - self.scale.commonest
        else:
            values = self.scale.ranks(versions) - 0.5
        return Scored(applies.astype(np.intp) - 1, np.abs(values) if statistic == "spread" else values)


@dataclass(frozen=True, repr=False)
class CheckedTables:
    axes: dict[str, Axis]
    tables: list[CheckedTable]
    cells_each: int
    """A table that would have more cells pools its target's rarest labels."""

    @classmethod
    def of(cls, subsample: Records, plan: Plan) -> "CheckedTables":
        """As many of the wanted tables as a task's memory and a small part of the run's time allow."""
        lookup = Workspace.of(subsample, Features.of(plan)).lookup()
        axes = {name: Axis.of(Scale.of(plan.logic.columns[name], lookup(name)), lookup(name)) for name in plan.depths}
        smallest, tables, cells = cls(axes, [], 0), [], 0
        for table in wanted_tables(plan):
            # Thousands of areas must leave room for the tables of few cells, where a bias is largest beside the error.
            room = _MOST_CELLS * (1 if smallest.cells(table) <= _MOST_CELLS / MOST_TABLES else _SHARE_OF_LARGE_TABLES)
            if smallest.size(table) <= _MOST_GROUPS and cells + smallest.cells(table) <= room:
                tables.append(table)
                cells += smallest.cells(table)
            if len(tables) == MOST_TABLES:
                break
        chosen = cls(axes, tables, _MOST_CELLS)
        while sum(map(chosen.cells, tables)) > _MOST_CELLS:
            chosen = cls(axes, tables, chosen.cells_each // 2)
        return chosen

    def size(self, table: CheckedTable) -> int:
        """The number of groups."""
        return math.prod(self.axes[name].size(len(table.by) == 1) for name in table.by)

    def slots(self, table: CheckedTable) -> dict[Statistic, int]:
        axis, most_labels = self.axes[table.target], max(_FEWEST_LABELS, self.cells_each // self.size(table))
        return {statistic: axis.slots(statistic, most_labels) for statistic in axis.statistics(not table.by)}

    def cells(self, table: CheckedTable) -> int:
        return self.size(table) * sum(self.slots(table).values())


def drawn_in_step_3(plan: Plan) -> list[str]:
    """The replaced columns in the order of drawing, each followed by those whose universes it can move."""
    followers = [name for name in plan.skip_pattern_columns if name not in plan.spec.replaced]
    ancestors = plan.logic.dependencies.ancestors
    return [name for its in plan.spec.replaced for name in (its, *(f for f in followers if its in ancestors(f)))]


def wanted_tables(plan: Plan) -> Iterator[CheckedTable]:
    """The most telling first: each column by itself, then by the columns with the most labels, then its margins."""
    sources, drawn = plan.logic.dependencies.sources, set(drawn_in_step_3(plan))
    targets = [(name, False) for name in plan.depths if drawn.intersection(sources([name]))]
    targets += [(name, True) for name in sorted(filter(plan.gaps.get, plan.depths), key=lambda name: -plan.gaps[name])]
    for name, filled in targets:
        yield CheckedTable(name, (), filled)
    by_labels = sorted(plan.depths, key=lambda name: -len(plan.logic.columns[name].labels))
    # A few tables of every column tell more than every table of a few.
    for others in (by_labels[:2], None, by_labels[2:]):
        for name, filled in targets:
            if others is None:
                groupings = plan.crossed_margins(name) if name in plan.columns else []
            else:
                groupings = [(other,) for other in others]
            for by in groupings:
                if name not in (*by, *sources(by)) and plan.depths.keys() >= set(by):
                    yield CheckedTable(name, by, filled)
