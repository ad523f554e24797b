"""Factors, which put records into classes: a categorical column, an integer column, or a condition."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from censussyn.errors import InputError, suggest
from censussyn.spec.columns import Column
from censussyn.spec.days import DATE_PARTS, as_dates
from censussyn.spec.expressions import Condition, Expression, Lookup, is_condition
from censussyn.spec.syntax import parse

MAX_INTEGER_RANGE = 100_000


@dataclass(frozen=True, repr=False)
class Factor:
    """It has a `column`, a `condition` or a `date_part`. An integer column's levels are its whole range."""

    name: str
    levels: Sequence[str | int | bool]
    column: Column | None = None
    condition: Condition | None = None
    date_part: Expression | None = None

    @classmethod
    def of(cls, text: str, columns: Mapping[str, Column]) -> "Factor":
        tree = tree_of(text, columns)
        if is_condition(tree):
            return cls(text, (False, True), condition=Condition(tree, columns))
        match tree:
            case ast.Call(ast.Name(part), [ast.Name(name)]) if part in DATE_PARTS:
                expression = Expression(tree, columns)
                found = DATE_PARTS[part](_days_of(columns[name]))
                return cls(text, range(int(found.min()), int(found.max()) + 1), date_part=expression)
        if not isinstance(tree, ast.Name):
            raise InputError(f"{text!r} is neither a column nor a condition.")
        if tree.id not in columns:
            raise InputError(f"There is no column {tree.id!r}. {suggest(tree.id, columns)}")
        column = columns[tree.id]
        if column.categorical:
            return cls(column.name, column.labels, column)
        if column.type == "date":
            return cls(column.name, as_dates(_days_of(column)).astype(str).tolist(), column)
        if column.decimals != 0 or not 0 <= column.high - column.low <= MAX_INTEGER_RANGE:
            raise InputError(
                f"Column {column.name!r} has too many values to group by. "
                f'Use a condition, such as "{column.name} > 100".'
            )
        return cls(column.name, range(int(np.ceil(column.low)), int(column.high) + 1), column)

    @property
    def names(self) -> list[str]:
        expression = self.condition or self.date_part
        return expression.names if expression else [self.name]

    def codes(self, lookup: Lookup) -> np.ndarray:
        """Each record's level, or -1 where it has none."""
        if self.condition:
            # The truth values are false, undecided and true, in that order.
            return np.array([0, -1, 1])[self.condition.truth(lookup)]
        values = self.date_part.numbers(lookup) if self.date_part else lookup(self.name)
        if self.column and self.column.type == "date":
            values = np.nan_to_num(values - self.column.low, nan=-1)
        if isinstance(self.levels, range):
            values = np.nan_to_num(values - float(self.levels.start), nan=-1)
        return values.astype(np.int64)


def _days_of(column: Column) -> np.ndarray:
    if not 0 <= column.high - column.low < np.inf:
        raise InputError(f"Column {column.name!r} has no dates to group by.")
    return np.arange(column.low, column.high + 1)


def tree_of(text: str, columns: Mapping[str, Column]) -> ast.expr:
    """The syntax tree of a query's argument. A column's name needs no backticks here, even if it has spaces."""
    looks_like_a_name = all(letter.isalnum() or letter in "_ ." for letter in text) and " in " not in text
    return ast.Name(text) if text in columns or looks_like_a_name else parse(text)


def joint_codes(factors: Sequence[Factor], lookup: Lookup, records: int) -> np.ndarray:
    """One code for each combination of levels, with the last factor varying fastest; negative for none."""
    joint = factors[0].codes(lookup) if factors else np.zeros(records, dtype=np.int64)
    for factor in factors[1:]:
        codes = factor.codes(lookup)
        joint = np.where((codes < 0) | (joint < 0), -1, joint * len(factor.levels) + codes)
    return joint


def joint_levels(factors: Sequence[Factor], codes: np.ndarray) -> dict[str, np.ndarray]:
    """The inverse of `joint_codes`: each factor's level for each code."""
    if not factors:
        return {}
    indices = np.unravel_index(codes, [len(factor.levels) for factor in factors])
    return {
        factor.name: np.array(factor.levels, dtype=object if isinstance(factor.levels[0], str) else None)[index]
        for factor, index in zip(factors, indices, strict=True)
    }
