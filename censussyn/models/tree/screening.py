"""Keeping the strongest of very many predictors, each judged alone (Fan and Lv 2008).

Among hundreds of predictors and few records, most splits that beat chance would be chance after all.
"""

import math
from dataclasses import replace

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree.calibrated import lane_table
from censussyn.models.tree.lanes import LANES, add_to, load

_ALWAYS_KEPT = 48
_RECORDS, _LABELS, _BINS, _PER_BIN = 4_000, 4, 8, 8


def screened(target: Target, subsample: Rows) -> Target:
    """`subsample` has a number's normal scores. A first guess keeps fewer predictors, since it is soon replaced."""
    records = max(3.0, len(subsample) * target.census_scale)
    most = _ALWAYS_KEPT if target.rough else max(_ALWAYS_KEPT, int(records / math.log(records)))
    if len(target.predictors) <= most:
        return target
    rows, predictors = _evenly(subsample, _RECORDS), np.array(target.predictors)
    levels = np.array([len(target.columns[at].labels) for at in target.predictors])
    labelled, responses = levels > 0, _responses(target, rows)
    numbers = np.sort(rows.values[_evenly(rows, _BINS * _PER_BIN).index].T[predictors[~labelled]], axis=1)
    pivots = numbers[:, np.arange(1, _BINS) * numbers.shape[1] // _BINS].T.copy()
    starts = np.append(0, (np.where(labelled, levels, _BINS) + 1).cumsum())
    sums, sized = np.zeros((starts[-1], LANES), np.float32), lane_table(np.insert(responses, 0, 1, axis=1))
    _sum_by_label(rows.values, rows.index, predictors[labelled], starts[:-1][labelled], sized, sums)
    _sum_by_range(rows.values, rows.index, predictors[~labelled], starts[:-1][~labelled], pivots, sized, sums)
    strengths = _strengths(sums, starts[:-1], responses.shape[1])
    kept = set(predictors[np.argsort(-strengths, kind="stable")[:most]].tolist())
    kept.update((target.reference, target.role, *(target.limits or ())), *target.margins.asked)
    return replace(target, predictors=tuple(at for at in target.predictors if at in kept))


def _evenly(rows: Rows, most: int) -> Rows:
    return rows.take(np.arange(0, len(rows), -(-len(rows) // most)))


def _responses(target: Target, rows: Rows) -> np.ndarray:
    """Standardised: indicators of the commonest labels, or a number and its square."""
    values = rows.column(target.position)
    if target.column.labels:
        found = values[:, None] == np.argsort(-np.bincount(values.astype(np.intp)), kind="stable")[:_LABELS]
    else:
        found = np.column_stack([values, values**2])
    return (found - found.mean(axis=0)) / np.maximum(found.std(axis=0), 1e-9)


def _strengths(sums: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Each predictor's sum of squares between its bins, in standard deviations beyond what chance gives."""
    sizes, totals = sums[:, 0], sums[:, 1:]
    between = np.add.reduceat(np.vecdot(totals, totals) / np.maximum(sizes, 1), starts)
    freedom = width * (np.add.reduceat(sizes > 0, starts) - 1)
    return np.where(freedom > 0, (between - freedom) / np.sqrt(2 * np.maximum(freedom, 1)), -np.inf)


@njit(nogil=True, cache=True)
def _sum_by_label(
    values: np.ndarray, index: np.ndarray, columns: np.ndarray, starts: np.ndarray, sized: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row of `sized` to its cell of each column. The first cell is for an unknown value."""
    for row in range(len(index)):
        own, source = load(sized, row, 0), values[index[row]]
        for k in range(len(columns)):
            value = source[uint64(columns[k])]
            cell = starts[k] + (int(value) + 1 if value >= 0 else 0)
            add_to(sums, cell, 0, own)


@njit(nogil=True, cache=True)
def _sum_by_range(
    values: np.ndarray, index: np.ndarray, columns: np.ndarray, starts: np.ndarray,
    pivots: np.ndarray, sized: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    numbers, cells = np.empty(len(columns)), np.empty(len(columns), np.int64)
    for row in range(len(index)):
        own, source = load(sized, row, 0), values[index[row]]
        for k in range(len(columns)):
            numbers[k] = source[uint64(columns[k])]
        for k in range(len(columns)):
            cell = starts[k] + (numbers[k] == numbers[k])
            for pivot in range(_BINS - 1):
                cell += numbers[k] > pivots[pivot, k]
            cells[k] = cell
        for cell in cells:
            add_to(sums, cell, 0, own)
