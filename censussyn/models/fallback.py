"""A model that also offers the column's overall distribution, for records whose rules it can't meet."""

from dataclasses import dataclass

import numpy as np

from censussyn.models.composite import AroundOneModel
from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target, prepared
from censussyn.randomness import Stream

_RECORDS = 5_000


class WithMarginal(AroundOneModel):
    def __init__(self, marginal: Method, method: Method, target: Target, subsample: Rows) -> None:
        self._model = method(target, subsample)
        some = subsample.take(np.arange(0, len(subsample), max(1, len(subsample) // _RECORDS)))
        overall = marginal(target, some)
        self._marginal = overall.finish(overall.summarize(some, np.ones(len(some), dtype=bool)), None)

    def finish(self, summary: Statistics, posterior: np.random.Generator | None) -> "SamplerWithMarginal":
        return SamplerWithMarginal(self._model.finish(summary, posterior), self._marginal)


@dataclass(frozen=True, repr=False)
class SamplerWithMarginal:
    sampler: Sampler
    marginal: Sampler

    def prepared(self, rows: Rows) -> Sampler:
        return prepared(self.sampler, rows)

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        return self.sampler.draw(rows, stream)
