"""One pass over the records that reduces an estimator's scores to sums, from which its design variance follows.

The variance of a total in a stratified sample of units (clusters, or else records) is, as in Cochran (1977),

    sum_h (1 - f_h) n_h/(n_h - 1) (sum_k z_hk z_hk' - t_h t_h'/n_h)

where `z_hk` is the weighted total of unit `k` in stratum `h`, and `t_h` is their sum. This file computes `t_h` and the
sums of `z z'`. A *domain* is one group in one copy, and a *slot* is one entry of `z`. Each domain has `width` slots,
such as the numerator and denominator of a ratio, and a record adds only to slots of its own domain.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from operator import add
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from censussyn.compute.graphs import map_tasks, tree_reduce
from censussyn.query.domains import Domains, Slab
from censussyn.query.source import Block, Design

_MAX_SPARSE_WIDTH = 3
_LARGE_STRATUM = 500


class ScoreParameters(Protocol):
    """What an estimator's score function needs besides the records."""

    @property
    def width(self) -> int:
        """The number of slots in a domain."""

    @property
    def values_per_record(self) -> int:
        """The number of slots that one record adds to."""


P = TypeVar("P", bound=ScoreParameters)

Scorer = Callable[[Slab, P], tuple[np.ndarray | None, np.ndarray]]
"""Gives each record's slots within its domain (None for all, in order) and its unweighted scores for them."""


class ScoredSlab(NamedTuple):
    """A slab with its records' slots, as a `Scorer` gives them, and their weighted scores."""

    slab: Slab
    slots: np.ndarray | None
    values: np.ndarray


@dataclass(frozen=True, repr=False)
class Moments:
    """The sums over some blocks of records. Those of different blocks add."""

    totals: sparse.csr_array
    """Strata by slots: the weighted totals."""
    squares: sparse.csr_array
    """Slots by slots: the cross-products of the sampled units' totals, times n/(n - 1)."""
    squares_corrected: sparse.csr_array
    """The same, times 1 - f."""
    units: sparse.csr_array
    """Strata by domains: the sampled units that have a record in the domain."""
    records: np.ndarray
    """The number of records in each domain."""
    undefined: np.ndarray
    """The number left out of each because a transform has no value for them."""
    cluster_weights: np.ndarray | float = 0.0
    """Two rows by domains: the sums of the squares and the fourth powers of the weight that each cluster has there."""

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*map(add, vars(self).values(), vars(other).values()))


def moments(
    blocks: list[Delayed], domains: Domains, design: Delayed, scorer: Scorer[P], parameters: Delayed
) -> Delayed:
    """The graph of the `Moments` of all blocks. `parameters` computes the scorer's second argument."""
    return tree_reduce(add, map_tasks(_scan, [(block,) for block in blocks], domains, design, scorer, parameters))


def _scan(block: Block, domains: Domains, design: Design, scorer: Scorer[P], parameters: P) -> Moments:
    def scored() -> Iterator[ScoredSlab]:
        for slab in domains.slabs(block, parameters.values_per_record):
            slots, values = scorer(slab, parameters)
            yield ScoredSlab(slab, slots, values * slab("_weight")[:, None])

    return block_moments(scored(), domains, design, parameters.width)


def block_moments(scored: Iterator[ScoredSlab], domains: Domains, design: Design, width: int) -> Moments:
    """The moments of one block, from the scores of each of its slabs."""
    first = next(scored)
    scored = chain([first], scored)
    if first.slots is None and width > _MAX_SPARSE_WIDTH and "_cluster" not in first.slab.columns:
        return _dense_moments(scored, domains, design, width)
    parts = zip(*(_sparse_moments(each, domains, design, width) for each in scored), strict=True)
    sums: list[Any] = [_joined(its) if sparse.issparse(its[0]) else sum(its) for its in parts]
    return Moments(*sums)


