"""Editing the input before anything is modelled: values that break a rule are counted, and set to missing."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from censussyn.ingest.households import MEMBER, Households
from censussyn.ingest.localization import Localizer
from censussyn.ingest.parsing import ROWS_SHOWN
from censussyn.ingest.rule_groups import RuleGroup, rule_groups, speaks_of_gaps, take
from censussyn.spec.expressions import FALSE
from censussyn.spec.logic import Logic, Rule
from censussyn.spec.model import Spec


class Clash(Enum):
    """How a record is at odds with a rule, apart from breaking it."""

    NO_ROOM = auto()
    """No values of its gaps can meet the rule."""
    NEGATIVE = auto()
    """The rule fixes a gap at a value below 0, in a column that has no other."""
    BEYOND_MENDING = auto()
    """Blanking does not help."""


@dataclass(repr=False)
class Screened:
    """What screening counted in some records. Counts of parts add up."""

    gaps: Counter[str] = field(default_factory=Counter)
    usable: Counter[str] = field(default_factory=Counter)
    """Values that a model can learn from."""
    broken: Counter[str] = field(default_factory=Counter)
    clashes: Counter[tuple[Clash, str]] = field(default_factory=Counter)
    """Records, by the kind of clash and the rule."""
    examples: dict[str | tuple[Clash, str], list[int]] = field(default_factory=dict)
    """For each broken rule and each clash, the origins of a few records."""
    blanked: Counter[str] = field(default_factory=Counter)
    """The values that each rule cost. One that several rules wanted blanked counts for the first of them."""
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

    def note_clashes(self, kind: Clash, rules: list[Rule], blamed: np.ndarray, origins: np.ndarray) -> None:
        """`blamed` has a row for each of the origins, and a column for each rule."""
        for rule, rows in zip(rules, blamed.T, strict=True):
            if rows.any():
                self.clashes[kind, rule.name] += int(rows.sum())
                self.examples[kind, rule.name] = np.sort(origins[rows])[:ROWS_SHOWN].astype(np.int64).tolist()

    def __add__(self, other: "Screened") -> "Screened":
        examples = {
            rule: sorted(self.examples.get(rule, []) + other.examples.get(rule, []))[:ROWS_SHOWN]
            for rule in self.examples | other.examples
        }
        return Screened(
            gaps=self.gaps + other.gaps,
            usable=self.usable + other.usable,
            broken=self.broken + other.broken,
            clashes=self.clashes + other.clashes,
            examples=examples,
            blanked=self.blanked + other.blanked,
            blank_outside=self.blank_outside + other.blank_outside,
            marked_outside=self.marked_outside + other.marked_outside,
        )


def blankable(rule: Rule, spec: Spec) -> list[str]:
    """The columns that may be set to missing when a record breaks the rule."""
    names = [rule.subject] if rule.subject and (rule.is_universe or not rule.binds_draws) else rule.columns
    return [name for name in names if name not in spec.design_columns]


def screen(cells: dict[str, np.ndarray], origins: np.ndarray, spec: Spec, logic: Logic) -> Screened:
    """Blank what breaks a rule, and mark what does not apply. `cells` holds whole households, and is changed."""
    found, lookup = Screened(), logic.lookup(cells.__getitem__)
    households = Households.of(cells[MEMBER]) if spec.households else None
    shared = [name for name in spec.household_columns if name in cells]
    given = {name: cells[name].copy() for name in logic.universes}

    def blank(name: str, rows: np.ndarray, rule: str) -> None:
        rows = households.any(rows) if households and name in shared else rows
        found.blanked[rule] += int(_counted(rows & ~np.isnan(cells[name]), name, cells, spec).sum())
        cells[name] = np.where(rows, np.nan, cells[name])

    for name in shared if households else ():
        assert households is not None
        first = households.first_known(cells[name])
        differs = ~np.isnan(cells[name]) & (cells[name] != first)
        found.note(same := f"the rule that {name!r} is the same throughout a household", origins[differs])
        cells[name] = first
        blank(name, differs, same)

    def mark_outside(name: str) -> None:
        outside = np.isnan(cells[name]) & (logic.universes[name].truth(lookup) == FALSE)
        cells[name] = np.where(outside, logic.columns[name].absent, cells[name])

    def enforce(rules: list[Rule]) -> None:
        for rule, rows in [(rule, rule.broken(lookup)) for rule in rules]:
            found.note(rule.name, origins[rows])
            for name in blankable(rule, spec):
                blank(name, rows, rule.name)

    # Constant bounds first, since a wild code in one column would also break the rules that it takes part in.
    enforce([rule for rule in logic.rules if not rule.binds_draws])
    for name in logic.dependencies.in_order(logic.universes):
        enforce([rule for rule in logic.rules if rule.is_universe and rule.subject == name])
        mark_outside(name)
    enforce([rule for rule in logic.rules if rule.binds_draws and not rule.is_universe and speaks_of_gaps(rule)])
    for group in rule_groups(logic, spec.design_columns):
        _mend(group, cells, origins, spec, found)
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


def _mend(group: RuleGroup, cells: dict[str, np.ndarray], origins: np.ndarray, spec: Spec, found: Screened) -> None:
    """Blank the fewest values that let the group's rules be met."""
    before = group.detached(cells)
    if not len(rows := np.flatnonzero(group.unfillable(before))):
        return
    suspects = take(before, rows)
    broken, blamed = group.broken(suspects), group.blamed(suspects)
    deduced = ~group.unfillable(group.with_deduced(suspects))
    found.note_clashes(Clash.NEGATIVE, group.rules, blamed[deduced], origins[rows[deduced]])
    rows, broken, blamed = rows[~deduced], broken[~deduced], blamed[~deduced]
    for rule, breaks in zip(group.rules, broken.T, strict=True):
        found.note(rule.name, origins[rows[breaks]])
    failing = np.zeros(len(origins), bool)
    failing[rows] = True
    cells.update(Localizer(group, cells, spec).blanked(failing))

    left = group.unfillable(take(group.detached(cells), rows))
    in_design = np.array([not blankable(rule, spec) for rule in group.rules])  # these have a message of their own
    found.note_clashes(Clash.BEYOND_MENDING, group.rules, (blamed & ~in_design)[left], origins[rows[left]])
    found.note_clashes(Clash.NO_ROOM, group.rules, (blamed & ~broken)[~left], origins[rows[~left]])

    # A value is charged to a rule that its record failed, or else its household; and to one that names it, if any does.
    own = np.zeros((len(origins), len(group.rules)), bool)
    own[rows] = blamed
    at_home = np.column_stack(list(map(Households.of(cells[MEMBER]).any, own.T))) if spec.households else own
    for name in group.columns:
        lost = _counted(np.isnan(cells[name]) & ~np.isnan(before[name]), name, cells, spec)
        names_it = np.array([name in rule.columns for rule in group.rules])
        charged = (at_home[lost] * (1 + own[lost] + 2 * names_it)).argmax(axis=1)
        for rule, count in zip(group.rules, np.bincount(charged, minlength=len(group.rules)).tolist(), strict=True):
            found.blanked[rule.name] += count


def _counted(rows: np.ndarray, name: str, cells: dict[str, np.ndarray], spec: Spec) -> np.ndarray:
    """A household's value counts once."""
    return rows & (cells[MEMBER] == 0) if name in spec.household_columns else rows
