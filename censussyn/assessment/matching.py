"""Finding the records that match an intruder's keys (quasi-identifiers), by hashing.

No two records are ever compared. A "key" here is one distinct combination of the key columns' values, and a "file" is
one row of values for each column: a copy of the release, or a baseline.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numba import njit

from censussyn.assessment.scales import Scale

_EXACT_STEPS, _RADIUS, _MOST_NEIGHBOURS = 5, 2, 400
_TIE = 1e-12

Values = Mapping[str, np.ndarray]


def _splitmix64(words: np.ndarray) -> np.ndarray:
    """The finalizer of the SplitMix64 generator, which spreads each bit over the whole word."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _hashes(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One hash for each record's values. Adding 0.0 makes -0.0 hash as 0.0 does."""
    hashes = np.zeros(np.broadcast_shapes(*(part.shape for part in parts)), dtype=np.uint64)
    for part in parts:
        hashes = _splitmix64(hashes + _splitmix64((part + 0.0).view(np.uint64)) + np.uint64(1))
    return hashes


def _positions(known: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Where each hash is among the sorted known ones, or -1."""
    if not len(known):
        return np.full(hashes.shape, -1)
    places = np.minimum(np.searchsorted(known, hashes), len(known) - 1)
    return np.where(known[places] == hashes, places, -1)


class ExactKeys:
    """The distinct keys of some people, matched exactly. `of_person` is the index of each person's key."""

    def __init__(self, names: Sequence[str], people: Values) -> None:
        self.names = list(names)
        self._known, self.of_person = np.unique(_hashes([people[name] for name in names]), return_inverse=True)

    def __len__(self) -> int:
        return len(self._known)

    def places(self, files: Values) -> np.ndarray:
        return _positions(self._known, _hashes([files[name] for name in self.names]))

    def counts(self, files: Values) -> np.ndarray:
        """The number of matching records, with the shape (file, key)."""
        return np.array([np.bincount(row + 1, minlength=len(self) + 1)[1:] for row in self.places(files)])

    def extremes(self, files: Values, values: np.ndarray) -> np.ndarray:
        """In each file and at each key, the greatest value and the negative of the least."""
        found = np.full((2, len(values), len(self) + 1), -np.inf)
        for number, row in enumerate(self.places(files)):
            np.maximum.at(found[0, number], row, values[number])
            np.maximum.at(found[1, number], row, -values[number])
        return found[..., :-1]


class NearKeys:
    """The distinct keys of some people, where a number matches within its tolerance.

    Numbers are put on a grid, and a key covers the cells around it. The grid is the column's own precision if the
    tolerance is a few steps of that. Otherwise it is coarser, and the tolerance holds to within a fifth.
    With over three such keys it is coarser still.
    """

    def __init__(self, scales: Sequence[Scale], people: Values) -> None:
        self._grid = {scale.column.name: _step_and_radius(scale) for scale in scales}
        while math.prod(2 * radius + 1 for _, radius in self._grid.values()) > _MOST_NEIGHBOURS:
            widest = max(scales, key=lambda scale: self._grid[scale.column.name][1])
            radius = min(_RADIUS, self._grid[widest.column.name][1] - 1)
            self._grid[widest.column.name] = widest.tolerance / (radius + 0.5), radius
        spans = [range(-radius, radius + 1) for _, radius in self._grid.values()]
        cells = self._cells(people)
        _, first, self.of_person = np.unique(_hashes(cells), return_index=True, return_inverse=True)
        self.count = len(first)
        around = np.array(
            [
                _hashes([cell[first] + offset for cell, offset in zip(cells, offsets, strict=True)])
                for offsets in itertools.product(*spans)
            ]
        ).T
        # A number that doesn't apply has no neighbours, so its cell would be listed several times.
        around.sort(axis=1)
        fresh = np.column_stack([np.ones(self.count, dtype=bool), around[:, 1:] != around[:, :-1]])
        owners, hashes = np.nonzero(fresh)[0].astype(np.int32), around[fresh]
        order = np.argsort(hashes, kind="stable")
        self._known, starts = np.unique(hashes[order], return_index=True)
        # In compressed sparse rows: for each cell, the keys that cover it.
        self._cover = np.append(starts, len(order)), owners[order]

    def _cells(self, values: Values) -> list[np.ndarray]:
        return [np.floor(values[name] / step + 0.5) if step else values[name] for name, (step, _) in self._grid.items()]

    def places(self, files: Values) -> np.ndarray:
        """The index of each record's grid cell, or -1 if no key covers it, with the shape (record, file)."""
        return np.ascontiguousarray(_positions(self._known, _hashes(self._cells(files))).T)

    def counts(self, places: np.ndarray) -> np.ndarray:
        """The number of matching records, with the shape (key, file)."""
        return _count(places, *self._cover, self.count)

    def best(self, places: np.ndarray, weights: np.ndarray, owners: np.ndarray) -> "TopMatches":
        """The top-scoring records of each key. A record scores `weights[key, copy]` in each copy where it matches.

        `owners` has the index of each record's true key, or -1 for a person who is not looked for.
        """
        return TopMatches(*_score(np.ascontiguousarray(places), *self._cover, np.ascontiguousarray(weights), owners))


def _step_and_radius(scale: Scale) -> tuple[float, int]:
    """The width of a column's grid cells, and how many cells on each side still match."""
    if not scale.tolerance:
        return 0.0, 0
    unit = 0.0 if scale.column.decimals is None else 10.0**-scale.column.decimals
    if scale.tolerance <= _EXACT_STEPS * unit:
        return unit, int(scale.tolerance / unit + 1e-9)
    return scale.tolerance / (_RADIUS + 0.5), _RADIUS


class TopMatches:
    """For each key, the top score and the records that tie for it; and the scores of records at their own keys."""

    def __init__(self, top: np.ndarray, ties: np.ndarray, own: np.ndarray) -> None:
        self.top, self.ties, self.own = top, ties, own

    def __add__(self, other: "TopMatches") -> "TopMatches":
        top = np.maximum(self.top, other.top)
        ties = self.ties * (self.top >= top * (1 - _TIE)) + other.ties * (other.top >= top * (1 - _TIE))
        return TopMatches(top, ties, np.append(self.own, other.own))

    def among_top(self, keys: np.ndarray) -> np.ndarray:
        """Whether each of the records in `own`, whose keys these are, ties for the top."""
        return (self.own > 0) & (self.own >= self.top[keys] * (1 - _TIE))


@njit(nogil=True, cache=True)
def _count(places: np.ndarray, starts: np.ndarray, covering: np.ndarray, keys: int) -> np.ndarray:
    counts = np.zeros((keys, places.shape[1]), np.int32)
    for record in range(len(places)):
        for copy in range(places.shape[1]):
            place = places[record, copy]
            if place >= 0:
                for at in range(starts[place], starts[place + 1]):
                    counts[covering[at], copy] += 1
    return counts


@njit(nogil=True, cache=True)
def _score(
    places: np.ndarray, starts: np.ndarray, covering: np.ndarray, weights: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    top, ties = np.zeros(len(weights)), np.zeros(len(weights), np.int64)
    own, found = np.zeros(len(owners)), 0
    scores, touched = np.zeros(len(weights)), np.empty(len(weights), np.int64)
    for record in range(len(places)):
        count = 0
        for copy in range(places.shape[1]):
            place = places[record, copy]
            if place >= 0:
                for at in range(starts[place], starts[place + 1]):
                    key = covering[at]
                    if scores[key] == 0:
                        touched[count] = key
                        count += 1
                    scores[key] += weights[key, copy]
        if owners[record] >= 0:
            own[found] = scores[owners[record]]
            found += 1
        for at in range(count):
            key = touched[at]
            if scores[key] > top[key] * (1 + _TIE):
                top[key], ties[key] = scores[key], 1
            elif scores[key] >= top[key] * (1 - _TIE):
                ties[key] += 1
            scores[key] = 0
    return top, ties, own[:found]
