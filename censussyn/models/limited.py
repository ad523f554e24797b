"""A number between limits that other columns set, such as years at an address, which are at most the age.

Rejecting a plain model's draws would give its truncated distribution, and not the data's. So a value that the limits
fix is deduced. Otherwise one model says whether it is on a limit, and another where it lies between them.
"""

from dataclasses import dataclass

import numpy as np

from censussyn.models.composite import AroundSeveralModels
from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

_INSIDE, _AT_LEAST, _AT_MOST = range(3)
_TRIES = 8
_MIN_RECORDS = 30


class Limited(AroundSeveralModels):
    def __init__(self, where: Method, inside: Method, target: Target, subsample: Rows) -> None:
        assert target.limits is not None
        self._at, self._limits = target.position, target.limits
        self._step = 0.0 if target.column.decimals is None else 10.0**-target.column.decimals
        # With too few records of a kind, its model learns from them all.
        self._everyone = False, False
        (_, free), (_, between) = self._parts(subsample)
        self._everyone = len(free) < _MIN_RECORDS, len(between) < _MIN_RECORDS
        (placed, _), (plain, _) = self._parts(subsample)
        places = Column(target.column.name, "category", ("inside", "least", "most"))
        self._models = where(target.with_column(places), placed), inside(target, plain)

    def _parts(self, rows: Rows) -> list[tuple[Rows, np.ndarray]]:
        """For each of the two models, its records and which of `rows` they are."""
        values, (low, high) = rows.column(self._at), map(rows.column, self._limits)
        places = np.select(
            [(values <= low) & (low != high), (values >= high) & (low != high)], [_AT_LEAST, _AT_MOST], _INSIDE
        )
        free = np.flatnonzero((low != high) | self._everyone[0])
        between = np.flatnonzero(((places == _INSIDE) & (low != high)) | self._everyone[1])
        return [(rows.with_column(self._at, places.astype(float)).take(free), free), (rows.take(between), between)]

    def finish(self, summary: list[Statistics], posterior: np.random.Generator | None) -> "LimitedSampler":
        where, inside = (model.finish(its, posterior) for model, its in zip(self._models, summary, strict=True))
        return LimitedSampler(self._limits, self._step, where, inside)


@dataclass(frozen=True, repr=False)
class LimitedSampler:
    limits: tuple[int, int]
    step: float
    where: Sampler
    inside: Sampler

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        low, high = map(rows.column, self.limits)
        drawn, free = low.copy(), np.flatnonzero(low != high)
        rows, low, high = rows.take(free), low[free], high[free]
        places = self.where.draw(rows, stream.child("place"))
        # Limits that are one step apart have nothing between them.
        either = np.where(rows.uniforms(stream.child("either"))[0] < 0.5, _AT_LEAST, _AT_MOST)
        places = np.where((places == _INSIDE) & (high - low < 1.5 * self.step), either, places)
        values = np.select([places == _AT_LEAST, places == _AT_MOST], [low, high], np.nan)
        pending = np.flatnonzero(np.isnan(values))
        for attempt in range(_TRIES):
            if len(pending):
                values[pending] = self.inside.draw(rows.take(pending), stream.child("inside", attempt))
                pending = pending[(values[pending] <= low[pending]) | (values[pending] >= high[pending])]
        drawn[free] = values
        return drawn
