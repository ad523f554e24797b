"""Compiled loops over two versions of the same records. A table has a row for each cell, and `LANES` columns for each
scored trait. A version gives each record a cell on every axis, and a row of `scores` for every such trait.
"""

import numpy as np
from numba import njit

from censussyn.models.tree.lanes import LANES, add_to, all_of, load, plus, times, total

_FIRST, _SECOND = range(2)


@njit(nogil=True, cache=True, inline="always")
def _sort_cells(cells: np.ndarray, others: np.ndarray, row: int, staying: np.ndarray, moving: np.ndarray) -> int:
    """List the cells that a record has in both versions, and the pairs that differ. Returns the number of the first."""
    stays = 0
    for axis in range(cells.shape[1]):
        staying[stays] = moving[_FIRST, axis - stays] = cells[row, axis]
        moving[_SECOND, axis - stays] = others[row, axis]
        stays += cells[row, axis] == others[row, axis]
    return stays


@njit(nogil=True, cache=True)
def advantages(
    offsets: np.ndarray, scores: np.ndarray,
    cells: np.ndarray, bands: np.ndarray, other_cells: np.ndarray, other_bands: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For each record, the offsets times the scores of its other version, less those of its first."""
    found = np.empty(len(cells))
    staying, moving = np.empty(cells.shape[1], np.int64), np.empty((2, cells.shape[1]), np.int64)
    for row in range(len(cells)):
        stays = _sort_cells(cells, other_cells, row, staying, moving)
        moves = cells.shape[1] - stays
        products = all_of(0.0)
        for trait in range(bands.shape[1]):
            lane, first, second = trait * LANES, bands[row, trait], other_bands[row, trait]
            left = all_of(0.0)
            for at in range(stays * (first != second)):
                left = plus(left, load(offsets, staying[at], lane))
            entered = left
            for at in range(moves):
                left = plus(left, load(offsets, moving[_FIRST, at], lane))
                entered = plus(entered, load(offsets, moving[_SECOND, at], lane))
            products = plus(products, times(entered, load(scores, second, 0)))
            products = plus(products, times(times(left, all_of(-1.0)), load(scores, first, 0)))
        found[row] = total(products)
    return found


@njit(nogil=True, cache=True)
def add_changes(
    sums: np.ndarray, scores: np.ndarray, weights: np.ndarray, squared: bool,
    cells: np.ndarray, bands: np.ndarray, other_cells: np.ndarray, other_bands: np.ndarray,
) -> None:  # fmt: skip
    """Add what each record's other version would change in the table, or its square, times the record's weight."""
    staying, moving = np.empty(cells.shape[1], np.int64), np.empty((2, cells.shape[1]), np.int64)
    for row in range(len(cells)):
        stays = _sort_cells(cells, other_cells, row, staying, moving)
        moves = cells.shape[1] - stays
        weight = all_of(weights[row])
        for trait in range(bands.shape[1]):
            lane, first, second = trait * LANES, bands[row, trait], other_bands[row, trait]
            left, entered = times(load(scores, first, 0), all_of(-1.0)), load(scores, second, 0)
            change = plus(left, entered)
            if squared:
                left, entered, change = times(left, left), times(entered, entered), times(change, change)
            left, entered, change = times(left, weight), times(entered, weight), times(change, weight)
            for at in range(stays * (first != second)):
                add_to(sums, staying[at], lane, change)
            for at in range(moves):
                add_to(sums, moving[_FIRST, at], lane, left)
                add_to(sums, moving[_SECOND, at], lane, entered)
