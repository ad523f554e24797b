"""The moments of a ratio in a large unclustered design, at little more than the cost of reading its columns.

They are the sums that `variance.moments` defines. A *cell* is one group in one stratum. Records are assigned to cells
once for all the copies in which the grouping columns are the same, and a compiled loop adds up each cell.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from censussyn.query.domains import Domains
from censussyn.query.estimators.ratio_parameters import Ratio
from censussyn.query.source import Block, Design
from censussyn.query.variance.moments import Moments, compress

# The sums kept for each cell. Y and X are a record's two weighted scores, as `Ratio` defines them.
_SUMS = 7
_RECORDS, _UNDEFINED, _Y, _X, _YY, _XY, _XX = range(_SUMS)


class _CellSums(NamedTuple):
    """A row for each pair of a copy and a cell."""

    copy: np.ndarray
    cell: np.ndarray
    sums: np.ndarray


def scan_ratio(block: Block, domains: Domains, design: Design, ratio: Ratio) -> Moments:
    """The moments of one block."""
    arrays = {name: block.read(name) for name in [*domains.names, *domains.design_columns]}
    if not arrays["_weight"].size:  # a lazy sample can miss a block: one record of no weight stands in
        arrays = {name: np.zeros((*values.shape[:3], 1), values.dtype) for name, values in arrays.items()}
    strata = len(design.units)
    copy, cell, sums = map(np.concatenate, zip(*_cell_sums(arrays, domains, strata, ratio), strict=True))
    group, stratum = np.divmod(cell, strata)
    domain = copy * domains.groups + group
    records, undefined, y, x, yy, xy, xx = sums.T
    slots, size = 2 * domain[:, None] + np.arange(2), 2 * domains.count
    totals = sparse.csr_array((np.column_stack([y, x]).ravel(), (stratum.repeat(2), slots.ravel())), (strata, size))
    products, where = np.column_stack([yy, xy, xy, xx]), (slots.repeat(2, axis=1).ravel(), np.tile(slots, 2).ravel())
    squares, corrected = (
        sparse.csr_array(((products * factor[stratum, None]).ravel(), where), (size, size))
        for factor in (design.inflation, design.inflation * (1 - design.fractions))
    )
    units = sparse.csr_array((records.astype(np.int64), (stratum, domain)), (strata, domains.count))
    counts = (np.bincount(domain, count, domains.count).astype(np.int64) for count in (records, undefined))
    return Moments(totals, squares, corrected, units, *counts)


def _cell_sums(arrays: dict[str, np.ndarray], domains: Domains, strata: int, ratio: Ratio) -> Iterator[_CellSums]:
    """The cells' sums, for each set of copies that share their grouping columns and condition."""
    names = [name for part in (*domains.by, domains.where) if part for name in part.names]
    distinct, records = np.broadcast_shapes((1, 1, 1), *(arrays[n].shape[:3] for n in names)), arrays["_weight"].size
    weights, count = arrays["_weight"].ravel(), math.prod(distinct)
    # Three axes: the sets of copies, the copies within a set, and the records.
    rows = {name: v.reshape(min(count, v.size // records), -1, records) for name, v in arrays.items()}
    for number, copies in enumerate(np.arange(domains.copies).reshape(count, -1)):
        own = {name: values[number * len(values) // count] for name, values in rows.items()}
        first = {name: values[0] for name, values in own.items()}
        group, inside = domains.membership(first.__getitem__, records)
        # Records outside every domain go to a first cell, which is dropped.
        cells, which = compress(np.append((group * strata + first["_stratum"] + 1) * inside, 0))
        cells, which = cells[1:] - 1, which[:-1].astype(np.uint32)
        reference = np.append(0, ratio.reference[cells // strata])
        varying = max(len(own[name]) for name in ratio.names)
        own = {name: _repeated(own[name], varying) for name in ratio.names}
        numerator = ratio.numerator.numbers(own.__getitem__)
        sums = None if ratio.denominator else _add_means(which, numerator, weights, reference)
        if sums is None or not np.isfinite(sums[:, 1:]).all():
            denominator = ratio.denominator.numbers(own.__getitem__) if ratio.denominator else np.ones(numerator.shape)
            applies = np.ones(numerator.shape, dtype=bool)
            for part, values in ((ratio.numerator, numerator), (ratio.denominator, denominator)):
                for name in part.names if part else ():
                    applies &= np.isfinite(values) | ~np.isnan(own[name])
            sums = _add_ratios(which, numerator, denominator, applies, weights, reference)
        yield _CellSums(
            copies.repeat(len(cells)),
            np.tile(cells, len(copies)),
            _repeated(sums[:, 1:], len(copies)).reshape(-1, _SUMS),
        )


def _repeated(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) == count else rows.repeat(count // len(rows), axis=0)


@njit(nogil=True, cache=True)
def _add_means(which: np.ndarray, values: np.ndarray, weights: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """As `_add_ratios` where every value is finite and the denominator is 1."""
    sums = np.zeros((len(values), len(reference), _SUMS))
    for at in range(len(which)):
        sums[0, which[at], _RECORDS] += 1
        sums[0, which[at], _X] += weights[at]
        sums[0, which[at], _XX] += weights[at] * weights[at]
    for copy in range(len(values)):
        for cell in range(len(reference)):
            sums[copy, cell, _RECORDS] = sums[0, cell, _RECORDS]
            sums[copy, cell, _X] = sums[0, cell, _X]
            sums[copy, cell, _XX] = sums[0, cell, _XX]
        for at in range(len(which)):
            cell, weight = which[at], weights[at]
            y = (values[copy, at] - reference[cell]) * weight
            sums[copy, cell, _Y] += y
            sums[copy, cell, _YY] += y * y
            sums[copy, cell, _XY] += y * weight
    return sums


@njit(nogil=True, cache=True)
def _add_ratios(
    which: np.ndarray, numerator: np.ndarray, denominator: np.ndarray, applies: np.ndarray,
    weights: np.ndarray, reference: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Copies by cells by sums. `which` is each record's cell.

    A record with no finite value counts as undefined if its columns apply to it, and is otherwise outside the domain.
    """
    sums = np.zeros((len(numerator), len(reference), _SUMS))
    for copy in range(len(numerator)):
        for at in range(len(which)):
            cell, above, below = which[at], numerator[copy, at], denominator[copy, at]
            if np.isfinite(above) and np.isfinite(below):
                y, x = (above - reference[cell] * below) * weights[at], below * weights[at]
                sums[copy, cell, _RECORDS] += 1
                sums[copy, cell, _Y] += y
                sums[copy, cell, _X] += x
                sums[copy, cell, _YY] += y * y
                sums[copy, cell, _XY] += x * y
                sums[copy, cell, _XX] += x * x
            else:
                sums[copy, cell, _UNDEFINED] += applies[copy, at]
    return sums
