"""The offsets that balance the tables, and the choice that they make.

Let `d` be what a household's second draw would change in the tables. It is taken with chance `1 / (1 + exp(-o . d))`.
The offsets `o` solve

    sum over households of (that chance - 1/2) d  +  ridge * o  =  the census's tables - a draw's, on average

The right side is counted on every household of a pass, and the left on other draws of a weighted sample of them. The
left is the gradient of a convex function, so there is one solution. Its many offsets fit that sample's own draws a
little, and would move other draws too far. So they are scaled down, by what some held-out households show.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, minimize
from scipy.special import expit

from censussyn.models.tree.calibrated import lane_table
from censussyn.models.tree.lanes import zeros
from censussyn.synthesis.balance import kernels
from censussyn.synthesis.balance.tables import Tables, Version

ITERATIONS = (40, 90)
"""The least and the most. The last go to cells of small amounts, whose error only a large release shows."""
_REMEMBERED = 20
_LEAST_RIDGE = 12
# Beside each offset's own information. It damps what the kept households alone would say of overlapping tables.
_RELATIVE_RIDGE = 0.015
_WHITENED_EVERY = 8
_HELD_OUT_EVERY, _LEAST_HELD_OUT, _LEAST_SCALE = 8, 3_000, 0.5


class Pairs(NamedTuple):
    """Two draws of some households."""

    first: Version
    second: Version
    households: np.ndarray
    """Each record's, numbered from 0."""
    weights: np.ndarray
    """Each household's."""

    def sampled(self, tables: Tables, uniform: np.ndarray, share: float) -> "Pairs":
        """Up to this share of the records. A household whose draws differ more is kept more often."""
        first, second, households, weights = self
        worths = np.bincount(households, 1 + np.square(tables.score_changes(first, second)).sum(axis=1)) ** 0.75
        chances = np.minimum(1, share * worths / worths[households].mean()) if share < 1 else np.ones(len(worths))
        rows = np.flatnonzero((kept := uniform < chances)[households])
        renumbered = (kept.cumsum() - 1)[households[rows]]
        return Pairs(first.take(rows), second.take(rows), renumbered, (weights / chances)[kept])


@dataclass(frozen=True, repr=False)
class Imbalance:
    shortfall: np.ndarray
    kept: tuple[Pairs, ...]

    def __add__(self, other: "Imbalance") -> "Imbalance":
        return Imbalance(self.shortfall + other.shortfall, self.kept + other.kept)


