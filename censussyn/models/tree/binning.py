"""A subsample's predictors as the small codes that a tree is grown on."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64

from censussyn.models.blocks import Blocks, gather, gathered
from censussyn.models.protocol import Rows

_BINS = 128
_SHARES = (1 - np.cos(np.linspace(0, np.pi, _BINS + 1)[1:-1])) / 2
_BINNING_SAMPLE = 8192
_ROWS_IN_CACHE = 1_024


class Binned(NamedTuple):
    """Each has a row for each column."""

    bins: np.ndarray
    counts: np.ndarray
    edges: np.ndarray
    """Upper ends of a number's bins: each value if there are few, else quantiles, finer in the tails."""


def binned(rows: Rows, columns: np.ndarray, levels: np.ndarray) -> Binned:
    """`levels` is 0 for an ordered column. The first bin is for what is unknown or does not apply."""
    ordered = levels == 0
    some = gathered(rows.take(slice(None, None, max(1, len(rows) // _BINNING_SAMPLE))).blocks, columns[ordered])
    edges = np.full((len(columns), 2 * _BINS), np.inf)
    edges[ordered] = _edges(np.sort(np.fmax(some, -np.inf), axis=1))
    counts = np.where(ordered, (edges < np.inf).sum(axis=1), levels) + 1
    return Binned(_bins(rows.blocks, columns, ordered, edges), counts, edges)


@njit(nogil=True, cache=True)
def _edges(ascending: np.ndarray) -> np.ndarray:
    edges, count = np.full((len(ascending), 2 * _BINS), np.inf), ascending.shape[1]
    for k in range(len(ascending)):
        distinct = min(count, 1)
        for at in range(1, count):
            distinct += ascending[k, at] != ascending[k, at - 1]
        edges[k, 0], last = -np.inf, 0
        for at in range(count if distinct <= _BINS else len(_SHARES)):
            value = ascending[k, at if distinct <= _BINS else int(_SHARES[at] * count)]
            last += value > edges[k, last]
            edges[k, last] = value
    return edges


@njit(nogil=True, cache=True)
def _bins(blocks: Blocks, columns: np.ndarray, ordered: np.ndarray, edges: np.ndarray) -> np.ndarray:
    bins, some = np.zeros((len(columns), len(blocks[0].places)), np.uint16), np.empty(_ROWS_IN_CACHE)
    for k in range(len(columns)):
        for first in range(0, bins.shape[1], _ROWS_IN_CACHE):
            count = min(_ROWS_IN_CACHE, bins.shape[1] - first)
            own, its_edges = bins[k, first : first + count], edges[k]
            gather(blocks, columns[k], first, some[:count])
            if not ordered[k]:
                for at in range(count):
                    own[at] = int(some[at]) + 1 if some[at] >= 0 else 0
                continue
            # A binary search, in which all the rows take each step together, so that none waits for another.
            step = _BINS
            while step:
                for at in range(count if its_edges[step - 1] < np.inf else 0):
                    own[at] += step * (some[at] > its_edges[uint64(own[at] + step - 1)])
                step //= 2
    return bins
