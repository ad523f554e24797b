"""Moving each sparse tail by secret errors, which every model and every copy share.

A donor turns up in some copy, and noise that is fresh in each averages away. So models learn from the moved values,
and draw within their range. Each value has an error of its own, or the second richest could work out the richest's.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from censussyn.models.grid import Grid
from censussyn.planning.plan import Plan
from censussyn.planning.tails import Ends, P, Tail, keeps_exact_values
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

# The least leaves an error of 15% after smoothing, which can take 5% back.
_LEAST_FACTOR, _MOST_FACTOR = 1.25, 2.0
_CANDIDATES = 64
_LEAST_CHANCE = 0.3


class Move(NamedTuple):
    selected: bool
    """Whether it is for the records that are selected for the column, or for the others."""
    true: np.ndarray
    """Ascending, as `moved` is."""
    moved: np.ndarray
    end: int
    """The extreme's place in both."""


@dataclass(frozen=True, repr=False)
class Extremes:
    moves: dict[int, list[Move]]
    columns: tuple[Column, ...]
    """The census's, with the ranges of the moved values."""

    @classmethod
    def of(cls, plan: Plan, stream: Stream) -> "Extremes":
        moves: dict[int, list[Move]] = {}
        columns = list(plan.columns.values())
        for at, column in enumerate(columns):
            if not plan.shows_tails(column.name) or keeps_exact_values(plan.spec, column.name):
                continue
            low, high = bounds = plan.spec.columns[column.name].bounds
            seen = []
            for pool, ends in plan.pools(column.name).items():
                seen.append(values := ends.values.copy())
                for tail in ends.tails(bounds):
                    random = stream.child(column.name, pool.selected, tail.side).generator()
                    moved = _moved(tail, _grid(column, ends, bounds), random)
                    true, moved = np.sort(tail.side * tail.values), np.sort(tail.side * moved)
                    moves.setdefault(at, []).append(Move(pool.selected, true, moved, -1 if tail.side > 0 else 0))
                    values[np.searchsorted(ends.values, true)] = moved
            if at in moves:
                every = np.concatenate(seen)
                low, high = low if math.isfinite(low) else every.min(), high if math.isfinite(high) else every.max()
                columns[at] = replace(column, low=float(low), high=float(high))
        return cls(moves, tuple(columns))

    def hidden(self, work: Workspace, positions: Iterable[int]) -> Workspace:
        """`work` as these columns' models may see it."""
        shown = work
        for at in positions:
            values, filled = work.values[:, at], work.gaps.get(at, np.False_)
            for move in self.moves.get(at, ()):
                # A filled gap was drawn from moved values, but may still echo a housemate's true extreme.
                echoes = filled & (np.abs(values - (extreme := move.true[move.end])) < P * abs(extreme))
                inside = ~filled & (values >= move.true[0]) & (values <= move.true[-1])
                rows = np.flatnonzero((inside | echoes) & (work.chosen.get(at, np.False_) == move.selected))
                if len(rows):
                    shown = work.copy() if shown is work else shown
                    places = np.where(echoes[rows], move.end, np.searchsorted(move.true, values[rows]))
                    shown.put(at, rows, move.moved[places])
        return shown


def _grid(column: Column, ends: Ends, bounds: tuple[float, float]) -> Grid:
    """A moved value that was off the column's grid would stand out, and would hide that grid from the models."""
    return Grid.of(column, np.repeat(ends.values, np.minimum(ends.counts, _CANDIDATES))).within(*bounds)


def _moved(tail: Tail, grid: Grid, random: np.random.Generator) -> np.ndarray:
    """The tail's new values, between its anchor and its bound, and with their signs."""

    def factors(count: int) -> np.ndarray:
        return _LEAST_FACTOR * (_MOST_FACTOR / _LEAST_FACTOR) ** random.random(count)

    def snapped(values: np.ndarray) -> np.ndarray:
        return tail.side * grid.snap(tail.side * values, random.random(len(values)))

    extreme, others = tail.values[0], tail.values[1:]
    sizes = factors(len(others))
    # These chances give each factor a mean of 1.
    sizes = np.where(random.random(len(others)) < 1 / (1 + sizes), sizes, 1 / sizes)
    wanted = others + np.sign(others) * tail.reaches[1:] * (sizes - 1)

    def behind(end: float) -> np.ndarray:
        """The whole tail, if its extreme moves to `end`."""
        within = np.where(wanted < end, wanted, end - (end - tail.anchor) * random.random(len(others)))
        rest = snapped(within)
        rest = np.where(rest * extreme > 0, rest, others)
        return np.append(end, np.sort(np.clip(rest, tail.anchor, end))[::-1])

    outcomes = []
    for power in (-1, 1):
        exact = extreme * factors(_CANDIDATES) ** power
        ends = snapped(exact[exact <= tail.bound])
        ends = ends[(ends >= tail.anchor) & (ends <= tail.bound) & (ends * extreme > 0)]
        outcomes += [behind(end) for end in ends[(ends / extreme) ** power >= _LEAST_FACTOR][:1]]
    if not outcomes:  # a bound is near on one side, and the body on the other
        return behind(tail.anchor) if tail.anchor * extreme > 0 else tail.values
    # Choose the direction so that the total is right on average, as far as leaves it in doubt.
    first, last = (float(tail.counts @ (its - tail.values)) for its in (outcomes[0], outcomes[-1]))
    chance = np.clip(last / (last - first), _LEAST_CHANCE, 1 - _LEAST_CHANCE) if first != last else 0.5
    return outcomes[0 if random.random() < chance else -1]
