"""Judging a guess by the records that it recovers closely, beyond those that a blind guess does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from censussyn.planning.proxies.clues import Clue
from censussyn.spec.columns import Column

CLOSE = 0.01
MIN_ERRORS = 10
# A column is determined when a guess leaves no more than this share of a blind guess's errors.
_ERRORS_LEFT = 0.02
_NEAR = 4


@dataclass(frozen=True)
class Score:
    """Of `tried` records, how many were recovered: by a guess, and blindly by the best single value."""

    tried: int
    right: int
    blind: int

    @property
    def determined(self) -> bool:
        errors = self.tried - self.blind
        return errors >= MIN_ERRORS and self.tried - self.right <= _ERRORS_LEFT * errors

    @property
    def gain(self) -> float:
        return (self.right - self.blind) / max(self.tried, 1)


@dataclass(frozen=True, repr=False)
class Recovery:
    """What some clues give away."""

    clues: Sequence[Clue]
    score: Score
    determined: bool
    sharp: bool = False
    """Whether hits far outnumber near misses, as they do under an exact relation and not under a correlation."""


@dataclass(frozen=True, repr=False)
class Truth:
    """A replaced column's true values, and how near a guess must come to each."""

    column: Column
    values: np.ndarray
    tolerance: np.ndarray
    blind: float
    """The one value that is close to the most selected records."""

    @classmethod
    def of(cls, column: Column, values: np.ndarray, selected: np.ndarray) -> "Truth":
        """`selected` are rows that hold at least two different values."""
        tolerance, known = np.zeros(len(values)), values[selected]
        if not column.categorical:
            # A share of the value alone would call any two years of birth close.
            distance = np.abs(values - np.median(known))
            spread = np.median(distance[selected][distance[selected] > 0])
            tolerance = CLOSE * np.maximum(np.minimum(np.abs(values), spread + distance), spread / 10)
        lows, highs = np.sort(known - tolerance[selected]), np.sort(known + tolerance[selected])
        ordered = np.unique(known)
        covered = np.searchsorted(lows, ordered, "right") - np.searchsorted(highs, ordered)
        return cls(column, values, tolerance, float(ordered[covered.argmax()]))

    @property
    def unit(self) -> float:
        """The step between the values that a number can take, or 0 if it has none."""
        return 0.0 if self.column.decimals is None else 10.0**-self.column.decimals

    def hits(self, guess: np.ndarray | float, rows: np.ndarray) -> np.ndarray:
        return np.abs(guess - self.values[rows]) <= self.tolerance[rows]

    def judge(self, clues: Sequence[Clue], guess: np.ndarray, rows: np.ndarray) -> Recovery:
        """Score a guess for each of these rows. Where it is NaN, the intruder guesses blindly."""
        guess = np.where(np.isfinite(guess), guess, self.blind)
        if self.unit:
            guess = np.round(guess / self.unit) * self.unit
        right, blind = self.hits(guess, rows), self.hits(self.blind, rows)
        # A proxy with some gaps is a proxy still.
        complete = np.ones(len(rows), dtype=bool)
        for clue in clues:
            complete &= clue.of_household | ~np.isnan(clue.values[rows])
        score, among = (
            Score(len(r), int(r.sum()), int(b.sum())) for r, b in ((right, blind), (right[complete], blind[complete]))
        )
        near = ~right & (np.abs(guess - self.values[rows]) <= _NEAR * np.maximum(self.tolerance[rows], self.unit))
        sharp = not self.column.categorical and (right & ~blind).sum() >= MIN_ERRORS + 2 * near.sum()
        determined = score.determined or (among.determined and 2 * among.tried >= score.tried)
        return Recovery(clues, score, determined, bool(sharp))
