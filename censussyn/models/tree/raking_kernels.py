"""Compiled loops for calibration. Every float32 table has rows that are a whole number of lanes long.

`cells` has a row for each margin, and a column for each record.
A record's first `scored` cells are rows of a table by scores. The others are numbered on, in a table by groups.
"""

import numpy as np
from numba import njit
from numpy import float32, uint64

from censussyn.models.tree.lanes import LANES, add_to, all_of, larger, load, plus, smaller, store, times, total

_SQUARINGS = 10
_LIMIT = 30.0


@njit(nogil=True, cache=True)
def _sum_cells(table: np.ndarray, cells: np.ndarray, first: int, end: int, skipped: int, into: np.ndarray) -> None:
    """For each record, the sum of the table's rows for its cells in these margins."""
    width = into.shape[1]
    in_fours = width - width % (4 * LANES)
    for row in range(len(into)):
        for lane in range(0, in_fours, 4 * LANES):
            a = b = c = d = all_of(0.0)
            for margin in range(uint64(first), uint64(end)):
                cell = cells[margin, row] - skipped
                a, b = plus(a, load(table, cell, lane)), plus(b, load(table, cell, lane + LANES))
                c, d = plus(c, load(table, cell, lane + 2 * LANES)), plus(d, load(table, cell, lane + 3 * LANES))
            store(into, row, lane, a)
            store(into, row, lane + LANES, b)
            store(into, row, lane + 2 * LANES, c)
            store(into, row, lane + 3 * LANES, d)
    # Four sums at a time here too, since each addition waits for the one before it.
    for lane in range(in_fours, width, LANES):
        for row in range(0, len(into), 4):
            last = len(into) - 1
            w, x, y, z = uint64(row), uint64(min(row + 1, last)), uint64(min(row + 2, last)), uint64(min(row + 3, last))
            a = b = c = d = all_of(0.0)
            for margin in range(uint64(first), uint64(end)):
                a = plus(a, load(table, cells[margin, w] - skipped, lane))
                b = plus(b, load(table, cells[margin, x] - skipped, lane))
                c = plus(c, load(table, cells[margin, y] - skipped, lane))
                d = plus(d, load(table, cells[margin, z] - skipped, lane))
            store(into, w, lane, a)
            store(into, x, lane, b)
            store(into, y, lane, c)
            store(into, z, lane, d)


