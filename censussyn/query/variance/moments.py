"""One pass over the records that reduces an estimator's scores to sums, from which any variance follows.

Each domain of each copy owns `width` slots. A record adds weighted values to a few slots of its domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from censussyn.compute.graphs import map_tasks, tree_reduce
from censussyn.query.domains import Domains, Slab
from censussyn.query.source import Block, Design

_MAX_NARROW = 3
_LONG_RUN = 500

Scorer = Callable[[Slab, Any], tuple[np.ndarray | None, np.ndarray]]
"""Gives each record's slots within its domain (None for all, in order) and its unweighted values for them."""


@dataclass(frozen=True, repr=False)
class Moments:
    totals: sparse.csr_array
    """Strata by slots."""
    squares: sparse.csr_array
    """Slots by slots: the cross-products of the sampled units' totals, times n/(n - 1)."""
    squares_corrected: sparse.csr_array
    """The same, times 1 - f."""
    units: sparse.csr_array
    """Strata by domains: the sampled units that have a record in the domain."""
    records: np.ndarray
    undefined: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*map(add, vars(self).values(), vars(other).values()))


def moments(blocks: list[Delayed], domains: Domains, design: Delayed, scorer: Scorer, parameters: Any) -> Delayed:
    """`parameters` goes to the scorer, and has the attribute `width`."""
    return tree_reduce(add, map_tasks(_scan, [(block,) for block in blocks], domains, design, scorer, parameters))


def _scan(block: Block, domains: Domains, design: Design, scorer: Scorer, parameters: Any) -> Moments:
    parts = (
        _slab_moments(slab, domains, design, parameters.width, *scorer(slab, parameters))
        for slab in domains.slabs(block, parameters.values_per_record)
    )
    return sum(parts, next(parts))


def _slab_moments(
    slab: Slab, domains: Domains, design: Design, width: int, slots: np.ndarray | None, values: np.ndarray
) -> Moments:
    values = values * slab("_weight")[:, None]
    if slots is None and width > _MAX_NARROW and "_cluster" not in slab.columns:
        return _wide_moments(slab, domains, design, values)
    slots = slab.domain[:, None] * width + (np.arange(width) if slots is None else slots)
    stratum = slab("_stratum").astype(np.int64)
    shape = (len(design.units), domains.count * width)
    factors = design.inflation, design.inflation * (1 - design.fractions)
    counted: np.ndarray | slice
    if "_cluster" in slab.columns:
        # Clusters never straddle blocks, so their totals here are whole.
        cluster = slab("_cluster").astype(np.int64)
        sums = _by_cluster(
            cluster * domains.copies + slab.domain // domains.groups, stratum, slots, values, shape, factors
        )
        counted = np.unique(cluster * domains.count + slab.domain, return_index=True)[1]
    else:
        sums, counted = _by_record(stratum, slots, values, shape, factors), slice(None)
    cells, which = compress(stratum[counted] * domains.count + slab.domain[counted])
    units = sparse.csr_array((np.bincount(which), np.divmod(cells, domains.count)), (shape[0], domains.count))
    counts = (np.bincount(domain, minlength=domains.count) for domain in (slab.domain, slab.undefined))
    return Moments(*sums, units, *counts)


