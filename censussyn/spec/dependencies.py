"""Which columns must be settled before which."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from censussyn.errors import InputError, Problem
from censussyn.spec.model import Spec
from censussyn.spec.syntax import household_calls, names_in, parse


def tree_of(text: str, spec: Spec) -> ast.expr:
    """The tree of an expression, which may be a column's bare name."""
    return ast.Name(text) if text in spec.columns else parse(text)


def reference_of(spec: Spec, found: str | None) -> str | None:
    """The condition that picks the reference person: the declared one, or else the one that ingest found."""
    return (spec.households.reference or found) if spec.households else None


@dataclass(frozen=True)
class Dependencies:
    parents: dict[str, list[str]]
    """The columns named by a column's universe, nesting or derivation."""
    derived: set[str]

    @classmethod
    def of(cls, spec: Spec, found_reference: str | None = None) -> "Dependencies":
        reference = reference_of(spec, found_reference)

        def named_by(text: str) -> list[str]:
            tree = tree_of(text, spec)
            refers = any(ast.unparse(call.func) == "reference" for call in household_calls(tree))
            return [*names_in(tree), *(names_in(parse(reference)) if reference and refers else [])]

        parents = {}
        for name, column in spec.columns.items():
            texts = [*([column.universe] if column.universe else []), *column.derivations]
            named = [other for text in texts for other in named_by(text)]
            parents[name] = list(dict.fromkeys([*named, *([column.nested_in] if column.nested_in else [])]))
        try:
            TopologicalSorter(parents).prepare()
        except CycleError as error:
            circle = " <- ".join(error.args[1])
            raise InputError(Problem("columns", f"these depend on one another in a circle: {circle}.")) from None
        return cls(parents, set(spec.derived))

    def add_derived(self, name: str, parents: list[str]) -> None:
        self.parents[name] = parents
        self.derived.add(name)

    def ancestors(self, name: str) -> set[str]:
        """The columns that this one depends on, directly or through others."""
        found: set[str] = set()
        pending = [name]
        while pending:
            new = set(self.parents.get(pending.pop(), ())) - found
            found |= new
            pending += new
        return found

    def in_order(self, names: Iterable[str]) -> list[str]:
        """The names, sorted so that each comes after its ancestors."""
        return sorted(names, key=lambda name: len(self.ancestors(name)))

    def descendants(self, names: Iterable[str]) -> list[str]:
        """The input columns that depend on any of these, in order."""
        names = set(names)
        return self.in_order(name for name in self._dependent_inputs if self.ancestors(name) & names)

    @cached_property
    def _dependent_inputs(self) -> list[str]:
        return [name for name, parents in self.parents.items() if parents and name not in self.derived]

    def sources(self, names: Iterable[str]) -> list[str]:
        """The names, with the input columns that a derived column is made from in place of it."""
        groups = (self.sources(self.parents[name]) if name in self.derived else [name] for name in names)
        return list(dict.fromkeys(source for group in groups for source in group))
