"""A mean, total or ratio whose values are too skewed for a t interval in a domain of its size.

The rule has the form of Cochran's (1977): a domain needs a number of records in proportion to the squared skewness.
The samples that miss are those that lack the large values, so a domain's own skewness is lowest just when it matters.
It is therefore taken from records of all groups, inside and outside `where`. So is the large value that an amount's
interval then allows for. A kind of record can be more skewed than the whole, as age is among those with no schooling.
So each large part of the query is judged too.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks
from censussyn.inference.table import Limits, gamma_interval
from censussyn.query.domains import Domains, Slab
from censussyn.query.source import Block
from censussyn.query.variance.linearized import Linearized
from censussyn.spec.expressions import Expression

SKEWED = "the values are too skewed for a domain of this size, so the interval may be too narrow"
WIDENED = "the values are too skewed for a t interval, so this one allows for a large value that the sample may lack"

_RECORDS_PER_SQUARED_SKEWNESS = 6
"""With fewer, a 95% interval covers under about 92%. Cochran's 25 is for 94%."""
_JUDGED_RECORDS = 1 << 16
_JUDGED_BLOCKS = 4
_OWN_CENTRE_FROM = 10
"""Centring a smaller group on its own mean would hide its skewness."""
_LEAST_IN_A_PART = 1_000
_ROUNDING = 1e-9
_BELOW_LARGE = 2 / 3
_LARGE_OVER_MEAN = 2
"""A gamma interval measures from zero, which would be absurd for a height or a year."""


class Skew(NamedTuple):
    squared: float | np.ndarray
    """The squared skewness."""
    amount: bool
    """Whether some values are positive, and none is negative."""
    large: float | np.ndarray = 0.0
    """The value up to which two thirds of an amount's total lie, if that is far above its mean. Otherwise 0."""


class Skews(NamedTuple):
    """The shape of a query's values over many groups."""

    within_groups: Skew
    """Of the weighted deviations from the groups' estimates."""
    overall: Skew
    """Of an amount's values as they are. A bundle gives each column's to its R script."""
    parts: tuple[tuple[np.ndarray, "Skews"], ...] = ()
    """The same for the records in `where`, and for each level of crossed `by` columns, after the groups in it."""

    def of_groups(self, groups: np.ndarray) -> "Skews":
        """For each group, the worst that holds for it."""
        figures = self.within_groups.squared, self.overall.squared * (self.overall.large > 0), self.overall.large
        within, squared, large = (np.full(len(groups), its, dtype=float) for its in figures)
        for members, part in self.parts:
            inside = np.isin(groups, members)
            within = np.maximum(within, part.within_groups.squared * inside)
            if self.overall.amount and part.overall.large:
                squared = np.maximum(squared, part.overall.squared * inside)
                large = np.maximum(large, part.overall.large * inside * (not self.overall.large))
        return Skews(self.within_groups._replace(squared=within), Skew(squared, self.overall.amount, large))


def find_skew(
    blocks: list[Delayed], records: int, domains: Domains, numerator: Expression, denominator: Expression | None
) -> Delayed:
    """The graph of the `Skews`, from evenly spaced records of the first copy, in a few evenly spaced blocks."""
    chosen = blocks[:: math.ceil(len(blocks) / _JUDGED_BLOCKS)]
    step = max(1, math.ceil(records * len(chosen) / len(blocks) / _JUDGED_RECORDS))
    parts = map_tasks(_thinned, [(block,) for block in chosen], [*domains.names, *domains.design_columns], step)
    return call(_skew, domains, numerator, denominator, *parts)


def _thinned(block: Block, names: list[str], step: int) -> dict[str, np.ndarray]:
    return {name: block.read(name, (0, 0, 0))[0, 0, 0, ::step] for name in names}


