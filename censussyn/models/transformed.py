"""Modelling a number on another scale: the logarithm of one more than it, or its normal score."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from censussyn.models.composite import AroundOneModel
from censussyn.models.grid import Grid
from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target
from censussyn.models.smoothing import Smoother
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

_KNOTS = 4_096


def _is_donated(values: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """A value that comes back on the grid is a record's, and already as round as it should be."""
    return np.isclose(values, nearest, rtol=1e-11, atol=1e-11)


class _Log:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values)

    def back(self, scores: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        values = np.expm1(scores)
        nearest = self._grid.nearest(values)
        if len(self._grid.steps) < 2:
            return nearest
        return np.where(_is_donated(values, nearest), nearest, self._grid.snap(values, uniform))


class _NormalScores:
    """A tied value owns a range of scores, so that it comes back with its own probability."""

    def __init__(self, grid: Grid, values: np.ndarray) -> None:
        self._grid = grid
        ranks = np.unique(np.linspace(0, len(values) - 1, _KNOTS).round().astype(int))
        self._values, self._scores = np.sort(values)[ranks], ndtri((ranks + 0.5) / len(values))

    def forward(self, values: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(self._values, return_inverse=True)
        middles = np.bincount(which, self._scores) / np.bincount(which)
        at = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
        return np.where(distinct[at] == values, middles[at], np.interp(values, self._values, self._scores))

    def back(self, scores: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        values = np.interp(scores, self._scores, self._values)
        nearest = self._grid.nearest(values)
        if len(self._grid.steps) < 2:
            return nearest
        # What lies between two heaped values is less round than they are, so take one of them.
        places = np.interp(scores, self._scores, np.arange(len(self._scores)))
        knots = self._values[np.minimum((places + uniform).astype(np.intp), len(self._values) - 1)]
        return np.where(_is_donated(values, nearest), nearest, knots)


class Transformed(AroundOneModel):
    def __init__(self, transform: str, method: Method, target: Target, subsample: Rows) -> None:
        self._at = target.position
        values = subsample.column(self._at)
        grid = Grid.of(target.column, values)
        self._scale = _Log(grid) if transform == "log" else _NormalScores(grid, values)
        self._smoother = Smoother(target.column, values) if target.smooth else None
        scaled = replace(
            target.with_column(Column(target.column.name, "number")), smooth=False, low=-math.inf, high=math.inf
        )
        self._model = method(scaled, self._prepared(subsample))

    def _prepared(self, rows: Rows) -> Rows:
        return rows.with_column(self._at, self._scale.forward(rows.column(self._at)))

    def finish(self, summary: Statistics, posterior: np.random.Generator | None) -> "TransformedSampler":
        return TransformedSampler(self._model.finish(summary, posterior), self._scale, self._smoother)


@dataclass(frozen=True, repr=False)
class TransformedSampler:
    sampler: Sampler
    scale: _Log | _NormalScores
    smoother: Smoother | None

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        for_noise, for_heap = rows.uniforms(stream.child("noise"))
        drawn = self.scale.back(self.sampler.draw(rows, stream), for_heap)
        return self.smoother(drawn, for_noise) if self.smoother else drawn
