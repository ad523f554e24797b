"""The labels and the range that drawn values turn out to have."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from censussyn.spec.columns import NOT_APPLICABLE, Column


@dataclass(frozen=True, repr=False)
class Extent:
    """The codes, or the least and greatest number, among some values of a column. `|` gives the union."""

    codes: frozenset[int] = frozenset()
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: np.ndarray, column: Column) -> "Extent":
        if column.categorical:
            return cls(frozenset(np.flatnonzero(np.bincount(values.ravel().astype(int))).tolist()))
        low = values.min(initial=math.inf, where=np.isfinite(values) if column.partial else True)
        return cls(low=float(low), high=float(np.fmax.reduce(values, axis=None, initial=-math.inf)))

    def __or__(self, other: "Extent") -> "Extent":
        return Extent(self.codes | other.codes, min(self.low, other.low), max(self.high, other.high))

    def ranged(self, column: Column) -> Column:
        """The column, with this range if it is numeric."""
        return column if column.categorical else replace(column, low=self.low, high=self.high)

    def narrowed(self, column: Column) -> Column:
        """The column with this range, and without the labels that no value uses."""
        codes = sorted(self.codes)
        absent = codes.index(int(column.absent)) if column.absent in codes else NOT_APPLICABLE
        return replace(self.ranged(column), labels=tuple(column.labels[code] for code in codes), absent=absent)


Extents = dict[str, Extent]


def extents_of(drawn: Mapping[str, np.ndarray], columns: Mapping[str, Column]) -> Extents:
    return {name: Extent.of(values, columns[name]) for name, values in drawn.items()}


def widen(first: Extents, second: Extents) -> Extents:
    """The union of two sets of extents, column by column."""
    return {name: first.get(name, Extent()) | second.get(name, Extent()) for name in first | second}