def _wide_moments(slab: Slab, domains: Domains, design: Design, values: np.ndarray) -> Moments:
    """Records that fill all their domain's slots, whose products are a matter of matrices."""
    width, strata, stratum = values.shape[1], len(design.units), slab("_stratum")
    size, parts = domains.count * width, []
    factors = design.inflation, design.inflation * (1 - design.fractions)
    for number, rows in slab.by_domain():
        own, its = values[rows].T, stratum[rows]
        if (its[1:] < its[:-1]).any():
            own, its = own[:, np.argsort(its, kind="stable")], np.sort(its)
        edges = np.append(np.flatnonzero(np.append(True, its[1:] != its[:-1])), len(its))
        present, counts = its[edges[:-1]].astype(np.intp), np.diff(edges)
        if len(its) >= _LONG_RUN * len(present):
            by_stratum = np.array([own[:, a:b] @ own[:, a:b].T for a, b in pairwise(edges)])
            squares = [np.tensordot(factor[present], by_stratum, 1) for factor in factors]
        else:
            squares = [(own * factor[present].repeat(counts)) @ own.T for factor in factors]
        totals = np.add.reduceat(own, edges[:-1], axis=1).T
        parts.append((np.full(len(present), number), present, counts, totals, [number], [squares]))
    empty = (*[np.zeros(0, np.intp)] * 3, np.zeros((0, width)), np.zeros(0, np.intp), np.zeros((0, 2, width, width)))
    domain, stratum, counts, totals, occupied, products = map(np.concatenate, zip(empty, *parts, strict=True))
    slots, own_slots = (numbers[:, None] * width + np.arange(width) for numbers in (domain, occupied))
    where = np.repeat(own_slots, width, axis=1).ravel(), np.tile(own_slots, width).ravel()
    return Moments(
        sparse.csr_array((totals.ravel(), (stratum.repeat(width), slots.ravel())), (strata, size)),
        sparse.csr_array((products[:, 0].ravel(), where), (size, size)),
        sparse.csr_array((products[:, 1].ravel(), where), (size, size)),
        sparse.csr_array((counts, (stratum, domain)), (strata, domains.count)),
        np.bincount(domain, counts, domains.count).astype(np.int64),
        np.bincount(slab.undefined, minlength=domains.count),
    )


Sums = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


def _by_cluster(
    unit: np.ndarray, stratum: np.ndarray, slots: np.ndarray, values: np.ndarray,
    shape: tuple[int, int], factors: tuple[np.ndarray, np.ndarray],
) -> Sums:  # fmt: skip
    _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
    entries = values.ravel(), (np.repeat(unit, values.shape[1]), slots.ravel())
    unit_totals = sparse.csr_array(entries, (len(first), shape[1]))
    membership = sparse.csr_array(
        (np.ones(len(first)), (stratum[first], np.arange(len(first)))), (shape[0], len(first))
    )
    squares, corrected = (unit_totals.T @ (unit_totals * factor[stratum[first], None]) for factor in factors)
    return membership @ unit_totals, squares.tocsr(), corrected.tocsr()


def _by_record(
    stratum: np.ndarray, slots: np.ndarray, values: np.ndarray,
    shape: tuple[int, int], factors: tuple[np.ndarray, np.ndarray],
) -> Sums:  # fmt: skip
    """Records that share their first slot share them all, so sums are taken for each first slot and stratum."""
    size = values.shape[1]
    low = slots[:, 0].min(initial=shape[1])
    cells, which = compress((slots[:, 0] - low) * shape[0] + stratum)
    example = np.empty(len(cells), dtype=np.int64)
    example[which] = np.arange(len(which))
    cell_slots, cell_stratum = slots[example], stratum[example]
    sums = np.column_stack([np.bincount(which, column, len(cells)) for column in values.T])
    totals = sparse.csr_array((sums.ravel(), (np.repeat(cell_stratum, size), cell_slots.ravel())), shape)

    products = np.empty((len(cells), size, size))
    for a, b in zip(*np.triu_indices(size), strict=True):
        products[:, a, b] = products[:, b, a] = np.bincount(which, values[:, a] * values[:, b], len(cells))
    weighted = [products * factor[cell_stratum, None, None] for factor in factors]
    where = np.repeat(cell_slots, size, axis=1).ravel(), np.tile(cell_slots, size).ravel()
    squares, corrected = (sparse.csr_array((part.ravel(), where), (shape[1], shape[1])) for part in weighted)
    return totals, squares, corrected


def compress(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with the inverse, but without a sort where the keys are dense."""
    if not len(keys) or keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[keys]
