"""Regressors and least squares, for the models that have a linear part."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from censussyn.models.protocol import Rows, Target
from censussyn.models.regression import kernels
from censussyn.models.regression.kernels import PREDICTOR
from censussyn.spec.columns import Column

_COLLINEAR = 1e-11
_MANY_LABELS, _MANY_LABELS_RIDGE = 32, 20
_MIN_CARRIERS = 3
_RUN = 8
_Run = tuple[np.ndarray, tuple[float, ...]]
"""Up to `_RUN` columns, filled up to a vector's length, and as many zeros, by which the kernels know that length."""


class Regressors:
    """An intercept, standardised numbers, and an indicator for each level but the commonest.

    Levels with fewer than `min_count` subsample records, and the rarest beyond `max_levels` in all, share one
    indicator. No matrix of regressors is ever built.
    """

    def __init__(self, target: Target, subsample: Rows, min_count: int, max_levels: int) -> None:
        counts = {
            position: np.bincount(np.fmin(subsample.column(position), n).astype(int), minlength=n + 1)
            for position in target.predictors
            if (n := len(target.columns[position].labels))
        }
        ranked = np.sort(np.concatenate([np.zeros(0), *counts.values()]))[::-1]
        if len(ranked) > max_levels:
            min_count = max(min_count, ranked[max_levels] + 1)

        self.width = 1
        self.owners = [-1]
        """The column that each regressor comes from."""
        predictors: list[tuple[int, int, int, float, float]] = []
        table: list[int] = []
        for position in target.predictors:
            if position in counts:
                predictors.append((position, len(counts[position]) - 1, len(table), 0.0, 1.0))
                table += self._slots_for_levels(counts[position], min_count)
            elif _is_carried(values := subsample.column(position), min(min_count, _MIN_CARRIERS)):
                centre, spread = location_and_spread(values)
                absent = int((~np.isfinite(values)).sum() >= min(min_count, _MIN_CARRIERS))
                predictors.append((position, 0, len(table), centre, 1 / spread))
                table += [self.width, self.width + 1 if absent else 0]
                self.width += 1 + absent
            self.owners += [position] * (self.width - len(self.owners))
        self._arrays = np.array(predictors, dtype=PREDICTOR), np.array(table, dtype=np.uint64)

    def _slots_for_levels(self, counts: np.ndarray, min_count: int) -> list[int]:
        own = counts >= min_count
        pooled = counts[~own].sum() >= min_count
        own[counts.argmax()] = False
        slots = np.where(own, self.width + own.cumsum() - 1, self.width + own.sum() if pooled else 0)
        slots[counts.argmax()] = 0
        self.width += int(own.sum() + pooled)
        return slots.tolist()

    def ridge(self, columns: Sequence[Column], records: float) -> np.ndarray:
        """To add to X'X. The indicators of two columns of many labels can differ by one record, and would fit it."""
        labels = np.array([len(columns[owner].labels) if owner >= 0 else 0 for owner in self.owners])
        return np.diag(np.select([labels > _MANY_LABELS, labels > 0], [_MANY_LABELS_RIDGE * records, records]))

    def cross_products(
        self, rows: Rows, responses: np.ndarray, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """X'WX and X'Y."""
        groups = np.zeros(len(rows), dtype=np.intp) if weights is None else np.arange(len(rows))
        (squares,) = self.weighted_squares(rows, groups, np.ones((1, 1)) if weights is None else weights[:, None])
        return squares, self.products(rows, responses)

    def products(self, rows: Rows, responses: np.ndarray) -> np.ndarray:
        sums = [kernels.products(rows.blocks, *self._arrays, self.width, *run) for run in _in_runs(responses)]
        return np.hstack([np.empty((self.width, 0)), *sums])[:, : responses.shape[1]]

    def weighted_squares(self, rows: Rows, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """X'WX for each column of `weights`, which has a row for each group."""
        weights = np.ascontiguousarray(weights, dtype=float)
        lower = kernels.weighted_squares(rows.blocks, *self._arrays, self.width, groups, weights)
        return lower.T + np.tril(lower.transpose(2, 0, 1), -1)

    def grouped_sums(
        self, rows: Rows, groups: np.ndarray, count: int, others: np.ndarray, weights: np.ndarray, other_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regressors' sums in each of `groups`, and their weighted sums in each of `others`."""
        plain, weighted = np.zeros((count, self.width)), np.zeros((other_count, self.width))
        kernels.grouped_sums(rows.blocks, *self._arrays, groups, plain, others, weights, weighted)
        return plain, weighted

    def predict(self, rows: Rows, coefficients: np.ndarray) -> np.ndarray:
        return self.predictions(coefficients)(rows).T

    def predictions(self, coefficients: np.ndarray) -> "Predictions":
        predictors, table = self._arrays
        runs = _in_runs(np.vstack([coefficients[table] * (table > 0)[:, None], coefficients[0]]))
        labelled = predictors["levels"] > 0
        return Predictions(predictors[~labelled], predictors[labelled], runs, coefficients.shape[1])


@dataclass(frozen=True, repr=False)
class Predictions:
    """Coefficients laid out for the kernel. With thousands of areas that takes longer than a small draw does."""

    numbers: np.ndarray
    labels: np.ndarray
    runs: list[_Run]
    count: int

    def __call__(self, rows: Rows) -> np.ndarray:
        """A row for each response."""
        found = np.empty((self.count, len(rows)))
        for start, run in zip(range(0, self.count, _RUN), self.runs, strict=True):
            kernels.predict(rows.blocks, self.numbers, self.labels, *run, found[start : start + _RUN])
        return found


def _in_runs(values: np.ndarray) -> list[_Run]:
    runs = []
    for start in range(0, values.shape[1], _RUN):
        own = values[:, start : start + _RUN]
        padded = np.zeros((len(values), _RUN if 2 * own.shape[1] > _RUN else _RUN // 2))
        padded[:, : own.shape[1]] = own
        runs.append((padded, (0.0,) * padded.shape[1]))
    return runs


def _is_carried(values: np.ndarray, needed: int) -> bool:
    """A regressor that sets apart one or two records would fit them exactly, and hand them their own values."""
    values = np.fmax(values, -np.inf)
    return bool((values != np.sort(values[:101])[len(values[:101]) // 2]).sum() >= needed)


def location_and_spread(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    return (values.mean(), values.std() or 1.0) if len(values) else (0.0, 1.0)


def inverse_root(squares: np.ndarray) -> np.ndarray:
    """R with R R' a generalised inverse of `squares`. It has one column for each independent regressor."""
    scale = np.sqrt(np.diag(squares))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(squares / scale / scale[:, None])
    kept = eigenvalues > _COLLINEAR * eigenvalues[-1]
    return vectors[:, kept] / np.sqrt(eigenvalues[kept]) / scale[:, None]
