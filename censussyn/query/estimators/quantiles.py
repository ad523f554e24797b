"""Quantiles, with Woodruff's (1952) interval.

The estimate is the mean of the copies' weighted quantiles. The share of records at or below the quantile is pooled as
any proportion is, and the ends of its interval are mapped back through the inverse of the distribution function.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.inference.table import Limits, critical_value, wilson_interval
from censussyn.query.domains import Domains, Slab
from censussyn.query.source import Block, Design, Source
from censussyn.query.variance.linearized import Linearized, occupied_groups, row_jacobian
from censussyn.query.variance.moments import Moments, moments
from censussyn.spec.expressions import Expression

AT_THE_EDGE = "the interval reaches the sample's smallest or largest value, and may be too narrow"

_POINTS = 1 << 23
_MIN_POINTS = 2048
TIE = 1e-12
"""A share that falls short of a probability by less than this reaches it."""


@dataclass(frozen=True, repr=False)
class _Distribution:
    """A weighted empirical distribution function: distinct values in order, with the weight at or below each."""

    values: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, points: int, *, in_runs: bool = False) -> "_Distribution":
        """Exact up to `points` distinct values. Beyond that, shares are kept to within 1/points.

        `in_runs` says that the values are a few sorted runs, which a stable sort only has to merge.
        """
        order = np.argsort(values, kind="stable" if in_runs else None)
        values, weights = values[order], weights[order]
        if not (first := _first_of_equals(values)).all():
            values, weights = values[first], np.add.reduceat(weights, np.flatnonzero(first))
        cumulative = weights.cumsum()
        if len(values) > points:
            kept = np.searchsorted(cumulative, np.linspace(0, cumulative[-1], points))
            kept = kept[_first_of_equals(kept)]
            values, cumulative = values[kept], cumulative[kept]
        return cls(values, cumulative)

    @classmethod
    def mixture(cls, parts: list["_Distribution"], points: int) -> "_Distribution":
        weights = [np.diff(part.cumulative, prepend=0) for part in parts]
        return cls.of(np.concatenate([part.values for part in parts]), np.concatenate(weights), points, in_runs=True)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        at = np.searchsorted(self.cumulative, (shares - TIE) * self.cumulative[-1])
        return np.where(np.isnan(shares), np.nan, self.values[np.minimum(at, len(self.values) - 1)])


def _first_of_equals(ordered: np.ndarray) -> np.ndarray:
    return np.append(True, ordered[1:] != ordered[:-1])


Distributions = dict[int, _Distribution]


@dataclass(frozen=True, repr=False)
class _CutPoints:
    """A domain has a slot for the weight at or below each pooled quantile, and a last one for its size."""

    values: Expression
    probabilities: np.ndarray
    pooled: Distributions
    """For each group, the equal mixture of the copies' distributions."""
    cuts: np.ndarray
    """Groups by probabilities: the quantiles of all copies together."""
    means: np.ndarray
    """The same shape: the mean of the copies' own quantiles."""

    @property
    def width(self) -> int:
        return len(self.probabilities) + 1

    values_per_record = width


