"""The moments of a ratio in a large unclustered design, at little more than the cost of reading its columns.

Records are put into cells once for all the copies that agree on them, and a compiled loop does the rest.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numba import njit
from scipy import sparse

from censussyn.query.domains import Domains
from censussyn.query.source import Block, Design
from censussyn.query.variance.moments import Moments, compress

if TYPE_CHECKING:
    from censussyn.query.estimators.ratios import Ratio

_SUMS = 7


def scan_ratio(block: Block, domains: Domains, design: Design, ratio: "Ratio") -> Moments:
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


def _cell_sums(
    arrays: dict[str, np.ndarray], domains: Domains, strata: int, ratio: "Ratio"
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Copies, cells of a group and a stratum, and a row of sums for each pair."""
    names = [name for part in (*domains.by, domains.where) if part for name in part.names]
    distinct, records = np.broadcast_shapes((1, 1, 1), *(arrays[n].shape[:3] for n in names)), arrays["_weight"].size
    weights, count = arrays["_weight"].ravel(), math.prod(distinct)
    # Three axes: the copies' distinct memberships, the copies that share each, and the records.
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
        top = ratio.numerator.numbers(own.__getitem__)
        sums = None if ratio.denominator else _add_means(which, top, weights, reference)
        if sums is None or not np.isfinite(sums[:, 1:]).all():
            bottom = ratio.denominator.numbers(own.__getitem__) if ratio.denominator else np.ones(top.shape)
            applies = np.ones(top.shape, dtype=bool)
            for part, values in ((ratio.numerator, top), (ratio.denominator, bottom)):
                for name in part.names if part else ():
                    applies &= np.isfinite(values) | ~np.isnan(own[name])
            sums = _add_ratios(which, top, bottom, applies, weights, reference)
        yield (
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
        sums[0, which[at], 0] += 1
        sums[0, which[at], 3] += weights[at]
        sums[0, which[at], 6] += weights[at] * weights[at]
    for copy in range(len(values)):
        for cell in range(len(reference)):
            sums[copy, cell, 0], sums[copy, cell, 3] = sums[0, cell, 0], sums[0, cell, 3]
            sums[copy, cell, 6] = sums[0, cell, 6]
        for at in range(len(which)):
            place, weight = which[at], weights[at]
            y = (values[copy, at] - reference[place]) * weight
            sums[copy, place, 2] += y
            sums[copy, place, 4] += y * y
            sums[copy, place, 5] += y * weight
    return sums


@njit(nogil=True, cache=True)
def _add_ratios(
    which: np.ndarray, top: np.ndarray, bottom: np.ndarray, applies: np.ndarray,
    weights: np.ndarray, reference: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For each copy and cell: its records, those that have no value, both scores, and their three products."""
    sums = np.zeros((len(top), len(reference), _SUMS))
    for copy in range(len(top)):
        for at in range(len(which)):
            cell, over, under = which[at], top[copy, at], bottom[copy, at]
            if np.isfinite(over) and np.isfinite(under):
                y, x = (over - reference[cell] * under) * weights[at], under * weights[at]
                sums[copy, cell, 0] += 1
                sums[copy, cell, 2] += y
                sums[copy, cell, 3] += x
                sums[copy, cell, 4] += y * y
                sums[copy, cell, 5] += x * y
                sums[copy, cell, 6] += x * x
            else:
                sums[copy, cell, 1] += applies[copy, at]
    return sums
