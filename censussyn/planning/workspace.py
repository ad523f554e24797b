"""A working copy of some records, laid out as the models see them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from censussyn.ingest.census import Records
from censussyn.ingest.households import MEMBER, Households
from censussyn.models.protocol import Rows
from censussyn.planning.features import Features
from censussyn.spec.expressions import Lookup


@dataclass(frozen=True, repr=False)
class Workspace:
    features: Features
    values: np.ndarray
    """A row for each record, and a column for each of `features.columns`."""
    numbers: np.ndarray
    """Each record's place in the census."""
    households: Households | None
    gaps: dict[int, np.ndarray]
    """For each incomplete column, the records whose value is missing in the input."""
    chosen: dict[int, np.ndarray]
    """For each replaced column, its selected records: Si and Reiter's Z = 1."""
    affected: np.ndarray
    """The selected records, and the others in their households."""

    @classmethod
    def of(cls, records: Records, features: Features) -> "Workspace":
        count = len(records.numbers)
        values = np.empty((count, len(features.columns)))
        values[:, : records.values.shape[1]] = records.values
        households = Households.of(values[:, features.positions[MEMBER]]) if MEMBER in features.positions else None
        gaps = {at: np.isnan(values[:, at]) for at in features.incomplete}
        for at, flag in features.flags.items():
            values[:, flag] = gaps[at]
        work = cls(features, values, records.numbers, households, gaps, {}, np.zeros(count, dtype=bool))
        if households:
            values[:, -1] = households.sizes[households.household]
            for at in features.summaries:
                work.summarize(at)
        selected = features.selection(work.lookup(), count, households)
        chosen = {features.positions[name]: mask for name, mask in selected.items()}
        affected = work.whole(np.logical_or.reduce([work.affected, *chosen.values()]))
        return replace(work, chosen=chosen, affected=affected)

    def copy(self) -> "Workspace":
        return replace(self, values=self.values.copy())

    def lookup(self, index: np.ndarray | slice = slice(None)) -> Lookup:
        return self.features.logic.lookup(lambda name: self.values[index, self.features.positions[name]])

    def whole(self, mask: np.ndarray) -> np.ndarray:
        """The mask, widened to whole households."""
        return self.households.any(mask) if self.households else mask

    def count(self, masks: Iterable[np.ndarray]) -> np.ndarray:
        """For each record, the marked cells in its household."""
        counts = sum(masks, np.zeros(len(self.values), dtype=int))
        return self.households.total(counts) if self.households else counts

    def training_rows(self, at: int, mask: np.ndarray) -> Rows:
        """The marked records to which the column applies; for a household's own column, one member of each."""
        column = self.features.columns[at]
        if column.name in self.features.logic.universes:
            mask = mask & (self.values[:, at] != column.absent)
        if self.households and at in self.features.shared:
            mask = mask & (self.households.member == 0)
        return Rows(self.values, self.numbers, np.flatnonzero(mask))

    def put(self, at: int, rows: np.ndarray, values: np.ndarray | float) -> None:
        """Set these rows of a column, and update its household summary."""
        self.values[:, at][np.flatnonzero(rows) if rows.dtype == bool else rows] = values
        self.summarize(at)

    def summarize(self, at: int) -> None:
        """Bring the other members' summary of a column up to date."""
        if self.households and at in self.features.summaries:
            summary = self.households.of_others(self.values[:, at], self.features.columns[at].categorical)
            self.values[:, self.features.summaries[at]] = summary