def _skew(
    domains: Domains, numerator: Expression, denominator: Expression | None, *parts: dict[str, np.ndarray]
) -> Skews:
    block = Block({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    # A condition on the values alone, such as a cap, changes their shape. Any other may pick out a small domain.
    own = {*numerator.names, *(denominator.names if denominator else [])}
    whole = replace(domains, where=None) if domains.where and not own.issuperset(domains.where.names) else domains
    slab, ungrouped = (next(its.slabs(block, only_first=True)) for its in (whole, replace(whole, by=[])))
    judged = partial(_skews_of, domains.groups, numerator, denominator)
    found = []
    if whole is not domains and len(inside := next(domains.slabs(block, only_first=True))) >= _LEAST_IN_A_PART:
        found.append((np.arange(domains.groups), judged(inside)))
    every = np.arange(domains.groups).reshape([len(factor.levels) for factor in domains.by])
    for axis, levels in enumerate(np.unravel_index(slab.domain, every.shape) if every.ndim > 1 else ()):
        for level in np.flatnonzero(np.bincount(levels) >= _LEAST_IN_A_PART):
            found.append((every.take(level, axis).ravel(), judged(slab.take(np.flatnonzero(levels == level)))))
    overall = _overall(numerator.numbers(ungrouped))
    return Skews(overall._replace(squared=judged(slab).within_groups.squared), overall, tuple(found))


def _skews_of(groups: int, numerator: Expression, denominator: Expression | None, slab: Slab) -> Skews:
    group, weights = slab.domain, slab("_weight")
    y, x = numerator.numbers(slab) * weights, denominator.numbers(slab) * weights if denominator else weights
    count, size, above, below = (np.bincount(group, values, groups) for values in (None, weights, y, x))
    with np.errstate(all="ignore"):
        centres = np.where((count >= _OWN_CENTRE_FROM) & (below != 0), above / below, above.sum() / below.sum())
        # Only the weights' differences within a group add to its skewness.
        within = _squared_skewness((y - centres[group] * x) * (count / size)[group])
    overall = _overall(numerator.numbers(slab))
    return Skews(overall._replace(squared=within), overall)


def _overall(values: np.ndarray) -> Skew:
    if not values.any() or values.min() < 0:
        return Skew(0.0, amount=False)
    totals = (values := np.sort(values)).cumsum()
    large, mean = float(values[np.searchsorted(totals, _BELOW_LARGE * totals[-1])]), values.mean()
    return Skew(_squared_skewness(values - mean), True, large if large > _LARGE_OVER_MEAN * mean else 0.0)


def _squared_skewness(deviations: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        squares = deviations * deviations
        return float(np.nan_to_num(len(deviations) * (squares * deviations).sum() ** 2 / squares.sum() ** 3))


def too_skewed(result: Linearized, skew: Skew, reference: np.ndarray) -> np.ndarray:
    """The rows whose t interval covers too seldom. `reference` is the value that each row's sums were centred on."""
    variance, estimate = result.components().u, result.estimates.mean(axis=0)
    records, units = result.per_row(result.moments.records).mean(axis=0), result.units.mean(axis=0)
    skewed = (records < _RECORDS_PER_SQUARED_SKEWNESS * skew.squared) & (variance > (_ROUNDING * estimate) ** 2)
    if skew.amount:
        # An amount can be rarer in one domain than in the rest. With a coefficient of variation c, its skewness there
        # is at least c - 1/c, and a domain of zeros is the extreme of that.
        with np.errstate(all="ignore"):
            c = np.sqrt(units * variance) / estimate
            skewed |= (c > 1) & (units < _RECORDS_PER_SQUARED_SKEWNESS * (c - 1 / c) ** 2)
        skewed |= np.abs(estimate) <= _ROUNDING * np.abs(reference)
    return skewed & np.isfinite(estimate) & ~result.lacks_variance & (result.unsampled > 0)


def to_widen(result: Linearized, skew: Skew, reference: np.ndarray) -> np.ndarray:
    """Those rows that have a large value, but for any whose negative estimate shows that this is no amount."""
    is_positive = result.estimates.mean(axis=0) >= -_ROUNDING * np.abs(reference)
    return too_skewed(result, skew, reference) & is_positive & (skew.large > 0)


def widened_limits(
    all_large: np.ndarray | float, result: Linearized, estimate: np.ndarray, variance: np.ndarray, t: np.ndarray
) -> Limits:
    """`all_large` is what each row's estimate would be if all its records had the large value."""
    records = np.maximum(1, result.per_row(result.moments.records).mean(axis=0))
    lower, upper = gamma_interval(estimate, variance, t, all_large / records * result.unsampled)
    widened, half = result.notes[WIDENED] & np.isfinite(variance), t * np.sqrt(variance)
    return np.where(widened, lower, estimate - half), np.where(widened, upper, estimate + half)
