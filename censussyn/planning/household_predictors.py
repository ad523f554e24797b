"""Choosing what each replaced column's model is told of the other members' columns.

The reference person is drawn first, and the others to fit. So that person's model must know what the others' unchanged
columns imply: a head whose spouse has a pension is seldom young. The same holds for a household's own columns. All such
aggregates would be too many, so those that add most to a linear prediction are taken, by forward selection.
"""

from collections.abc import Mapping

import numpy as np

from censussyn.ingest.households import MEMBER, Households
from censussyn.models.tree.groups import normal_scores
from censussyn.planning.aggregates import COUNT, FIRST, MEAN, SIZE, Aggregate, aggregate
from censussyn.spec.columns import Column
from censussyn.spec.model import Spec

_LABELS = 6
_FOR_A_MEMBER, _FOR_A_HOUSEHOLD = 60, 24
_MOST_CANDIDATES = 1_000
_MIN_CHI_SQUARED = 12
_MIN_CONTRAST = 0.6


def choose_household_predictors(
    spec: Spec, columns: Mapping[str, Column], sample: np.ndarray, households: Households
) -> dict[str, list[Aggregate]]:
    """`sample` has whole households."""
    names, leaders = list(columns), households.order[households.firsts]
    candidates = [Aggregate(SIZE)]
    for at, (name, column) in enumerate(columns.items()):
        if name != MEMBER and name not in spec.household_columns:
            labels = _common_labels(sample[:, at])[1:] if column.categorical else []
            candidates += [Aggregate(COUNT, at, label) for label in labels] if column.labels else [Aggregate(MEAN, at)]
    if (role := _role(list(columns.values()), sample, households)) is not None:
        # A spouse's children born say more of the head's age than everyone's together do.
        sources = dict.fromkeys(its.position for its in candidates[1:] if its.position != role)
        kinds = {at: FIRST if columns[names[at]].categorical else MEAN for at in sources}
        roles = _common_labels(sample[households.place > 0, role])[: _MOST_CANDIDATES // len(candidates)]
        candidates += [Aggregate(kind, at, label, role) for label in roles for at, kind in kinds.items()]
    aggregated = aggregate(sample, households, leaders, candidates)
    # A member's label is a candidate once for each of its common values, and a number for its rank and that squared.
    scored = [
        (its, row)
        for its, values in zip(candidates, aggregated, strict=True)
        for row in (
            _scores(columns[names[its.position]], values) if its.kind in (FIRST, MEAN) else [_centred_ranks(values)]
        )
    ]
    candidates = [its for its, _ in scored]
    own = {name: _scores(column, sample[leaders, at]) for at, (name, column) in enumerate(columns.items())}
    regressors = np.vstack([*(row for _, row in scored), *own.values()])
    owners = np.array([names[its.position] for its in candidates] + [name for name in own for _ in own[name]])
    products, is_own = regressors @ regressors.T, np.arange(len(regressors)) >= len(candidates)
    is_own[0] = True  # every model sees the size
    chosen = {}
    for turn, name in enumerate(spec.replaced):
        seen = np.isin(owners, list(set(spec.predictors_of(name, in_step_3=True)) - set(spec.replaced[turn:])))
        seen[0] = True
        most = _FOR_A_HOUSEHOLD if name in spec.household_columns else _FOR_A_MEMBER
        if name in columns:
            responses = np.flatnonzero(is_own & (owners == name) & (np.arange(len(owners)) > 0))
            picked = _forward(products, responses, seen & is_own, seen & ~is_own, len(leaders), most)
            chosen[name] = list(dict.fromkeys(candidates[at] for at in picked))
    return chosen


def _role(columns: list[Column], sample: np.ndarray, households: Households) -> int | None:
    """The column with a label that best tells those who are drawn first from the other members, if any does."""
    leads = households.place == 0
    if leads.all():
        return None
    contrasts = {
        at: (has := sample[:, at] == label)[leads].mean() - has[~leads].mean()
        for at, column in enumerate(columns)
        if column.categorical
        for label in _common_labels(sample[leads, at])[:1]
    }
    return max((at for at in contrasts if contrasts[at] > _MIN_CONTRAST), key=contrasts.__getitem__, default=None)


def _common_labels(codes: np.ndarray) -> list[int]:
    counts = np.bincount(codes[~np.isnan(codes)].astype(np.intp))
    return np.argsort(-counts, kind="stable")[: min(_LABELS, np.count_nonzero(counts))].tolist()


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    scores, known = np.zeros(len(values)), np.isfinite(values)
    scores[known] = normal_scores(values[known])
    return scores - scores.mean()


def _scores(column: Column, values: np.ndarray) -> np.ndarray:
    if not column.categorical:
        # Pay rises with age and then falls, which no straight line would show.
        squares, known = (ranks := _centred_ranks(values)) ** 2, np.isfinite(values)
        return np.array([ranks, (squares - squares.sum() / max(1, known.sum())) * known])
    known, indicators = ~np.isnan(values), values == np.array(_common_labels(values))[:, None]
    return (indicators - indicators.sum(axis=1, keepdims=True) / max(1, known.sum())) * known


def _forward(
    products: np.ndarray, responses: np.ndarray, given: np.ndarray, candidates: np.ndarray, records: int, most: int
) -> list[int]:
    """The candidates that most reduce the responses' residual squares, one at a time, while that beats chance."""
    places = np.flatnonzero(candidates)
    rest, count = np.append(places, responses), len(places)
    known = products[np.ix_(given, given)]
    across = products[np.ix_(given, rest)]
    left = products[np.ix_(rest, rest)] - across.T @ np.linalg.solve(
        known + 1e-6 * records * np.eye(len(known)), across
    )
    picked: list[int] = []
    while len(picked) < min(most, count) and (residuals := np.diag(left)[count:]).sum() > 1e-6 * records:
        # Each response counts by the share of its own residual that goes.
        gains = np.square(left[:count, count:]) @ (1 / np.maximum(residuals, 1e-3 * records))
        gains /= np.maximum(np.diag(left)[:count], 1e-4 * records)
        if gains[best := int(gains.argmax())] * records < _MIN_CHI_SQUARED + len(responses):
            break
        picked.append(int(places[best]))
        left = left - np.outer(left[best], left[best]) / left[best, best]
    return picked
