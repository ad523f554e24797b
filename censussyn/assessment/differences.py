"""How two copies of some records differ from their true values in one table, and what that would do to intervals.

In each cell `d` is the mean of the two copies' estimates less the true one. It is a sum over independent units
(records or households), so if the model is sound its variance is the sum of their squares. A record's group may differ
between the versions: a unit adds `u - mean * v`, with `u` the difference in the total and `v` that in the group's size.

`d^2` beyond that variance estimates the squared bias, which is then set beside the variance of the release's estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import uint64
from scipy.special import chdtri, ndtr, ndtri

_MIN_RECORDS, _MIN_WITH_LABEL = 10, 5
_THIRD = 1 / 3
_MOST_BETWEEN_FITS = 10  # in variances of the release's estimate
_NOISE_IN_D = 1.5  # in one copy's variances: one from the truth, and a half from the mean of two copies

# Sums for each cell and each group. The first few are means over the three versions: selecting cells on the truth
# alone would favour those where it is unusual. APART is the first copy less the second. UNIT is the kernel's scratch.
_TOTAL, _SQUARES, _U, _UU, _UV, _U_APART, _U_UNIT = range(7)
_SIZE, _WEIGHT_SQUARES, _VARIANCE, _V, _VV, _V_APART, _V_UNIT, _GAPS = range(8)


class Scored(NamedTuple):
    """What each record adds to a table, with a row for each version: the truth, then the two copies."""

    slots: np.ndarray
    """A label's place in the table, 0 for a number, or -1 to leave the record out."""
    values: np.ndarray
    """1 for a label."""


class Units(NamedTuple):
    starts: np.ndarray
    """The first record of each household, or every record, and then their number."""
    weights: np.ndarray
    fractions: np.ndarray
    """Each record's chance of being released."""


@dataclass(frozen=True, repr=False)
class Differences:
    """The sums of one table, which add up over blocks of records."""

    cells: np.ndarray
    """Groups by slots by sums."""
    groups: np.ndarray

    @classmethod
    def empty(cls, groups: int, slots: int) -> "Differences":
        return cls(np.zeros((groups, slots, _U_UNIT + 1)), np.zeros((groups, _GAPS + 1)))

    def __add__(self, other: "Differences") -> "Differences":
        return Differences(self.cells + other.cells, self.groups + other.groups)

    def count(self, groups: np.ndarray, scored: Scored, units: Units) -> None:
        """Add these records. `groups` has a row for each version."""
        _count(self.cells, self.groups, groups, *scored, *units)

    def count_gaps(self, groups: np.ndarray, weights: np.ndarray) -> None:
        """Add the records that have no true value, for which the counted ones stand."""
        self.groups[:, _GAPS] += np.bincount(groups, weights, len(self.groups))


@njit(nogil=True, cache=True, error_model="numpy")
def _count(
    cell_sums: np.ndarray,
    group_sums: np.ndarray,
    groups: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    fractions: np.ndarray,
) -> None:
    # Unsigned indices spare numba its test for negative ones, which would double the time.
    for unit in range(len(starts) - 1):
        first, end, differs, moves = uint64(starts[unit]), uint64(starts[unit + 1]), False, False
        for k in range(first, end):
            weight, g, s, y = weights[k], uint64(groups[0, k]), slots[0, k], values[0, k]
            stays = (groups[1, k] == groups[0, k]) & (groups[2, k] == groups[0, k])
            if stays & (slots[1, k] == s) & (slots[2, k] == s):
                # Most records are in one cell in all three versions, and add nothing to the sums of `v`.
                if s >= 0:
                    cell, one, two = uint64(s), values[1, k], values[2, k]
                    cell_sums[g, cell, _TOTAL] += weight * _THIRD * (y + one + two)
                    cell_sums[g, cell, _SQUARES] += weight * _THIRD * (y * y + one * one + two * two)
                    cell_sums[g, cell, _U_APART] += weight * (one - two)
                    cell_sums[g, cell, _U_UNIT] += weight * ((one + two) / 2 - y)
                    group_sums[g, _SIZE] += weight
                    group_sums[g, _WEIGHT_SQUARES] += weight * weight
                    group_sums[g, _VARIANCE] += weight * weight / fractions[k]
                    differs |= (one != y) | (two != y)
                continue
            moves, third = True, weight * _THIRD
            variance = third * weight / fractions[k]
            for version in range(3):
                if slots[version, k] >= 0:
                    g, cell, y = uint64(groups[version, k]), uint64(slots[version, k]), values[version, k]
                    in_d = weight / 2 if version else -weight
                    apart = weight * (3 - 2 * version) if version else 0.0
                    cell_sums[g, cell, _TOTAL] += third * y
                    cell_sums[g, cell, _SQUARES] += third * y * y
                    cell_sums[g, cell, _U_APART] += apart * y
                    cell_sums[g, cell, _U_UNIT] += in_d * y
                    group_sums[g, _SIZE] += third
                    group_sums[g, _WEIGHT_SQUARES] += third * weight
                    group_sums[g, _VARIANCE] += variance
                    group_sums[g, _V_APART] += apart
                    group_sums[g, _V_UNIT] += in_d
        # A unit's sum is cleared as it is used, so a cell that the unit meets again gains nothing more.
        for version in range(3 if moves else int(differs)):
            for k in range(first, end):
                if slots[version, k] >= 0:
                    g, cell = uint64(groups[version, k]), uint64(slots[version, k])
                    u = cell_sums[g, cell, _U_UNIT]
                    cell_sums[g, cell, _U] += u
                    cell_sums[g, cell, _UU] += u * u
                    cell_sums[g, cell, _UV] += u * group_sums[g, _V_UNIT]
                    cell_sums[g, cell, _U_UNIT] = 0
        for version in range(3 * moves):
            for k in range(first, end):
                g = uint64(groups[version, k])
                v = group_sums[g, _V_UNIT]
                group_sums[g, _V] += v
                group_sums[g, _VV] += v * v
                group_sums[g, _V_UNIT] = 0


