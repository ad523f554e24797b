"""Pearson's correlation and a linear regression's R-squared, pooled on Fisher's scale `z = atanh(r)`.

Both are smooth functions of weighted means, and are linearized as such, so their errors assume no normality:

    r = (m_xy - m_x m_y) / sqrt((m_xx - m_x^2)(m_yy - m_y^2))        R^2 = 1 - m_ee / (m_yy - m_y^2)

where `e` is the residual. The coefficients minimize `m_ee`, so their own error adds nothing to first order. For
R-squared, `r` is its square root. The estimate and the ends of the t interval for `z` are transformed back.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.errors import InputError
from censussyn.inference.table import Limits
from censussyn.query.domains import Domains, Slab
from censussyn.query.estimators import regression
from censussyn.query.formula.basis import fix_basis
from censussyn.query.formula.parsing import Formula
from censussyn.query.source import Block, Design, Source
from censussyn.query.variance.linearized import Linearized, evaluation_point, occupied_groups, row_jacobian
from censussyn.query.variance.moments import Moments, moments
from censussyn.spec.expressions import Expression

DEGENERATE = "not estimable: a column is constant, or the relation is exact or nil, in at least one copy"
FEW_UNITS = "few sampled units bear on this estimate, so the interval may be too narrow"
OVERFITTED = "R-squared is biased upwards with so many terms for these records, so the interval may be too high"

_EXACT = 1e-12
# A spread below this share of the mean is the rounding error of a constant.
_CONSTANT = 1e-12
_MANY_UNITS = 100
# In standard errors. A bias of this size takes a 95% interval's coverage to 94%.
_NOTABLE_BIAS = 0.3

Statistic = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the means of the scores, `r` and its derivatives with respect to them."""


@dataclass(frozen=True, repr=False)
class _Pair:
    """A record's scores are x, y, xx, yy, xy and 1. Both are taken about their group's mean, to avoid cancellation."""

    columns: list[Expression]
    centres: np.ndarray
    """Columns by groups."""
    width = values_per_record = 6


@dataclass(frozen=True, repr=False)
class _Residuals:
    """A record's scores are y, yy, ee at the point of linearization, ee by its copy's own fit, and 1."""

    own: regression.Fit
    evaluated: regression.Fit
    centres: np.ndarray
    width = 5

    @property
    def values_per_record(self) -> int:
        return self.width + self.own.width


def correlation(source: Source, domains: Domains, columns: list[Expression], term: str, *, pooled: bool) -> Delayed:
    """The graph of two columns' correlation. For `pooled`, see `evaluation_point`."""
    domains.check_size(_Pair.width**2)
    blocks = source.blocks(domains.names)
    pair = call(_Pair, columns, _centres(blocks, domains, columns))
    sums = moments(blocks, domains, source.design, _pair_scores, pair)
    return call(_linearize_correlation, sums, domains, source.design, pair, term, pooled)


def r_squared(source: Source, domains: Domains, formula: Formula, *, pooled: bool) -> Delayed:
    """The graph of the share of the response's variance that least squares explains."""
    if () not in formula.terms or len(formula.terms) < 2:
        raise InputError('R-squared needs a formula with an intercept and at least one term, such as "y ~ x".')
    blocks = source.blocks(domains.names)
    own = regression.fit(blocks, domains, fix_basis(blocks, domains, formula), "ols")
    evaluated = call(regression.at_evaluation_point, own, domains, pooled)
    residuals = call(_Residuals, own, evaluated, _centres(blocks, domains, [formula.response]))
    sums = moments(blocks, domains, source.design, _residual_scores, residuals)
    return call(_linearize_r_squared, sums, domains, source.design, residuals, pooled)


def _centres(blocks: list[Delayed], domains: Domains, columns: list[Expression]) -> Delayed:
    """The graph of each column's weighted mean in each group, over all copies."""
    return call(_means, tree_reduce(add, map_tasks(_group_totals, [(block,) for block in blocks], domains, columns)))


def _group_totals(block: Block, domains: Domains, columns: list[Expression]) -> np.ndarray:
    totals = np.zeros((len(columns) + 1, domains.groups))
    for slab in domains.slabs(block):
        for total, values in zip(totals, [1, *(column.numbers(slab) for column in columns)], strict=True):
            total += np.bincount(slab.domain % domains.groups, values * slab("_weight"), domains.groups)
    return totals


def _means(totals: np.ndarray) -> np.ndarray:
    return totals[1:] / np.where(totals[0] > 0, totals[0], 1)


def _centred(values: np.ndarray, slab: Slab, centres: np.ndarray) -> np.ndarray:
    centre = centres[slab.domain % len(centres)]
    return np.where(np.abs(values - centre) > _CONSTANT * np.abs(centre), values - centre, 0)


def _pair_scores(slab: Slab, pair: _Pair) -> tuple[None, np.ndarray]:
    x, y = (_centred(one.numbers(slab), slab, centres) for one, centres in zip(pair.columns, pair.centres, strict=True))
    return None, np.array([x, y, x * x, y * y, x * y, np.ones(len(slab))]).T


