"""Compiled loops for calibration. Every float32 table has rows that are a whole number of lanes long.

A record's first `scored` cells are rows of a table by scores. The others are numbered on, in a table by groups.
"""

import numpy as np
from numba import njit
from numpy import float32, uint64

from censussyn.models.tree.lanes import LANES, all_of, larger, load, plus, smaller, store, times, total

_SQUARINGS = 10
_LIMIT = 30.0


@njit(nogil=True, cache=True, error_model="numpy")
def chances(
    cells: np.ndarray, scored: int, leaves: np.ndarray,
    shares: np.ndarray, offsets: np.ndarray, scores: np.ndarray, powers: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Each record's chances: its leaf's shares times `exp(offset . score + power)`, rescaled to sum to 1."""
    width = shares.shape[1]
    found, summed = np.empty((len(leaves), width), float32), np.empty((1, LANES), float32)
    for row in range(len(leaves)):
        offset = all_of(0.0)
        for margin in range(scored):
            offset = plus(offset, load(offsets, cells[row, margin], 0))
        store(summed, 0, 0, offset)
        every = all_of(0.0)
        for lane in range(0, width, LANES):
            power = all_of(0.0)
            for margin in range(scored, cells.shape[1]):
                power = plus(power, load(powers, cells[row, margin] - len(offsets), lane))
            for score in range(len(scores)):
                power = plus(power, times(all_of(summed[0, score]), load(scores, score, lane)))
            # exp(x) as (1 + x/n)^n. Calibration needs only that fitting and drawing use the same function.
            power = smaller(larger(power, all_of(-_LIMIT)), all_of(_LIMIT))
            power = plus(all_of(1.0), times(power, all_of(2.0**-_SQUARINGS)))
            for _ in range(_SQUARINGS):
                power = times(power, power)
            power = times(power, load(shares, leaves[row], lane))
            store(found, row, lane, power)
            every = plus(every, power)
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
            store(by_leaf, leaves[row], lane, plus(load(by_leaf, leaves[row], lane), load(chances, row, lane)))
        for score in range(len(scores)):
            products = all_of(0.0)
            for lane in range(0, width, LANES):
                products = plus(products, times(load(chances, row, lane), load(scores, score, lane)))
            excess[row, score] = total(products)
    for row in range(len(leaves)):
        for margin in range(cells.shape[1]):
            sizes[cells[row, margin]] += 1
        own = load(excess, row, 0)
        for margin in range(scored):
            store(by_score, cells[row, margin], 0, plus(load(by_score, cells[row, margin], 0), own))
        for margin in range(scored, cells.shape[1]):
            cell = cells[row, margin] - len(by_score)
            for lane in range(0, width, LANES):
                store(by_group, cell, lane, plus(load(by_group, cell, lane), load(chances, row, lane)))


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
                    store(partial, cell, lane, plus(load(partial, cell, lane), load(expected, row, lane)))
                continue
            every, own = all_of(1e-30), scaled_by[row]
            for lane in range(0, width, LANES):
                every = plus(every, times(load(expected, row, lane), load(factors, own, lane)))
            scale = all_of(weights[row] / total(every))
            for lane in range(0, width, LANES):
                scaled = times(times(load(expected, row, lane), load(factors, own, lane)), scale)
                scaled = larger(scaled, all_of(1e-15))  # smaller numbers are many times slower
                store(expected, row, lane, scaled)
                store(partial, cell, lane, plus(load(partial, cell, lane), scaled))
        for cell in range(count):
            for lane in range(width):
                sums[cell, lane] += partial[cell, lane]
                partial[cell, lane] = 0
    return sums


@njit(nogil=True, cache=True, error_model="numpy")
def pick_groups(chances: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group in which each uniform number falls, and where in that group, from 0 to 1."""
    groups, places = np.empty(len(uniform), np.int64), np.empty(len(uniform))
    for row in range(len(uniform)):
        # First the run of lanes and then the lane, both without a branch, which would be guessed wrong every time.
        left, group, passed = uniform[row], 0, 0.0
        for lane in range(0, chances.shape[1] - LANES, LANES):
            passed += total(load(chances, row, lane))
            left, group = (uniform[row] - passed, lane + LANES) if uniform[row] >= passed else (left, group)
        first, inside, passed = uint64(group), left, 0.0
        for lane in range(LANES - 1):
            passed += chances[row, first + uint64(lane)]
            left, group = (inside - passed, group + 1) if inside >= passed else (left, group)
        while chances[row, group] == 0:  # rounding has left the sum just under 1
            group -= 1
        groups[row], places[row] = group, min(left / chances[row, group], 1.0)
    return groups, places