def _joined(parts: Sequence[sparse.coo_array]) -> sparse.csr_array:
    """Their sum. A table can have millions of slots, and each compressed matrix has a pointer for every one."""
    data, rows, columns = map(np.concatenate, zip(*((its.data, *its.coords) for its in parts), strict=True))
    return sparse.csr_array((data, (rows, columns)), parts[0].shape)


def _sparse_moments(scored: ScoredSlab, domains: Domains, design: Design, width: int) -> tuple[Any, ...]:
    """The fields of a slab's `Moments`, with each matrix as a list of entries."""
    slab, slots, values = scored
    slots = slab.domain[:, None] * width + (np.arange(width) if slots is None else slots)
    stratum = slab("_stratum").astype(np.int64)
    shape = (len(design.units), domains.count * width)
    factors = design.inflation, design.inflation * (1 - design.fractions)
    counted: np.ndarray | slice
    cluster_weights: np.ndarray | float = 0.0
    if "_cluster" in slab.columns:
        # Clusters never straddle blocks, so their totals here are whole.
        cluster = slab("_cluster").astype(np.int64)
        sums = _by_cluster(
            cluster * domains.copies + slab.domain // domains.groups, stratum, slots, values, shape, factors
        )
        _, counted, part = np.unique(cluster * domains.count + slab.domain, return_index=True, return_inverse=True)
        squares = np.bincount(part, slab("_weight")) ** 2
        cluster_weights = np.array([np.bincount(slab.domain[counted], w, domains.count) for w in (squares, squares**2)])
    else:
        sums, counted = _by_record(stratum, slots, values, shape, factors), slice(None)
    cells, which = compress(stratum[counted] * domains.count + slab.domain[counted])
    units = sparse.coo_array((np.bincount(which), np.divmod(cells, domains.count)), (shape[0], domains.count))
    counts = (np.bincount(domain, minlength=domains.count) for domain in (slab.domain, slab.undefined))
    return *sums, units, *counts, cluster_weights


class _DomainSums(NamedTuple):
    """The sums of one domain, or of several end to end. The first four have a row for each stratum of a domain."""

    domain: np.ndarray
    stratum: np.ndarray
    records: np.ndarray
    totals: np.ndarray
    occupied: np.ndarray
    """Each domain, once."""
    products: np.ndarray
    """For each of those, its matrices of `squares` and `squares_corrected`."""


def _dense_moments(scored: Iterator[ScoredSlab], domains: Domains, design: Design, width: int) -> Moments:
    """The moments by dense matrix products, for unclustered records that add to every slot of their domain."""
    strata, size, undefined = len(design.units), domains.count * width, np.zeros(domains.count, np.int64)
    factors = design.inflation, design.inflation * (1 - design.fractions)
    none = np.zeros(0, np.intp)  # a slab can be empty
    parts = [_DomainSums(none, none, none, np.zeros((0, width)), none, np.zeros((0, 2, width, width)))]
    for slab, _, values in scored:
        undefined += np.bincount(slab.undefined, minlength=domains.count)
        for domain, rows in slab.by_domain:
            parts.append(_domain_sums(domain, values[rows].T, slab("_stratum")[rows], factors))
    sums = _DomainSums(*map(np.concatenate, zip(*parts, strict=True)))
    slots, own_slots = (numbers[:, None] * width + np.arange(width) for numbers in (sums.domain, sums.occupied))
    where = np.repeat(own_slots, width, axis=1).ravel(), np.tile(own_slots, width).ravel()
    return Moments(
        sparse.csr_array((sums.totals.ravel(), (sums.stratum.repeat(width), slots.ravel())), (strata, size)),
        sparse.csr_array((sums.products[:, 0].ravel(), where), (size, size)),
        sparse.csr_array((sums.products[:, 1].ravel(), where), (size, size)),
        sparse.csr_array((sums.records, (sums.stratum, sums.domain)), (strata, domains.count)),
        np.bincount(sums.domain, sums.records, domains.count).astype(np.int64),
        undefined,
    )


