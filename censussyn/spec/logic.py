"""What must hold in every record: universes, bounds, edit rules and derived columns."""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from censussyn.errors import InputError, Problem
from censussyn.spec.columns import NOT_APPLICABLE, Column
from censussyn.spec.dependencies import Dependencies
from censussyn.spec.expressions import FALSE, TRUE, UNDECIDED, Condition, Expression, Lookup, Requirement
from censussyn.spec.model import ColumnSpec, Spec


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
    formulas: dict[str, Expression] = field(default_factory=dict)
    """The expression of each derived number."""
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and highest value that each input column's constant bounds, and top and bottom codes, allow."""

    @classmethod
    def of(cls, spec: Spec, columns: Mapping[str, Column]) -> "Logic":
        logic, problems = cls(dict(columns), Dependencies.of(spec)), []
        steps: list[tuple[str, Callable[[], None]]] = []
        for name in logic.dependencies.in_order(spec.derived):
            steps.append((f"columns.{name}.derive", partial(logic._add_derived, name, spec.columns[name])))
        steps += [
            (f"columns.{name}", partial(logic._add_column_rules, name, spec.columns[name]))
            for name in columns
            if name in spec.columns
        ]
        for number, text in enumerate(spec.rules.edits, 1):
            steps.append((f"rules.edits, rule {number}", partial(logic._add_edit, f"edit rule {number}", text)))
        for key, step in steps:
            try:
                step()
            except InputError as error:
                problems.append(Problem(key, str(error)))
        if problems:
            raise InputError(*problems)
        return logic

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
            return
        expression = self.formulas[name] = Expression(str(settings.derive), self.columns)
        may_fail = any(
            isinstance(node, ast.Call | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow)
            for node in ast.walk(expression.tree)
        )
        sources = [self.columns[source] for source in expression.names]
        # Sums of amounts keep their decimals, without the stray digits of binary arithmetic.
        adds_only = not may_fail and not any(
            isinstance(node, ast.Mult | ast.Constant) for node in ast.walk(expression.tree)
        )
        known = [source.decimals for source in sources if source.decimals is not None]
        decimals = None
        if settings.type == "integer":
            decimals = 0
        elif adds_only and len(known) == len(sources):
            decimals = max(known)
        self.columns[name] = Column(
            name, settings.type, decimals=decimals, partial=may_fail or any(s.partial for s in sources)
        )
        self.derived[name] = partial(_computed, expression, decimals)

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
                tree = ast.Compare(ast.Name(name), [holds], [limit.tree if limit else ast.Constant(bound)])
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
        names: Iterable[str],
        *,
        subject: str | None = None,
        is_universe: bool = False,
        binds_draws: bool = True,
        condition: Condition | None = None,
    ) -> None:
        sources = self.dependencies.sources(names)
        self.rules.append(Rule(name, broken, sources, subject, is_universe, binds_draws, condition=condition))


def applicable_only(lookup: Lookup) -> Lookup:
    """A lookup that gives NaN for a number that does not apply."""
    return lambda name: np.where((values := lookup(name)) == NOT_APPLICABLE, np.nan, values)


def _fails(condition: Condition, lookup: Lookup) -> np.ndarray:
    return condition.truth(lookup) == FALSE


def _against_universe(column: Column, universe: Condition, lookup: Lookup) -> np.ndarray:
    """The records marked not applicable inside the universe, or that have a value outside it."""
    values = lookup(column.name)
    return ~np.isnan(values) & (universe.truth(lookup) == np.where(values == column.absent, TRUE, FALSE))


def _outside_nest(detail: str, broad: str, broad_of: np.ndarray, lookup: Lookup) -> np.ndarray:
    """`broad_of` is -1 for a detail that was never seen with a broad code, and at its end for a gap."""
    expected, found = broad_of[np.nan_to_num(lookup(detail), nan=-1).astype(int)], lookup(broad)
    return (expected >= 0) & ~np.isnan(found) & (expected != found)


def _computed(expression: Expression, decimals: int | None, lookup: Lookup) -> np.ndarray:
    values = expression.numbers(applicable_only(lookup))
    unknown = np.logical_or.reduce([np.isnan(lookup(name)) for name in expression.names])
    values = values if decimals is None else np.round(values, decimals)
    return np.where(np.isfinite(values), values, np.where(unknown, np.nan, NOT_APPLICABLE))


def _first_that_holds(conditions: list[Condition], lookup: Lookup) -> np.ndarray:
    """The number of each record's first true condition; NaN if an undecided one comes before it."""
    truths = [condition.truth(lookup) for condition in conditions]
    codes = [np.where(truth == UNDECIDED, np.nan, code) for code, truth in enumerate(truths)]
    return np.select([truth != FALSE for truth in truths], codes, len(conditions))