def _residual_scores(slab: Slab, fits: _Residuals) -> tuple[None, np.ndarray]:
    regressors, response = fits.own.basis.matrix(slab), fits.own.basis.formula.response.numbers(slab)
    errors = [response - regression.predictors(slab, regressors, f.coefficients) for f in (fits.evaluated, fits.own)]
    y = _centred(response, slab, fits.centres[0])
    return None, np.array([y, y * y, *np.square(errors), np.ones(len(slab))]).T


def _variance(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    return np.where(mean_square - mean**2 > _EXACT * mean_square, mean_square - mean**2, np.nan)


def _pearson(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, xx, yy, xy = np.moveaxis(means, -1, 0)
    var_x, var_y = _variance(x, xx), _variance(y, yy)
    scale = np.sqrt(var_x * var_y)
    r = (xy - x * y) / scale
    slopes = [r * x / var_x - y / scale, r * y / var_y - x / scale, -r / (2 * var_x), -r / (2 * var_y), 1 / scale]
    return r, np.stack(slopes, axis=-1)


def _multiple_correlation(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    y, yy, _, ee = np.moveaxis(means, -1, 0)
    variance = _variance(y, yy)
    unexplained = ee / variance
    r = np.sqrt(np.where(unexplained < 1 - _EXACT, 1 - unexplained, np.nan))
    slopes = np.stack([-2 * y * unexplained, unexplained, -np.ones_like(y), np.zeros_like(y)], axis=-1)
    return r, slopes / (2 * r * variance)[..., None]


def _on_fishers_scale(
    sums: Moments, domains: Domains, design: Design, width: int, statistic: Statistic, term: str, pooled: bool
) -> Linearized:
    """Each copy's `z`, from scores of which the last is 1."""
    groups = occupied_groups(domains, sums)
    totals = sums.totals.sum(axis=0).reshape(domains.copies, domains.groups, width)[:, groups]
    size = np.where(totals[..., -1:] > 0, totals[..., -1:], np.nan)
    means = totals[..., :-1] / size
    point = evaluation_point(means, pooled)
    (own, _), (r, slopes) = statistic(means), statistic(point)
    own, r = (np.where(np.abs(values) < 1 - _EXACT, values, np.nan) for values in (own, r))
    slopes = slopes / (1 - r**2)[..., None]
    derivatives = np.concatenate([slopes, -(slopes * point).sum(axis=-1, keepdims=True)], axis=-1) / size
    jacobian = row_jacobian(domains, groups, width, np.arange(width), derivatives)
    terms = np.full(len(groups), term, dtype=object)
    result = Linearized(domains, design, sums, np.arctanh(own), jacobian, groups, terms)
    units, defined = result.units.min(axis=0), np.isfinite(own).all(axis=0)
    notes = {DEGENERATE: ~defined & (units > 0), FEW_UNITS: defined & (units < _MANY_UNITS) & (result.unsampled > 0)}
    return replace(result, notes=notes)


def _transformed_back(result: Linearized, power: int) -> Linearized:
    """From `z` to `tanh(z)` to this power, by its tangent at the pooled `z`. The interval is still made for `z`."""
    z = result.estimates.mean(axis=0)
    r = np.tanh(z)
    slope = power * r ** (power - 1) * (1 - r**2)
    return replace(
        result,
        estimates=r**power + slope * (result.estimates - z),
        jacobian=sparse.diags_array(np.tile(np.nan_to_num(slope), result.domains.copies)) @ result.jacobian,
        limits=partial(_limits, z, slope, power),
    )


def _limits(
    z: np.ndarray, slope: np.ndarray, power: int,
    result: Linearized, estimate: np.ndarray, variance: np.ndarray, t: np.ndarray,
) -> Limits:  # fmt: skip
    half_width = t * np.sqrt(variance) / slope
    lower, upper = np.tanh(z - half_width), np.tanh(z + half_width)
    return (lower, upper) if power == 1 else (np.maximum(lower, 0) ** 2, upper**2)


def _linearize_correlation(
    sums: Moments, domains: Domains, design: Design, pair: _Pair, term: str, pooled: bool
) -> Linearized:
    result = _on_fishers_scale(sums, domains, design, pair.width, _pearson, term, pooled)
    return _transformed_back(replace(result, records_needed=4), 1)


def _linearize_r_squared(sums: Moments, domains: Domains, design: Design, fits: _Residuals, pooled: bool) -> Linearized:
    result = _on_fishers_scale(sums, domains, design, fits.width, _multiple_correlation, "R-squared", pooled)
    # Each slope explains about var(z) by chance, which raises z by that over 2r.
    parts = result.components()
    error = np.sqrt(parts.u_corrected + sum(vars(parts.whole).values()))
    overfitted = (fits.own.width - 1) * error > _NOTABLE_BIAS * 2 * np.tanh(result.estimates.mean(axis=0))
    result = replace(result, notes=result.notes | {OVERFITTED: overfitted}, records_needed=fits.own.width + 2)
    return _transformed_back(result, 2)