def _domain_sums(
    domain: int, scores: np.ndarray, stratum: np.ndarray, factors: tuple[np.ndarray, np.ndarray]
) -> _DomainSums:
    """From one domain's weighted scores, which are slots by records."""
    if (stratum[1:] < stratum[:-1]).any():
        scores, stratum = scores[:, np.argsort(stratum, kind="stable")], np.sort(stratum)
    edges = np.append(np.flatnonzero(np.append(True, stratum[1:] != stratum[:-1])), len(stratum))
    present, counts = stratum[edges[:-1]].astype(np.intp), np.diff(edges)
    if len(stratum) >= _LARGE_STRATUM * len(present):
        by_stratum = np.array([scores[:, a:b] @ scores[:, a:b].T for a, b in pairwise(edges)])
        squares = [np.tensordot(factor[present], by_stratum, 1) for factor in factors]
    else:
        squares = [(scores * factor[present].repeat(counts)) @ scores.T for factor in factors]
    totals = np.add.reduceat(scores, edges[:-1], axis=1).T
    return _DomainSums(np.full(len(present), domain), present, counts, totals, np.array([domain]), np.array([squares]))


class _ScoreSums(NamedTuple):
    """The first three fields of `Moments`."""

    totals: sparse.coo_array
    squares: sparse.coo_array
    squares_corrected: sparse.coo_array


def _by_cluster(
    unit: np.ndarray, stratum: np.ndarray, slots: np.ndarray, values: np.ndarray,
    shape: tuple[int, int], factors: tuple[np.ndarray, np.ndarray],
) -> _ScoreSums:  # fmt: skip
    """The sums where the sampled unit is a cluster: its records are totalled before they are squared."""
    _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
    used, places = compress(slots.ravel())
    unit_totals = sparse.csr_array(
        (values.ravel(), (np.repeat(unit, values.shape[1]), places)), (len(first), len(used))
    )
    membership = sparse.csr_array(
        (np.ones(len(first)), (stratum[first], np.arange(len(first)))), (shape[0], len(first))
    )
    totals, by_slot = (membership @ unit_totals).tocoo(), unit_totals.T.tocsr()
    products = ((by_slot @ (unit_totals * factor[stratum[first], None])).tocoo() for factor in factors)
    squares = (sparse.coo_array((its.data, (used[its.row], used[its.col])), (shape[1], shape[1])) for its in products)
    return _ScoreSums(sparse.coo_array((totals.data, (totals.row, used[totals.col])), shape), *squares)


def _by_record(
    stratum: np.ndarray, slots: np.ndarray, values: np.ndarray,
    shape: tuple[int, int], factors: tuple[np.ndarray, np.ndarray],
) -> _ScoreSums:  # fmt: skip
    """The sums where the sampled unit is a record.

    Records that share their first slot share them all, so sums are taken for each first slot and stratum.
    """
    size = values.shape[1]
    low = slots[:, 0].min(initial=shape[1])
    cells, which = compress((slots[:, 0] - low) * shape[0] + stratum)
    representative = np.empty(len(cells), dtype=np.int64)
    representative[which] = np.arange(len(which))
    cell_slots, cell_stratum = slots[representative], stratum[representative]
    sums = np.column_stack([np.bincount(which, column, len(cells)) for column in values.T])
    totals = sparse.coo_array((sums.ravel(), (np.repeat(cell_stratum, size), cell_slots.ravel())), shape)

    products = np.empty((len(cells), size, size))
    for a, b in zip(*np.triu_indices(size), strict=True):
        products[:, a, b] = products[:, b, a] = np.bincount(which, values[:, a] * values[:, b], len(cells))
    weighted = [products * factor[cell_stratum, None, None] for factor in factors]
    where = np.repeat(cell_slots, size, axis=1).ravel(), np.tile(cell_slots, size).ravel()
    squares, corrected = (sparse.coo_array((part.ravel(), where), (shape[1], shape[1])) for part in weighted)
    return _ScoreSums(totals, squares, corrected)


def compress(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with the inverse, but without a sort where the keys are dense."""
    if not len(keys) or keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (present.cumsum() - 1)[keys]
