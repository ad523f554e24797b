"""Records as compiled loops read them: column by column, from arrays that stand side by side and are never joined."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64


class ColumnBlock(NamedTuple):
    """Numba's caches name this class and outlive an upgrade, so it must keep its name and its file."""

    columns: np.ndarray
    """A contiguous row of floats for each column."""
    places: np.ndarray
    """Where each record is in those rows."""


Blocks = tuple[ColumnBlock, ...]
_BLOCKS = 4
"""The census's columns, their context, the chances of later columns, and a tree's guides."""
_NONE = ColumnBlock(np.empty((0, 0)), np.empty(0, np.int64))


def side_by_side(*blocks: ColumnBlock) -> Blocks:
    """Always as many, since numba would compile each loop again for another number."""
    given = [ColumnBlock(its.columns, np.ascontiguousarray(its.places, np.int64)) for its in blocks]
    return (*given, *[_NONE] * (_BLOCKS - len(given)))


@njit(nogil=True, cache=True, forceinline=True)
def column_of(blocks: Blocks, position: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """A column's values, and where the records from `start` to `stop` are among them."""
    block, within = 0, np.int64(position)
    while within >= len(blocks[block].columns):
        block, within = block + 1, within - len(blocks[block].columns)
    return blocks[block].columns[within], blocks[block].places[start:stop]


@njit(nogil=True, cache=True, forceinline=True)
def _is_a_run(index: np.ndarray) -> bool:
    if not len(index) or index[-1] - index[0] != len(index) - 1:
        return False
    strays = 0
    for at in range(len(index)):
        strays |= (index[at] - at) ^ index[0]
    return strays == 0


@njit(nogil=True, cache=True)
def gather(blocks: Blocks, position: int, start: int, into: np.ndarray) -> None:
    """Fill `into` with a column's values from record `start` on. A loop over those can use vector instructions."""
    values, index = column_of(blocks, position, start, start + len(into))
    if _is_a_run(index):
        run = values[index[0] :]
        for at in range(len(into)):
            into[at] = run[at]
    else:
        for at in range(len(into)):
            into[at] = values[uint64(index[at])]


@njit(nogil=True, cache=True)
def gathered(blocks: Blocks, positions: np.ndarray) -> np.ndarray:
    """A row for each of these columns."""
    found = np.empty((len(positions), len(blocks[0].places)))
    for k in range(len(positions)):
        gather(blocks, positions[k], 0, found[k])
    return found
