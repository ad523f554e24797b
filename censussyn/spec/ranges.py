"""The interval that the rules leave for a number, given the rest of its record."""

import ast
import math
from collections import Counter
from collections.abc import Collection, Iterable
from functools import partial, reduce
from itertools import accumulate
from typing import Literal

import numpy as np

from censussyn.spec.clauses import (
    AnyOf,
    Applicability,
    Clause,
    Inequality,
    LinearSum,
    clauses_of_rule,
    equality,
    implied,
    inequalities,
)
from censussyn.spec.columns import NOT_APPLICABLE
from censussyn.spec.expressions import FALSE, TRUE, Expression, Lookup, Requirement, limit_names
from censussyn.spec.logic import Logic, Rule

OTHERS_SUM = "others' known sum of {}"
OTHERS_LACKING = "others lacking {}"
ANSWER = "answer to {}"
_MAX_PASSES = 12

Limits = tuple[np.ndarray, np.ndarray]
Reach = Literal["declared", "floored", "observed"]
"""What a gap may hold: anything within the constant bounds; that, but from 0 up in a column that has no minimum and
was never negative; or a value in the column's own range."""


class Ranges:
    """What the linear parts of bounds and edit rules imply. It never excludes a value that could meet them."""

    def __init__(self, logic: Logic, rules: Iterable[Rule] | None = None, follow_ups: Collection[str] = ()) -> None:
        """`rules` are by default the edit rules, the bounds by other columns, and the universes of `follow_ups`.

        Those bind by the input's answers alone, which are looked up as `ANSWER`. A filled gap follows its filter.
        """
        self.logic, self.follow_ups = logic, follow_ups
        self.calls: dict[str, tuple[str, str | None]] = {
            name: (call.function, _plain_column(call.argument, logic)) for name, call in logic.between_members.items()
        }
        if rules is None:
            rules = (
                its for its in logic.rules if its.binds_draws and (not its.is_universe or its.subject in follow_ups)
            )
        self.rules = list(rules)
        self.clauses = [clause for rule in self.rules for clause in clauses_of_rule(rule, logic)]
        used = _variables(self.clauses)
        self.summed = {name: of for name, (kind, of) in self.calls.items() if kind == "household_sum" and of}
        for name, of in self.summed.items():
            if name in used:
                self.clauses += equality(LinearSum({name: 1.0, of: -1.0, OTHERS_SUM.format(of): -1.0})).parts
        inputs = logic.columns.keys() - logic.derived.keys() - self.calls.keys()
        self.clauses += [its for its in implied(self.clauses) if {*its.variables} - inputs or self._can_fail(its)]
        self.bounded: set[str] = set()
        self._partners: dict[str, set[str]] = {}
        for inequality in (inner for clause in self.clauses for inner in inequalities(clause)):
            if len(inequality.variables) > 1:
                names = {self.summed.get(name, name) for name in inequality.variables} & inputs
                self.bounded |= names
                for name in names if inequality.of_equality else ():
                    self._partners.setdefault(name, set()).update(names - {name})
        self._connected = {name: self._connected_to(name) for name in _variables(self.clauses) & inputs}

    def partners(self, name: str) -> set[str]:
        """The input columns that share an equality with this one."""
        return set(self._partners.get(name, ()))

    def rivals(self, name: str) -> list[Inequality]:
        """The bounds by other columns that share a side of this one with another."""
        plain = [its for its in self.clauses if isinstance(its, Inequality) and len(its.variables) > 1]
        own = [its for its in plain if name in its.variables and self.bounded.issuperset(its.variables)]
        sides = Counter(its.sum.terms[name] > 0 for its in own)
        return [its for its in own if sides[its.sum.terms[name] > 0] > 1 and not its.of_equality]

    def of(self, name: str, lookup: Lookup) -> Limits:
        """Each record's lowest and highest value for the column. The lowest is the greater where nothing fits.

        The column's own values are ignored. In the others, NaN is a value that is yet to be drawn.
        """
        box = _Box(self, partial(self._without, name, lookup), len(lookup(name)), free=name)
        fits = box.settle(self._connected.get(name, []))
        low, high = box.limits(name)
        low = np.where(low == high, low, np.maximum(low, self.constant_limits(name)[0]))
        fits &= low <= high
        return np.where(fits, low, np.inf) + 0.0, np.where(fits, high, -np.inf) + 0.0

    def fillable(self, lookup: Lookup, records: int, reach: Reach = "floored") -> np.ndarray:
        """Whether each record's gaps might be filled within the rules."""
        return _Box(self, lookup, records, reach=reach).settle(self.clauses)

    def constant_limits(self, name: str, reach: Reach = "floored") -> tuple[float, float]:
        """The interval of an unknown value, before any rule narrows it."""
        if name in self.calls:
            kind, of = self.calls[name]
            return self.constant_limits(of, reach) if kind == "reference" and of else (-math.inf, math.inf)
        column = self.logic.columns[name]
        low, high = self.logic.limits.get(name, (-math.inf, math.inf))
        if reach == "observed":
            low, high = column.low, column.high
        elif reach == "floored" and low == -math.inf and column.low >= 0:
            low = 0.0
        if column.decimals is None:
            return low, high
        return -float(_down(-low, column.decimals)), float(_down(high, column.decimals))

    def _can_fail(self, inequality: Inequality) -> bool:
        """Within the constant limits. Each part that is at most its total implies only that the rest are positive."""
        terms = inequality.sum.terms
        most = sum(terms[name] * self.constant_limits(name)[terms[name] > 0] for name in inequality.variables)
        return inequality.strict or most + inequality.sum.constant > 0

    def _without(self, erased: str, lookup: Lookup, name: str) -> np.ndarray:
        if name == erased or self.summed.get(name) == erased:
            return np.full(len(lookup(erased)), np.nan)
        if name in self.logic.derived and name not in self.calls:
            return self.logic.derived[name](partial(self._without, erased, lookup))
        return lookup(name)

    def _connected_to(self, name: str) -> list[Clause]:
        """The clauses that share variables with the column, directly or not. The farthest come first."""
        found: list[Clause] = []
        names, rest = {name}, self.clauses
        while near := [clause for clause in rest if _variables([clause]) & names]:
            rest = [clause for clause in rest if not _variables([clause]) & names]
            found, names = near + found, names | _variables(near)
        return found


