"""What models that are built from other models have in common: each step of a fit is passed on to those."""

from copy import copy
from typing import Self

import numpy as np

from censussyn.models.protocol import Model, Rows, Statistics, refined


class AroundOneModel:
    """A subclass may change the rows that its model sees, and gives its own `finish`."""

    _model: Model

    def _prepared(self, rows: Rows) -> Rows:
        return rows

    def summarize(self, rows: Rows, keep: np.ndarray) -> Statistics:
        return self._model.summarize(self._prepared(rows), keep)

    def merge(self, first: Statistics, second: Statistics) -> Statistics:
        return self._model.merge(first, second)

    def refined(self, summary: Statistics) -> Self:
        better = copy(self)
        better._model = refined(self._model, summary)
        return better


class AroundSeveralModels:
    """A subclass says which rows each of its models learns from, and gives its own `finish`."""

    _models: tuple[Model, ...]

    def _parts(self, rows: Rows) -> list[tuple[Rows, np.ndarray]]:
        """For each model, its records and which of `rows` they are."""
        raise NotImplementedError

    def summarize(self, rows: Rows, keep: np.ndarray) -> list[Statistics]:
        parts = zip(self._models, self._parts(rows), strict=True)
        return [model.summarize(its, keep[which]) for model, (its, which) in parts]

    def merge(self, first: list[Statistics], second: list[Statistics]) -> list[Statistics]:
        return [model.merge(*pair) for model, *pair in zip(self._models, first, second, strict=True)]

    def refined(self, summary: list[Statistics]) -> Self:
        better = copy(self)
        better._models = tuple(map(refined, self._models, summary))
        return better
