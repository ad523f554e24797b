"""Compiled loops for linear models. Unlike BLAS, they round a row the same way in any block.

Indices are unsigned, which spares numba a test for negative ones at every step.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic
from numpy import uint64

from censussyn.models.blocks import Blocks, column_of, gather

PREDICTOR = np.dtype([("column", "u8"), ("levels", "i8"), ("start", "i8"), ("centre", "f8"), ("scale", "f8")])
"""From `start`, a table of slots has the regressor of each label and of a gap, or of a number and of its absence.

Slot 0 is the intercept's, and there it stands for no regressor.
"""
_BATCH, _SMALL_BATCH = 504, 200
_AT_ONCE = 4


@njit(nogil=True, cache=True)
def _terms(
    blocks: Blocks, predictor: Any, table: np.ndarray, start: int, slots: np.ndarray, entries: np.ndarray
) -> None:
    """One predictor's slot and entry for each record from `start` on. Slot 0 has the entry 0."""
    gather(blocks, predictor.column, start, entries)
    first, levels, centre, scale = predictor.start, predictor.levels, predictor.centre, predictor.scale
    if levels:
        for at in range(len(entries)):
            slots[at] = table[uint64(first + int(entries[at] if 0 <= entries[at] < levels else float(levels)))]
            entries[at] = slots[at] > 0
    else:
        own, absent = table[first], table[first + 1]
        for at in range(len(entries)):
            applies = abs(entries[at]) < np.inf
            slots[at] = own if applies else absent
            entries[at] = (entries[at] - centre) * scale if applies else 1.0 * (absent > 0)


