"""The quantities that every combining rule is made from. Each array has one entry for each term."""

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
    return [(rows / np.sqrt(max(freedom, 1))).reshape(np.prod(rows.shape[:3]), terms) for rows, freedom in levels]


def mean_squares(values: np.ndarray) -> MeanSquares:
    return MeanSquares(*(np.square(rows).sum(axis=0) for rows in deviations(values)))


def mean_over_copies(values: np.ndarray) -> np.ndarray:
    first = values[0, 0, 0]
    return first + (values - first).mean(axis=(0, 1, 2))


@dataclass(frozen=True)
class Components:
    copies: tuple[int, int, int]
    whole: MeanSquares
    """Of the whole estimate."""
    strata: MeanSquares
    """Summed over the strata's shares of the estimate."""
    sampled: MeanSquares
    """The same sums, with each stratum weighted by its sampling fraction."""
    u: np.ndarray
    """The mean with-replacement variance."""
    u_corrected: np.ndarray
    """The same with each stratum's finite-population correction."""
    df_complete: np.ndarray
    has_fraction: bool = True

    @classmethod
    def of_one_stratum(
        cls,
        copies: tuple[int, int, int],
        squares: MeanSquares,
        u: np.ndarray,
        fraction: float | None,
        df_complete: float,
    ) -> "Components":
        f = fraction or 0.0
        sampled = MeanSquares(f * squares.b, f * squares.w1, f * squares.w2)
        df = np.full(np.shape(u), df_complete, dtype=float)
        return cls(copies, squares, squares, sampled, u, (1 - f) * u, df, fraction is not None)
