"""Conditions and arithmetic on columns, in three-valued logic: a missing value leaves a test undecided."""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise

import numpy as np

from censussyn.errors import InputError, closest, private, suggest
from censussyn.spec.columns import NOT_APPLICABLE, Column, label_of
from censussyn.spec.days import DATE_PARTS, day_of
from censussyn.spec.syntax import household_calls, names_in, parse, text_of, with_calls_named

FALSE, UNDECIDED, TRUE = np.int8(0), np.int8(1), np.int8(2)
Lookup = Callable[[str], np.ndarray]
"""Gives a column's values by its name: labels as codes, and NaN where a value is missing."""

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "ceil": np.ceil,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "max": np.maximum,
    "min": np.minimum,
    "round": np.rint,
    "sqrt": np.sqrt,
}


def find_column(name: str, columns: Mapping[str, Column]) -> Column:
    if name not in columns:
        raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")
    return columns[name]


def code_of(value: object, column: Column) -> int:
    """The code of the label that `value` stands for."""
    label = label_of(value)
    if isinstance(value, bool):
        label = next((known for known in column.labels if known.casefold() == label), label)
    if label not in column.labels:
        match = closest(label, column.labels)
        hint = f" Did you mean {private(match)}?" if match else ""
        raise InputError(f"Column {column.name!r} has no label {private(label)}.{hint}")
    return column.labels.index(label)


def is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "missing"
    negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return negation or isinstance(node, ast.Compare | ast.BoolOp)


def constant_in(node: ast.expr) -> object:
    """The value of a literal, or None for anything else."""
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return None
    return value if isinstance(value, int | float | str) else None


def limit_names(name: str) -> tuple[str, str]:
    """The hidden columns with the least and the most that a count of members can be, whatever fills the gaps."""
    return f"at least {name}", f"at most {name}"


def applicable_only(lookup: Lookup) -> Lookup:
    """A lookup that gives NaN for a number that does not apply."""
    return lambda name: np.where((values := lookup(name)) == NOT_APPLICABLE, np.nan, values)


