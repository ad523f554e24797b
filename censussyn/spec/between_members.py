"""`reference()`, `members()` and `household_sum()`: values that depend on a record's whole household."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from censussyn.errors import InputError
from censussyn.spec.columns import NOT_APPLICABLE, Column
from censussyn.spec.expressions import FALSE, TRUE, UNDECIDED, Condition, Expression, Lookup, Summand, limit_names
from censussyn.spec.syntax import text_of, with_calls_named

_MEMBER = "_member"


@dataclass(frozen=True, repr=False)
class HouseholdCall:
    """Called with a lookup of whole households, in order, it gives each record its household's value."""

    function: Literal["reference", "members", "household_sum", "members_at_least", "members_at_most"]
    """The last two are the limits of `members` while gaps leave it unknown."""
    argument: Expression
    column: Column
    reference: Condition | None = None
    """Who the reference person is, for `reference` alone."""

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        return [*self.argument.names, *(self.reference.names if self.reference else [])]

    def __call__(self, lookup: Lookup) -> np.ndarray:
        member = lookup(_MEMBER)
        if not len(member):
            return np.empty(0)
        firsts = np.flatnonzero(member == 0)
        values = self._of_reference(lookup, firsts) if self.reference else self._total(lookup, firsts)
        return np.repeat(values, np.diff(firsts, append=len(member)))

    def _of_reference(self, lookup: Lookup, firsts: np.ndarray) -> np.ndarray:
        assert self.reference is not None
        truth, tree = self.reference.truth(lookup), self.argument.tree
        values = lookup(tree.id) if isinstance(tree, ast.Name) else self.argument.column(lookup, self.column.decimals)
        # The first who may be the reference person settles it: if they are undecided, so is the household.
        nobody = len(truth)
        row = np.minimum.reduceat(np.where(truth == FALSE, nobody, np.arange(nobody)), firsts)
        known = np.where(truth.take(row, mode="clip") == TRUE, values.take(row, mode="clip"), np.nan)
        return np.where(row == nobody, NOT_APPLICABLE, known)

    def _total(self, lookup: Lookup, firsts: np.ndarray) -> np.ndarray:
        if isinstance(self.argument, Condition):
            truth = self.argument.truth(lookup)
            undecided = {"members_at_least": 0.0, "members_at_most": 1.0}.get(self.function, np.nan)
            return np.add.reduceat(np.where(truth == UNDECIDED, undecided, truth == TRUE), firsts)
        terms = self.argument.column(lookup, None)
        totals = np.add.reduceat(np.where(terms == NOT_APPLICABLE, 0.0, terms), firsts)
        return totals if self.column.decimals is None else np.round(totals, self.column.decimals)


def compile_call(call: ast.Call, columns: Mapping[str, Column], reference: Condition | None) -> list[HouseholdCall]:
    """The hidden columns that stand for one call. Those of any calls inside it must be among `columns`."""
    function, name = ast.unparse(call.func), text_of(call)
    if call.keywords or len(call.args) != 1:
        raise InputError(f"{function}() takes 1 unnamed argument.")
    tree = with_calls_named(call.args[0])
    if function == "members":
        condition, (least, most) = Condition(tree, columns), limit_names(name)
        count = Column(name, "integer", low=0, decimals=0)
        return [
            HouseholdCall("members", condition, count),
            HouseholdCall("members_at_least", condition, replace(count, name=least)),
            HouseholdCall("members_at_most", condition, replace(count, name=most)),
        ]
    if function == "household_sum":
        summand = Summand(tree, columns)
        return [HouseholdCall("household_sum", summand, Column(name, "number", decimals=summand.decimals))]
    if reference is None:
        raise InputError(
            "reference() needs a reference person, and no label is found once in nearly every household. "
            "Say who it is under [households], as in reference = \"role == 'head'\"."
        )
    if isinstance(tree, ast.Name) and tree.id in columns:
        argument, column = _Copy(tree, columns), replace(columns[tree.id], name=name, partial=True)
        return [HouseholdCall("reference", argument, column, reference)]
    arithmetic = Expression(tree, columns)
    column = Column(name, "date" if arithmetic.is_date else "number", decimals=arithmetic.decimals, partial=True)
    return [HouseholdCall("reference", arithmetic, column, reference)]


class _Copy(Expression):
    """One column as it is, with labels as codes."""

    def numbers(self, lookup: Lookup) -> np.ndarray:
        return np.asarray(lookup(self.names[0]), dtype=float)
