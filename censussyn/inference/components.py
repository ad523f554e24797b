"""The variance components that every combining rule is made from: Si and Reiter's (29)-(33).

With `q` the estimate in the copy `(l, i, j)` and `u` its variance, (29) is the mean of `q`, (30)-(32) are the mean
squares of a nested analysis of variance of `q`, and (33) is the mean of `u`. Each array has one entry for each term.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class MeanSquares:
    """Between `l`, between `i` within `l`, and between `j` within `(l, i)`: Si & Reiter's (30)-(32)."""

    b: np.ndarray
    w1: np.ndarray
    w2: np.ndarray


def deviations(values: np.ndarray) -> list[np.ndarray]:
    """For `b`, `w1` and `w2`, rows whose cross-products sum to that mean square.

    `values` has the shape (l, i, j, term). An index of size 1 gives zeros.
    """
    values = values - values[:1, :1, :1]  # identical copies then give exactly zero, however large they are
    m1, m2, m3, terms = values.shape
    by_i = values.mean(axis=2, keepdims=True)
    by_l = by_i.mean(axis=1, keepdims=True)
    levels = (
        (by_l - by_l.mean(axis=0), m1 - 1),
        (by_i - by_l, m1 * (m2 - 1)),
        (values - by_i, m1 * m2 * (m3 - 1)),
    )
    return [(rows / np.sqrt(max(df, 1))).reshape(np.prod(rows.shape[:3]), terms) for rows, df in levels]


def mean_squares(values: np.ndarray) -> MeanSquares:
    """Si and Reiter's (30)-(32), from values of shape (l, i, j, term)."""
    return MeanSquares(*(np.square(rows).sum(axis=0) for rows in deviations(values)))


def mean_over_copies(values: np.ndarray) -> np.ndarray:
    """Si and Reiter's (29). Taken about the first copy, so that identical copies give exactly their own value."""
    first = values[0, 0, 0]
    return first + (values - first).mean(axis=(0, 1, 2))


@dataclass(frozen=True)
class Components:
    """The input of a combining rule. An estimate is written as a sum of one contribution from each stratum."""

    copies: tuple[int, int, int]
    """m1, m2 and m3."""
    whole: MeanSquares
    """The mean squares of the whole estimate."""
    strata: MeanSquares
    """The mean squares of each stratum's contribution, summed over the strata."""
    sampled: MeanSquares
    """The same sums, with each stratum weighted by its sampling fraction."""
    u: np.ndarray
    """The with-replacement design variance, averaged over the copies."""
    u_corrected: np.ndarray
    """The same with each stratum's finite-population correction."""
    df_complete: np.ndarray
    """The complete-data degrees of freedom."""
    has_fraction: bool = True
    """Whether the sampling fractions are known."""

    @classmethod
    def of_one_stratum(
        cls,
        copies: tuple[int, int, int],
        squares: MeanSquares,
        u: np.ndarray,
        fraction: float | None,
        df_complete: np.ndarray | float,
    ) -> "Components":
        """The components of an unstratified sample, whose sampling `fraction` is None if unknown."""
        f = fraction or 0.0
        sampled = MeanSquares(f * squares.b, f * squares.w1, f * squares.w2)
        df = np.full(np.shape(u), df_complete, dtype=float)
        return cls(copies, squares, squares, sampled, u, (1 - f) * u, df, fraction is not None)
