"""Writing a filter that was picked from lists as a condition."""

import ast
from collections.abc import Mapping

from censussyn.errors import InputError
from censussyn.spec.columns import Column, as_number, label_of
from censussyn.spec.days import day_of
from censussyn.spec.expressions import find_column
from censussyn.spec.syntax import parse, text_of

COMPARISONS = {"==": "is", "!=": "is not", ">=": "is at least", "<=": "is at most", ">": "is over", "<": "is under"}


def written_name(name: str) -> str:
    """A column's name as an expression has it: in backticks, if it has spaces or signs."""
    return text_of(ast.Name(name))


def narrowed(where: str, name: str, comparison: str, value: str, columns: Mapping[str, Column]) -> str:
    """The condition `where`, which may be empty, and one more comparison."""
    if not (name and value and comparison in COMPARISONS):
        raise InputError("The filter needs a variable, a comparison and a value.")
    clause = f"{written_name(name)} {comparison} {_literal(value, find_column(name, columns))}"
    if not where:
        return clause
    tree = parse(where)
    has_alternatives = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.Or)
    return f"({text_of(tree)}) and {clause}" if has_alternatives else f"{text_of(tree)} and {clause}"


def _literal(value: str, column: Column) -> str:
    if column.categorical:
        return repr(value)
    if column.type == "date":
        if day_of(value) is None:
            raise InputError(f"Column {column.name!r} holds dates. Write one like 2001-05-17, not {value!r}.")
        return repr(value)
    if (number := as_number(value)) is None:
        raise InputError(f"Column {column.name!r} holds numbers. Write one like 1500.5, not {value!r}.")
    return label_of(number)