class Setting(NamedTuple):
    """How the counted records stand to the release."""

    rate: float
    """The share of the census that was taken."""
    thinning: float
    """The share of those that was counted. Gaps are all counted."""
    models: int
    """The number of independent fits, m1."""
    copies: int
    is_survey: bool
    odds_of_a_gap: float = 0.0
    """In the table's least complete column."""


class Coverage(NamedTuple):
    """The share of a table's 95% intervals that would hold the true value."""

    cells: int
    estimate: float
    at_most: float
    """An upper confidence limit."""


def coverage(sums: Differences, setting: Setting, chance: float, *, filled: bool = False) -> Coverage | None:
    """None if no cell has enough records. A sound table exceeds its `at_most` with probability `chance`.

    With `filled`, the differences were found where the column was observed, and the release has them in its gaps alone.
    """
    cell, group = np.moveaxis(sums.cells, -1, 0), sums.groups.T[:, :, None]
    size, labels = group[_SIZE], sums.cells.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = size / setting.thinning
        share = group[_GAPS] / (group[_GAPS] + observed) if filled else np.ones_like(size)
        counted = size**2 / group[_WEIGHT_SQUARES]
        released = size**2 / (group[_VARIANCE] * setting.rate * setting.thinning) * (1 + group[_GAPS] / observed)
        mean = cell[_TOTAL] / size
        spread = cell[_SQUARES] / size - mean**2
        # From here on, in units of the variance of a plain sample's estimate.
        scale = (share / size) ** 2 * released / spread
        squared = scale * (cell[_U] - mean * group[_V]) ** 2
        noise = scale * np.maximum(0, cell[_UU] - 2 * mean * cell[_UV] + mean**2 * group[_VV])
        apart = scale * (cell[_U_APART] - mean * group[_V_APART]) ** 2
        drawn = noise / _NOISE_IN_D * counted / released / np.maximum(share, 1e-300)
        f = 0 if setting.is_survey else group[_WEIGHT_SQUARES] / group[_VARIANCE]
        variance = np.maximum(0, 1 - drawn) * (1 - f) + drawn * (f + 1 / setting.copies + setting.is_survey)
        records = np.minimum(released, counted)
        used = (records >= _MIN_RECORDS) & (spread > 1e-9 * mean**2) & (variance > 1e-9)
        if labels > 1:
            used &= records * np.minimum(mean, 1 - mean) >= _MIN_WITH_LABEL
    if not used.any():
        return None
    squared, noise, apart = (values[used] / variance[used] for values in (squared, noise, apart))
    # The copies differ by their fits as well as by their draws, and the release's intervals allow for that.
    # But only gaps can make sound fits differ by many standard errors. Beyond that, one of them has gone wrong.
    most = _MOST_BETWEEN_FITS * (1 + setting.odds_of_a_gap)
    between_fits = float(np.clip(apart.mean() / 2 - noise.mean() / _NOISE_IN_D, 0, most))
    noise = noise + between_fits / 2
    if not noise.any():
        return Coverage(len(noise), _covered(0), _covered(0))
    # Satterthwaite's degrees of freedom. A group's shares add up to 1, which ties its cells together.
    tied = np.minimum(1, mean * used).sum(axis=1, where=used).sum() / used.sum() if labels > 1 else 0
    df = max(1.0, noise.sum() ** 2 / np.square(noise).sum() * (1 - tied))
    widening = 1 + between_fits / setting.models
    estimate, least = ((squared.mean() - times * noise.mean()) / widening for times in (1, chdtri(df, chance) / df))
    return Coverage(len(noise), _covered(estimate), _covered(least))


def _covered(squared_bias: float) -> float:
    """The coverage of 95% intervals whose biases are normal with this mean square, in squared standard errors."""
    return float(2 * ndtr(ndtri(0.975) / np.sqrt(1 + max(0.0, squared_bias))) - 1)
