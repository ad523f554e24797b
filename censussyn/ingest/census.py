"""The census as the stages see it: blocks of records, grouped into the spans that tasks work on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from censussyn.ingest.households import MAX_MEMBERS, MEMBER, Households
from censussyn.io.store import Store, blocks_of
from censussyn.spec.columns import NOT_APPLICABLE, Column
from censussyn.spec.expressions import Lookup
from censussyn.spec.model import Spec

BLOCK_RECORDS = 1 << 16
_BLOCK_CELLS = 1 << 22
_USUAL_SPAN, _MIN_SPANS, _MAX_SPANS = 8, 8, 1024

Span = list[range]
T = TypeVar("T")
_Chunk = Callable[[str, int], np.ndarray]


def block_size_for(spec: Spec) -> int:
    """Records in a block. It depends on the specification alone, since blocks decide how sums are rounded."""
    fitting = _BLOCK_CELLS // max(len(spec.columns), spec.m2 * spec.m3)
    return min(BLOCK_RECORDS, 1 << fitting.bit_length() - 1)


def spans_of(blocks: list[T]) -> list[list[T]]:
    """Runs of adjacent blocks, one for each task: enough to share out, and too few to make a large graph."""
    length = max(min(_USUAL_SPAN, len(blocks) // _MIN_SPANS), -(-len(blocks) // _MAX_SPANS))
    return [blocks[start : start + length] for start in range(0, len(blocks), length)]


@dataclass(frozen=True, repr=False)
class Records:
    values: np.ndarray
    """A float row for each record, with categories as codes and NaN for a gap. It is held by columns."""
    numbers: np.ndarray
    """Each record's place in the census, on which its random numbers depend."""

    def take(self, which: np.ndarray) -> "Records":
        rows = np.flatnonzero(which)
        return Records(self.values.T.take(rows, axis=1).T, self.numbers[rows])


def join(*parts: Records) -> Records:
    return Records(np.hstack([p.values.T for p in parts]).T, np.concatenate([p.numbers for p in parts]))


@dataclass(frozen=True, repr=False)
class Census:
    """The confidential input, checked and coded, which is read block by block."""

    columns: dict[str, Column]
    gaps: dict[str, int]
    """Each column's number of missing values."""
    usable: dict[str, int]
    """Each column's number of observed values, where it applies."""
    records: int
    block_size: int
    cells: Store | np.ndarray
    """A simulated census is held as one matrix."""
    reference: str | None = None
    """The condition that ingest found to pick each household's reference person, if none was declared."""
    blank_outside: frozenset[str] = frozenset()
    """The columns whose records outside their universe were mostly blank, and not marked by a code."""

    @classmethod
    def of_store(cls, store: Store) -> "Census":
        details = store.details
        # A store of 0.3.0 does not tell, so every column that can be not applicable is taken to be blank there.
        may_not_apply = [name for name, c in store.columns.items() if c.partial or c.absent != NOT_APPLICABLE]
        return cls(
            columns=store.columns,
            gaps=details["gaps"],
            usable=details["usable"],
            records=store.records,
            block_size=store.block_size,
            cells=store,
            reference=details.get("reference"),
            blank_outside=frozenset(details.get("blank_outside", may_not_apply)),
        )

    @property
    def spans(self) -> list[Span]:
        return spans_of(blocks_of(self.records, self.block_size))

    def read(self, span: Span, keep: Callable[[np.ndarray], np.ndarray] | None = None) -> Iterator[Records]:
        """Each block's records. A household belongs, whole, to the block that has its first member.

        `keep` may mark some of them, by the numbers of their sampling units.
        """
        # The last household reaches into the next block, whose chunks are then kept for their own turn.
        chunk = lru_cache(2 * len(self.columns))(self._chunk)
        for block in span:
            rows = self._whole_households(block, chunk, with_earlier=False)
            if keep is None:
                yield self._records(rows, slice(None), chunk)
            else:
                member = self._stored(MEMBER, rows, chunk).astype(np.int64) if MEMBER in self.columns else 0
                yield self._records(rows, np.flatnonzero(keep(np.arange(rows.start, rows.stop) - member)), chunk)

    def covering(self, block: range) -> Records:
        """A block's records, with any others that share their households."""
        return self._records(self._whole_households(block, self._chunk, with_earlier=True), slice(None), self._chunk)

    def _whole_households(self, block: range, chunk: _Chunk, *, with_earlier: bool) -> range:
        if MEMBER not in self.columns:
            return block
        member = self._stored(MEMBER, range(block.start, min(self.records, block.stop + MAX_MEMBERS)), chunk)
        stop = block.stop + int(np.append(member[len(block) :], 0).argmin())
        return range(block.start + (-int(member[0]) if with_earlier else int(np.append(member, 0).argmin())), stop)

    def _records(self, rows: range, kept: np.ndarray | slice, chunk: _Chunk) -> Records:
        numbers = np.arange(rows.start, rows.stop)[kept]
        values = np.empty((len(self.columns), len(numbers)))
        for into, (name, column) in zip(values, self.columns.items(), strict=True):
            into[:] = stored = self._stored(name, rows, chunk)[kept]
            if column.categorical and self.gaps[name]:
                into[np.flatnonzero(stored < 0)] = np.nan
        return Records(values.T, numbers)

    def _stored(self, name: str, rows: range, chunk: _Chunk) -> np.ndarray:
        if isinstance(self.cells, np.ndarray):
            return self.cells[rows.start : rows.stop, self._positions[name]]
        starts = range(rows.start - rows.start % self.block_size, rows.stop, self.block_size)
        parts = [chunk(name, start)[max(0, rows.start - start) : rows.stop - start] for start in starts]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, self.cells.dtypes[name]), *parts])

    def _chunk(self, name: str, start: int) -> np.ndarray:
        assert isinstance(self.cells, Store)
        if (chunk := self._held.get((name, start))) is None:
            chunk = self.cells.read(name, range(start, min(self.records, start + self.block_size)))[0, 0, 0]
            if self.records <= self.block_size:
                self._held[name, start] = chunk
        return chunk

    @cached_property
    def _held(self) -> dict[tuple[str, int], np.ndarray]:
        """The chunks of a census of one block, whose many passes would go on opening files."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_held"}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.columns)}

    def lookup(self, records: Records) -> Lookup:
        return lambda name: records.values[:, self._positions[name]]

    def households(self, records: Records) -> Households | None:
        return Households.of(self.lookup(records)(MEMBER)) if MEMBER in self.columns else None

    def unit_numbers(self, records: Records) -> np.ndarray:
        """The number of each record's sampling unit: its own or, with households, its first member's."""
        return records.numbers - (self.lookup(records)(MEMBER).astype(np.int64) if MEMBER in self.columns else 0)

    def unit_keys(self, records: Records, names: Sequence[str]) -> np.ndarray:
        """These columns, with a row for each sampling unit."""
        keys = records.values[:, [self._positions[name] for name in names]]
        return keys[self.unit_numbers(records) == records.numbers]
