"""Editing the input before anything is modelled: values that break a rule are counted, and set to missing."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from censussyn.ingest.households import MEMBER, Households
from censussyn.ingest.parsing import ROWS_SHOWN
from censussyn.spec.expressions import FALSE
from censussyn.spec.logic import Logic, Rule
from censussyn.spec.model import Spec


@dataclass(repr=False)
class Screened:
    """What screening counted in some records. Counts of parts add up."""

    gaps: Counter[str] = field(default_factory=Counter)
    usable: Counter[str] = field(default_factory=Counter)
    """Values that a model can learn from."""
    broken: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[int]] = field(default_factory=dict)
    """For each broken rule, the origins of a few records."""
    blank_outside: Counter[str] = field(default_factory=Counter)
    """Records outside a column's universe that the input left blank."""
    marked_outside: Counter[str] = field(default_factory=Counter)
    """Those that it marked with a code for not applicable."""

    def mostly_blank(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self.blank_outside[name] >= self.marked_outside[name]]

    def note(self, rule: str, origins: np.ndarray) -> None:
        if len(origins):
            self.broken[rule] += len(origins)
            self.examples[rule] = np.sort(origins)[:ROWS_SHOWN].astype(np.int64).tolist()

    def __add__(self, other: "Screened") -> "Screened":
        examples = {
            rule: sorted(self.examples.get(rule, []) + other.examples.get(rule, []))[:ROWS_SHOWN]
            for rule in self.examples | other.examples
        }
        return Screened(
            gaps=self.gaps + other.gaps,
            usable=self.usable + other.usable,
            broken=self.broken + other.broken,
            examples=examples,
            blank_outside=self.blank_outside + other.blank_outside,
            marked_outside=self.marked_outside + other.marked_outside,
        )


def blankable(rule: Rule, spec: Spec) -> list[str]:
    """The columns that are set to missing when a record breaks the rule."""
    return [name for name in ([rule.subject] if rule.subject else rule.columns) if name not in spec.design_columns]


def screen(cells: dict[str, np.ndarray], origins: np.ndarray, spec: Spec, logic: Logic) -> Screened:
    """Blank what breaks a rule, and mark what does not apply. `cells` holds whole households, and is changed."""
    found, lookup = Screened(), logic.lookup(cells.__getitem__)
    households = Households.of(cells[MEMBER]) if spec.households else None
    shared = [name for name in spec.household_columns if name in cells]
    given = {name: cells[name].copy() for name in logic.universes}

    def blank(name: str, rows: np.ndarray) -> None:
        cells[name] = np.where(households.any(rows) if households and name in shared else rows, np.nan, cells[name])

    for name in shared if households else ():
        assert households is not None
        first = households.first_known(cells[name])
        differs = ~np.isnan(cells[name]) & (cells[name] != first)
        found.note(f"the rule that {name!r} is the same throughout a household", origins[differs])
        cells[name] = first
        blank(name, differs)

    def mark_outside(name: str) -> None:
        outside = np.isnan(cells[name]) & (logic.universes[name].truth(lookup) == FALSE)
        cells[name] = np.where(outside, logic.columns[name].absent, cells[name])

    def enforce(rules: list[Rule]) -> None:
        for rule, rows in [(rule, rule.broken(lookup)) for rule in rules]:
            found.note(rule.name, origins[rows])
            for name in blankable(rule, spec):
                blank(name, rows)

    # Constant bounds first, since a wild code in one column would also break the rules that it takes part in.
    enforce([rule for rule in logic.rules if not rule.binds_draws])
    for name in logic.dependencies.in_order(logic.universes):
        enforce([rule for rule in logic.rules if rule.is_universe and rule.subject == name])
        mark_outside(name)
    enforce([rule for rule in logic.rules if rule.binds_draws and not rule.is_universe])
    for name in logic.dependencies.in_order(logic.universes):
        mark_outside(name)

    for name, values in given.items():
        outside = values[logic.universes[name].truth(lookup) == FALSE]
        found.blank_outside[name] = int(np.isnan(outside).sum())
        found.marked_outside[name] = int((outside == logic.columns[name].absent).sum())
    for name, values in cells.items():
        found.gaps[name] = int(np.isnan(values).sum())
        absent = int((values == logic.columns[name].absent).sum()) if name in logic.universes else 0
        found.usable[name] = len(values) - found.gaps[name] - absent
    return found
