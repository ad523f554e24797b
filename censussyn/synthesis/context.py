"""What a column's models see of a record besides its own columns.

All of it is worked out from the workspace just before a fit or a draw. So what is erased there is hidden here too, and
a model is fitted on the same things that it draws from.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

from censussyn.ingest.households import MEMBER
from censussyn.models.protocol import Rows
from censussyn.planning.aggregates import (
    COUNT,
    DISTANCE,
    FIRST,
    LACKING,
    MEAN,
    PLACE,
    REFERENCE,
    SIZE,
    SUM,
    Aggregate,
    aggregate,
)
from censussyn.planning.features import Features
from censussyn.planning.hidden_columns import derived_predictors
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace
from censussyn.spec.clauses import Inequality
from censussyn.spec.columns import Column
from censussyn.spec.expressions import TRUE, Condition, Lookup
from censussyn.spec.logic import Logic
from censussyn.spec.ranges import ANSWER, OTHERS_LACKING, OTHERS_SUM, Ranges

_ROLES_COUNTED = 12
_NO_YES = ("no", "yes")


class Extra(NamedTuple):
    """A column that is added after the census's."""

    column: Column
    kind: Literal["missing", "blank", "answer", "derived", "rule", "limit", "household"]
    sources: frozenset[int] = frozenset()
    """The other columns whose values it would give away."""
    hints_at: frozenset[int] = frozenset()
    """Columns that it tells something of. `predictors` need not list them, but they must not be hidden."""