@dataclass(frozen=True, repr=False)
class Balance:
    tables: Tables
    offsets: np.ndarray
    """Cells by scores."""

    @classmethod
    def even(cls, tables: Tables) -> "Balance":
        return cls(tables, np.zeros(tables.is_kept.shape, np.float32))

    def log_odds(self, first: Version, second: Version, households: np.ndarray) -> np.ndarray:
        """Of each household's second draw."""
        return np.bincount(households, kernels.advantages(self.offsets, self.tables.scores, *first, *second))

    def changes(self, first: Version, second: Version, weights: np.ndarray, *, squared: bool = False) -> np.ndarray:
        """What the second version changes in the tables, with a weight for each record."""
        sums = zeros(self.offsets.shape)
        kernels.add_changes(sums, self.tables.scores, weights.astype(np.float32), squared, *first, *second)
        return sums.astype(float)

    def shortfall(self, true: Version, drawn: list[Version]) -> np.ndarray:
        """The true tables less the mean of the draws'."""
        weights = np.full(len(true.cells), 1 / len(drawn))
        return np.sum([self.changes(its, true, weights) for its in drawn], axis=0)

    def solved(self, imbalance: Imbalance, min_leaf: int, iterations: int) -> "Balance":
        if not (kept := [pairs for pairs in imbalance.kept if len(pairs.weights)]) or not self.tables.is_kept.any():
            return self
        shape, shortfall = self.offsets.shape, imbalance.shortfall
        information, (kept, held_out) = np.zeros(shape), _with_some_held_out(kept)
        for first, second, households, weights in kept:
            information += self.changes(first, second, weights[households] / 4, squared=True)
        # A record moves a sum by a score's range at most, and its chance of a value by an eighth of the log odds.
        ridge = _LEAST_RIDGE + min_leaf * self.tables.ranges**2 / 8 + _RELATIVE_RIDGE * information
        scale, (of_cells, of_scores) = self.tables.is_kept / np.sqrt(information + ridge), _whiteners(self.tables, kept)
        tried: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)

        def objective(whitened: np.ndarray) -> tuple[float, np.ndarray]:
            offsets = scale * (of_cells @ whitened.reshape(shape) @ of_scores)
            trial, left = replace(self, offsets=lane_table(offsets)), ridge * offsets
            value = np.vdot(offsets, left / 2 - shortfall)
            for first, second, households, weights in kept:
                odds = trial.log_odds(first, second, households)
                value += weights @ (np.logaddexp(odds / 2, -odds / 2) - np.log(2))
                left += self.changes(first, second, (weights * (expit(odds) - 0.5))[households])
            tried.append((trial.offsets, errors := scale * (left - shortfall)))
            return value, (of_cells @ errors @ of_scores).ravel()

        options = {"maxfun": iterations, "maxcor": _REMEMBERED, "ftol": 0, "gtol": 0}
        minimize(objective, np.zeros(scale.size), jac=True, method="L-BFGS-B", options=options)
        solution = replace(self, offsets=_with_least_error(*map(np.array, zip(*tried, strict=True))))
        if not held_out:
            return solution
        return solution.scaled_to(replace(self, offsets=lane_table(shortfall * scale**2)), kept, held_out)

    def scaled_to(self, wanted: "Balance", fitted: list[Pairs], held_out: list[Pairs]) -> "Balance":
        """So that the held-out households move the tables as far as the fitted ones did, in the direction `wanted`."""

        def progress(some: list[Pairs]) -> Callable[[float], float]:
            odds = np.concatenate([self.log_odds(*pairs[:3]) for pairs in some])
            gains = np.concatenate([pairs.weights * wanted.log_odds(*pairs[:3]) for pairs in some])
            return lambda factor: float(gains @ (expit(factor * odds) - 0.5))

        aim, made = progress(fitted)(1), progress(held_out)
        if made(1) <= aim:
            return self
        factor = _LEAST_SCALE if made(_LEAST_SCALE) >= aim else brentq(lambda at: made(at) - aim, _LEAST_SCALE, 1)
        return replace(self, offsets=self.offsets * np.float32(factor))


def _with_some_held_out(kept: list[Pairs]) -> tuple[list[Pairs], list[Pairs]]:
    """The same pairs twice, with weights of zero for those of the other part. None are held out of too few to tell."""
    if sum(len(pairs.weights) for pairs in kept) < _HELD_OUT_EVERY * _LEAST_HELD_OUT:
        return kept, []
    fitted, held_out = [], []
    for pairs in kept:
        is_out = np.arange(len(pairs.weights)) % _HELD_OUT_EVERY == 0
        fitted.append(pairs._replace(weights=pairs.weights * ~is_out / (1 - 1 / _HELD_OUT_EVERY)))
        held_out.append(pairs._replace(weights=pairs.weights * is_out * _HELD_OUT_EVERY))
    return fitted, held_out


def _whiteners(tables: Tables, kept: list[Pairs]) -> tuple[np.ndarray, np.ndarray]:
    """For the cells and for the scores. Every axis has the same records, so a step would otherwise count many times."""
    some = slice(None, None, _WHITENED_EVERY)
    cells = np.vstack([its.first.cells[some] for its in kept])
    starts = np.arange(len(cells) + 1) * cells.shape[1]
    indicators = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts), (len(cells), len(tables.is_kept)))
    changes = (tables.score_changes(its.first.take(some), its.second.take(some)).astype(float) for its in kept)
    of_cells, of_scores = (indicators.T @ indicators).toarray(), np.sum([its.T @ its for its in changes], axis=0)
    return _inverse_root(of_cells), _inverse_root(of_scores)


def _inverse_root(products: np.ndarray) -> np.ndarray:
    """Of their correlations plus the identity, which shrinks the strong directions and leaves the weak ones."""
    lengths = np.sqrt(np.maximum(products.diagonal(), 1e-9))
    strengths, directions = np.linalg.eigh(products / np.outer(lengths, lengths))
    return (directions / np.sqrt(1 + strengths)) @ directions.T


def _with_least_error(offsets: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The mixture of the last trials whose errors cancel best. Each alone overshoots some total."""
    products = np.tensordot(errors, errors, ((1, 2), (1, 2)))
    shares = np.linalg.solve(products + np.diag(1e-3 * products.diagonal() + 1e-12), np.ones(len(errors)))
    return np.tensordot(shares / shares.sum(), offsets, 1).astype(np.float32)
