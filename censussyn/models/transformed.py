"""Modelling a number on another scale: the logarithm of one more than it, or its normal score."""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target, refined
from censussyn.models.smoothing import Smoother
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

_KNOTS = 4_096


class _Log:
    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values)

    def back(self, scores: np.ndarray) -> np.ndarray:
        return np.expm1(scores)


class _NormalScores:
    """A tied value owns a range of scores, so that it comes back with its own probability."""

    def __init__(self, values: np.ndarray) -> None:
        ranks = np.unique(np.linspace(0, len(values) - 1, _KNOTS).round().astype(int))
        self._values, self._scores = np.sort(values)[ranks], ndtri((ranks + 0.5) / len(values))

    def forward(self, values: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(self._values, return_inverse=True)
        return np.interp(values, distinct, np.bincount(which, self._scores) / np.bincount(which))

    def back(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, self._scores, self._values)


class Transformed:
    def __init__(self, transform: str, method: Method, target: Target, subsample: Rows) -> None:
        self._at, self._column = target.position, target.column
        values = subsample.column(self._at)
        self._scale = _Log() if transform == "log" else _NormalScores(values)
        self._smoother = Smoother(target.column, values) if target.smooth else None
        scaled = replace(
            target.with_column(Column(target.column.name, "number")), smooth=False, low=-math.inf, high=math.inf
        )
        self._model = method(scaled, self._scaled(subsample))

    def _scaled(self, rows: Rows) -> Rows:
        return rows.with_column(self._at, self._scale.forward(rows.column(self._at)))

    def summarize(self, rows: Rows, keep: np.ndarray) -> Statistics:
        return self._model.summarize(self._scaled(rows), keep)

    def merge(self, first: Statistics, second: Statistics) -> Statistics:
        return self._model.merge(first, second)

    def refined(self, summary: Statistics) -> Self:
        better = copy(self)
        better._model = refined(self._model, summary)
        return better

    def finish(self, summary: Statistics, posterior: np.random.Generator | None) -> "TransformedSampler":
        return TransformedSampler(self._model.finish(summary, posterior), self._scale, self._column, self._smoother)


@dataclass(frozen=True, repr=False)
class TransformedSampler:
    sampler: Sampler
    scale: _Log | _NormalScores
    column: Column
    smoother: Smoother | None

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn = self.column.tidy(self.scale.back(self.sampler.draw(rows, stream)))
        return self.smoother(drawn, rows.uniforms(stream.child("noise"))[0]) if self.smoother else drawn
