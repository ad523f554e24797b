"""The census as the stages see it: blocks of records, grouped into the spans that tasks work on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from censussyn.io.store import Store, blocks_of
from censussyn.spec.columns import Column
from censussyn.spec.model import Spec

BLOCK_RECORDS = 1 << 16
_BLOCK_CELLS = 1 << 22
_MAX_SPANS = 256

Span = list[range]


def block_size_for(spec: Spec) -> int:
    """It depends on the specification alone, since blocks decide the order in which sums are merged."""
    fitting = _BLOCK_CELLS // max(len(spec.columns), spec.m2 * spec.m3)
    return min(BLOCK_RECORDS, 1 << fitting.bit_length() - 1)


@dataclass(frozen=True, repr=False)
class Records:
    values: np.ndarray
    """A float row for each record, with categories as codes and NaN for a gap."""
    numbers: np.ndarray
    """Each record's place in the census, on which its random numbers depend."""

    def take(self, which: np.ndarray) -> "Records":
        return Records(self.values[which], self.numbers[which])


def join(*parts: Records) -> Records:
    return Records(np.concatenate([p.values for p in parts]), np.concatenate([p.numbers for p in parts]))


@dataclass(frozen=True, repr=False)
class Census:
    columns: dict[str, Column]
    gaps: dict[str, int]
    records: int
    block_size: int
    cells: Store | np.ndarray
    """A simulated census is held as one matrix."""

    @classmethod
    def of_store(cls, store: Store) -> "Census":
        return cls(store.columns, store.details["gaps"], store.records, store.block_size, store)

    @property
    def spans(self) -> list[Span]:
        blocks = blocks_of(self.records, self.block_size)
        length = -(-len(blocks) // _MAX_SPANS)
        return [blocks[start : start + length] for start in range(0, len(blocks), length)]

    def column(self, name: str, block: range) -> np.ndarray:
        if isinstance(self.cells, np.ndarray):
            return self.cells[block.start : block.stop, list(self.columns).index(name)]
        stored = self.cells.read(name, block)[0, 0, 0]
        return np.where(stored < 0, np.nan, stored) if self.columns[name].categorical else stored

    def matrix(self, names: Sequence[str], block: range) -> np.ndarray:
        columns = np.array([self.column(name, block) for name in names], dtype=float)
        return np.ascontiguousarray(columns.reshape(len(names), len(block)).T)

    def read(self, span: Span) -> Iterator[Records]:
        for block in span:
            yield Records(self.matrix(list(self.columns), block), np.arange(block.start, block.stop))
