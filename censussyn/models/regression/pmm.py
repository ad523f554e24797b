"""Predictive mean matching (Little 1988): a draw is the value of a donor whose predicted mean is among the nearest."""

from dataclasses import dataclass

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.normal import Normal, NormalSampler
from censussyn.models.smoothing import Smoother
from censussyn.randomness import Stream


class PredictiveMeanMatching:
    """The regression comes from the subsample, since it only orders records. The donors come from the whole census."""

    def __init__(self, target: Target, subsample: Rows) -> None:
        self._target, self._regression = target, Normal(target, subsample)
        self._summary = self._regression.summarize(subsample, np.ones(len(subsample), dtype=bool))
        self._estimate = self._regression.finish(self._summary, None)
        self._smoother = Smoother(target.column, subsample.column(target.position)) if target.smooth else None

    def summarize(self, rows: Rows, keep: np.ndarray) -> np.ndarray:
        donors = rows.take(keep)
        return np.column_stack([self._estimate.mean(donors), donors.column(self._target.position)])

    def merge(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first, second])

    def finish(self, summary: np.ndarray, posterior: np.random.Generator | None) -> "MatchingSampler":
        means, values = summary[np.lexsort(summary.T[::-1])].T
        regression = self._estimate if posterior is None else self._regression.finish(self._summary, posterior)
        weights = np.ones(len(values)) if posterior is None else posterior.standard_exponential(len(values))
        donors = min(self._target.min_leaf, len(values))
        return MatchingSampler(
            regression, means.copy(), values.copy(), np.append(0, weights.cumsum()), donors, self._smoother
        )


@dataclass(frozen=True, repr=False)
class MatchingSampler:
    regression: NormalSampler
    means: np.ndarray
    values: np.ndarray
    cumulative: np.ndarray
    donors: int
    smoother: Smoother | None

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        wanted, (for_donor, for_noise) = self.regression.mean(rows), rows.uniforms(stream)
        # The window of the nearest donors starts where moving it up would no longer bring it closer.
        first = np.searchsorted((self.means[: -self.donors] + self.means[self.donors :]) / 2, wanted)
        # Donors that tie with either end are as near, and predictors that are all labels make many ties.
        low = np.searchsorted(self.means, self.means[first])
        end = np.searchsorted(self.means, self.means[first + self.donors - 1], side="right")
        point = self.cumulative[low] + for_donor * (self.cumulative[end] - self.cumulative[low])
        drawn = self.values[np.clip(np.searchsorted(self.cumulative, point) - 1, low, end - 1)]
        return self.smoother(drawn, for_noise) if self.smoother else drawn