@njit(nogil=True, cache=True)
def weighted_squares(
    blocks: Blocks, predictors: np.ndarray, table: np.ndarray, width: int, groups: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The lower triangle of X'WX for each column of `weights`, which has a row for each group of records."""
    count = uint64(weights.shape[1])
    squares = np.zeros((width, width, count))
    own_slots, own_entries = np.empty(_SMALL_BATCH, np.uint64), np.empty(_SMALL_BATCH)
    # Each record's list of the regressors that are not zero, the intercept first.
    slots, entries = (
        np.zeros((_SMALL_BATCH, len(predictors) + 2), np.uint64),
        np.ones((_SMALL_BATCH, len(predictors) + 2)),
    )
    for start in range(0, len(groups), _SMALL_BATCH):
        records = min(_SMALL_BATCH, len(groups) - start)
        used = np.ones(records, np.uint64)
        for k in range(len(predictors)):
            _terms(blocks, predictors[k], table, start, own_slots, own_entries[:records])
            for at in range(records):
                slots[at, used[at]], entries[at, used[at]] = own_slots[at], own_entries[at]
                used[at] += uint64(own_slots[at] != 0)
        for at in range(records):
            group = uint64(groups[start + at])
            for a in range(used[at]):
                first = slots[at, a]
                if count == 1:
                    weighted = entries[at, a] * weights[group, 0]
                    for b in range(a + uint64(1)):
                        squares[first, slots[at, b], 0] += weighted * entries[at, b]
                else:
                    for b in range(a + uint64(1)):
                        product, second = entries[at, a] * entries[at, b], slots[at, b]
                        for w in range(count):
                            squares[first, second, w] += product * weights[group, w]
    return squares


@njit(nogil=True, cache=True)
def grouped_sums(
    blocks: Blocks, predictors: np.ndarray, table: np.ndarray,
    groups: np.ndarray, plain: np.ndarray, others: np.ndarray, weights: np.ndarray, weighted: np.ndarray,
) -> None:  # fmt: skip
    """Add each record's regressors to its row `groups` of `plain`, and times `weights` to `others` of `weighted`."""
    slots, entries = np.empty(_BATCH, np.uint64), np.empty(_BATCH)
    for start in range(0, len(groups), _BATCH):
        records = min(_BATCH, len(groups) - start)
        slots[:], entries[:] = 0, 1.0
        for k in range(-1, len(predictors)):
            if k >= 0:
                _terms(blocks, predictors[k], table, start, slots, entries[:records])
            for at in range(records):
                row = uint64(start + at)
                plain[uint64(groups[row]), slots[at]] += entries[at]
                weighted[uint64(others[row]), slots[at]] += entries[at] * weights[row]


def _add_scaled_run(context: Any, sums: Any, row: Any, factor: Any, terms: Any, term: Any, zeros: Any) -> Any:
    """`sums[row] += factor * terms[term]`, by vector instructions that numba won't find.

    The rows are as long as the tuple `zeros`, which tells numba their length as it compiles.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), len(zeros))

        def address(table: int, row: int) -> Any:
            array = context.make_array(signature.args[table])(context, builder, arguments[table])
            return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [arguments[row]])

        factors = ir.Constant(vector, None)
        for lane in range(len(zeros)):
            factors = builder.insert_element(factors, arguments[2], ir.Constant(ir.IntType(32), lane))
        old, added = (builder.load(its, align=8, typ=vector) for its in (address(0, 1), address(3, 4)))
        builder.store(builder.fadd(old, builder.fmul(factors, added)), address(0, 1), align=8)
        return context.get_dummy_value()

    return types.none(sums, types.int64, types.float64, terms, types.int64, zeros), generate


_add_scaled: Any = intrinsic(_add_scaled_run)


@njit(nogil=True, cache=True)
def products(
    blocks: Blocks, predictors: np.ndarray, table: np.ndarray, width: int,
    responses: np.ndarray, zeros: tuple[float, ...],
) -> np.ndarray:  # fmt: skip
    """X'Y, for as many responses as `zeros`."""
    sums = np.zeros((width, len(zeros)))
    slots, entries, used = np.empty(_BATCH, np.uint64), np.empty(_BATCH), np.empty(_BATCH + 1, np.uint64)
    for start in range(0, len(responses), _BATCH):
        records = min(_BATCH, len(responses) - start)
        slots[:], entries[:] = 0, 1.0
        for k in range(-1, len(predictors)):
            if k >= 0:
                _terms(blocks, predictors[k], table, start, slots, entries[:records])
            count = uint64(0)
            for at in range(records):
                used[count] = at
                count += uint64(entries[at] != 0)
            for at in used[:count]:
                _add_scaled(sums, slots[at], entries[at], responses, uint64(start) + at, zeros)
    return sums


@njit(nogil=True, cache=True)
def _add_numbers(blocks: Blocks, numbers: np.ndarray, by_place: np.ndarray, start: int, sums: np.ndarray) -> None:
    """`sums` is responses by records. It takes several regressors at a time, which saves loading and storing it."""
    entries, places, count = np.zeros((_AT_ONCE + 1, sums.shape[1])), np.zeros(_AT_ONCE + 1, np.int64), 0
    for k in range(len(numbers)):
        own, absent, centre, scale = entries[count], entries[count + 1], numbers[k].centre, numbers[k].scale
        gather(blocks, numbers[k].column, start, own)
        lacking = 0
        for at in range(len(own)):
            applies = abs(own[at]) < np.inf
            own[at], absent[at] = (own[at] - centre) * scale if applies else 0.0, 0.0 if applies else 1.0
            lacking += not applies
        places[count], places[count + 1] = numbers[k].start, numbers[k].start + 1
        count += 2 if lacking else 1
        while count >= _AT_ONCE or (count > 0 and k + 1 == len(numbers)):
            entries[count:] = 0
            a, b, c, d = entries[0], entries[1], entries[2], entries[3]
            for response in range(len(sums)):
                total, slopes = sums[response], by_place[:, response]
                w, x, y, z = slopes[places[0]], slopes[places[1]], slopes[places[2]], slopes[places[3]]
                for at in range(len(total)):
                    total[at] = total[at] + a[at] * w + b[at] * x + c[at] * y + d[at] * z
            count = max(0, count - _AT_ONCE)
            left_over = entries[_AT_ONCE]
            for at in range(len(a) * count):
                a[at] = left_over[at]
            places[0] = places[_AT_ONCE]


@njit(nogil=True, cache=True)
def predict(
    blocks: Blocks, numbers: np.ndarray, labels: np.ndarray, by_place: np.ndarray, zeros: tuple[float, ...],
    found: np.ndarray,
) -> None:  # fmt: skip
    """Fill `found`, responses by records. `by_place` has as many columns as `zeros`, and the intercepts last."""
    sums = np.zeros((_BATCH, len(zeros)))
    for start in range(0, found.shape[1], _BATCH):
        count = min(_BATCH, found.shape[1] - start)
        by_numbers = np.empty((len(found), count))
        for response in range(len(found)):
            by_numbers[response] = by_place[-1, response]
        _add_numbers(blocks, numbers, by_place, start, by_numbers)
        for response in range(len(found)):
            for at in range(count):
                sums[at, response] = by_numbers[response, at]
        for label in labels:
            codes, index = column_of(blocks, label.column, start, start + count)
            own, unknown = by_place[label.start :], float(label.levels)
            for at in range(len(index)):
                code = abs(codes[uint64(index[at])])  # so that what does not apply counts as unknown
                _add_scaled(sums, at, 1.0, own, int(code if code < unknown else unknown), zeros)
        for response in range(len(found)):
            for at in range(count):
                found[response, uint64(start + at)] = sums[at, response]
