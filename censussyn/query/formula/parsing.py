"""Model formulas. Formulaic parses them; their parts are read as this project's expressions, and never run."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass

from censussyn.errors import InputError
from censussyn.query.factors import Factor
from censussyn.spec.columns import Column, label_of
from censussyn.spec.expressions import Condition, Expression, constant_in, is_condition
from censussyn.spec.syntax import MAX_LENGTH, parse

MAX_DEGREE = 6
_MAX_CROSSINGS = 8
_EXAMPLE = "Write it like \"income ~ age + sex * C(region, ref='North') + log(hours)\"."


@dataclass(frozen=True, repr=False)
class Variable:
    """One part of a term: a factor with its reference level, or a number that may be centred or raised to powers."""

    text: str
    source: Factor | Expression
    reference: int | None = None
    """The reference level's code. None stands for the first level that occurs."""
    centred: bool = False
    scaled: bool = False
    """Whether it is divided by its standard deviation, once centred."""
    degree: int = 1


@dataclass(frozen=True, repr=False)
class Formula:
    """A parsed formula: its response, and its terms as products of variables."""

    response: Expression
    variables: dict[str, Variable]
    terms: list[tuple[str, ...]]
    """Each names its variables. The intercept is the empty term."""

    @classmethod
    def of(cls, text: str, columns: Mapping[str, Column]) -> "Formula":
        left, right = _parse(text, columns)
        if len(left) != 1 or len(left[0]) != 1:
            raise InputError(f"A formula needs one response before the ~. {_EXAMPLE}")
        if not right:
            raise InputError(f"A formula needs at least one term after the ~. {_EXAMPLE}")
        variables = {part: _variable(part, columns) for term in right for part in term}
        return cls(_response(left[0][0], columns), variables, right)

    @property
    def parts(self) -> list[Expression | Factor]:
        return [self.response, *(variable.source for variable in self.variables.values())]


def _parse(text: str, columns: Mapping[str, Column]) -> list[list[tuple[str, ...]]]:
    """The terms on each side of the ~, each as the texts of its variables."""
    from formulaic import Formula as Parsed  # a slow import, which only regressions need

    if len(text) > MAX_LENGTH or re.search(r"\)\s*(\*\*|\^)\s*(\d\d|[5-9])", text):
        raise InputError("The formula is too long, or crosses its terms to too high a power.")
    if any(term.count("*") > _MAX_CROSSINGS for term in text.split("+")):
        raise InputError(f"A formula may cross at most {_MAX_CROSSINGS + 1} variables with *.")
    try:
        parsed = Parsed(text, _context={"__formulaic_variables_available__": list(columns)})
        sides = [list(parsed.lhs), list(parsed.rhs)]
        factors = [[list(term.factors) for term in side] for side in sides]
    except Exception as error:  # it raises many kinds, from its own to Python's
        detail = "" if isinstance(error, AttributeError) else f" {str(error).splitlines()[0]}"
        raise InputError(f"Can't read the formula {text!r}.{detail} {_EXAMPLE}") from None
    literals = [f.expr for side in factors for term in side for f in term if f.eval_method.value == "literal"]
    if set(literals) - {"1"}:
        raise InputError(f"Arithmetic in a formula goes inside I(), and an odd name inside backticks. {_EXAMPLE}")
    return [[tuple(f.expr for f in term if f.eval_method.value != "literal") for term in side] for side in factors]


def _tree(text: str, columns: Mapping[str, Column]) -> ast.expr:
    """A variable's syntax tree, without any `np.` before a function or `I()` around the whole."""
    tree = ast.Name(text) if text in columns or ("(" not in text and text.isidentifier()) else parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            node.func.id = node.func.id.removeprefix("np.")
    match tree:
        case ast.Call(ast.Name("I"), [inner], []):
            return inner
    return tree


def _response(text: str, columns: Mapping[str, Column]) -> Expression:
    """The response as a number. A column with two labels becomes the indicator of the second."""
    tree = _tree(text, columns)
    if isinstance(tree, ast.Name) and tree.id in columns and columns[tree.id].categorical:
        labels = columns[tree.id].labels
        if len(labels) != 2:
            raise InputError(
                f"The response {tree.id!r} has {len(labels)} labels. Pick one, as in I({tree.id} == {labels[0]!r})."
            )
        tree = ast.Compare(tree, [ast.Eq()], [ast.Constant(labels[1])])
    return Expression(tree, columns)


def _variable(text: str, columns: Mapping[str, Column]) -> Variable:
    tree = _tree(text, columns)
    match tree:
        case ast.Name(name) if name in columns and columns[name].categorical:
            return Variable(text, Factor.of(name, columns))
        case ast.Call(ast.Name("C"), [ast.Name(name), *rest], keywords) if len(rest) + len(keywords) <= 1:
            factor = Factor.of(name, columns)
            given = [*rest, *(keyword.value for keyword in keywords)]
            return Variable(text, factor, _reference(given[0], factor) if given else None)
        case ast.Call(ast.Name("center" | "scale" as name), [inner], []):
            return Variable(text, Expression(inner, columns), centred=True, scaled=name == "scale")
        case ast.Call(ast.Name("poly"), [inner, ast.Constant(int(degree))], [ast.keyword("raw", ast.Constant(True))]):
            if not 1 <= degree <= MAX_DEGREE:
                raise InputError(f"The degree in {text} must be from 1 to {MAX_DEGREE}.")
            return Variable(text, Expression(inner, columns), degree=degree)
        case ast.Call(ast.Name("poly")):
            raise InputError("Write a polynomial as poly(x, 2, raw=True). Orthogonal ones are not offered.")
    if is_condition(tree):
        return Variable(text, Factor(text, (False, True), condition=Condition(tree, columns)))
    return Variable(text, Expression(tree, columns))


def _reference(node: ast.expr, factor: Factor) -> int:
    """From `ref='a'`, or from the `Treatment('a')` of patsy and formulaic."""
    match node:
        case ast.Call(ast.Name("Treatment" | "contr.treatment"), [inner], []):
            node = inner
        case ast.Call(ast.Name("Treatment" | "contr.treatment"), [], [ast.keyword(_, inner)]):
            node = inner
    labels = [label_of(level) for level in factor.levels]
    if (value := constant_in(node)) is None or label_of(value) not in labels:
        raise InputError(f"The reference level of {factor.name!r} must be one of its labels, as in ref={labels[0]!r}.")
    return labels.index(label_of(value))
