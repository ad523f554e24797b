"""The households in a block of records. Members are adjacent, and numbered from 0 in the column `_member`."""

from dataclasses import dataclass

import numpy as np

MEMBER = "_member"
MAX_MEMBERS = 1_000
TURNS = 6
"""Members are drawn one after another, so that each can depend on those before. Any beyond these go together."""
LARGEST_PRIVATE = 20
"""A household with more members is taken for an institution."""


@dataclass(frozen=True, repr=False)
class Households:
    member: np.ndarray
    """Each record's number within its household."""
    household: np.ndarray
    """Each record's household, as an index of `firsts` and `sizes`."""
    firsts: np.ndarray
    """The row of each household's first member."""
    sizes: np.ndarray
    place: np.ndarray
    """Each record's place in the order of drawing: 0 for the reference person, then as they are listed."""
    order: np.ndarray
    """The rows, by household and place."""

    @classmethod
    def of(cls, member: np.ndarray, leads: np.ndarray | None = None) -> "Households":
        """The reference person is the first member who `leads`, or else the first member."""
        is_first, member = member == 0, member.astype(np.int64)
        firsts, household, place = np.flatnonzero(is_first), is_first.cumsum() - 1, member
        if leads is not None:
            leader, rows = np.zeros(len(firsts), np.int64), np.flatnonzero(leads)
            led, first = np.unique(household[rows], return_index=True)
            leader[led] = member[rows[first]]
            place = np.where(member == leader[household], 0, member + (member < leader[household]))
        order = np.empty_like(member)
        order[firsts[household] + place] = np.arange(len(member))
        return cls(member, household, firsts, np.diff(firsts, append=len(member)), place, order)

    def turns(self, index: np.ndarray) -> np.ndarray:
        """For each of these rows, which ascend, how many of them come before it in its household's order."""
        which, position = self.household[index], np.arange(len(index))
        starts = np.maximum.accumulate(np.where(np.diff(which, prepend=-1) > 0, position, 0))
        ranks = np.empty_like(position)
        ranks[np.argsort(self.firsts[which] + self.place[index], kind="stable")] = position
        return ranks - starts

    def with_housemates(self, index: np.ndarray) -> np.ndarray:
        """These rows and the others in their households, ascending."""
        is_wanted = np.zeros(len(self.firsts), dtype=bool)
        is_wanted[self.household[index]] = True
        return self.members_of(self.firsts[is_wanted])[0]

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

    def first_known(self, values: np.ndarray) -> np.ndarray:
        """For each record, the value of the first member that has one; NaN if none has."""
        known = np.append(np.flatnonzero(~np.isnan(values)), len(values))
        start = self.firsts[self.household]
        row = known[np.searchsorted(known, start)]
        return np.where(row < start + self.sizes[self.household], np.append(values, np.nan)[row], np.nan)
