"""Compiled loops for linear models. Unlike BLAS, they round a row the same way in any block."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True, inline="always")
def _encode(
    row: np.ndarray, layout: np.ndarray, scaling: np.ndarray, level_slots: np.ndarray,
    slots: np.ndarray, entries: np.ndarray,
) -> int:  # fmt: skip
    """Write a record's non-zero regressors into `slots` and `entries`, and return how many there are."""
    slots[0], entries[0], count = 0, 1.0, 1
    for k in range(len(layout)):
        value, levels, start = row[layout[k, 0]], layout[k, 1], layout[k, 2]
        if levels:
            slot, entry = level_slots[start + (levels if np.isnan(value) else int(value))], 1.0
        elif np.isfinite(value):
            slot, entry = start, (value - scaling[k, 0]) * scaling[k, 1]
        else:
            slot, entry = layout[k, 3], 1.0
        if slot > 0:
            slots[count], entries[count] = slot, entry
            count += 1
    return count


@njit(nogil=True, cache=True)
def cross_products(
    values: np.ndarray, index: np.ndarray, layout: np.ndarray, scaling: np.ndarray, level_slots: np.ndarray,
    width: int, responses: np.ndarray, weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """X'Y, and X'WX with each pair off the diagonal on one side of it only."""
    squares, products = np.zeros((width, width)), np.zeros((width, responses.shape[1]))
    slots, entries = np.empty(len(layout) + 1, np.int64), np.empty(len(layout) + 1)
    for at in range(len(index)):
        count = _encode(values[index[at]], layout, scaling, level_slots, slots, entries)
        for a in range(count):
            line, weighted = squares[slots[a]], entries[a] * weights[at]
            for b in range(a + 1):
                line[slots[b]] += weighted * entries[b]
            for response in range(responses.shape[1]):
                products[slots[a], response] += entries[a] * responses[at, response]
    return squares, products


@njit(nogil=True, cache=True)
def predict(
    values: np.ndarray, index: np.ndarray, layout: np.ndarray, scaling: np.ndarray, level_slots: np.ndarray,
    coefficients: np.ndarray,
) -> np.ndarray:  # fmt: skip
    scores = np.zeros((len(index), coefficients.shape[1]))
    slots, entries = np.empty(len(layout) + 1, np.int64), np.empty(len(layout) + 1)
    for at in range(len(index)):
        count = _encode(values[index[at]], layout, scaling, level_slots, slots, entries)
        for response in range(coefficients.shape[1]):
            total = 0.0
            for a in range(count):
                total += entries[a] * coefficients[slots[a], response]
            scores[at, response] = total
    return scores
