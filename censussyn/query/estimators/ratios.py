"""Totals, means and ratios, in one pass.

A total is Horvitz and Thompson's (1952) `sum(w y)`. A ratio is `R = sum(w y) / sum(w x)`, and a mean is the ratio with
`x = 1`. A ratio's variance is that of the total of `(y - R x) / sum(w x)`, as in Cochran (1977).
"""

from functools import partial
from operator import add

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.query.domains import Domains, Slab
from censussyn.query.estimators.ratio_parameters import Ratio
from censussyn.query.estimators.skewness import SKEWED, WIDENED, Skews, find_skew, to_widen, too_skewed, widened_limits
from censussyn.query.source import Block, Design, Source
from censussyn.query.variance.design_effects import with_design_effects
from censussyn.query.variance.linearized import Linearized, evaluation_point, occupied_groups, row_jacobian
from censussyn.query.variance.moments import Moments, moments
from censussyn.spec.expressions import Expression, is_condition

ZERO_DENOMINATOR = "the denominator is zero in some copies"
COMPILED_FROM = 2_000_000
"""Records times copies from which the compiled loop is used. NumPy sums fewer in less time than numba takes to load."""


def ratio(
    source: Source,
    domains: Domains,
    numerator: Expression,
    denominator: Expression | None,
    term: str,
    *,
    pooled: bool,
    total: bool = False,
    deff: bool = False,
) -> Delayed:
    """The graph of a ratio or, with no denominator, of a mean or a total. For `pooled`, see `evaluation_point`."""
    domains.check_size(Ratio.width)
    blocks = source.blocks(domains.names)
    parameters = call(_find_reference, blocks[0], domains, numerator, denominator)
    if source.clustered or source.records * domains.copies < COMPILED_FROM:
        sums = moments(blocks, domains, source.design, _score, parameters)
    else:
        from censussyn.query.estimators.ratio_sums import scan_ratio  # loads numba

        sums = tree_reduce(
            add, map_tasks(scan_ratio, [(block,) for block in blocks], domains, source.design, parameters)
        )
    skews = None if is_condition(numerator.tree) else find_skew(blocks, source.records, domains, numerator, denominator)
    result = call(_linearize, sums, domains, source.design, parameters, skews, term, pooled, total)
    if not deff:
        return result
    products = tree_reduce(add, map_tasks(_weighted_products, [(block,) for block in blocks], domains, parameters))
    return call(_add_design_effects, result, products, total)


def _numerator_and_denominator(
    slab: Slab, numerator: Expression, denominator: Expression | None
) -> tuple[np.ndarray, np.ndarray]:
    return numerator.numbers(slab), np.ones(len(slab)) if denominator is None else denominator.numbers(slab)


def _find_reference(block: Block, domains: Domains, numerator: Expression, denominator: Expression | None) -> Ratio:
    """A rough ratio for each group: the slope of `y` on `x` through the origin, in one block of the first copy."""
    slab = next(domains.slabs(block, only_first=True))
    y, x = _numerator_and_denominator(slab, numerator, denominator)
    products, squares = (np.bincount(slab.domain % domains.groups, v, domains.groups) for v in (x * y, x * x))
    overall = products.sum() / (squares.sum() or 1)
    reference = np.divide(products, squares, out=np.full(domains.groups, overall), where=squares > 0)
    return Ratio(numerator, denominator, reference)


def _score(slab: Slab, parameters: Ratio) -> tuple[None, np.ndarray]:
    y, x = _numerator_and_denominator(slab, parameters.numerator, parameters.denominator)
    reference = parameters.reference[slab.domain % len(parameters.reference)]
    return None, np.array([y - reference * x, x]).T


def _linearize(
    sums: Moments, domains: Domains, design: Design, parameters: Ratio, skews: Skews | None,
    term: str, pooled: bool, total: bool,
) -> Linearized:  # fmt: skip
    groups = occupied_groups(domains, sums)
    totals = sums.totals.sum(axis=0).reshape(domains.copies, domains.groups, 2)[:, groups]
    residual, x, reference = totals[..., 0], totals[..., 1], parameters.reference[groups]
    notes: dict[str, np.ndarray] = {}
    if total:
        estimates = residual + reference * x
        derivatives = np.stack([np.ones_like(reference), reference], axis=-1)
    else:
        x = np.where(x == 0, np.nan, x)
        estimates = reference + residual / x
        derivatives = np.stack([1 / x, -evaluation_point(residual / x, pooled) / x], axis=-1)
        if parameters.denominator is not None:
            notes[ZERO_DENOMINATOR] = np.isnan(x.sum(axis=0))
    jacobian = row_jacobian(domains, groups, 2, np.arange(2), derivatives)
    terms = np.full(len(groups), term, dtype=object)
    size = x.mean(axis=0) if total else 1.0
    skews = skews and skews.of_groups(groups)
    large = skews.overall.large if skews and parameters.denominator is None else 0.0
    result = Linearized(
        domains, design, sums, estimates, jacobian, groups, terms, notes,
        limits=partial(widened_limits, large * size) if np.any(large) else None, records_needed=1 if total else 2,
        sums_households=pooled and "_cluster" in domains.design_columns,
    )  # fmt: skip
    # Added in place, since a copy of the result would compute its variances again.
    if skews:
        notes[SKEWED] = too_skewed(result, skews.within_groups, reference * size)
    if skews and np.any(large):
        notes[WIDENED] = to_widen(result, skews.overall, reference * size)
        notes[SKEWED] &= ~notes[WIDENED]
    return result


def _weighted_products(block: Block, domains: Domains, parameters: Ratio) -> np.ndarray:
    """For each domain, the weighted sums of 1, the two scores `e` and `x`, `ee`, `ex` and `xx`."""
    sums = np.zeros((6, domains.count))
    for slab in domains.slabs(block):
        e, x = _score(slab, parameters)[1].T
        for row, values in zip(sums, (1, e, x, e * e, e * x, x * x), strict=True):
            row += np.bincount(slab.domain, values * slab("_weight"), domains.count)
    return sums


def _add_design_effects(result: Linearized, products: np.ndarray, total: bool) -> Linearized:
    """To first order a ratio is the mean of `(y - R x)/mean(x)`, and a total is the mean of `N y`."""
    size, e, x, ee, ex, xx = map(result.per_row, products)
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = ee - 2 * e / x * ex + (e / x) ** 2 * xx
        spread = squares * size if total else squares * size / x**2
    return with_design_effects(result, np.where(squares > 1e-12 * ee, spread, 0), size)
