"""Finding the label that marks each household's reference person, and counting the households that it misses."""

import ast
from collections import Counter
from collections.abc import Mapping

import numpy as np

from censussyn.errors import private
from censussyn.ingest.households import MEMBER
from censussyn.spec.columns import Column, as_number
from censussyn.spec.expressions import TRUE, UNDECIDED
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec
from censussyn.spec.syntax import text_of

_NEARLY_ALL = 0.9
_MIN_HOUSEHOLDS = 10


def find_reference(cells: Mapping[str, np.ndarray], columns: Mapping[str, Column], spec: Spec) -> str | None:
    """The condition for a label that nearly every household has exactly once. `cells` holds whole households."""
    is_first = cells[MEMBER] == 0
    household = is_first.cumsum() - 1
    sizes = np.bincount(household)
    found = []
    for name, column in columns.items():
        # A universe could itself depend on the reference person.
        if not column.categorical or name in spec.household_columns or spec.columns[name].universe or "`" in name:
            continue
        complete = np.bincount(household, np.isnan(cells[name])) == 0
        # Whoever lives alone has each of their labels exactly once, so larger households must show it too.
        larger = complete & (sizes > 1)
        if larger.sum() < _MIN_HOUSEHOLDS:
            continue
        rows = complete[household]
        codes, levels = cells[name][rows].astype(np.int64), len(column.labels)
        pairs, times = np.unique(household[rows] * levels + codes, return_counts=True)
        owner, code = np.divmod(pairs[times == 1], levels)
        once = np.minimum(
            np.bincount(code, minlength=levels) / complete.sum(),
            np.bincount(code, larger[owner], levels) / larger.sum(),
        )
        listed_first = np.bincount(codes, is_first[rows], levels) / complete.sum()
        # A member's number says who was listed first, which a role such as "head" tells better.
        numbers_members = sizes.max() > 2 and (times == 1).mean() > 0.999 and None not in map(as_number, column.labels)
        found += [
            ((not numbers_members, once[at] + listed_first[at] / 10), name, column.labels[at])
            for at in np.flatnonzero(once >= _NEARLY_ALL)
        ]
    if not found:
        return None
    _, name, label = max(found, key=lambda candidate: candidate[0])
    return text_of(ast.Compare(ast.Name(name), [ast.Eq()], [ast.Constant(label)]))


def count_irregular(cells: Mapping[str, np.ndarray], logic: Logic) -> Counter[str]:
    """The households that have no reference person, and those that have several, whatever their gaps hide."""
    if logic.reference is None:
        return Counter()
    truth = logic.reference.truth(logic.lookup(cells.__getitem__))
    household = (cells[MEMBER] == 0).cumsum() - 1
    known, undecided = (np.bincount(household, truth == value) for value in (TRUE, UNDECIDED))
    return Counter(none=int((known + undecided == 0).sum()), several=int((known > 1).sum()))


def reference_decisions(found: str | None, irregular: Counter[str]) -> list[str]:
    """What the user is told: whom `find_reference` chose, and how irregular households are treated."""
    decisions = []
    if found:
        decisions.append(
            f"Took {private(found)} for the reference person, since nearly every household has exactly one. "
            "Set households.reference to choose another."
        )
    if irregular["several"]:
        decisions.append(f"{irregular['several']:,} household(s) have several reference persons. The first is used.")
    if irregular["none"]:
        decisions.append(
            f"{irregular['none']:,} household(s) have no reference person. There reference() does not apply, so it "
            "breaks no rule, and the first member stands in for the models."
        )
    return decisions
