"""The households in a block of records. Members are adjacent, and numbered from 0 in the column `_member`."""

from dataclasses import dataclass

import numpy as np

MEMBER = "_member"
MAX_MEMBERS = 1_000
TURNS = 6
"""Members are drawn one after another, so that each can depend on those before. Any beyond these go together."""


@dataclass(frozen=True, repr=False)
class Households:
    member: np.ndarray
    """Each record's number within its household."""
    household: np.ndarray
    """Each record's household, as an index of `firsts` and `sizes`."""
    firsts: np.ndarray
    """The row of each household's first member."""
    sizes: np.ndarray

    @classmethod
    def of(cls, member: np.ndarray) -> "Households":
        is_first = member == 0
        firsts = np.flatnonzero(is_first)
        return cls(member.astype(np.int64), is_first.cumsum() - 1, firsts, np.diff(firsts, append=len(member)))

    @property
    def turn(self) -> np.ndarray:
        """For each record, the round in which its values are drawn. See `TURNS`."""
        return np.minimum(self.member, TURNS - 1)

    def any(self, mask: np.ndarray) -> np.ndarray:
        """For each record, whether the mask holds for someone in its household."""
        return self.total(mask) > 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each record, the sum of the values over its household."""
        return np.bincount(self.household, values, len(self.firsts))[self.household]

    def members_of(self, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of these first members' households, and for each row which of them it belongs to."""
        sizes = self.sizes[self.household[firsts]]
        owner = np.repeat(np.arange(len(firsts)), sizes)
        return firsts[owner] + np.arange(len(owner)) - (sizes.cumsum() - sizes)[owner], owner

    def first_known(self, values: np.ndarray, skip_own: bool = False) -> np.ndarray:
        """For each record, the value of the first member that has one; NaN if none has."""
        known = np.append(np.flatnonzero(~np.isnan(values)), [len(values)] * 2)
        start = self.firsts[self.household]
        at = np.searchsorted(known, start)
        row = known[at + (skip_own & (known[at] == np.arange(len(values))))]
        return np.where(row < start + self.sizes[self.household], np.append(values, np.nan)[row], np.nan)

    def of_others(self, values: np.ndarray, categorical: bool) -> np.ndarray:
        """The other members' mean, or the first other member's label, among the values that are known."""
        if categorical:
            return self.first_known(values, skip_own=True)
        known = np.isfinite(values)
        own = np.where(known, values, 0)
        others = self.total(known) - known
        return np.where(others > 0, (self.total(own) - own) / np.maximum(others, 1), np.nan)
