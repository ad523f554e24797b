"""A working copy of some records, into which models draw."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from censussyn.ingest.census import Records
from censussyn.ingest.households import MEMBER, Households
from censussyn.models.protocol import Rows
from censussyn.planning.features import Features
from censussyn.spec.expressions import TRUE, Lookup


class Drawn(NamedTuple):
    """What a draw left in some columns."""

    values: dict[int, np.ndarray]
    fallbacks: dict[int, np.ndarray]


@dataclass(frozen=True, repr=False)
class Workspace:
    features: Features
    values: np.ndarray
    """A row for each record, and a column for each of the census's. It is held by columns."""
    numbers: np.ndarray
    """Each record's place in the census."""
    households: Households | None
    gaps: dict[int, np.ndarray]
    """For each incomplete column, the records whose value is missing in the input."""
    blanks: dict[int, np.ndarray]
    """For each follow-up question, the records that left it blank, whether it applied or not."""
    chosen: dict[int, np.ndarray]
    """For each replaced column, its selected records: Si and Reiter's Z = 1."""
    affected: np.ndarray
    """The selected records, and the others in their households."""
    fallbacks: dict[int, np.ndarray] = field(default_factory=dict)
    """For a column, the number of the rule that forced each record's present value from its model, or else -1."""
    loosened: set[int] = field(default_factory=set)
    """The columns that are drawn from their overall distribution for now, as their models lead to a dead end."""

    @classmethod
    def of(cls, records: Records, features: Features) -> "Workspace":
        count, values = len(records.numbers), records.values.copy("F")
        lookup = features.logic.lookup(lambda name: values[:, features.positions[name]])
        households = None
        if MEMBER in features.positions:
            leads = features.reference.truth(lookup) == TRUE if features.reference else None
            households = Households.of(lookup(MEMBER), leads)
        gaps = {at: np.isnan(values[:, at]) for at in features.incomplete}
        blanks = {
            at: np.isnan(values[:, at]) | ((values[:, at] == features.columns[at].absent) & blank_outside)
            for at, blank_outside in features.follow_ups.items()
        }
        chosen = {
            features.positions[name]: mask for name, mask in features.selection(lookup, count, households).items()
        }
        selected = np.logical_or.reduce([np.zeros(count, dtype=bool), *chosen.values()])
        affected = households.any(selected) if households else selected
        return cls(features, values, records.numbers, households, gaps, blanks, chosen, affected)

    def copy(self) -> "Workspace":
        fallbacks = {at: rules.copy() for at, rules in self.fallbacks.items()}
        return replace(self, values=self.values.copy("F"), fallbacks=fallbacks, loosened=set())

    def lookup(self, index: np.ndarray | slice = slice(None), unknown: Collection[str] = ()) -> Lookup:
        """These rows' columns, derived ones included, as if the input columns `unknown` were not drawn yet."""
        return partial(self._find, index, unknown)

    def _find(self, index: np.ndarray | slice, unknown: Collection[str], name: str) -> np.ndarray:
        logic = self.features.logic
        if name not in logic.derived:
            values = self.values[:, self.features.positions[name]][index]
            return np.full(len(values), np.nan) if name in unknown else values
        if name not in logic.between_members or self.households is None or isinstance(index, slice):
            return logic.derived[name](self.lookup(index, unknown))
        everyone = self.households.with_housemates(index)
        return logic.derived[name](self.lookup(everyone, unknown))[np.searchsorted(everyone, index)]

    def whole(self, mask: np.ndarray) -> np.ndarray:
        """The mask, widened to whole households."""
        return self.households.any(mask) if self.households else mask

    def count(self, masks: Iterable[np.ndarray]) -> np.ndarray:
        """For each record, the marked cells in its household."""
        counts = sum(masks, np.zeros(len(self.values), dtype=int))
        return self.households.total(counts) if self.households else counts

    def training_rows(self, at: int, mask: np.ndarray, *, outside_too: bool = False) -> Rows:
        """The marked records to which the column applies; for a household's own column, its reference person."""
        column = self.features.columns[at]
        if column.name in self.features.logic.universes and not outside_too:
            mask = mask & (self.values[:, at] != column.absent)
        if self.households and at in self.features.shared:
            mask = mask & (self.households.place == 0)
        return Rows(self.values, self.numbers, np.flatnonzero(mask))

    def units(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of whole households: each row's household, counted from 0, and each household's first record."""
        is_first = self.households.member[index] == 0 if self.households else np.ones(len(index), dtype=bool)
        return is_first.cumsum() - 1, self.numbers[index[is_first]]

    def drawn(self, positions: Iterable[int]) -> Drawn:
        values = {at: self.values[:, at].copy() for at in positions}
        return Drawn(values, {at: rules.copy() for at, rules in self.fallbacks.items()})

    def restore(self, drawn: Drawn, index: np.ndarray) -> None:
        """Give these rows an earlier draw back."""
        for at, values in drawn.values.items():
            self.put(at, index, values[index])
        for at, rules in self.fallbacks.items():
            rules[index] = drawn.fallbacks[at][index] if at in drawn.fallbacks else -1

    def put(self, at: int, rows: np.ndarray, values: np.ndarray | float) -> None:
        self.values[:, at][np.flatnonzero(rows) if rows.dtype == bool else rows] = values
