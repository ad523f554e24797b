"""Smooth functions of named estimates, with their derivatives by central differences, for the delta method."""

import ast
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from censussyn.errors import InputError, suggest
from censussyn.spec.columns import Column
from censussyn.spec.expressions import Expression, is_condition
from censussyn.spec.syntax import names_in, parse

Expressions = str | Sequence[str] | Mapping[str, str]


def by_name(expressions: Expressions) -> dict[str, str]:
    """Each expression by its name. One that was given no name is named by its own text."""
    if isinstance(expressions, str):
        expressions = [expressions]
    if not isinstance(expressions, Mapping):
        expressions = {text: text for text in expressions}
    if not expressions:
        raise InputError("Give at least one expression.")
    return dict(expressions)


class Differentiated(NamedTuple):
    values: np.ndarray
    """The expression's value in each copy."""
    rows: list[int]
    """The rows of the result that it uses."""
    derivatives: np.ndarray
    """Copies by those rows."""


def differentiate(
    text: str, names: Sequence[Sequence[str]], estimates: np.ndarray, errors: np.ndarray
) -> Differentiated:
    """Evaluate and differentiate an expression in the rows of a result.

    `names` holds each row's names, the shortest first. `estimates` is copies by rows. `errors` holds the rows'
    standard errors, which set the size of the step.
    """
    rows = {name: row for row, aliases in enumerate(names) for name in aliases}
    tree = ast.Name(text) if text in rows else parse(text)
    for name in names_in(tree):
        if name not in rows:
            choices = [aliases[0] for aliases in names]
            raise InputError(f"There is no row {name!r}. {suggest(name, choices)} An odd name goes in `backticks`.")
    if any(isinstance(node, ast.expr) and is_condition(node) for node in ast.walk(tree)):
        raise InputError(f"{text!r} is not a smooth function. Write a difference, such as a - b.")
    expression = Expression(tree, {name: Column(name, "number") for name in names_in(tree)})

    def value(row: int = -1, step: float = 0.0) -> np.ndarray:
        return expression.numbers(lambda name: estimates[:, rows[name]] + step * (rows[name] == row))

    used = sorted({rows[name] for name in expression.names})
    derivatives = []
    for row in used:
        # A power of two, so that the step is exact, and small beside the estimate's own uncertainty.
        size = np.nanmax([1e-4 * errors[row], 1e-9 * np.abs(estimates[:, row]).max(), 1e-30])
        step = 2.0 ** np.ceil(np.log2(size))
        derivatives.append((value(row, step) - value(row, -step)) / (2 * step))
    return Differentiated(np.where(np.isfinite(value()), value(), np.nan), used, np.array(derivatives).T)
