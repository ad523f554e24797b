"""Regressors and least squares, for the models that have a linear part."""

import numpy as np

from censussyn.models import linear_kernels
from censussyn.models.protocol import Rows, Target

_COLLINEAR = 1e-11
_MIN_CARRIERS = 3


class Regressors:
    """An intercept, standardised numbers, and an indicator for each level but the commonest.

    Levels with fewer than `min_count` pilot records, and the rarest beyond `max_levels` in all, share one
    indicator. No matrix of regressors is ever built.
    """

    def __init__(self, target: Target, pilot: Rows, min_count: int, max_levels: int) -> None:
        counts = {
            position: np.bincount(np.nan_to_num(pilot.column(position), nan=n).astype(int), minlength=n + 1)
            for position in target.predictors
            if (n := len(target.columns[position].labels))
        }
        ranked = np.sort(np.concatenate([np.zeros(0), *counts.values()]))[::-1]
        if len(ranked) > max_levels:
            min_count = max(min_count, ranked[max_levels] + 1)

        self.width = 1
        self.owners = [-1]
        """The column that each regressor comes from."""
        layout, scaling, level_slots = [], [], [0]
        for position in target.predictors:
            if position in counts:
                layout.append((position, len(counts[position]) - 1, len(level_slots), 0))
                scaling.append((0.0, 1.0))
                level_slots += self._slots_for_levels(counts[position], min_count)
            elif _is_carried(values := pilot.column(position), min(min_count, _MIN_CARRIERS)):
                centre, spread = location_and_spread(values)
                absent = int((~np.isfinite(values)).sum() >= min(min_count, _MIN_CARRIERS))
                layout.append((position, 0, self.width, self.width + 1 if absent else 0))
                scaling.append((centre, 1 / spread))
                self.width += 1 + absent
            self.owners += [position] * (self.width - len(self.owners))
        self._arrays = (
            np.array(layout, dtype=np.int64).reshape(-1, 4),
            np.array(scaling, dtype=float).reshape(-1, 2),
            np.array(level_slots, dtype=np.int64),
        )

    def _slots_for_levels(self, counts: np.ndarray, min_count: int) -> list[int]:
        own = counts >= min_count
        pooled = counts[~own].sum() >= min_count
        own[counts.argmax()] = False
        slots = np.where(own, self.width + own.cumsum() - 1, (self.width + own.sum()) * pooled)
        slots[counts.argmax()] = 0
        self.width += int(own.sum() + pooled)
        return slots.tolist()

    def cross_products(
        self, rows: Rows, responses: np.ndarray, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        weights = np.ones(len(rows)) if weights is None else weights
        responses = np.ascontiguousarray(responses, dtype=float)
        half, products = linear_kernels.cross_products(
            rows.values, rows.index, *self._arrays, self.width, responses, weights
        )
        return half + np.tril(half, -1).T, products

    def predict(self, rows: Rows, coefficients: np.ndarray) -> np.ndarray:
        coefficients = np.ascontiguousarray(coefficients)
        return linear_kernels.predict(rows.values, rows.index, *self._arrays, coefficients)


def _is_carried(values: np.ndarray, needed: int) -> bool:
    """A regressor that sets apart one or two records would fit them exactly, and hand them their own values."""
    values = np.nan_to_num(values, nan=-np.inf)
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
