"""Keeping the strongest of very many predictors, each judged alone (Fan and Lv 2008).

Among hundreds of predictors and few records, most splits that beat chance would be chance after all.
"""

import math
from dataclasses import replace

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.protocol import Rows, Target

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
    pivots = rows.values[_evenly(rows, _BINS * _PER_BIN).index][:, predictors].T
    pivots = np.sort(pivots, axis=1)[:, np.arange(1, _BINS) * pivots.shape[1] // _BINS]
    strengths = _strengths(rows.values, rows.index, predictors, levels, pivots.copy(), _responses(target, rows))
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


@njit(nogil=True, cache=True)
def _strengths(
    values: np.ndarray, index: np.ndarray, predictors: np.ndarray, levels: np.ndarray,
    pivots: np.ndarray, responses: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Each predictor's sum of squares between its bins, in standard deviations beyond what chance gives."""
    starts, width = np.zeros(len(predictors) + 1, np.uint64), responses.shape[1]
    for k in range(len(predictors)):
        starts[k + 1] = starts[k] + uint64((levels[k] or _BINS) + 1)
    sizes, sums = np.zeros(starts[-1]), np.zeros((starts[-1], width))
    for row in range(len(index)):
        for k in range(len(predictors)):
            value, place = values[uint64(index[row]), uint64(predictors[k])], 0
            if np.isnan(value):
                place = levels[k] or _BINS
            elif levels[k]:
                place = int(value)
            else:
                for pivot in range(_BINS - 1):
                    place += value > pivots[k, pivot]
            cell = starts[k] + uint64(place)
            sizes[cell] += 1
            for response in range(width):
                sums[cell, response] += responses[row, response]
    strengths = np.empty(len(predictors))
    for k in range(len(predictors)):
        between, freedom = 0.0, -width
        for cell in range(starts[k], starts[k + 1]):
            for response in range(width if sizes[cell] else 0):
                between, freedom = between + sums[cell, response] ** 2 / sizes[cell], freedom + 1
        strengths[k] = (between - freedom) / np.sqrt(2 * freedom) if freedom else -np.inf
    return strengths
