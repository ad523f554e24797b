"""Stratified simple random sampling without replacement, as in Si and Reiter's section 4.2.

Strata are counted block by block. A record's rank in its stratum then decides whether it is sampled, so the same
records are chosen wherever a block is read.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from censussyn.errors import InputError
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_CLUSTERS, Column, label_of

Key = tuple[float, ...]


def _distinct(keys: np.ndarray) -> tuple[list[Key], np.ndarray]:
    """The distinct rows of `keys`, and which of them each row is."""
    which = np.zeros(len(keys), dtype=np.int64)
    first = np.zeros(min(len(keys), 1), dtype=np.int64)
    for values in keys.T:
        distinct, codes = np.unique(values, return_inverse=True)
        _, first, which = np.unique(which * len(distinct) + codes, return_index=True, return_inverse=True)
    return list(map(tuple, keys[first].tolist())), which


def count_strata(keys: np.ndarray) -> Counter[Key]:
    """Records in each stratum. `keys` has a row for each record and a column for each stratifier."""
    distinct, which = _distinct(keys)
    return Counter(dict(zip(distinct, np.bincount(which).tolist(), strict=True)))


@dataclass(frozen=True, repr=False)
class Strata:
    """The strata of a census, with their population sizes N_h."""

    keys: list[Key]
    labels: list[str]
    population: np.ndarray
    before: np.ndarray
    """For each part of the census, the records of each stratum that come before it."""

    @classmethod
    def from_counts(cls, parts: Sequence[Counter[Key]], columns: Sequence[Column]) -> "Strata":
        keys = sorted(set().union(*parts))
        if len(keys) > MAX_CLUSTERS:
            raise InputError(f"The strata have {len(keys):,} combinations. The limit is {MAX_CLUSTERS:,}.")
        counts = np.array([[part[key] for key in keys] for part in parts], dtype=np.int64)
        labels = [stratum_label(columns, key) for key in keys]
        return cls(keys, labels, counts.sum(axis=0), counts.cumsum(axis=0) - counts)


def stratum_label(columns: Sequence[Column], key: Key) -> str:
    parts = (c.labels[int(value)] if c.categorical else label_of(value) for c, value in zip(columns, key, strict=True))
    return "/".join(parts) or "all"


class SampledUnits(NamedTuple):
    rows: np.ndarray
    stratum: np.ndarray
    place: np.ndarray
    """Each unit's position in its stratum's sample."""


@dataclass(repr=False)
class Chooser:
    """Draws a stratified simple random sample from one part of the census, fed to it in order.

    Each stratum is shuffled, and its first `sizes[h]` records are the sample. So a record's row in the
    release says nothing of its row in the input.
    """

    strata: Strata
    sizes: np.ndarray
    stream: Stream
    part: int
    _seen: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._seen = self.strata.before[self.part].copy()
        self._numbers = {key: number for number, key in enumerate(self.strata.keys)}

    def choose(self, keys: np.ndarray) -> SampledUnits:
        """Those of the next units that are sampled. `keys` has a row of stratifiers for each unit."""
        distinct, which = _distinct(keys)
        stratum = np.array([self._numbers[key] for key in distinct], dtype=np.int64)[which]
        counts = np.bincount(stratum, minlength=len(self.sizes))
        order = np.argsort(stratum, kind="stable")
        rank = np.empty_like(stratum)
        rank[order] = np.arange(len(order)) + (self._seen - (counts.cumsum() - counts))[stratum[order]]
        self._seen += counts
        place = self.stream.shuffle(stratum, rank, self.strata.population)
        chosen = np.flatnonzero(place < self.sizes[stratum])
        return SampledUnits(chosen, stratum[chosen], place[chosen])
