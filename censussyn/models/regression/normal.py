"""Bayesian normal linear regression, with the usual flat prior (Rubin 1987).

A posterior draw is sigma^2 = RSS / chi^2(n - p), and then beta ~ N(beta_hat, sigma^2 (X'X)^-1).
"""

from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from censussyn.errors import InputError
from censussyn.models.grid import Grid
from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.linear import Regressors, inverse_root, location_and_spread
from censussyn.randomness import Stream

MAX_INDICATORS = 1_000
# A level of one or two records would be fitted exactly, and hand them their own values back.
_MIN_LEVEL = 3
_MIN_RESIDUAL_DF = 5


class SumsOfSquares(NamedTuple):
    regressors: np.ndarray
    products: np.ndarray
    response: float


class Normal:
    def __init__(self, target: Target, subsample: Rows) -> None:
        self._target = target
        self._regressors = Regressors(target, subsample, _MIN_LEVEL, MAX_INDICATORS)
        self._centre, _ = location_and_spread(subsample.column(target.position))
        self._grid = Grid.of(target.column, subsample.column(target.position)).within(target.low, target.high)

    def summarize(self, rows: Rows, keep: np.ndarray) -> SumsOfSquares:
        response = rows.column(self._target.position) - self._centre
        return SumsOfSquares(*self._regressors.cross_products(rows, response[:, None]), np.square(response).sum())

    def merge(self, first: SumsOfSquares, second: SumsOfSquares) -> SumsOfSquares:
        return SumsOfSquares(*map(add, first, second))

    def finish(self, summary: SumsOfSquares, posterior: np.random.Generator | None) -> "NormalSampler":
        squares, products, total = summary
        root = inverse_root(squares)
        effects = root.T @ products
        records, rank = int(squares[0, 0]), root.shape[1]
        if records - rank < _MIN_RESIDUAL_DF:
            raise InputError(
                f"columns.{self._target.column.name}: too few records to fit a regression on its predictors. "
                'Use the method "cart" for this column, or release fewer columns.'
            )
        residual = max(total - np.square(effects).sum(), 0.0)
        if posterior is None:
            spread = np.sqrt(residual / (records - rank))
        else:
            spread = np.sqrt(residual / posterior.chisquare(records - rank))
            effects = effects + spread * posterior.standard_normal(effects.shape)
        coefficients = root @ effects
        coefficients[0] += self._centre
        return NormalSampler(self._grid, self._regressors, coefficients, spread)


@dataclass(frozen=True, repr=False)
class NormalSampler:
    grid: Grid
    regressors: Regressors
    coefficients: np.ndarray
    spread: float

    def mean(self, rows: Rows) -> np.ndarray:
        return self.regressors.predict(rows, self.coefficients)[:, 0]

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        grid, (for_value, for_heap) = self.grid, rows.uniforms(stream)
        # Whatever rounds to a bound is within the range.
        slack = grid.steps[0] / grid.scale / 2 if len(grid.steps) else 0.0
        low, high = grid.column.low - slack, grid.column.high + slack
        # The residuals include the heaping's variance. If they have less, the predictors carry the heaps.
        is_heaped = len(grid.steps) > 1 and self.spread**2 > grid.rounding_variance / 4
        spread = np.sqrt(max(self.spread**2 - is_heaped * grid.rounding_variance, 0))
        drawn = truncated_normal(for_value, self.mean(rows), spread, low, high)
        return grid.snap(drawn, for_heap) if is_heaped else grid.nearest(drawn)


def truncated_normal(
    uniform: np.ndarray, mean: np.ndarray, spread: float, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    if spread == 0:
        return mean
    if np.all(low == -np.inf) and np.all(high == np.inf):
        return mean + spread * ndtri(uniform)
    # Mirror an interval that lies above the mean: probabilities near 1 have no precision.
    sign = np.where(low > mean, -1.0, 1.0)
    first, last = ndtr(sign * (low - mean) / spread), ndtr(sign * (high - mean) / spread)
    return np.clip(mean + sign * spread * ndtri(first + uniform * (last - first) + 1e-300), low, high)
