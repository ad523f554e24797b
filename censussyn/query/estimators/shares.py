"""Proportions and cross-tabulations, in one pass however many cells they have.

A proportion is the ratio of a cell's weighted count to its domain's, and is linearized as any ratio is. Its interval
is Wilson's (1927), at the effective sample size.
"""

import math
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import broadcast, call
from censussyn.inference.table import Limits, wilson_interval
from censussyn.query.domains import Domains, Slab
from censussyn.query.factors import Factor, joint_codes, joint_levels
from censussyn.query.source import Design, Source
from censussyn.query.variance.design_effects import with_design_effects
from censussyn.query.variance.linearized import Linearized, evaluation_point, occupied_groups, row_jacobian
from censussyn.query.variance.moments import Moments, moments

EMPTY_LEVEL = "no record has this level in some copies, where its share counts as 0"


@dataclass(frozen=True, repr=False)
class _Cells:
    """A domain has a slot for each cell, and a last one for its size."""

    factors: list[Factor]
    values_per_record = 2

    @property
    def width(self) -> int:
        return math.prod(len(factor.levels) for factor in self.factors) + 1


def shares(
    source: Source, domains: Domains, factors: list[Factor], term: str | None, *, pooled: bool, deff: bool = False
) -> Delayed:
    """The share of each combination of `factors`. With no `term`, the one factor's levels are the terms."""
    cells = _Cells(factors)
    domains.check_size(cells.width)
    sums = moments(source.blocks(domains.names), domains, source.design, _score, broadcast(cells))
    return call(_linearize, sums, domains, source.design, cells, term, pooled, deff)


def _score(slab: Slab, cells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    slots = np.array([joint_codes(cells.factors, slab, len(slab)), np.full(len(slab), cells.width - 1)]).T
    return slots, np.ones((2, len(slab))).T


def _linearize(
    sums: Moments, domains: Domains, design: Design, cells: _Cells, term: str | None, pooled: bool, deff: bool
) -> Linearized:
    totals = sums.totals.sum(axis=0).reshape(domains.copies, domains.groups, cells.width)
    shown, first = np.arange(cells.width - 1), cells.factors[0]
    if term is None and first.condition:
        shown = shown[1:]  # only the share for which the condition is true
    elif any(isinstance(factor.levels, range) for factor in cells.factors):
        # An integer's range has values that never occur.
        occurs = totals[..., :-1].any(axis=(0, 1))
        indices = np.unravel_index(shown, [len(factor.levels) for factor in cells.factors])
        shown = np.flatnonzero(np.all([np.isin(index, index[occurs]) for index in indices], axis=0))
    occupied = occupied_groups(domains, sums)
    groups, cell = np.repeat(occupied, len(shown)), np.tile(shown, len(occupied))

    size = totals[:, groups, -1]
    size = np.where(size == 0, np.nan, size)
    estimates = np.minimum(totals[:, groups, cell] / size, 1)
    derivatives = np.stack([1 / size, -evaluation_point(estimates, pooled) / size], axis=-1)
    slots = np.column_stack([cell, np.full(len(cell), cells.width - 1)])
    jacobian = row_jacobian(domains, groups, cells.width, slots, derivatives)

    levels = joint_levels(cells.factors, cell)
    if term is not None:
        terms = np.full(len(cell), term, dtype=object)
    elif first.condition:
        del levels[first.name]
        terms = np.full(len(cell), first.name, dtype=object)
    else:
        terms = levels.pop(first.name).astype(str).astype(object)
    notes = {EMPTY_LEVEL: (estimates == 0).any(axis=0) & (estimates > 0).any(axis=0)}
    result = Linearized(domains, design, sums, estimates, jacobian, groups, terms, notes, levels, limits=_limits)
    return with_design_effects(result, estimates * (1 - estimates), size) if deff else result


def _limits(result: Linearized, estimate: np.ndarray, variance: np.ndarray, t: np.ndarray) -> Limits:
    return wilson_interval(estimate, variance, t, result.plain_size)
