"""A separate model within each group. Groups that are too small, or new, share one fitted on everyone.

A nested code in such a group is drawn by its share of the whole census instead. A model of so few donors would hand
them their own codes back.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from censussyn.errors import InputError
from censussyn.models.protocol import Method, Model, Rows, Sampler, Statistics, Target, refined
from censussyn.randomness import Stream

Key = tuple[float, ...]
_EVERYONE: Key = ()
_MIN_RECORDS = 30


def _split(rows: Rows, groups: tuple[int, ...]) -> Iterator[tuple[Key, np.ndarray]]:
    keys = np.nan_to_num(np.column_stack([rows.column(at) for at in groups]), nan=-1e300, neginf=-2e300)
    order = np.lexsort(keys.T)
    for members in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1) if len(rows) else []:
        yield tuple(keys[members[0]].tolist()), members


class Grouped:
    def __init__(
        self, groups: tuple[int, ...], nesting: np.ndarray | None, method: Method, target: Target, subsample: Rows
    ) -> None:
        self._groups, self._nesting = groups, nesting
        inside = replace(target, predictors=tuple(at for at in target.predictors if at not in groups))
        # A nested code needs everyone's model only where its broad code is new.
        overall = target if nesting is None else replace(target, rough=True)
        self._models: dict[Key, Model] = {_EVERYONE: method(overall, subsample)}
        for key, members in _split(subsample, groups):
            # Amounts have a model of their own, which would hand a lone one back to its owner.
            amounts = np.isfinite(subsample.take(members).column(target.position)).sum()
            if len(members) >= _MIN_RECORDS and (amounts == 0 or amounts >= _MIN_RECORDS):
                self._models[key] = method(inside, subsample.take(members))

    def summarize(self, rows: Rows, keep: np.ndarray) -> dict[Key, Statistics]:
        parts = [(_EVERYONE, np.arange(len(rows))), *_split(rows, self._groups)]
        return {key: self._models[key].summarize(rows.take(at), keep[at]) for key, at in parts if key in self._models}

    def merge(self, first: dict[Key, Statistics], second: dict[Key, Statistics]) -> dict[Key, Statistics]:
        return first | second | {key: self._models[key].merge(first[key], second[key]) for key in first.keys() & second}

    def refined(self, summary: dict[Key, Statistics]) -> Self:
        better = copy(self)
        better._models = self._models | {key: refined(self._models[key], its) for key, its in summary.items()}
        return better

    def finish(self, summary: dict[Key, Statistics], posterior: np.random.Generator | None) -> "GroupedSampler":
        samplers = {}
        for key in sorted(summary):
            try:
                samplers[key] = self._models[key].finish(summary[key], posterior)
            except InputError:  # too few records for this group's own parameters
                if key == _EVERYONE:
                    raise
        return GroupedSampler(self._groups, samplers, self._nesting)


@dataclass(frozen=True, repr=False)
class GroupedSampler:
    groups: tuple[int, ...]
    samplers: dict[Key, Sampler]
    nesting: np.ndarray | None
    """Rows of a detail code, its broad code and its records. The broad code is the first of `groups`."""

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn = np.empty(len(rows))
        for key, members in _split(rows, self.groups):
            some = rows.take(members)
            if key not in self.samplers and self.nesting is not None and (inside := self.nesting[:, 1] == key[0]).any():
                details, _, counts = self.nesting[inside].T
                drawn[members] = details[np.searchsorted(counts.cumsum(), some.uniforms(stream)[0] * counts.sum())]
            else:
                drawn[members] = self.samplers.get(key, self.samplers[_EVERYONE]).draw(some, stream)
        return drawn