@njit(nogil=True, cache=True, error_model="numpy")
def chances(
    cells: np.ndarray, scored: int, leaves: np.ndarray,
    shares: np.ndarray, offsets: np.ndarray, scores: np.ndarray, powers: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Each record's chances: its leaf's shares times `exp(offset . score + power)`, rescaled to sum to 1."""
    width = shares.shape[1]
    found, summed = np.empty((len(leaves), width), float32), np.empty((len(leaves), LANES), float32)
    # Each stage is a loop of its own, so that the processor can work on several rows and lanes at once.
    _sum_cells(offsets, cells, 0, scored, 0, summed)
    _sum_cells(powers, cells, scored, len(cells), len(offsets), found)
    for row in range(len(leaves)):
        for lane in range(0, width if len(scores) else 0, LANES):
            power = load(found, row, lane)
            for score in range(len(scores)):
                power = plus(power, times(all_of(summed[row, score]), load(scores, score, lane)))
            store(found, row, lane, power)
    for row in range(len(leaves)):
        for lane in range(0, width, LANES):
            # exp(x) as (1 + x/n)^n. Calibration needs only that fitting and drawing use the same function.
            power = smaller(larger(load(found, row, lane), all_of(-_LIMIT)), all_of(_LIMIT))
            power = plus(all_of(1.0), times(power, all_of(2.0**-_SQUARINGS)))
            for _ in range(_SQUARINGS):
                power = times(power, power)
            store(found, row, lane, power)
    for row in range(len(leaves)):
        every = all_of(0.0)
        for lane in range(0, width, LANES):
            weights = times(load(found, row, lane), load(shares, leaves[row], lane))
            store(found, row, lane, weights)
            every = plus(every, weights)
        scale = all_of(float32(1) / total(every))
        for lane in range(0, width, LANES):
            store(found, row, lane, times(load(found, row, lane), scale))
    return found


@njit(nogil=True, cache=True, error_model="numpy")
def add_excess(
    chances: np.ndarray, groups: np.ndarray, leaves: np.ndarray, cells: np.ndarray, scored: int, scores: np.ndarray,
    by_leaf: np.ndarray, by_score: np.ndarray, by_group: np.ndarray, sizes: np.ndarray,
) -> None:  # fmt: skip
    """Add the expected less the observed to each record's leaf and cells. Spoils `chances`."""
    width, excess = chances.shape[1], np.zeros((len(leaves), LANES), float32)
    for row in range(len(leaves)):
        chances[row, groups[row]] -= 1
    for row in range(len(leaves)):
        for lane in range(0, width, LANES):
            add_to(by_leaf, leaves[row], lane, load(chances, row, lane))
        for score in range(len(scores)):
            products = all_of(0.0)
            for lane in range(0, width, LANES):
                products = plus(products, times(load(chances, row, lane), load(scores, score, lane)))
            excess[row, score] = total(products)
    for row in range(len(leaves)):
        for margin in range(len(cells)):
            sizes[cells[margin, row]] += 1
    _add_to_cells(by_score, cells, 0, scored, 0, excess)
    _add_to_cells(by_group, cells, scored, len(cells), len(by_score), chances)


@njit(nogil=True, cache=True)
def _add_to_cells(table: np.ndarray, cells: np.ndarray, first: int, end: int, skipped: int, rows: np.ndarray) -> None:
    """The reverse of `_sum_cells`."""
    width = rows.shape[1]
    in_fours = width - width % (4 * LANES)
    for row in range(len(rows)):
        for lane in range(0, in_fours, 4 * LANES):
            a, b = load(rows, row, lane), load(rows, row, lane + LANES)
            c, d = load(rows, row, lane + 2 * LANES), load(rows, row, lane + 3 * LANES)
            for margin in range(uint64(first), uint64(end)):
                cell = cells[margin, row] - skipped
                add_to(table, cell, lane, a)
                add_to(table, cell, lane + LANES, b)
                add_to(table, cell, lane + 2 * LANES, c)
                add_to(table, cell, lane + 3 * LANES, d)
        for lane in range(in_fours, width, LANES):
            own = load(rows, row, lane)
            for margin in range(uint64(first), uint64(end)):
                add_to(table, cells[margin, row] - skipped, lane, own)


@njit(nogil=True, cache=True, error_model="numpy")
def rescale_and_sum(
    expected: np.ndarray, weights: np.ndarray, scaled_by: np.ndarray, factors: np.ndarray, cells: np.ndarray, count: int
) -> np.ndarray:
    """Multiply each row by its `factors[scaled_by]`, if any, and bring it back to its weight. Then sum by `cells`."""
    width = expected.shape[1]
    sums, partial = np.zeros((count, width)), np.zeros((count, width), float32)
    # Single precision holds only short sums.
    run = max(2048, count * width)
    for start in range(0, len(cells), run):
        for row in range(uint64(start), uint64(min(start + run, len(cells)))):
            cell = cells[row]
            if not len(factors):
                for lane in range(0, width, LANES):
                    add_to(partial, cell, lane, load(expected, row, lane))
                continue
            every, own = all_of(1e-30), scaled_by[row]
            for lane in range(0, width, LANES):
                every = plus(every, times(load(expected, row, lane), load(factors, own, lane)))
            scale = all_of(weights[row] / total(every))
            for lane in range(0, width, LANES):
                scaled = times(times(load(expected, row, lane), load(factors, own, lane)), scale)
                scaled = larger(scaled, all_of(1e-15))  # smaller numbers are many times slower
                store(expected, row, lane, scaled)
                add_to(partial, cell, lane, scaled)
        for cell in range(count):
            for lane in range(width):
                sums[cell, lane] += partial[cell, lane]
                partial[cell, lane] = 0
    return sums


@njit(nogil=True, cache=True, error_model="numpy")
def pick_groups(chances: np.ndarray, rows: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group in which each uniform number falls, by its row of the chances, and where in that group, from 0 to 1."""
    groups, places = np.empty(len(uniform), np.int64), np.empty(len(uniform))
    for at in range(len(uniform)):
        # First the run of lanes and then the lane, both without a branch, which would be guessed wrong every time.
        row, left, group, passed = uint64(rows[at]), uniform[at], 0, 0.0
        for lane in range(0, chances.shape[1] - LANES, LANES):
            passed += total(load(chances, row, lane))
            left, group = (uniform[at] - passed, lane + LANES) if uniform[at] >= passed else (left, group)
        first, inside, passed = uint64(group), left, 0.0
        for lane in range(LANES - 1):
            passed += chances[row, first + uint64(lane)]
            left, group = (inside - passed, group + 1) if inside >= passed else (left, group)
        while chances[row, group] == 0:  # rounding has left the sum just under 1
            group -= 1
        groups[at], places[at] = group, min(left / chances[row, group], 1.0)
    return groups, places
