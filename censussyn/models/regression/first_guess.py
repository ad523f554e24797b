"""A chain's first guess at a gap, which heeds the columns that are filled later wherever a record has them.

Gibbs sampling hardly moves columns that nearly determine each other. If their first guesses ignore a value that the
record has, they stay far from it, and a regression fitted to such records gets huge slopes of opposite signs.
"""

from dataclasses import dataclass, replace

import numpy as np

from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target
from censussyn.models.regression.association import explained_share
from censussyn.randomness import Stream

_MIN_EXPLAINED = 0.15
_MOST_COLUMNS = 5
_MIN_RECORDS = 50
_RECORDS_PER_PREDICTOR = 5
_BINS = 3


class FirstGuess:
    """A record is drawn by the first model whose extra columns it has: all the close ones, each alone, or none."""

    def __init__(self, unfilled: tuple[int, ...], method: Method, target: Target, subsample: Rows) -> None:
        closeness = {at: _closeness(target, at, subsample.take(_knows(subsample, (at,)))) for at in unfilled}
        ranked = sorted(unfilled, key=lambda at: -closeness[at])[:_MOST_COLUMNS]
        close = tuple(at for at in ranked if closeness[at] >= _MIN_EXPLAINED)
        self._models = {}
        for extra in dict.fromkeys([close, *((at,) for at in close), ()]):
            predictors, known = (*target.predictors, *extra), subsample.take(_knows(subsample, extra))
            terms = sum(len(target.columns[at].labels) or 1 for at in predictors)
            if not extra or len(known) >= max(_MIN_RECORDS, min(_RECORDS_PER_PREDICTOR * terms, 2_000)):
                self._models[extra] = method(replace(target, predictors=predictors), known)

    def summarize(self, rows: Rows, keep: np.ndarray) -> list[Statistics]:
        known = {extra: _knows(rows, extra) for extra in self._models}
        return [self._models[extra].summarize(rows.take(its), keep[its]) for extra, its in known.items()]

    def merge(self, first: list[Statistics], second: list[Statistics]) -> list[Statistics]:
        return [model.merge(a, b) for model, a, b in zip(self._models.values(), first, second, strict=True)]

    def finish(self, summary: list[Statistics], posterior: np.random.Generator | None) -> Sampler:
        pairs = zip(self._models.items(), summary, strict=True)
        samplers = {extra: model.finish(its, posterior) for (extra, model), its in pairs}
        return FirstGuessSampler(samplers) if len(samplers) > 1 else samplers[()]


@dataclass(frozen=True, repr=False)
class FirstGuessSampler:
    samplers: dict[tuple[int, ...], Sampler]

    @property
    def marginal(self) -> Sampler:
        return getattr(self.samplers[()], "marginal", self.samplers[()])

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn, waiting = np.empty(len(rows)), np.ones(len(rows), dtype=bool)
        for extra, sampler in self.samplers.items():
            if (now := waiting & _knows(rows, extra)).any():
                drawn[now] = sampler.draw(rows.take(now), stream)
                waiting &= ~now
        return drawn


def _knows(rows: Rows, positions: tuple[int, ...]) -> np.ndarray:
    known = np.ones(len(rows), dtype=bool)
    for at in positions:
        known &= ~np.isnan(rows.column(at))
    return known


def _closeness(target: Target, at: int, rows: Rows) -> float:
    if len(rows) < _MIN_RECORDS:
        return 0.0
    return explained_share(*(_codes(rows.column(k), target.columns[k].categorical) for k in (target.position, at)))


def _codes(values: np.ndarray, categorical: bool) -> np.ndarray:
    if categorical:
        return values.astype(np.intp)
    cuts = np.sort(values)[np.arange(1, _BINS) * len(values) // _BINS]
    # A value that most records hold lies on a cut, and so gets a code of its own.
    return np.searchsorted(cuts, values) + np.searchsorted(cuts, values, side="right")
