"""Finding the sparse tails of each drawn number: the values that a release's extremes would give away."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from censussyn.spec.model import Spec

P = 0.15
"""The p% rule: no one's value may be estimated to within this share of it."""
_CROWD = 10
_KEPT = 256
# The tail reaches this far in from its extreme, to leave that room to move inwards.
_ROOM = 0.3
_MOST_OF_RECORDS = 0.1
# The root mean square of `synthesis.extremes`' relative errors.
_TYPICAL_ERROR = 0.48
_LARGE_BESIDE_STANDARD_ERROR = 1 / 3
_DOMINANT_SHARE = 1 / 3


class Pool(NamedTuple):
    """A column's observed values, among the records that are selected for it or among the others."""

    name: str
    selected: bool


@dataclass(frozen=True, repr=False)
class Tail:
    """Values are multiplied by `side`, which is -1 at the low end, so that outwards is always up."""

    side: int
    values: np.ndarray
    """Distinct, and the extreme first."""
    counts: np.ndarray
    anchor: float
    """Where the body begins. No value moves past it."""
    bound: float

    @property
    def reaches(self) -> np.ndarray:
        """What each value's error is a share of. It fades towards the body."""
        return np.minimum(self.values - self.anchor, np.abs(self.values))


@dataclass(frozen=True, repr=False)
class Ends:
    """The least and the greatest of some numbers, with the sums of them all. `+` gives those of the union."""

    values: np.ndarray
    """Distinct, and ascending."""
    counts: np.ndarray
    sums: np.ndarray
    """Of the numbers' powers 0, 1 and 2."""

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Ends":
        numbers = numbers[np.isfinite(numbers)]
        values, counts = np.unique(numbers, return_counts=True)
        return cls(_outer(values), _outer(counts), np.array([len(numbers), numbers.sum(), np.square(numbers).sum()]))

    def __add__(self, other: "Ends") -> "Ends":
        values, which = np.unique(np.append(self.values, other.values), return_inverse=True)
        counts = np.bincount(which, np.append(self.counts, other.counts)).astype(np.int64)
        return Ends(_outer(values), _outer(counts), self.sums + other.sums)

    @property
    def is_dominated(self) -> bool:
        """Whether an extreme is so much of the variance that the variance gives it away."""
        count, total, squares = self.sums
        if not count:
            return False
        parts = self.counts[[0, -1]] * np.square(self.values[[0, -1]] - total / count)
        return bool(parts.max() > _DOMINANT_SHARE * (squares - total**2 / count))

    def tails(self, bounds: tuple[float, float]) -> list[Tail]:
        return [tail for side, bound in zip((-1, 1), bounds, strict=True) if (tail := self._tail(side, side * bound))]

    def _tail(self, side: int, bound: float) -> Tail | None:
        values, counts = side * self.values[::-side][:_KEPT], self.counts[::-side][:_KEPT]
        # A declared bound or code is public, and zero has no size to hide.
        if len(values) and (values[0] >= bound or values[0] == 0) and counts[0] < _CROWD:
            values, counts, bound = values[1:], counts[1:], min(bound, values[0])
        if len(values) < 2:
            return None
        outside = np.append(0, counts.cumsum())
        near = outside[np.searchsorted(-values, P * np.abs(values) - values, side="right")] - outside[:-1]
        if near[0] >= _CROWD or values[0] == 0:
            return None
        is_body = (near >= _CROWD) & (values <= values[0] - _ROOM * abs(values[0]))
        is_body |= (counts >= _CROWD) | (outside[:-1] >= _MOST_OF_RECORDS * self.sums[0]) | (values * values[0] <= 0)
        is_body[-1] = True
        length = int(is_body.argmax())
        anchor = max(values[length], 0.0) if values[0] > 0 else values[length]
        return Tail(side, values[:length], counts[:length], float(anchor), bound)


def _outer(ordered: np.ndarray) -> np.ndarray:
    return ordered if len(ordered) <= 2 * _KEPT else np.append(ordered[:_KEPT], ordered[-_KEPT:])


def join_ends(parts: list[dict[Pool, Ends]]) -> dict[Pool, Ends]:
    joined: dict[Pool, Ends] = {}
    for part in parts:
        joined |= {pool: joined[pool] + ends if pool in joined else ends for pool, ends in part.items()}
    return joined


def keeps_exact_values(spec: Spec, name: str) -> bool:
    return name in spec.replaced and spec.synthesize is not None and not spec.synthesize.smooth


def tail_warnings(
    spec: Spec, name: str, pools: dict[Pool, Ends], gaps: int, fraction: float, copies: int
) -> Iterator[str]:
    """They rest on the errors' typical size and not on the seed, so that `check` and every run say the same."""
    tails = [(pool, tail) for pool, ends in pools.items() for tail in ends.tails(spec.columns[name].bounds)]
    if keeps_exact_values(spec, name):
        if any(pool.selected for pool, _ in tails):
            yield (
                f"With synthesize.smooth = false, the release's extremes of {name!r} are true values that few records "
                f"come near. Leave smoothing on, or set columns.{name}.top_code and bottom_code."
            )
        return
    if not tails:
        return
    sums = np.sum([ends.sums for ends in pools.values()], axis=0)
    kept, errors = sums.copy(), {-1: 0.0, 1: 0.0}
    for pool, tail in tails:
        draws = tail.counts * (pool.selected + gaps / sums[0])  # for each time that a value is in the census
        errors[tail.side] += np.square(_TYPICAL_ERROR * draws * np.append(tail.values[0], tail.reaches[1:])).sum()
        if pool.selected:
            kept -= [tail.counts @ (tail.side * tail.values) ** power for power in range(3)]
    # A replaced extreme lands on other records in each copy, so it adds next to nothing to the sampling variance.
    squares, kept_squares = (max(0.0, its[2] - its[1] ** 2 / max(1, its[0])) for its in (sums, kept))
    variance = kept_squares * (1 if spec.survey else 1 / fraction - 1) + squares / (fraction * copies)
    if math.sqrt(sum(errors.values())) > _LARGE_BESIDE_STANDARD_ERROR * math.sqrt(variance):
        key = "top_code" if errors[1] >= errors[-1] else "bottom_code (the low end's top_code)"
        yield (
            f"A few extreme values of {name!r} are hidden by an error that every copy shares. It is large beside the "
            f"standard error of a total, so intervals for means and totals of {name!r} will miss too often. "
            f"Set columns.{name}.{key} to a value that at least {_CROWD} records reach."
        )
