"""What must hold in every record: universes, bounds, edit rules and derived columns."""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from censussyn.errors import InputError, Problem
from censussyn.spec.between_members import HouseholdCall, compile_call
from censussyn.spec.columns import WHOLE, Column
from censussyn.spec.days import date_text
from censussyn.spec.dependencies import Dependencies, reference_of, tree_of
from censussyn.spec.expressions import (
    FALSE,
    TRUE,
    UNDECIDED,
    Condition,
    Expression,
    Lookup,
    Requirement,
)
from censussyn.spec.model import ColumnSpec, Spec
from censussyn.spec.syntax import household_calls, names_in, parse, text_of


@dataclass(frozen=True, repr=False)
class Rule:
    """One constraint on a record: an edit rule, a bound, a universe (skip pattern) or a nesting of codes."""

    name: str
    """Its key in the specification. Its text could hold a confidential threshold."""
    broken: Callable[[Lookup], np.ndarray]
    """A record whose gaps leave the rule undecided does not break it."""
    columns: list[str]
    """The input columns that it depends on."""
    subject: str | None = None
    """The column that is at fault when it breaks, if it is one column's own rule."""
    is_universe: bool = False
    binds_draws: bool = True
    """Whether drawn values are checked against it. Not so for a constant bound, to which they are clipped."""
    between_members: bool = False
    """Whether it depends on the household's other members, so that `broken` needs whole households."""
    condition: Condition | None = None
    """The requirement, or the universe. A nesting has none."""