def quantiles(source: Source, domains: Domains, values: Expression, name: str, probabilities: np.ndarray) -> Delayed:
    """The graph of the quantiles, from one pass for the distribution functions and one for the variances."""
    domains.check_size((len(probabilities) + 1) ** 2)
    blocks, points = source.blocks(domains.names), max(_MIN_POINTS, _POINTS // domains.count)
    found = tree_reduce(
        _merge, map_tasks(_distributions, [(block,) for block in blocks], domains, values, points), points
    )
    cuts = call(_find_cut_points, found, domains, values, probabilities)
    return call(_linearize, moments(blocks, domains, source.design, _score, cuts), domains, source.design, cuts, name)


def quantile_terms(name: str, probabilities: np.ndarray) -> np.ndarray:
    return np.array([f"{name} ({100 * p:g}%)" for p in probabilities], dtype=object)


def _distributions(block: Block, domains: Domains, values: Expression, points: int) -> Distributions:
    found = {}
    for slab in domains.slabs(block):
        numbers = values.numbers(slab)
        for domain, rows in slab.by_domain:
            found[domain] = _Distribution.of(numbers[rows], slab("_weight")[rows], points)
    return found


def _merge(first: Distributions, second: Distributions, points: int) -> Distributions:
    both = {domain: _Distribution.mixture([first[domain], second[domain]], points) for domain in first.keys() & second}
    return first | second | both


def _find_cut_points(
    found: Distributions, domains: Domains, values: Expression, probabilities: np.ndarray
) -> _CutPoints:
    cuts, means = np.full((2, domains.groups, len(probabilities)), np.nan)
    pooled = {}
    for group in {domain % domains.groups for domain in found}:
        copies = [found.get(domain) for domain in range(group, domains.count, domains.groups)]
        if len(parts := [copy for copy in copies if copy]) == len(copies):
            shares = [_Distribution(part.values, part.cumulative / part.cumulative[-1]) for part in parts]
            pooled[group] = _Distribution.mixture(shares, _POINTS)
            cuts[group] = pooled[group].quantile(probabilities)
            means[group] = np.mean([part.quantile(probabilities) for part in parts], axis=0)
    return _CutPoints(values, probabilities, pooled, cuts, means)


def _score(slab: Slab, cuts: _CutPoints) -> tuple[None, np.ndarray]:
    below = cuts.values.numbers(slab)[:, None] <= cuts.cuts[slab.domain % len(cuts.cuts)]
    return None, np.column_stack([below, np.ones(len(slab))])


def _invert(cuts: _CutPoints, groups: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each row, the quantile at its share of its group's distribution over all copies."""
    pairs = zip(groups.tolist(), shares, strict=True)
    return np.array([cuts.pooled[group].quantile(share) if group in cuts.pooled else np.nan for group, share in pairs])


def _linearize(sums: Moments, domains: Domains, design: Design, cuts: _CutPoints, name: str) -> Linearized:
    occupied, count = occupied_groups(domains, sums), len(cuts.probabilities)
    groups, which = np.repeat(occupied, count), np.tile(np.arange(count), len(occupied))
    totals = sums.totals.sum(axis=0).reshape(domains.copies, domains.groups, cuts.width)
    size = np.where(totals[:, groups, -1] == 0, np.nan, totals[:, groups, -1])
    below = totals[:, groups, which] / size
    share, probabilities = below.mean(axis=0), cuts.probabilities[which]
    slots = np.column_stack([which, np.full(len(which), count)])
    jacobian = row_jacobian(domains, groups, cuts.width, slots, np.stack([1 / size, -share / size], axis=-1))
    as_shares = Linearized(domains, design, sums, below, jacobian, groups, quantile_terms(name, probabilities))

    # The slope of the quantile function across a 95% interval for the share, as in R's svyquantile.
    parts = as_shares.components()
    half_width = critical_value(parts.df_complete, 0.95) * np.sqrt(parts.u_corrected + sum(vars(parts.whole).values()))
    span = _invert(cuts, groups, share + half_width) - _invert(cuts, groups, share - half_width)
    slope = np.divide(span, 2 * half_width, out=np.zeros_like(span), where=half_width > 0)
    srs_half_width = critical_value(parts.df_complete, 0.95) * np.sqrt(
        probabilities * (1 - probabilities) / as_shares.plain_size
    )
    return replace(
        as_shares,
        estimates=cuts.means[groups, which] - slope * (below - share),
        pooled=cuts.means[groups, which],
        jacobian=sparse.diags_array(np.tile(np.nan_to_num(-slope), domains.copies)) @ jacobian,
        notes={AT_THE_EDGE: (np.minimum(probabilities, 1 - probabilities) < srs_half_width) & np.isfinite(span)},
        limits=partial(_limits, cuts, probabilities, share, slope),
    )


def _limits(
    cuts: _CutPoints, probabilities: np.ndarray, share: np.ndarray, slope: np.ndarray,
    result: Linearized, estimate: np.ndarray, variance: np.ndarray, t: np.ndarray,
) -> Limits:  # fmt: skip
    """Woodruff's interval: Wilson's interval for the probability, mapped through the quantile function.

    It is centred on the probability, not on the share at or below the estimate, which ties can put far above it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_size = np.where(
            slope > 0, variance / slope**2 / (share * (1 - share)), 1 / result.plain_size + 0 * variance
        )
    spread = inverse_size * probabilities * (1 - probabilities)
    lower, upper = (
        _invert(cuts, result.groups, end) for end in wilson_interval(probabilities, spread, t, result.plain_size)
    )
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
