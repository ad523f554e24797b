"""Compiled loops for linear models. Unlike BLAS, they round a row the same way in any block.

Indices are unsigned, which spares numba a test for negative ones at every step.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit
from numba.extending import intrinsic
from numpy import uint64

PREDICTOR = np.dtype([("column", "u8"), ("levels", "i8"), ("start", "i8"), ("centre", "f8"), ("scale", "f8")])
"""From `start`, a table of slots has the regressor of each label and of a gap, or of a number and of its absence.

Slot 0 is the intercept's, and there it stands for no regressor.
"""


@njit(nogil=True, cache=True, forceinline=True)
def _term(value: float, predictor: Any) -> tuple[uint64, float]:
    """A value's place in the table of slots, and its entry. An array argument would cost atomic reference counts."""
    if predictor.levels:
        return uint64(predictor.start + (predictor.levels if np.isnan(value) else int(value))), 1.0
    if np.isfinite(value):
        return uint64(predictor.start), (value - predictor.centre) * predictor.scale
    return uint64(predictor.start + 1), 1.0


@njit(nogil=True, cache=True)
def weighted_squares(
    values: np.ndarray, index: np.ndarray, predictors: np.ndarray, table: np.ndarray,
    width: int, groups: np.ndarray, weights: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The lower triangle of X'WX for each column of `weights`, which has a row for each group of records."""
    count = uint64(weights.shape[1])
    squares = np.zeros((width, width, count))
    slots, entries = np.zeros(len(predictors) + 2, np.uint64), np.ones(len(predictors) + 2)
    for at in range(len(index)):
        row, group, used = uint64(index[at]), uint64(groups[at]), uint64(1)
        for k in range(len(predictors)):
            place, entries[used] = _term(values[row, predictors[k].column], predictors[k])
            slots[used] = table[place]
            used += uint64(table[place] != 0)
        for a in range(used):
            if count == 1:
                weighted = entries[a] * weights[group, 0]
                for b in range(a + uint64(1)):
                    squares[slots[a], slots[b], 0] += weighted * entries[b]
            else:
                for b in range(a + uint64(1)):
                    product, first, second = entries[a] * entries[b], slots[a], slots[b]
                    for w in range(count):
                        squares[first, second, w] += product * weights[group, w]
    return squares


@njit(nogil=True, cache=True)
def grouped_sums(
    values: np.ndarray, index: np.ndarray, predictors: np.ndarray, table: np.ndarray,
    groups: np.ndarray, plain: np.ndarray, others: np.ndarray, weights: np.ndarray, weighted: np.ndarray,
) -> None:  # fmt: skip
    """Add each record's regressors to its row `groups` of `plain`, and times `weights` to `others` of `weighted`."""
    for at in range(len(index)):
        row, group, other, weight = uint64(index[at]), uint64(groups[at]), uint64(others[at]), weights[at]
        for k in range(len(predictors)):
            place, entry = _term(values[row, predictors[k].column], predictors[k])
            slot = table[place]
            plain[group, slot] += entry * (slot > 0)
            weighted[other, slot] += entry * weight * (slot > 0)
        plain[group, 0] += 1.0
        weighted[other, 0] += weight


@njit(nogil=True, cache=True)
def products(
    values: np.ndarray, index: np.ndarray, predictors: np.ndarray, table: np.ndarray,
    width: int, responses: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """X'Y."""
    sums = np.zeros((width, responses.shape[1]))
    for at in range(len(index)):
        for k in range(-1, len(predictors)):
            slot, entry = uint64(0), 1.0
            if k >= 0:
                place, entry = _term(values[uint64(index[at]), predictors[k].column], predictors[k])
                slot, entry = table[place], entry * (table[place] > 0)
            for response in range(responses.shape[1]):
                sums[slot, response] += entry * responses[at, response]
    return sums


def _vector_step(context: Any, sums: Any, factor: Any, address: Any) -> Any:
    """`sums` plus `factor` times as many floats at `address`, in vector instructions that numba won't find."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, factor, address = arguments
        vector = ir.VectorType(ir.DoubleType(), len(sums))
        lanes = [ir.Constant(ir.IntType(32), lane) for lane in range(len(sums))]
        old = factors = ir.Constant(vector, None)
        for number, lane in enumerate(lanes):
            old = builder.insert_element(old, builder.extract_value(result, number), lane)
            factors = builder.insert_element(factors, factor, lane)
        loaded = builder.load(builder.inttoptr(address, vector.as_pointer()), align=8, typ=vector)
        new = builder.fadd(old, builder.fmul(factors, loaded))
        for number, lane in enumerate(lanes):
            result = builder.insert_value(result, builder.extract_element(new, lane), number)
        return result

    return sums(sums, factor, address), generate


_add_scaled: Any = intrinsic(_vector_step)


@njit(nogil=True, cache=True)
def predict(
    values: np.ndarray, index: np.ndarray, numbers: np.ndarray, labels: np.ndarray,
    coefficients: np.ndarray, zeros: tuple[float, ...],
) -> np.ndarray:  # fmt: skip
    """`coefficients` has the shape (runs of responses, places, lanes), with the intercept in a last place.

    `zeros` has one for each lane, which tells numba their number as it compiles.
    """
    lanes = len(zeros)
    scores = np.empty((len(index), len(coefficients) * lanes))
    for run in range(len(coefficients)):
        base, step, first = coefficients[run].ctypes.data, uint64(8 * lanes), uint64(run * lanes)
        intercepts = _add_scaled(zeros, 1.0, base + step * uint64(coefficients.shape[1] - 1))
        for at in range(len(index)):
            row, sums = uint64(index[at]), intercepts
            for k in range(len(numbers)):
                value = values[row, numbers[k].column]
                applies = abs(value) < np.inf
                entry = (value - numbers[k].centre) * numbers[k].scale if applies else 1.0
                sums = _add_scaled(sums, entry, base + step * uint64(numbers[k].start + 1 - applies))
            for k in range(len(labels)):
                value = values[row, labels[k].column]
                place = uint64(labels[k].start + (int(value) if value >= 0 else labels[k].levels))
                sums = _add_scaled(sums, 1.0, base + step * place)
            for lane in range(lanes):
                scores[at, first + uint64(lane)] = sums[lane]
    return scores
