"""Quantiles of an ordinal column, which are levels.

The share `F_k` at or below each level is pooled as any proportion is. The estimate is the first level whose `F_k`
reaches the probability `q`. The interval holds the levels that those shares' intervals don't rule out: from the first
whose upper limit reaches `q`, to the one after the last whose lower limit falls short of it.
"""

import ast
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from censussyn.compute.graphs import call
from censussyn.errors import InputError
from censussyn.inference.components import mean_over_copies
from censussyn.inference.rules import CENSUS_RULES, combine
from censussyn.inference.table import Limits, critical_value, wilson_interval
from censussyn.query.domains import Domains
from censussyn.query.estimators.quantiles import TIE, quantile_terms
from censussyn.query.estimators.shares import shares
from censussyn.query.factors import Factor
from censussyn.query.source import Source
from censussyn.query.variance.linearized import Linearized
from censussyn.spec.columns import Column
from censussyn.spec.expressions import Condition


def ordered_labels(column: Column) -> tuple[str, ...]:
    """The levels in order, without the label for not applicable."""
    if column.type != "ordinal":
        raise InputError(f"The labels of {column.name!r} have no order, so no quantile. Ask for its proportion.")
    return tuple(label for code, label in enumerate(column.labels) if code != column.absent)


def ordinal_quantiles(
    source: Source, domains: Domains, factor: Factor, probabilities: np.ndarray, rule: str, level: float
) -> Delayed:
    """The graph of the quantiles, as places in `ordered_labels` counted from 1."""
    labels = ordered_labels(source.columns[factor.name])
    # A comparison of order is false for a record to which the column does not apply.
    applies: ast.expr = ast.Compare(ast.Name(factor.name), [ast.GtE()], [ast.Constant(labels[0])])
    if domains.where:
        applies = ast.BoolOp(ast.And(), [domains.where.tree, applies])
    domains = replace(domains, where=Condition(applies, source.columns))
    by_level = shares(source, domains, [factor], None, pooled=rule in CENSUS_RULES)
    cumulative = call(_cumulative, by_level, np.isin(factor.levels, labels))
    return call(_invert, cumulative, factor.name, len(labels), probabilities, rule, level)


def _cumulative(result: Linearized, ordered: np.ndarray) -> Linearized:
    """From a row for each group and label, the share at or below each of the `ordered` labels."""
    copies, sums = result.domains.copies, np.tri(len(ordered))[ordered]
    groups = result.groups[:: len(ordered)]
    below = result.estimates.reshape(copies, len(groups), len(ordered)).cumsum(axis=2)[..., ordered]
    below = (below / below[..., -1:]).reshape(copies, -1)
    # A share of 1 in every copy has no variance, but would be left with rounding error.
    varies = sparse.diags_array(np.tile((below < 1).any(axis=0), copies).astype(float))
    summing = sparse.kron(sparse.eye_array(copies * len(groups)), sums, format="csr") if len(groups) else varies
    jacobian = sparse.csr_array(varies @ summing @ result.jacobian)
    return replace(result, estimates=below, jacobian=jacobian, groups=groups.repeat(len(sums)), notes={})


def _invert(
    cumulative: Linearized, name: str, levels: int, probabilities: np.ndarray, rule: str, level: float
) -> Linearized:
    """A row for each group and probability. Its df and notes are those of the share at or below the estimate."""
    share, variance = mean_over_copies(cumulative.by_copy), combine(rule, cumulative.components())
    low, high = wilson_interval(share, variance.total, critical_value(variance.df, level), cumulative.plain_size)

    def reaches(shares: np.ndarray) -> np.ndarray:
        """Groups by probabilities by levels."""
        return shares.reshape(-1, 1, levels) >= probabilities[:, None] - TIE

    at, lower = (reaches(shares).argmax(axis=2).ravel() for shares in (share, high))
    upper = np.minimum(levels - 1, (~reaches(low) * np.arange(1, levels + 1)).max(axis=2).ravel())
    groups, copies = len(share) // levels, cumulative.domains.copies
    rows = np.arange(groups).repeat(len(probabilities)) * levels + at
    return replace(
        cumulative,
        estimates=cumulative.estimates[:, rows],
        jacobian=cumulative.jacobian[(np.arange(copies)[:, None] * len(share) + rows).ravel()],
        groups=cumulative.groups[rows],
        terms=np.tile(quantile_terms(name, probabilities), groups),
        pooled=np.where(np.isnan(share[rows]), np.nan, at + 1),
        limits=partial(_limits, lower + 1, upper + 1),
    )


def _limits(
    lower: np.ndarray, upper: np.ndarray, result: Linearized, estimate: np.ndarray, variance: np.ndarray, t: np.ndarray
) -> Limits:
    return np.where(np.isnan(variance), np.nan, lower), np.where(np.isnan(variance), np.nan, upper)
