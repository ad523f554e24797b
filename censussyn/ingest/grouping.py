"""Bringing each household's records together, wherever they are in the input.

Records are split into buckets by a hash of the key, so no task holds more than a bucket.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from censussyn.ingest.households import MAX_MEMBERS, MEMBER
from censussyn.ingest.parsing import ParsedBatch
from censussyn.ingest.screening import Screened
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.scratch import Spill
from censussyn.spec.columns import Column

_ORIGIN, _CELLS = 2, 3


class KeyFault(StrEnum):
    """What can be wrong with a household key."""

    NO_HOUSEHOLD = "a household key that is not in the households' file"
    REPEATED = "a household key that an earlier row of the households' file has too"
    TOO_LARGE = f"a household of more than {MAX_MEMBERS:,} records"
    NO_MEMBERS = "a household with no members"


class Bucket(NamedTuple):
    """The records of one bucket, with each household's members adjacent."""

    cells: dict[str, np.ndarray]
    origins: np.ndarray
    """Where each record is in the input."""
    key_faults: Screened


@dataclass(frozen=True, repr=False)
class BucketedTable:
    """The people's or the households' table, in parts that are each sorted into buckets."""

    names: list[str]
    spills: list[Spill]

    def bucket(self, number: int) -> np.ndarray:
        return _by_key(np.concatenate([spill.slice(number) for spill in self.spills]))


def keyed_table(part: ParsedBatch, columns: list[Column]) -> np.ndarray:
    """A matrix sorted by key. Its columns are the two halves of the key's hash, the origin, then the cells."""
    assert part.keys is not None
    cells = [part.cells[column.name].recoded(column) for column in columns]
    return _by_key(np.column_stack([*np.divmod(part.keys, 1 << 32), part.origins, *cells]).astype(float))


def split_into_buckets(path: AnyPath, columns: list[Column], buckets: int) -> Spill:
    table = keyed_table(scratch.load(path), columns)
    starts = np.searchsorted(table[:, 0], np.linspace(0, 1 << 32, buckets + 1))
    return Spill.of(table, starts, path.with_suffix(".dealt"))


def _keys(table: np.ndarray) -> np.ndarray:
    return table[:, 0].astype(np.uint64) << np.uint64(32) | table[:, 1].astype(np.uint64)


def _by_key(table: np.ndarray) -> np.ndarray:
    return table[np.argsort(_keys(table), kind="stable")]


def gather(number: int, people: BucketedTable, households: BucketedTable | None) -> Bucket:
    """One bucket's people, numbered within their households and joined to the households' own columns."""
    table, faults = people.bucket(number), Screened()
    keys, origins = _keys(table), table[:, _ORIGIN]
    cells = dict(zip(people.names, table[:, _CELLS:].T, strict=True))
    cells[MEMBER] = (np.arange(len(keys)) - np.searchsorted(keys, keys)).astype(float)
    faults.note(KeyFault.TOO_LARGE, origins[cells[MEMBER] == MAX_MEMBERS])
    if households:
        household_table = households.bucket(number)
        household_keys = _keys(household_table)
        known = np.isin(keys, household_keys)
        faults.note(KeyFault.NO_HOUSEHOLD, origins[~known])
        faults.note(KeyFault.REPEATED, household_table[1:, _ORIGIN][household_keys[1:] == household_keys[:-1]])
        faults.note(KeyFault.NO_MEMBERS, household_table[~np.isin(household_keys, keys), _ORIGIN])
        joined = np.full((len(keys), len(households.names)), np.nan)
        joined[known] = household_table[np.searchsorted(household_keys, keys[known]), _CELLS:]
        cells |= dict(zip(households.names, joined.T, strict=True))
    return Bucket(cells, origins, faults)
