"""Extra predictors for a column that is replaced before some category: each label's chance, from the other columns.

The category is drawn from this column's new value. Their relation is then wrong by however much this column's model
errs along those chances, which are curved in the predictors. As regressors in calibration, they leave none.
"""

from dataclasses import dataclass, replace

import numpy as np

from censussyn.models.composite import AroundOneModel
from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target, prepared
from censussyn.models.regression.linear import Predictions, Regressors, inverse_root
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

_MOST_CHANCES = 8
_MIN_COUNT = 100
_MAX_LEVELS = 300
# Keeps the odds finite for a label that the predictors all but determine.
_RIDGE = 0.02


@dataclass(frozen=True, repr=False)
class Chances:
    """By linear discriminants, which need no iteration. Each column's commonest label is its reference."""

    log_odds: Predictions
    ends: np.ndarray
    """Where each column's labels end among those."""

    @classmethod
    def of(cls, target: Target, subsample: Rows) -> "Chances":
        regressors = Regressors(target, subsample, _MIN_COUNT, _MAX_LEVELS)
        parts = [np.empty((regressors.width, 0))]
        for at in target.later:
            codes = subsample.column(at).astype(np.intp)
            counts = np.bincount(codes)
            room = _MOST_CHANCES - sum(part.shape[1] for part in parts)
            common = np.argsort(-counts, kind="stable")[1 : min(room + 1, (counts >= _MIN_COUNT).sum())]
            if len(common):
                parts.append(_discriminants(target, regressors, subsample, (codes[:, None] == common).astype(float)))
        return cls(regressors.predictions(np.hstack(parts)), np.cumsum([part.shape[1] for part in parts]))

    def added(self, rows: Rows) -> Rows:
        odds = self.log_odds(rows)
        np.exp(np.minimum(odds, 50, out=odds), out=odds)
        for its in np.split(odds, self.ends[1:-1]):
            its /= sum(its, 1.0)
        return rows.widened(odds)


def _discriminants(target: Target, regressors: Regressors, subsample: Rows, indicators: np.ndarray) -> np.ndarray:
    """The coefficients of each label's log odds against the rest."""
    shares = indicators.mean(axis=0)
    squares, products = regressors.cross_products(subsample, indicators - shares)
    root = inverse_root(squares + regressors.ridge(target.columns, target.min_leaf))
    fit, total = root @ (root.T @ products), np.diag(shares) - np.outer(shares, shares)
    explained = products.T @ fit / len(subsample)
    inverse = np.linalg.inv((1 + _RIDGE) * total - explained)
    # The mean prediction among each label's records, and last among the rest's.
    means = np.vstack([np.eye(len(shares)) - shares, -shares]) @ np.linalg.solve(total, explained)
    coefficients = fit @ inverse
    coefficients[0] += np.log(shares / (1 - shares.sum())) - np.diag((means[:-1] + means[-1]) @ inverse) / 2
    return coefficients


class WithLaterColumns(AroundOneModel):
    def __init__(self, method: Method, target: Target, subsample: Rows) -> None:
        self._chances = Chances.of(target, subsample)
        added = range(len(target.columns), len(target.columns) + self._chances.ends[-1])
        columns = (*target.columns, *(Column(f"chance {at}", "number") for at in added))
        wider = replace(target, columns=columns, predictors=(*target.predictors, *added), later=())
        self._model = method(wider, self._chances.added(subsample))

    def _prepared(self, rows: Rows) -> Rows:
        return self._chances.added(rows)

    def finish(self, summary: Statistics, posterior: np.random.Generator | None) -> "WithLaterColumnsSampler":
        return WithLaterColumnsSampler(self._chances, self._model.finish(summary, posterior))


@dataclass(frozen=True, repr=False)
class WithLaterColumnsSampler:
    chances: Chances
    sampler: Sampler

    def prepared(self, rows: Rows) -> Sampler:
        """Its trees then read no column, and so need no chances."""
        return prepared(self.sampler, self.chances.added(rows))

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        return self.sampler.draw(self.chances.added(rows), stream)