@dataclass(frozen=True, repr=False)
class Context:
    at: int
    exposed: tuple[int, ...]
    """Step 3 must see where these were missing, or it would lose what nonresponse says of the replaced column."""
    follow_ups: tuple[int, ...]
    """Whether these were left blank is evidence about this column, their filter. What was filled in for them is not."""
    derived: tuple[str, ...]
    rules: tuple[Condition, ...]
    """Each binds some records and not others, which the model must tell apart."""
    ranges: Ranges | None
    rivals: tuple[Inequality, ...]
    """Records may heap on one of these bounds and not on another, so the model must know which sets the limit."""
    aggregates: tuple[Aggregate, ...]
    extras: tuple[Extra, ...]

    @classmethod
    def of(cls, name: str, plan: Plan, features: Features, ranges: Ranges) -> "Context":
        logic, positions, columns = plan.logic, features.positions, features.columns
        dependents = map(positions.__getitem__, logic.dependencies.descendants([name]))
        follow_ups = tuple(at for at in dependents if at in features.follow_ups and plan.gaps[name])
        derived = {n: logic.dependencies.sources([n]) for n in derived_predictors(name, plan, in_step_3=True)}
        edits = [rule for rule in logic.rules if rule.binds_draws and not rule.subject and name in rule.columns]
        edits = [rule for rule in edits if rule.condition and rule.condition.has_alternatives]
        rules = tuple(rule.condition for rule in edits if rule.condition)
        aggregates = _aggregates(name, plan, features)
        rivals = tuple(ranges.rivals(name))
        limits = ("least", "greatest", "range", *["slack"] * len(rivals)) if name in ranges.bounded else ()
        met = Column("a rule is met already", "category", _NO_YES)
        bounds = frozenset(map(positions.__getitem__, _bounding(name, plan, ranges) if limits else ()))
        extras = [
            *(
                Extra(
                    Column(f"{columns[at].name} was missing", "category", _NO_YES), "missing", hints_at=frozenset([at])
                )
                for at in features.exposed
            ),
            *(
                Extra(Column(f"{columns[at].name} was blank", "category", _NO_YES), "blank", hints_at=frozenset([at]))
                for at in follow_ups
            ),
            *(Extra(columns[at], "answer", frozenset([at])) for at in follow_ups),
            *(
                Extra(logic.columns[n], "derived", frozenset(map(positions.__getitem__, its)))
                for n, its in derived.items()
            ),
            *(Extra(met, "rule", hints_at=frozenset(map(positions.__getitem__, rule.columns))) for rule in edits),
            *(Extra(Column(f"{end} of {name}", "number", partial=True), "limit", hints_at=bounds) for end in limits),
            *(Extra(its.column(columns), "household", its.sources) for its in aggregates),
        ]
        at, bounding = positions[name], ranges if limits else None
        return cls(at, features.exposed, follow_ups, tuple(derived), rules, bounding, rivals, aggregates, tuple(extras))

    @property
    def without_exposed(self) -> "Context":
        """For the models that don't look at them."""
        return replace(self, exposed=(), extras=self.extras[len(self.exposed) :])

    @property
    def tied(self) -> set[int]:
        """The columns that decide what the rules leave for this one."""
        return {at for extra in self.extras if extra.kind in ("rule", "limit") for at in extra.hints_at}

    @property
    def sees_housemates(self) -> bool:
        """Whether one member's value of this column bears on another's."""
        return any(its.kind > PLACE and its.position == self.at for its in self.aggregates)

    def rows(self, work: Workspace, index: np.ndarray, unknown: Collection[str] = ()) -> Rows:
        """The records `index`, with their extras. For the rules, the columns `unknown` count as not drawn yet."""
        rows = Rows(work.values, work.numbers, index)
        if not self.extras:
            return rows
        extras = np.empty((len(self.extras), len(index)))
        columns = [
            *(work.gaps[at][index] for at in self.exposed),
            *(work.blanks[at][index] for at in self.follow_ups),
            *(np.where(work.blanks[at][index], np.nan, rows.column(at)) for at in self.follow_ups),
            *self._by_the_rules(work, index, unknown),
        ]
        for into, column in zip(extras, columns, strict=False):
            into[:] = column
        if work.households:
            aggregate(work.values, work.households, index, self.aggregates, extras[len(columns) :])
        return rows.widened(extras)

    def _by_the_rules(self, work: Workspace, index: np.ndarray, unknown: Collection[str]) -> list[np.ndarray]:
        lookup = cache(self._lookup(work, index, unknown))
        columns = [*map(lookup, self.derived), *(rule.truth(lookup) == TRUE for rule in self.rules)]
        if self.ranges:
            name, (low, high) = work.features.columns[self.at].name, self._limits(work, lookup)
            columns += [low, high, high - low, *(_slack(bound, name, low, high, lookup) for bound in self.rivals)]
        return columns

    def in_turn(
        self, work: Workspace, rows: Rows, turns: list[np.ndarray], unknown: Collection[str] = ()
    ) -> Iterator[Rows]:
        """Each turn's part of `rows`, which has them end to end, as it looks once the turns before it are in `work`."""
        first, start = len(self.extras) - len(self.aggregates), 0
        own = {at: its for at, its in enumerate(self.aggregates, first) if self.at in its.sources}
        for index in turns:
            some = slice(start, start := start + len(index))
            if some.start and work.households:
                extras = rows.added[0].columns
                extras[list(own), some] = aggregate(work.values, work.households, index, list(own.values()))
                columns = self._by_the_rules(work, index, unknown) if work.features.logic.between_members else []
                for at, column in enumerate(columns, first - len(columns)):
                    extras[at, some] = column
            yield rows.take(some)

    def training_rows(
        self, work: Workspace, turns: list[np.ndarray], reveal: Callable[[int], None], unknown: Collection[str] = ()
    ) -> Rows:
        """The rows of each turn as they look when it comes. `reveal` then puts that turn's true values into `work`."""
        rows = self.rows(work, np.concatenate(turns), unknown)
        for number, _ in enumerate(self.in_turn(work, rows, turns, unknown)):
            reveal(number)
        return rows

    def beyond_limits(self, rows: Rows, drawn: np.ndarray) -> np.ndarray:
        if self.ranges is None:
            return np.zeros(len(rows), dtype=bool)
        least = rows.values.shape[1] + [extra.kind for extra in self.extras].index("limit")
        return np.isfinite(drawn) & ((drawn < rows.column(least) - 1e-9) | (drawn > rows.column(least + 1) + 1e-9))

    def limits(self, work: Workspace, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value that the rules leave, or NaN where they set none or leave nothing."""
        if self.ranges is None:
            return np.full(len(index), np.nan), np.full(len(index), np.nan)
        return self._limits(work, self._lookup(work, index, ()))

    def has_no_room(self, work: Workspace, index: np.ndarray) -> np.ndarray:
        """Where the other values leave the number nothing that fits."""
        if self.ranges is None:
            return np.zeros(len(index), dtype=bool)
        low, high = self.ranges.of(work.features.columns[self.at].name, self._lookup(work, index, ()))
        return low > high

    def _limits(self, work: Workspace, lookup: Lookup) -> tuple[np.ndarray, np.ndarray]:
        assert self.ranges is not None
        low, high = self.ranges.of(work.features.columns[self.at].name, lookup)
        return np.where(np.isfinite(low), low, np.nan), np.where(np.isfinite(high), high, np.nan)

    def _lookup(self, work: Workspace, index: np.ndarray, unknown: Collection[str]) -> Lookup:
        return partial(_without_own, work, index, work.features.columns[self.at].name, unknown)


def _slack(bound: Inequality, name: str, low: np.ndarray, high: np.ndarray, lookup: Lookup) -> np.ndarray:
    """How far the column's limit is inside this bound: 0 where the bound sets it, and NaN where that is not known."""
    weights = bound.sum.terms
    limit = high if weights[name] > 0 else low
    with np.errstate(invalid="ignore"):
        terms = sum(weights[other] * (limit if other == name else lookup(other)) for other in bound.variables)
    return np.where(np.isfinite(terms), np.round(-bound.sum.constant - terms, 9), np.nan)


def _without_own(work: Workspace, index: np.ndarray, own: str, unknown: Collection[str], name: str) -> np.ndarray:
    """A column as it is before each record's `own` is drawn. The other members' values of `own` stay known."""
    logic: Logic = work.features.logic
    if name == own:
        return np.full(len(index), np.nan)
    if name in logic.between_members and work.households:
        values = work.lookup(index, unknown)(name)
        if own not in logic.dependencies.sources(logic.between_members[name].argument.names):
            return values
        is_another_s = (work.households.place[index] > 0) & (logic.between_members[name].function == "reference")
        return np.where(is_another_s, values, np.nan)
    if name in logic.derived:
        return logic.derived[name](partial(_without_own, work, index, own, unknown))
    if name in work.features.positions:
        return work.lookup(index, unknown)(name)
    for at, blanks in work.blanks.items():
        if name == ANSWER.format(follow_up := work.features.columns[at].name):
            return np.where(blanks[index], np.nan, _without_own(work, index, own, unknown, follow_up))
    return _of_others(work, index, name, unknown)


def _of_others(work: Workspace, index: np.ndarray, name: str, unknown: Collection[str]) -> np.ndarray:
    """The sums and counts that `Ranges` asks for, to take a record's own part out of its household's total."""
    assert work.households is not None
    kind, summed = next(
        (kind, other)
        for kind, pattern in ((SUM, OTHERS_SUM), (LACKING, OTHERS_LACKING))
        for other in work.features.positions
        if pattern.format(other) == name
    )
    if summed in unknown:
        return np.zeros(len(index)) if kind == SUM else work.households.sizes[work.households.household[index]] - 1.0
    return aggregate(work.values, work.households, index, [Aggregate(kind, work.features.positions[summed])])[0]


def _bounding(name: str, plan: Plan, ranges: Ranges) -> set[str]:
    """The columns that its limits can rest on: those in its rules, and in the rules of any that is drawn as well."""
    drawn = {*filter(plan.gaps.get, plan.columns), *plan.spec.replaced, *plan.skip_pattern_columns}
    found = {name}
    while (
        new := {other for rule in ranges.rules if (found & drawn) & {*rule.columns} for other in rule.columns} - found
    ):
        found |= new
    return found


def _aggregates(name: str, plan: Plan, features: Features) -> tuple[Aggregate, ...]:
    if (households := plan.spec.households) is None:
        return ()
    drawn = [other for other in plan.columns if plan.gaps[other] or other in plan.spec.replaced]
    summarised = [
        features.positions[other]
        for other in (drawn if households.summaries is None else households.summaries)
        if other in features.positions and other not in plan.spec.household_columns and other != MEMBER
    ]
    wanted = [Aggregate(SIZE), Aggregate(PLACE)]
    wanted += [Aggregate(FIRST if features.columns[at].categorical else MEAN, at) for at in summarised]
    if (at := features.positions[name]) in summarised:
        wanted.append(Aggregate(REFERENCE, at))
    if plan.role:
        roles = range(min(len(plan.columns[plan.role].labels), _ROLES_COUNTED))
        role = features.positions[plan.role]
        wanted += [Aggregate(COUNT, role, label) for label in roles]
        if at == role:
            # A known role sets the order, and an unknown one can't: what the order says would hold in training alone.
            by_order = (Aggregate(PLACE), Aggregate(FIRST, at), Aggregate(REFERENCE, at)) if features.reference else ()
            wanted = [*(its for its in wanted if its not in by_order), Aggregate(LACKING, at)]
            wanted += _distances(plan, features, role)
        elif Aggregate(MEAN, at) in wanted and name in plan.spec.replaced and plan.selected < plan.records:
            # A reference person must fit the members who stay, each in their own way.
            wanted += [Aggregate(MEAN, at, label, role) for label in roles]
    if households.summaries is None:
        wanted += plan.household_predictors.get(name, [])
    return tuple(dict.fromkeys(wanted))


def _distances(plan: Plan, features: Features, role: int) -> list[Aggregate]:
    """A role is told by how far a member's numbers are from the others', and from the reference person's."""
    reference, codes = plan.logic.reference, np.arange(len(features.columns[role].labels), dtype=float)
    by_role_alone = reference is not None and set(reference.names) == {plan.role}
    leading = np.flatnonzero(reference.truth(lambda _: codes) == TRUE).tolist() if reference and by_role_alone else []
    numbers = [
        at
        for at, column in enumerate(features.columns)
        if not column.categorical and column.name != MEMBER and at not in features.shared
    ]
    whose = [(0, -1), *((label, role) for label in leading)]
    return [Aggregate(DISTANCE, at, label, among) for at in numbers for label, among in whose]