class _Box:
    """An interval for each variable of each record, which the clauses narrow."""

    def __init__(self, ranges: Ranges, lookup: Lookup, records: int, free: str = "", reach: Reach = "floored") -> None:
        self._ranges, self._lookup, self._records, self._free = ranges, lookup, records, free
        self._reach: Reach = reach
        self._others = {OTHERS_SUM.format(of): of for of in ranges.summed.values()}
        self._limits: dict[str, Limits] = {}
        self._open: dict[str, np.ndarray] = {}
        """Where a variable is unknown and sure to apply."""
        self._exempt: dict[str, np.ndarray] = {}
        """Where it does not apply, or may turn out not to."""
        self._tested: dict[int, np.ndarray] = {}

    def limits(self, name: str) -> Limits:
        if name not in self._limits:
            if name in self._others:
                low, high = self._of_others(self._others[name])
                exempt = np.zeros(self._records, bool)
            else:
                low, high, exempt = self._first_limits(name)
            self._limits[name], self._exempt[name], self._open[name] = (low, high), exempt, (low < high) & ~exempt
        return self._limits[name]

    def settle(self, clauses: list[Clause]) -> np.ndarray:
        """Narrow until nothing changes, and say for which records the clauses can still hold."""
        fits, variables = np.ones(self._records, bool), [_variables([clause]) for clause in clauses]
        pending, order = set(range(len(clauses))), list(range(len(clauses)))
        for _ in range(_MAX_PASSES):
            for at in order:
                if at not in pending:
                    continue
                possible, narrowed = self._narrow(clauses[at])
                fits &= possible
                changed = {name for name, limits in narrowed.items() if self._tighten(name, limits, fits)}
                pending |= {other for other, names in enumerate(variables) if names & changed}
                if not changed or isinstance(clauses[at], Inequality):
                    pending.discard(at)
            order.reverse()  # so that a chain is crossed in one pass, whichever way it was written
        return fits

    def _tighten(self, name: str, limits: Limits, fits: np.ndarray) -> bool:
        """Take the narrower limits, and clear `fits` where they cross."""
        old_low, old_high = self.limits(name)
        low, high = np.maximum(old_low, limits[0]), np.minimum(old_high, limits[1])
        if self._decimals(name) is None:  # a crossing is rounding error, or else the inequality has failed too
            low, high = np.minimum(low, old_high), np.maximum(high, old_low)
        fits &= low <= high
        changed = fits & ((low > old_low) | (high < old_high))
        if not changed.any():
            return False
        self._limits[name] = np.where(changed, low, old_low), np.where(changed, high, old_high)
        return True

    def _narrow(self, clause: Clause) -> tuple[np.ndarray, dict[str, Limits]]:
        """Where the clause can hold, and the limits that it then sets."""
        if isinstance(clause, Inequality):
            return self._narrow_by(clause)
        if isinstance(clause, Applicability):
            values = self._lookup(ANSWER.format(clause.name) if clause.name in self._ranges.follow_ups else clause.name)
            applies = values != self._ranges.logic.columns[clause.name].absent
            return np.isnan(values) | (applies == clause.applies), {}
        if isinstance(clause, Requirement):
            if id(clause) not in self._tested:
                self._tested[id(clause)] = clause.truth(self._lookup) != FALSE
            return self._tested[id(clause)], {}
        parts = [self._narrow(part) for part in clause.parts]
        return _hull(parts) if isinstance(clause, AnyOf) else _overlap(parts, self._records)

    def _narrow_by(self, inequality: Inequality) -> tuple[np.ndarray, dict[str, Limits]]:
        names, terms, constant = inequality.variables, inequality.sum.terms, inequality.sum.constant
        exempt = np.zeros(self._records, bool)
        for name in terms:
            self.limits(name)
            exempt |= self._exempt[name]
        least = [terms[name] * self._limits[name][int(terms[name] < 0)] for name in names]
        # Sums of the terms before and after each one: taking a term off the total would fail for infinities.
        before = list(accumulate(least, initial=np.full(self._records, constant)))
        after = list(accumulate(reversed(least), initial=np.zeros(self._records)))[::-1]
        size = sum(np.where(np.isinf(term), 0, np.abs(term)) for term in least) + abs(constant)
        error = 1e-14 * size
        possible = exempt | (before[-1] < -error if inequality.strict else before[-1] <= error)
        narrowed = {}
        for at, name in enumerate(names):
            if not (binds := self._open[name] & ~exempt).any():
                continue
            weight, decimals = abs(terms[name]), self._decimals(name)
            room = -(before[at] + after[at + 1])
            if decimals is not None:
                limit = _down(
                    (room - error if inequality.strict else room + error) / weight, decimals, inequality.strict
                )
            elif inequality.strict:  # by more than the margin within which `Expression` takes two numbers as equal
                limit = np.where(np.isinf(room), room, (room - 100 * error - 1e-300) / weight)
            else:
                limit = room / weight
            limit, none = np.where(binds, limit, np.inf), np.full(self._records, np.inf)
            narrowed[name] = (-none, limit) if terms[name] > 0 else (-limit, none)
        return possible, narrowed

    def _first_limits(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self._lookup(name)
        unknown, absent = np.isnan(values), values == NOT_APPLICABLE
        low, high = self._ranges.constant_limits(name, "declared" if name == self._free else self._reach)
        exempt = absent | (unknown & ~self._will_apply(name))
        if (counts := limit_names(name))[0] in self._ranges.calls:
            return self._lookup(counts[0]), self._lookup(counts[1]), exempt
        if of := self._ranges.summed.get(name):
            # The link to the record's own amount is an inequality, which is void where that may not apply.
            (own_low, own_high), (rest_low, rest_high) = self.limits(of), self.limits(OTHERS_SUM.format(of))
            nothing, maybe = self._lookup(of) == NOT_APPLICABLE, self._exempt[of]
            lows = rest_low + np.where(nothing, 0, np.where(maybe, np.minimum(own_low, 0), own_low))
            highs = rest_high + np.where(nothing, 0, np.where(maybe, np.maximum(own_high, 0), own_high))
            return np.where(unknown, lows, values), np.where(unknown, highs, values), exempt
        return np.where(unknown | absent, low, values), np.where(unknown | absent, high, values), exempt

    def _will_apply(self, name: str) -> np.ndarray:
        logic = self._ranges.logic
        applies = name == self._free or not logic.columns[name].partial
        if name in self._ranges.calls:
            kind, of = self._ranges.calls[name]
            applies = applies or kind != "reference" or bool(of and not logic.columns[of].partial)
        if not applies and name in logic.universes:
            return logic.universes[name].truth(self._lookup) == TRUE
        return np.full(self._records, applies)

    def _of_others(self, name: str) -> Limits:
        known, lacking = self._lookup(OTHERS_SUM.format(name)), self._lookup(OTHERS_LACKING.format(name))
        low, high = self._ranges.constant_limits(name, self._reach)
        if self._ranges.logic.columns[name].partial:
            low, high = min(low, 0), max(high, 0)
        return known + lacking * np.where(lacking > 0, low, 0), known + lacking * np.where(lacking > 0, high, 0)

    def _decimals(self, name: str) -> int | None:
        return self._ranges.logic.columns[self._others.get(name) or self._ranges.summed.get(name, name)].decimals


def _overlap(parts: list[tuple[np.ndarray, dict[str, Limits]]], records: int) -> tuple[np.ndarray, dict[str, Limits]]:
    possible, narrowed = np.ones(records, bool), dict[str, Limits]()
    for holds, limits in parts:
        possible = possible & holds
        for name, (low, high) in limits.items():
            old_low, old_high = narrowed.get(name, (low, high))
            narrowed[name] = np.maximum(old_low, low), np.minimum(old_high, high)
    return possible, narrowed


def _hull(parts: list[tuple[np.ndarray, dict[str, Limits]]]) -> tuple[np.ndarray, dict[str, Limits]]:
    narrowed = {}
    for name in dict.fromkeys(name for _, limits in parts for name in limits):
        sides = [(holds, *limits.get(name, (-np.inf, np.inf))) for holds, limits in parts]
        narrowed[name] = (
            reduce(np.minimum, (np.where(holds, low, np.inf) for holds, low, _ in sides)),
            reduce(np.maximum, (np.where(holds, high, -np.inf) for holds, _, high in sides)),
        )
    return reduce(np.logical_or, (holds for holds, _ in parts)), narrowed


def _down(limit: np.ndarray | float, decimals: int, strict: bool = False) -> np.ndarray:
    """The greatest number with these decimals that is at most the limit, or below it if strict."""
    scale = 10.0**decimals
    return (np.ceil(limit * scale - 1e-6) - 1 if strict else np.floor(limit * scale + 1e-6)) / scale


def _variables(clauses: Iterable[Clause]) -> set[str]:
    return {name for clause in clauses for inner in inequalities(clause) for name in inner.variables}


def _plain_column(argument: Expression, logic: Logic) -> str | None:
    """The numeric input column that the argument is, if it is one."""
    if not isinstance(argument.tree, ast.Name):
        return None
    name = argument.tree.id
    return None if name in logic.derived or logic.columns[name].categorical else name
