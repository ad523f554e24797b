"""Totals, means and ratios, in one pass."""

from dataclasses import dataclass
from operator import add

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.query.domains import Domains, Slab
from censussyn.query.source import Block, Design, Source
from censussyn.query.variance.linearized import Linearized, evaluation_point, occupied_groups, row_jacobian
from censussyn.query.variance.moments import Moments, moments
from censussyn.spec.expressions import Expression

ZERO_DENOMINATOR = "the denominator is zero in some copies"
COMPILED_FROM = 2_000_000
"""Values in all copies. Fewer are summed before a compiled loop would have loaded."""


@dataclass(frozen=True, repr=False)
class Ratio:
    numerator: Expression
    denominator: Expression | None
    reference: np.ndarray
    """For each group, a rough value of the ratio. Scores are taken about it, so large values keep their digits."""
    width = values_per_record = 2

    @property
    def names(self) -> list[str]:
        return [*self.numerator.names, *(self.denominator.names if self.denominator else [])]


def ratio(
    source: Source,
    domains: Domains,
    numerator: Expression,
    denominator: Expression | None,
    term: str,
    *,
    pooled: bool,
    total: bool = False,
) -> Delayed:
    """With no denominator, a mean or a total."""
    domains.check_size(Ratio.width)
    blocks = source.blocks(domains.names)
    parameters = call(_find_reference, blocks[0], domains, numerator, denominator)
    if source.clustered or source.records * domains.copies < COMPILED_FROM:
        sums = moments(blocks, domains, source.design, _score, parameters)
    else:
        from censussyn.query.estimators.ratio_sums import scan_ratio

        sums = tree_reduce(
            add, map_tasks(scan_ratio, [(block,) for block in blocks], domains, source.design, parameters)
        )
    return call(_linearize, sums, domains, source.design, parameters, term, pooled, total)


def _parts(slab: Slab, numerator: Expression, denominator: Expression | None) -> tuple[np.ndarray, np.ndarray]:
    return numerator.numbers(slab), np.ones(len(slab)) if denominator is None else denominator.numbers(slab)


def _find_reference(block: Block, domains: Domains, numerator: Expression, denominator: Expression | None) -> Ratio:
    slab = next(domains.slabs(block, only_first=True))
    y, x = _parts(slab, numerator, denominator)
    products, squares = (np.bincount(slab.domain % domains.groups, v, domains.groups) for v in (x * y, x * x))
    overall = products.sum() / (squares.sum() or 1)
    reference = np.divide(products, squares, out=np.full(domains.groups, overall), where=squares > 0)
    return Ratio(numerator, denominator, reference)


def _score(slab: Slab, parameters: Ratio) -> tuple[None, np.ndarray]:
    y, x = _parts(slab, parameters.numerator, parameters.denominator)
    reference = parameters.reference[slab.domain % len(parameters.reference)]
    return None, np.array([y - reference * x, x]).T


def _linearize(
    sums: Moments, domains: Domains, design: Design, parameters: Ratio, term: str, pooled: bool, total: bool
) -> Linearized:
    groups = occupied_groups(domains, sums)
    totals = sums.totals.sum(axis=0).reshape(domains.copies, domains.groups, 2)[:, groups]
    excess, x, reference = totals[..., 0], totals[..., 1], parameters.reference[groups]
    notes: dict[str, np.ndarray] = {}
    if total:
        estimates = excess + reference * x
        derivatives = np.stack([np.ones_like(reference), reference], axis=-1)
    else:
        x = np.where(x == 0, np.nan, x)
        estimates = reference + excess / x
        derivatives = np.stack([1 / x, -evaluation_point(excess / x, pooled) / x], axis=-1)
        if parameters.denominator is not None:
            notes[ZERO_DENOMINATOR] = np.isnan(x.sum(axis=0))
    jacobian = row_jacobian(domains, groups, 2, np.arange(2), derivatives)
    terms = np.full(len(groups), term, dtype=object)
    return Linearized(
        domains, design, sums, estimates, jacobian, groups, terms, notes, records_needed=1 if total else 2
    )
