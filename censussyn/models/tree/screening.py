"""Keeping the strongest of very many predictors, each judged alone (Fan and Lv 2008).

Among hundreds of predictors and few records, most splits that beat chance would be chance after all.
"""

import math
from dataclasses import replace

import numpy as np
from numba import njit

from censussyn.models.blocks import Blocks, gather, gathered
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
    numbers = np.sort(gathered(_evenly(rows, _BINS * _PER_BIN).blocks, predictors[~labelled]), axis=1)
    pivots = np.zeros((len(predictors), _BINS - 1))
    pivots[~labelled] = numbers[:, np.arange(1, _BINS) * numbers.shape[1] // _BINS]
    starts = np.append(0, (np.where(labelled, levels, _BINS) + 1).cumsum())
    sums, sized = np.zeros((starts[-1], LANES), np.float32), lane_table(np.insert(responses, 0, 1, axis=1))
    _sum_by_bin(rows.blocks, predictors, labelled, starts, pivots, sized, sums)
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
def _sum_by_bin(
    blocks: Blocks, columns: np.ndarray, labelled: np.ndarray, starts: np.ndarray,
    pivots: np.ndarray, sized: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add each row of `sized` to its cell of each column. The first cell is for an unknown value."""
    values, cells = np.empty(len(sized)), np.empty(len(sized), np.int64)
    for k in range(len(columns)):
        gather(blocks, columns[k], 0, values)
        if labelled[k]:
            for row in range(len(values)):
                cells[row] = 1 + int(values[row] if values[row] > -1 else -1.0)
        else:
            own = pivots[k]
            for row in range(len(values)):
                cell = np.int64(values[row] == values[row])
                for pivot in range(_BINS - 1):
                    cell += values[row] > own[pivot]
                cells[row] = cell
        for row in range(len(values)):
            add_to(sums, starts[k] + cells[row], 0, load(sized, row, 0))