@dataclass(frozen=True, repr=False)
class Logic:
    """A specification's rules and derived columns, compiled against the census's columns."""

    columns: dict[str, Column]
    """The input's columns and the derived ones."""
    dependencies: Dependencies
    derived: dict[str, Callable[[Lookup], np.ndarray]] = field(default_factory=dict)
    universes: dict[str, Condition] = field(default_factory=dict)
    bounds: dict[str, list[Expression | None]] = field(default_factory=dict)
    rules: list[Rule] = field(default_factory=list)
    nestings: dict[str, np.ndarray] = field(default_factory=dict)
    """For each nested column, rows of a detail code, its broad code and its records."""
    reference: Condition | None = None
    """Who a household's reference person is: the first member who meets it."""
    between_members: dict[str, HouseholdCall] = field(default_factory=dict)
    """The hidden derived columns, each named by its call's text. They alone need a lookup of whole households."""
    formulas: dict[str, Expression] = field(default_factory=dict)
    """The expression of each derived number."""
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and highest value that each input column's constant bounds, and top and bottom codes, allow."""

    @classmethod
    def of(cls, spec: Spec, columns: Mapping[str, Column], found_reference: str | None = None) -> "Logic":
        """`found_reference` is `Census.reference`, which serves where the specification declares none."""
        logic, problems = cls(dict(columns), Dependencies.of(spec, found_reference)), []

        @contextmanager
        def at(key: str) -> Iterator[None]:
            try:
                yield
            except InputError as error:
                problems.append(Problem(key, str(error)))

        def derive(names: Iterable[str]) -> None:
            for name in logic.dependencies.in_order(names):
                with at(f"columns.{name}.derive"):
                    logic._add_calls(spec.columns[name].derivations, spec)
                    logic._add_derived(name, spec.columns[name])

        # The reference person may be picked by a derived column, and other derived columns may speak of that person.
        reference = reference_of(spec, found_reference)
        named = names_in(parse(reference)) if reference else []
        needed = {*named, *(other for name in named for other in logic.dependencies.ancestors(name))}
        derive(name for name in spec.derived if name in needed)
        if reference:
            with at("households.reference"):
                logic = replace(logic, reference=logic._within_record(reference))
            if problems:
                raise InputError(*problems)
        derive(name for name in spec.derived if name not in needed)
        for name in filter(spec.columns.__contains__, columns):
            with at(f"columns.{name}"):
                settings = spec.columns[name]
                logic._add_calls([settings.universe, settings.min, settings.max], spec)
                logic._add_column_rules(name, settings)
        for number, text in enumerate(spec.rules.edits, 1):
            with at(f"rules.edits, rule {number}"):
                logic._add_calls([text], spec)
                logic._add_edit(f"edit rule {number}", text)
        with at("synthesize.where"):
            logic._add_calls(map(spec.selection_of, spec.replaced), spec)
        if problems:
            raise InputError(*problems)
        return logic

    def spans_members(self, names: Iterable[str]) -> bool:
        """Whether any of these columns is computed from other members' values, even through a derived column."""
        parents = self.dependencies.parents
        return any(
            name in self.between_members or (name in self.derived and self.spans_members(parents[name]))
            for name in names
        )

    def _within_record(self, text: str) -> Condition:
        tree = parse(text)
        if household_calls(tree) or self.spans_members(names_in(tree)):
            raise InputError("it picks one member by their own values, so it can't speak of the other members.")
        return Condition(tree, self.columns)

    def _add_calls(self, texts: Iterable[str | float | None], spec: Spec) -> None:
        """Make a hidden column of each household call in these expressions."""
        for call in (call for text in texts if isinstance(text, str) for call in household_calls(tree_of(text, spec))):
            if text_of(call) in spec.columns:
                raise InputError(f"A column has the very name of this call of {ast.unparse(call.func)}(). Rename it.")
            if spec.households and text_of(call) not in self.between_members:
                for hidden in compile_call(call, self.columns, self.reference):
                    name = hidden.column.name
                    self.columns[name], self.derived[name], self.between_members[name] = hidden.column, hidden, hidden
                    self.dependencies.add_derived(name, hidden.names)

    def _note_calls(self, name: str, expressions: Iterable[Expression]) -> None:
        """List the hidden columns that a derived column uses among its parents."""
        used = [other for expression in expressions for other in expression.names if other in self.between_members]
        self.dependencies.add_derived(name, list(dict.fromkeys([*self.dependencies.parents[name], *used])))

    def lookup(self, of_input: Lookup) -> Lookup:
        """Extend a lookup of the input's columns to the derived ones, which it computes on demand."""
        # Not a closure that calls itself: that cycle would keep each block alive until a full garbage collection.
        return partial(self._find, of_input)

    def _find(self, of_input: Lookup, name: str) -> np.ndarray:
        return self.derived[name](self.lookup(of_input)) if name in self.derived else of_input(name)

    def with_nesting(self, detail: str, broad: str, broad_of: np.ndarray, seen: np.ndarray) -> "Logic":
        """A copy with the rule that each code of `detail`, such as a county, keeps its one code of `broad`."""
        rule = Rule(f"the nesting of {detail!r}", partial(_outside_nest, detail, broad, broad_of), [detail, broad])
        return replace(self, rules=[*self.rules, rule], nestings=self.nestings | {detail: seen})

    def _add_derived(self, name: str, settings: ColumnSpec) -> None:
        if isinstance(settings.derive, dict):
            conditions = [Condition(text, self.columns) for text in settings.derive.values()]
            self.columns[name] = Column(
                name, settings.type, (*settings.derive, "not applicable"), absent=len(conditions)
            )
            self.derived[name] = partial(_first_that_holds, conditions)
            self._note_calls(name, conditions)
            return
        expression = self.formulas[name] = Expression(str(settings.derive), self.columns)
        if expression.is_date != (settings.type == "date"):
            raise InputError('the type must be "date" if the expression gives a date, and only then.')
        may_fail = any(
            isinstance(node, ast.Call | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow)
            for node in ast.walk(expression.tree)
        )
        sources = [self.columns[source] for source in expression.names]
        decimals = 0 if settings.type in WHOLE else expression.decimals
        self.columns[name] = Column(
            name, settings.type, decimals=decimals, partial=may_fail or any(s.partial for s in sources)
        )
        self.derived[name] = partial(expression.column, decimals=decimals)
        self._note_calls(name, [expression])

    def _add_column_rules(self, name: str, settings: ColumnSpec) -> None:
        self.limits[name] = settings.bounds
        if settings.universe:
            universe = self.universes[name] = Condition(settings.universe, self.columns)
            broken = partial(_against_universe, self.columns[name], universe)
            names = [name, *universe.names]
            self._add(f"the universe of {name!r}", broken, names, subject=name, is_universe=True, condition=universe)
        for side, (key, bound, holds) in enumerate(
            (("min", settings.min, ast.GtE()), ("max", settings.max, ast.LtE()))
        ):
            if bound is not None:
                limit = Expression(bound, self.columns) if isinstance(bound, str) else None
                self.bounds.setdefault(name, [None, None])[side] = limit
                written = date_text(bound) if settings.type == "date" and not isinstance(bound, str) else bound
                tree = ast.Compare(ast.Name(name), [holds], [limit.tree if limit else ast.Constant(written)])
                within = Requirement(tree, self.columns)
                self._add(
                    f"the {key} of {name!r}",
                    partial(_fails, within),
                    within.names,
                    subject=name,
                    binds_draws=bool(limit),
                    condition=within,
                )

    def _add_edit(self, name: str, text: str) -> None:
        condition = Requirement(text, self.columns)
        self._add(name, partial(_fails, condition), condition.names, condition=condition)

    def _add(
        self,
        name: str,
        broken: Callable[[Lookup], np.ndarray],
        names: list[str],
        *,
        subject: str | None = None,
        is_universe: bool = False,
        binds_draws: bool = True,
        condition: Condition | None = None,
    ) -> None:
        sources, between = self.dependencies.sources(names), self.spans_members(names)
        self.rules.append(Rule(name, broken, sources, subject, is_universe, binds_draws, between, condition))


def _fails(condition: Condition, lookup: Lookup) -> np.ndarray:
    return condition.truth(lookup) == FALSE


def _against_universe(column: Column, universe: Condition, lookup: Lookup) -> np.ndarray:
    """The records marked not applicable inside the universe, or that have a value outside it."""
    values = lookup(column.name)
    return ~np.isnan(values) & (universe.truth(lookup) == (values == column.absent) * TRUE)


def _outside_nest(detail: str, broad: str, broad_of: np.ndarray, lookup: Lookup) -> np.ndarray:
    """`broad_of` is -1 for a detail that was never seen with a broad code, and at its end for a gap."""
    expected, found = broad_of[np.nan_to_num(lookup(detail), nan=-1).astype(int)], lookup(broad)
    return (expected >= 0) & ~np.isnan(found) & (expected != found)


def _first_that_holds(conditions: list[Condition], lookup: Lookup) -> np.ndarray:
    """The number of each record's first true condition; NaN if an undecided one comes before it."""
    truths = [condition.truth(lookup) for condition in conditions]
    codes = [np.where(truth == UNDECIDED, np.nan, code) for code, truth in enumerate(truths)]
    return np.select([truth != FALSE for truth in truths], codes, len(conditions))