def _either_is_nan(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    """A constant is left out, since NumPy joins a mask with a single flag many times more slowly than with a mask."""
    return np.isnan(a) if isinstance(b, int | float) and b == b else np.isnan(a) | np.isnan(b)


def _overruled(truth: np.ndarray, where: np.ndarray, by: np.int8) -> np.ndarray:
    """By arithmetic, since `np.where` branches on every record."""
    return truth + (by - truth) * where


def _ordered_levels(column: Column) -> list[str]:
    return [label for code, label in enumerate(column.labels) if code != column.absent]


class Expression:
    """Arithmetic or a condition, checked against the columns when it is made."""

    def __init__(self, source: str | ast.expr, columns: Mapping[str, Column]) -> None:
        if isinstance(source, str):
            source = ast.Name(source) if source in columns else parse(source)
        for call in household_calls(source):
            if text_of(call) not in columns:
                raise InputError(
                    f"{ast.unparse(call.func)}() is for the edit rules, derived columns, universes, bounds and "
                    "synthesize.where of a specification with [households]."
                )
        self.tree = with_calls_named(source)
        self.names = names_in(self.tree)
        self._counts = {name for name in self.names if name.startswith("members(") and limit_names(name)[0] in columns}
        self._columns = {name: find_column(name, columns) for name in self.names}
        # In binary, 0.1 + 0.2 is not 0.3. Amounts with a few decimals must still add up.
        exact = all(column.categorical or column.decimals is not None for column in self._columns.values())
        self._rounding = 1e-9 if exact else 0.0
        self._by_label: dict[ast.Compare, tuple[str, np.ndarray] | None] = {}
        if not self.names:
            raise InputError(f"{private(ast.unparse(source))} names no column.")
        self.numbers(lambda name: np.empty(0))

    def numbers(self, lookup: Lookup) -> np.ndarray:
        """The values, with a condition as 0 or 1, and NaN where there is none."""
        with np.errstate(all="ignore"):
            return np.asarray(self._number(self.tree, lookup), dtype=float)

    @property
    def decimals(self) -> int | None:
        """Sums of amounts keep their decimals, without the stray digits of binary arithmetic. None for the rest."""
        others = ast.Call | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow | ast.Mult | ast.Constant
        known = [column.decimals for column in self._columns.values() if column.decimals is not None]
        adds_only = not any(isinstance(node, others) for node in ast.walk(self.tree))
        return max(known) if adds_only and len(known) == len(self._columns) else None

    @property
    def is_date(self) -> bool:
        return self._is_date(self.tree)

    def _is_date(self, node: ast.expr) -> bool:
        """A date plus or minus days is a date. The difference of two dates is a number of days."""
        match node:
            case ast.Name(name):
                return self._columns[name].type == "date"
            case ast.Constant(value):
                return day_of(value) is not None
            case ast.BinOp(left, ast.Add(), right):
                return self._is_date(left) != self._is_date(right)
            case ast.BinOp(left, ast.Sub(), right):
                return self._is_date(left) and not self._is_date(right)
            case ast.Call(ast.Name("min" | "max" | "round" | "floor" | "ceil"), arguments):
                return any(map(self._is_date, arguments))
        return False

    def _check_alike(self, left: ast.expr, right: ast.expr) -> None:
        """Without its quotes, 2001-12-17 would be a subtraction, and pass for a day in 1975."""
        if self._is_date(left) != self._is_date(right):
            raise InputError(
                "A date can be compared only with a date. Write one in quotes, as in born < '2001-05-17', or compare "
                "numbers, as in year(born) < 2001."
            )

    def column(self, lookup: Lookup, decimals: int | None) -> np.ndarray:
        """The values as a column holds them: NaN where a gap hides one, and NOT_APPLICABLE where there is none."""
        values = self._where_applicable(lookup)
        values = values if decimals is None else np.round(values, decimals)
        if (finite := np.isfinite(values)).all():
            return values
        unknown = np.logical_or.reduce([np.isnan(lookup(name)) for name in self.names])
        return np.where(finite, values, np.where(unknown, np.nan, NOT_APPLICABLE))

    def _where_applicable(self, lookup: Lookup) -> np.ndarray:
        return self.numbers(applicable_only(lookup))

    def _number(self, node: ast.expr, lookup: Lookup) -> np.ndarray | float:
        if is_condition(node):
            return np.array([0.0, np.nan, 1.0])[self._truth(node, lookup)]
        match node:
            case ast.Name(name) if self._columns[name].categorical:
                raise InputError(f"Column {name!r} holds labels, not numbers. Compare it with a label in quotes.")
            case ast.Name(name):
                return np.asarray(lookup(name), dtype=float)
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Constant(value) if (day := day_of(value)) is not None:
                return day
            case ast.Call(ast.Name(name), arguments, keywords) if name in DATE_PARTS:
                if keywords or len(arguments) != 1 or not self._is_date(arguments[0]):
                    raise InputError(f'{name}() takes one date, such as a column of the type "date".')
                return DATE_PARTS[name](self._number(arguments[0], lookup))
            case ast.UnaryOp(operator, operand):
                return self._number(operand, lookup) * (-1 if isinstance(operator, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                return _ARITHMETIC[type(operator)](self._number(left, lookup), self._number(right, lookup))
            case ast.Call(ast.Name(name), arguments, keywords):
                if name not in _FUNCTIONS:
                    raise InputError(f"There is no function {name!r}. {suggest(name, [*_FUNCTIONS, *DATE_PARTS])}")
                if keywords or len(arguments) != _FUNCTIONS[name].nin:
                    raise InputError(f"{name}() takes {_FUNCTIONS[name].nin} unnamed argument(s).")
                self._check_alike(arguments[0], arguments[-1])
                return _FUNCTIONS[name](*(self._number(argument, lookup) for argument in arguments))
        raise InputError(f"{private(ast.unparse(node))} stands where a number is needed.")

    def _truth(self, node: ast.expr, lookup: Lookup) -> np.ndarray:
        match node:
            case ast.BoolOp(operator, parts):
                join = np.minimum if isinstance(operator, ast.And) else np.maximum
                return reduce(join, (self._truth(part, lookup) for part in parts))
            case ast.UnaryOp(ast.Not(), operand):
                return TRUE - self._truth(operand, lookup)
            case ast.Call(ast.Name("missing"), [ast.Name(name)], []):
                return np.isnan(lookup(name)) * TRUE
            case ast.Compare():
                if node not in self._by_label:
                    self._by_label[node] = self._truth_by_label(node)
                if (by_label := self._by_label[node]) is None:
                    return self._chain(node, lookup)
                return by_label[1].take(np.fmax(lookup(by_label[0]), -2).astype(np.intp))
        raise InputError(f"{private(ast.unparse(node))} is not a condition. Compare it with something.")

    def _chain(self, node: ast.Compare, lookup: Lookup) -> np.ndarray:
        links = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
        return reduce(np.minimum, (self._compare(a, link, b, lookup) for link, (a, b) in links))

    def _truth_by_label(self, node: ast.Compare) -> tuple[str, np.ndarray] | None:
        """For a comparison of one column's labels: its name, and the truth of each code, then of a gap and of -1."""
        names = names_in(node)
        if len(names) != 1 or not (column := self._columns[names[0]]).categorical or column.partial:
            return None
        return names[0], self._chain(node, lambda _: np.append(np.arange(len(column.labels)), [np.nan, -1]))

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr, lookup: Lookup) -> np.ndarray:
        if isinstance(operator, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple) or not right.elts:
                raise InputError('After "in" comes a list, such as [1, 2] or ["N", "S"].')
            found = reduce(np.maximum, (self._compare(left, ast.Eq(), item, lookup) for item in right.elts))
            return found if isinstance(operator, ast.In) else TRUE - found
        ordering = not isinstance(operator, ast.Eq | ast.NotEq)
        if column := self._categorical(left) or self._categorical(right):
            other = self._categorical(right) or column
            if ordering and "category" in (column.type, other.type):
                unordered = column if column.type == "category" else other
                raise InputError(f"The labels of {unordered.name!r} have no order. Use ==, != or in.")
            if ordering and _ordered_levels(column) != _ordered_levels(other):
                raise InputError(
                    f"{column.name!r} and {other.name!r} can be ordered only if they have the same levels."
                )
            a, b = self._codes(left, column, lookup), self._codes(right, column, lookup)
        else:
            self._check_alike(left, right)
            a, b = self._number(left, lookup), self._number(right, lookup)
            if self._is_rounded(left) or self._is_rounded(right):
                a = np.where(np.isclose(a, b, rtol=1e-13, atol=self._rounding), b, a)
        truth = _overruled(_COMPARISONS[type(operator)](a, b) * TRUE, _either_is_nan(a, b), UNDECIDED)
        names = {*self._names_in(left), *self._names_in(right)}
        if not column and names & self._counts and (truth == UNDECIDED).any():
            truth = np.where(truth == UNDECIDED, self._within_limits(left, operator, right, lookup), truth)
        for name in names:
            used = self._columns[name]
            # The reference person's label is NOT_APPLICABLE where there is no such person.
            if used.partial:
                truth = _overruled(truth, lookup(name) == NOT_APPLICABLE, self._if_not_applicable(operator))
            if used.absent != NOT_APPLICABLE and ordering:
                truth = _overruled(truth, lookup(name) == used.absent, self._if_not_applicable(operator))
        return truth

    def _names_in(self, node: ast.expr) -> list[str]:
        """Without a walk for the commonest operands, which on few records would take longer than the comparison."""
        if isinstance(node, ast.Name | ast.Constant):
            return [node.id] if isinstance(node, ast.Name) else []
        return names_in(node)

    def _is_rounded(self, node: ast.expr) -> bool:
        """Whether binary arithmetic may have left stray digits."""
        if isinstance(node, ast.Name):
            return node.id.startswith(("household_sum(", "reference(")) and self._columns[node.id].decimals is None
        return isinstance(node, ast.BinOp)

    def _within_limits(self, left: ast.expr, operator: ast.cmpop, right: ast.expr, lookup: Lookup) -> np.ndarray:
        """A comparison of counts of members, decided where the members with gaps could not change it."""
        low, high = (self._limit(ast.BinOp(left, ast.Sub(), right), lookup, upper) for upper in (False, True))
        at_low, at_high = (_COMPARISONS[type(operator)](limit, 0) for limit in (low, high))
        settled = (at_low == at_high) & ~np.isnan(low + high)
        if isinstance(operator, ast.Eq | ast.NotEq):
            settled &= low * high >= 0
        return np.where(settled, at_low * TRUE, UNDECIDED)

    def _limit(self, node: ast.expr, lookup: Lookup, upper: bool) -> np.ndarray | float:
        match node:
            case ast.Name(name) if name in self._counts:
                return lookup(limit_names(name)[upper])
            case ast.BinOp(left, ast.Add(), right):
                return self._limit(left, lookup, upper) + self._limit(right, lookup, upper)
            case ast.BinOp(left, ast.Sub(), right):
                return self._limit(left, lookup, upper) - self._limit(right, lookup, not upper)
        return self._number(node, lookup)

    def _if_not_applicable(self, operator: ast.cmpop) -> np.int8:
        """The result of a comparison with a value that does not apply."""
        return TRUE if isinstance(operator, ast.NotEq) else FALSE

    def _categorical(self, node: ast.expr) -> Column | None:
        if isinstance(node, ast.Name) and self._columns[node.id].categorical:
            return self._columns[node.id]
        return None

    def _codes(self, node: ast.expr, column: Column, lookup: Lookup) -> np.ndarray | float:
        """One side of a comparison, in the codes of `column`."""
        if other := self._categorical(node):
            codes = lookup(other.name)
            if other.labels == column.labels:
                return codes
            known = {label: code for code, label in enumerate(column.labels)}
            recoded = np.array([*(known.get(label, -1) for label in other.labels), np.nan])
            return recoded[np.nan_to_num(codes, nan=-1, neginf=-1).astype(int)]
        if (value := constant_in(node)) is None:
            raise InputError(f"Column {column.name!r} holds labels. Compare it with a label in quotes.")
        return code_of(value, column)


class Summand(Expression):
    """Arithmetic in which a number that does not apply counts as 0."""

    def _where_applicable(self, lookup: Lookup) -> np.ndarray:
        return self.numbers(lookup)

    def _number(self, node: ast.expr, lookup: Lookup) -> np.ndarray | float:
        values = super()._number(node, lookup)
        return np.where(values == NOT_APPLICABLE, 0.0, values) if isinstance(node, ast.Name) else values


class Condition(Expression):
    """An expression that is true, false or undecided for each record."""

    def __init__(self, source: str | ast.expr, columns: Mapping[str, Column]) -> None:
        super().__init__(source, columns)
        self.truth(lambda name: np.empty(0))

    @property
    def has_alternatives(self) -> bool:
        """Whether some of its columns can settle it without the others."""
        return any(isinstance(node, ast.Or | ast.Not) for node in ast.walk(self.tree))

    def truth(self, lookup: Lookup) -> np.ndarray:
        """FALSE, UNDECIDED or TRUE for each record."""
        with np.errstate(all="ignore"):
            return np.asarray(self._truth(self.tree, lookup))


class Requirement(Condition):
    """A condition that every record must meet. A value that does not apply leaves it undecided, not broken."""

    def _if_not_applicable(self, operator: ast.cmpop) -> np.int8:
        return UNDECIDED
