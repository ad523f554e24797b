"""A number in two draws: which band of the distribution it lies in, and then which value of that band.

One regression tree keeps a number's mean in every group, but not its spread or shape. Shares below a threshold, medians
and logarithms depend on those. The bands' calibrated tree keeps them, as it would a category's shares.
"""

from dataclasses import dataclass, replace

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.smoothing import Smoother
from censussyn.models.tree.cart import Cart, CartSampler, LeafStatistics
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

BANDS = 10
_MIN_PER_BAND = 1_000


def band_edges(values: np.ndarray) -> np.ndarray:
    """The upper ends of every band but the last. There are none if the records are too few to divide."""
    count = min(BANDS, len(values) // _MIN_PER_BAND)
    if count < 3:
        return np.empty(0)
    ordered, edges, start = np.sort(values), [], 0
    for wanted in ordered[np.arange(1, count) * len(values) // count]:
        end = int(np.searchsorted(ordered, wanted, side="right"))
        if min(end - start, len(values) - end) >= _MIN_PER_BAND // 2:
            edges.append(wanted)
            start = end
    return np.array(edges)


class Banded:
    def __init__(self, edges: np.ndarray, target: Target, subsample: Rows) -> None:
        self._edges, self._at = edges, target.position
        labelled, members = self._divided(subsample)
        bands = Column(target.column.name, "category", tuple(map(str, range(len(members)))))
        self._which = Cart(target.with_column(bands), labelled)
        # What counts as a common value, and so stays exact, is judged on the whole column.
        smoother = Smoother(target.column, subsample.column(self._at)) if target.smooth else None
        self._values = [Cart(replace(target, smooth=False), subsample.take(own), smoother) for own in members]

    def _divided(self, rows: Rows) -> tuple[Rows, list[np.ndarray]]:
        bands = np.searchsorted(self._edges, rows.column(self._at)).astype(float)
        return rows.with_column(self._at, bands), _members(bands, len(self._edges) + 1)

    def summarize(self, rows: Rows, keep: np.ndarray) -> list[LeafStatistics]:
        labelled, members = self._divided(rows)
        within = [model.summarize(rows.take(own), keep[own]) for model, own in zip(self._values, members, strict=True)]
        return [self._which.summarize(labelled, keep), *within]

    def merge(self, first: list[LeafStatistics], second: list[LeafStatistics]) -> list[LeafStatistics]:
        return list(map(self._which.merge, first, second))

    def finish(self, summary: list[LeafStatistics], posterior: np.random.Generator | None) -> "BandedSampler":
        models = zip([self._which, *self._values], summary, strict=True)
        which, *values = (model.finish(its, posterior) for model, its in models)
        return BandedSampler(which, values)


@dataclass(frozen=True, repr=False)
class BandedSampler:
    which: CartSampler
    values: list[CartSampler]

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn, bands = np.empty(len(rows)), self.which.draw(rows, stream.child("band"))
        for sampler, own in zip(self.values, _members(bands, len(self.values)), strict=True):
            drawn[own] = sampler.draw(rows.take(own), stream)
        return drawn


def _members(bands: np.ndarray, count: int) -> list[np.ndarray]:
    return [np.flatnonzero(bands == band) for band in range(count)]
