"""Which columns must be settled before which."""

from collections.abc import Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from censussyn.errors import InputError, Problem
from censussyn.spec.model import Spec
from censussyn.spec.syntax import names_in, parse


@dataclass(frozen=True)
class Dependencies:
    parents: dict[str, list[str]]
    """The columns named by a column's universe, nesting or derivation."""
    derived: frozenset[str]

    @classmethod
    def of(cls, spec: Spec) -> "Dependencies":
        parents = {}
        for name, column in spec.columns.items():
            texts = [*([column.universe] if column.universe else []), *column.derivations]
            named = [other for text in texts for other in ([text] if text in spec.columns else names_in(parse(text)))]
            parents[name] = list(dict.fromkeys([*named, *([column.nested_in] if column.nested_in else [])]))
        try:
            TopologicalSorter(parents).prepare()
        except CycleError as error:
            circle = " <- ".join(error.args[1])
            raise InputError(Problem("columns", f"these depend on one another in a circle: {circle}.")) from None
        return cls(parents, frozenset(spec.derived))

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
        return self.in_order(name for name in self.parents if name not in self.derived and self.ancestors(name) & names)

    def sources(self, names: Iterable[str]) -> list[str]:
        """The names, with the input columns that a derived column is made from in place of it."""
        groups = (self.sources(self.parents[name]) if name in self.derived else [name] for name in names)
        return list(dict.fromkeys(source for group in groups for source in group))
