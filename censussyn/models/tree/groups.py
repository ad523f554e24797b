"""The groups between which calibration moves a record's chances: common labels, or bands of a number.

Each group has scores, and it is their sums that calibration keeps. A label's score is its indicator. A band's are its
normal score, its mean, the score's square, and indicators of the quartiles and of a spike such as zero. So a cell
keeps a number's mean, and also its spread and shape, on which medians and logarithms depend. A number with few values,
such as an age, may have a band for each.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from censussyn.models.tree.slots import bin_numbers

_MOST_LABELS, _MIN_PER_LABEL = 64, 5
_BANDS = ((20_000, 32), (2_000, 16), (0, 8))
"""From how many records of the subsample there are how many bands."""
_IN_A_TAIL = (5, 100)
_QUARTILES = np.array([0.25, 0.5, 0.75])
_CORNERS = np.array([0.05, 0.17, 0.32, 0.5, 0.68, 0.83, 0.95])
_SPIKE_SHARE = 0.05
_NEW_VARIANCE = 0.02
"""A score is kept if those before it leave this much of its variance."""


@dataclass(frozen=True, repr=False)
class Groups:
    count: int
    of_label: np.ndarray | None
    ends: np.ndarray
    """The upper end of every band but the last."""
    scores: np.ndarray
    """Scores by bands, uncorrelated and of variance 1. Labels have none."""
    points: np.ndarray | None = None
    """The values, where each is a band of its own."""

    @classmethod
    def one(cls) -> "Groups":
        return cls(1, None, np.empty(0), np.empty((0, 1)))

    @classmethod
    def of_labels(cls, codes: np.ndarray, labels: int) -> "Groups":
        """The rare labels share the last group."""
        counts = np.bincount(codes.astype(np.intp), minlength=labels)
        own = np.argsort(-counts, kind="stable")[: min(_MOST_LABELS - 1, np.count_nonzero(counts >= _MIN_PER_LABEL))]
        of_label = np.full(labels, len(own))
        of_label[own] = np.arange(len(own))
        count = int(of_label.max()) + 1
        return cls(count, of_label, np.empty(0), np.empty((0, count)))

    @classmethod
    def of_numbers(cls, values: np.ndarray) -> "Groups":
        ordered, (distinct, counts) = np.sort(values), np.unique(values, return_counts=True)
        most = next(bands for records, bands in _BANDS if len(values) >= records)
        spike = counts.argmax() if counts.max() >= _SPIKE_SHARE * len(values) and len(distinct) > 2 else None
        ends = distinct
        if len(distinct) > most:
            around = distinct[:0] if spike is None else distinct[max(0, spike - 1) : spike + 1]
            reach = -ndtri(min(0.25, np.clip(len(values) / 50, *_IN_A_TAIL) / len(values)))
            shares = ndtr(np.linspace(-reach, reach, most - 1 - len(around)))
            ends = np.union1d(ordered[(shares * len(values)).astype(int)], around)
        ends = ends[ends < distinct[-1]]
        if not len(ends):
            return cls.one()
        bands = np.searchsorted(ends, ordered)
        sizes = np.bincount(bands)
        # No one record's value may set a band's mean.
        trimmed = min(_IN_A_TAIL[0] - 1, len(values) // 50)
        means = np.bincount(bands, np.clip(ordered, ordered[trimmed], ordered[-1 - trimmed])) / sizes
        normal = ndtri((sizes.cumsum() - sizes / 2) / len(values))
        shares = sizes / len(values)
        # Where the two all but agree, the mean is the one to keep.
        first = [normal, means] if len(orthonormal([normal, means], shares)) == 2 else [means, normal]
        spiked = [] if spike is None else [np.arange(len(sizes)) == np.searchsorted(ends, distinct[spike])]
        shape = [normal**2, *spiked, *(normal > ndtri(_QUARTILES)[:, None] if most > _BANDS[-1][1] else [])]
        return cls(len(sizes), None, ends, orthonormal([*first, *shape], shares))

    @classmethod
    def of_values(cls, values: np.ndarray, points: np.ndarray) -> "Groups":
        """The scores span the broken lines with corners at the values' quantiles, so a cell keeps its mean too."""
        ends = (points[1:] + points[:-1]) / 2
        shares = np.bincount(np.searchsorted(ends, values), minlength=len(points)) / len(values)
        beyond = [np.maximum(points - corner, 0) for corner in np.quantile(values, _CORNERS, method="lower")]
        return cls(len(points), None, ends, orthonormal([points, *beyond], shares, 1e-6), points)

    def of(self, values: np.ndarray) -> np.ndarray:
        if self.of_label is not None:
            return self.of_label[values.astype(np.intp)]
        if not len(self.ends):
            return np.zeros(len(values), np.intp)
        return bin_numbers(values, np.append(-np.inf, self.ends)).astype(np.intp) - 1


def orthonormal(candidates: list[np.ndarray], shares: np.ndarray, new: float = _NEW_VARIANCE) -> np.ndarray:
    kept: list[np.ndarray] = []
    for candidate in candidates:
        score = candidate - shares @ candidate
        variance = shares @ score**2
        for earlier in kept:
            score = score - earlier * (shares @ (score * earlier))
        if shares @ score**2 > max(new * variance, 1e-24 * (shares @ candidate**2)):
            kept.append(score / np.sqrt(shares @ score**2))
    return np.array(kept)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Ties share theirs."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((counts.cumsum() - counts / 2) / len(values))[which]
