"""Rules rewritten as linear inequalities joined by "and" and "or", the form from which ranges are worked out."""

import ast
from dataclasses import dataclass
from itertools import pairwise, product

from censussyn.spec.days import day_of
from censussyn.spec.expressions import Requirement
from censussyn.spec.logic import Logic, Rule
from censussyn.spec.syntax import names_in

_ROUNDING = 1e-12
_OPPOSITE: dict[type, type] = {
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
}


@dataclass(frozen=True, repr=False)
class LinearSum:
    """A constant plus multiples of input columns and household calls. A term that cancels stays, with 0."""

    terms: dict[str, float]
    constant: float = 0.0

    def times(self, factor: float) -> "LinearSum":
        return LinearSum({name: factor * weight for name, weight in self.terms.items()}, factor * self.constant)

    def plus(self, other: "LinearSum", factor: float = 1.0) -> "LinearSum":
        names = self.terms | other.terms
        terms = {name: self.terms.get(name, 0.0) + factor * other.terms.get(name, 0.0) for name in names}
        return LinearSum(terms, self.constant + factor * other.constant)


@dataclass(frozen=True, repr=False)
class Inequality:
    """The sum is at most 0, or below 0 if strict."""

    sum: LinearSum
    strict: bool = False
    of_equality: bool = False
    """Whether it is one of the two halves of an equality."""

    @property
    def variables(self) -> list[str]:
        return [name for name, weight in self.sum.terms.items() if weight]


@dataclass(frozen=True, repr=False)
class AllOf:
    parts: list["Clause"]


@dataclass(frozen=True, repr=False)
class AnyOf:
    parts: list["Clause"]


@dataclass(frozen=True, repr=False)
class Applicability:
    """The column applies, or it does not. A gap may turn out either way."""

    name: str
    applies: bool


Clause = Inequality | AllOf | AnyOf | Applicability | Requirement
"""A `Requirement` is a test of labels or a non-linear one: it is true, false or undecided, and sets no limit."""


def clauses_of_rule(rule: Rule, logic: Logic) -> list[Clause]:
    """The clauses that must all hold. A nesting has none."""
    if rule.condition is None:
        return []
    if not (rule.is_universe and rule.subject):
        return conjuncts(clause_of(rule.condition.tree, logic))
    return [
        AnyOf([Applicability(rule.subject, applies), clause_of(rule.condition.tree, logic, negated=applies)])
        for applies in (False, True)
    ]


def clause_of(node: ast.expr, logic: Logic, negated: bool = False) -> Clause:
    """A condition or its negation, with every "not" moved inside the comparisons."""
    match node:
        case ast.UnaryOp(ast.Not(), operand):
            return clause_of(operand, logic, not negated)
        case ast.BoolOp(operator, parts):
            join = AllOf if isinstance(operator, ast.And) != negated else AnyOf
            return join([clause_of(part, logic, negated) for part in parts])
        case ast.Compare(first, operators, rest):
            links = zip(operators, pairwise([first, *rest]), strict=True)
            clauses = [_comparison(a, type(link), b, logic, negated) for link, (a, b) in links]
            return clauses[0] if len(clauses) == 1 else (AnyOf if negated else AllOf)(clauses)
    return AllOf([])  # missing() speaks of gaps, not of the values that will fill them


def conjuncts(clause: Clause) -> list[Clause]:
    """The parts that must all hold."""
    return [inner for part in clause.parts for inner in conjuncts(part)] if isinstance(clause, AllOf) else [clause]


def inequalities(clause: Clause) -> list[Inequality]:
    if isinstance(clause, AllOf | AnyOf):
        return [inner for part in clause.parts for inner in inequalities(part)]
    return [clause] if isinstance(clause, Inequality) else []


def equality(difference: LinearSum) -> AllOf:
    return AllOf([Inequality(difference.times(sign), of_equality=True) for sign in (1, -1)])


def implied(clauses: list[Clause]) -> list[Inequality]:
    """What follows from putting an equality into a comparison that shares several of its columns.

    Intervals alone can't tell from `a <= b` and `a + b == 10` that `a <= 5`.
    """
    plain = [clause for clause in clauses if isinstance(clause, Inequality)]
    found: dict[object, Inequality] = {}
    for half, other in product([its for its in plain if its.of_equality], plain):
        shared = [name for name in half.variables if other.sum.terms.get(name)]
        for name in shared if len(shared) > 1 else ():
            if (own := half.sum.terms[name]) * (theirs := other.sum.terms[name]) < 0:
                total = other.sum.times(abs(own)).plus(half.sum, abs(theirs))
                terms = {
                    its: weight * (abs(weight) > _ROUNDING * abs(own * theirs)) for its, weight in total.terms.items()
                }
                if any(terms.values()):
                    key = frozenset(terms.items()), total.constant, other.strict
                    found[key] = Inequality(LinearSum(terms, total.constant), other.strict, other.of_equality)
    return list(found.values())


def _comparison(left: ast.expr, operator: type, right: ast.expr, logic: Logic, negated: bool) -> Clause:
    operator = _OPPOSITE[operator] if negated else operator
    a, b = _linear(left, logic), _linear(right, logic)
    if a and isinstance(right, ast.List | ast.Tuple):
        join, link = (AnyOf, ast.Eq) if operator is ast.In else (AllOf, ast.NotEq)
        return join([_comparison(left, link, item, logic, False) for item in right.elts])
    if a and b:
        below, above = a.plus(b, -1), b.plus(a, -1)
        if operator is ast.Eq:
            return equality(below)
        if operator is ast.NotEq:
            return AnyOf([Inequality(below, strict=True), Inequality(above, strict=True)])
        return Inequality(below if operator in (ast.Lt, ast.LtE) else above, strict=operator in (ast.Lt, ast.Gt))
    tree = ast.Compare(left, [operator()], [right])
    return Requirement(tree, logic.columns) if names_in(tree) else AllOf([])


def _linear(node: ast.expr, logic: Logic) -> LinearSum | None:
    match node:
        case ast.Constant(int() | float() as value):
            return LinearSum({}, float(value))
        case ast.Constant(value) if (day := day_of(value)) is not None:
            return LinearSum({}, day)
        case ast.Name(name):
            return _column(name, logic)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            inner = _linear(operand, logic)
            return inner and inner.times(-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right) if (a := _linear(left, logic)) and (b := _linear(right, logic)):
            if isinstance(operator, ast.Add | ast.Sub):
                return a.plus(b, 1 if isinstance(operator, ast.Add) else -1)
            if isinstance(operator, ast.Mult) and not (a.terms and b.terms):
                return a.times(b.constant) if a.terms else b.times(a.constant)
            if isinstance(operator, ast.Div) and not b.terms and b.constant:
                return a.times(1 / b.constant)
    return None


def _column(name: str, logic: Logic) -> LinearSum | None:
    column = logic.columns[name]
    if column.categorical:
        return None
    if name not in logic.formulas:
        return LinearSum({name: 1.0})
    formula = _linear(logic.formulas[name].tree, logic)
    if formula is None or column.decimals is None:
        return formula
    # A derived column that rounds its formula is a step function of it.
    places = [logic.columns[source].decimals for source in formula.terms]
    whole = all(float(weight).is_integer() for weight in (*formula.terms.values(), formula.constant))
    return formula if whole and all(own is not None and own <= column.decimals for own in places) else None
