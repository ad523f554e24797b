"""The offsets that balance the tables, and the choice that they make.

Let `d` be what a household's second draw would change in the tables. It is taken with chance `1 / (1 + exp(-o . d))`.
The offsets `o` solve

    sum over households of (that chance - 1/2) d  +  ridge * o  =  the census's tables - the mean of the two draws'

The right side is counted on every household of a pass, and the left on a weighted sample that the pass keeps. The left
is the gradient of a convex function, so there is one solution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from censussyn.synthesis.balance import kernels
from censussyn.synthesis.balance.tables import Tables, Version

_ITERATIONS = 40
# Beside each offset's own information. It damps what the kept households alone would say of overlapping tables.
_RELATIVE_RIDGE = 0.02
_USUAL_MEMBERS = 5
_LEAST_RIDGE = 50


class Pairs(NamedTuple):
    """Two draws of some households."""

    first: Version
    second: Version
    households: np.ndarray
    """Each record's, numbered from 0."""
    weights: np.ndarray
    """Each household's."""

    @classmethod
    def sampled(
        cls, first: Version, second: Version, households: np.ndarray, uniform: np.ndarray, share: float
    ) -> "Pairs":
        """About this share of the records. A large household moves the tables more, and is kept more often."""
        sizes = np.bincount(households)
        worths = np.minimum(sizes, _USUAL_MEMBERS) * _damping(households) ** 0.5
        chances = np.minimum(1, share * worths / np.average(np.minimum(sizes, _USUAL_MEMBERS), weights=sizes))
        rows = np.flatnonzero((kept := uniform < chances)[households])
        return cls(first.take(rows), second.take(rows), (kept.cumsum() - 1)[households[rows]], 1 / chances[kept])


@dataclass(frozen=True, repr=False)
class Imbalance:
    shortfall: np.ndarray
    """The census's tables less the draws'."""
    kept: tuple[Pairs, ...]

    @classmethod
    def none(cls, balance: "Balance") -> "Imbalance":
        return cls(np.zeros(balance.offsets.shape), ())

    @classmethod
    def of(cls, balance: "Balance", true: Version, drawn: list[Version], kept: Pairs) -> "Imbalance":
        weights = np.full(len(true.cells), 1 / len(drawn))
        return cls(np.sum([balance.changes(its, true, weights) for its in drawn], axis=0), (kept,))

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
        return np.bincount(
            households, kernels.advantages(self.offsets, self.tables.scores, *first, *second)
        ) / _damping(households)

    def changes(self, first: Version, second: Version, weights: np.ndarray, *, squared: bool = False) -> np.ndarray:
        """What the second version changes in the tables, with a weight for each record."""
        sums = np.zeros(self.offsets.shape, np.float32)
        kernels.add_changes(sums, self.tables.scores, weights.astype(np.float32), squared, *first, *second)
        return sums.astype(float)

    def solved(self, imbalance: Imbalance, min_leaf: int) -> "Balance":
        """No record tells more than 1/8 of an offset, so a ridge of `min_leaf` outweighs eight leaves of them."""
        kept, is_kept = [pairs for pairs in imbalance.kept if len(pairs.weights)], self.tables.is_kept
        information = sum(
            (self.changes(its.first, its.second, its.weights[its.households] / 4, squared=True) for its in kept),
            np.zeros(is_kept.shape),
        )
        ridge = (_LEAST_RIDGE + min_leaf * self.tables.ranges**2 / 2 + _RELATIVE_RIDGE * information)[is_kept]
        scale, shortfall = (information[is_kept] + ridge) ** -0.5, imbalance.shortfall[is_kept]

        def at(scaled: np.ndarray) -> "Balance":
            offsets = np.zeros_like(self.offsets)
            offsets[is_kept] = scale * scaled
            return replace(self, offsets=offsets)

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            trial, offsets, moved = at(scaled), scale * scaled, np.zeros(is_kept.shape)
            value = offsets @ (ridge * offsets / 2 - shortfall)
            for first, second, households, weights in kept:
                odds = trial.log_odds(first, second, households)
                value += (weights * _damping(households)) @ (np.logaddexp(odds / 2, -odds / 2) - np.log(2))
                moved += self.changes(first, second, (weights * (expit(odds) - 0.5))[households])
            return value, scale * (moved[is_kept] + ridge * offsets - shortfall)

        options = {"maxfun": _ITERATIONS, "maxcor": 30, "ftol": 0, "gtol": 0}
        return at(minimize(objective, np.zeros(len(scale)), jac=True, method="L-BFGS-B", options=options).x)


def _damping(households: np.ndarray) -> np.ndarray:
    """A few institutions would otherwise be left to mend every table, each with a choice that is all but certain."""
    return np.maximum(1, np.bincount(households) / _USUAL_MEMBERS)
