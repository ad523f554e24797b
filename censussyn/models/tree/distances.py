"""Margins by a number's distance from an origin: the reference person's value, or a limit that the rules set.

With them one model keeps a number's tables on every scale at once: a child's age by schooling, and by the head's age.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.tree.offsets import ByDistance
from censussyn.models.tree.structure import Tree

_FEW_LABELS, _MOST_KINDS, _MIN_RECORDS = 16, 50, 100
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True, repr=False)
class Distances:
    """One such margin. The kinds of record that it tells apart are the leaves of a small tree."""

    origin: int
    points: np.ndarray
    """The number's values, evenly spaced."""
    kinds: Tree
    form: ByDistance

    def cells(self, rows: Rows) -> np.ndarray:
        return self.kinds.leaves(rows) * (len(self.points) + 1) + _places(self.points, rows.column(self.origin))


def distance_margins(target: Target, subsample: Rows, points: np.ndarray) -> Iterator[Distances]:
    few = tuple(at for at in target.predictors if 0 < len(target.columns[at].labels) <= _FEW_LABELS)
    origins = [(target.reference, 0)] if target.reference in target.predictors else []
    for origin, side in [*origins, *zip(target.limits or (), (1, -1), strict=False)]:
        assert origin is not None
        places = _places(points, subsample.column(origin))
        # A limit at the end of the range rules nothing out.
        binds = (places < len(points)) & (places != {0: -1, 1: 0, -1: len(points) - 1}[side])
        if binds.sum() < _MIN_RECORDS:
            continue
        known = subsample.take(places < len(points))
        steps = _places(points, known.column(target.position)) - places[places < len(points)]
        least = max(_MIN_RECORDS, len(known) // _MOST_KINDS)
        # However rare a role is, it keeps its own distance from the reference person.
        by_role = [((target.role,), 2 * target.min_leaf)] if not side and target.role is not None else []
        for predictors, min_leaf in [*by_role, (few, least)]:
            splitting = replace(target, predictors=predictors, min_leaf=min_leaf, prune=predictors is few)
            kinds = Tree(splitting, known.with_column(target.position, steps.astype(float)), guided=False)
            form = _form(len(points), side, kinds.leaves(known), steps, target.min_leaf)
            yield Distances(origin, points, kinds, form)


def _places(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The nearest point to each value, or one past the last for an unknown one."""
    nearest = np.clip(np.rint((values - points[0]) / (points[1] - points[0])), 0, len(points) - 1)
    return np.where(np.isfinite(values), nearest, len(points)).astype(np.intp)


def _form(count: int, side: int, kinds: np.ndarray, steps: np.ndarray, min_leaf: int) -> ByDistance:
    """`side` is 1 for a lower limit, -1 for an upper one, and otherwise 0."""
    width, places = 2 * count, np.arange(count)
    distances = np.vstack([places - places[:, None] + count - 1, np.full(count, width - 1)])
    seen = np.bincount(kinds * width + steps + count - 1, minlength=(kinds.max() + 1) * width).reshape(-1, width)
    shares = seen / seen.sum(axis=1, keepdims=True)
    possible = np.append(side * np.arange(1 - count, count) >= 0, True)
    return ByDistance(distances, min_leaf * np.maximum(2 * shares * (1 - shares), _LEAST_VARIANCE), possible)
