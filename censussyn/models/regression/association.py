"""How nearly one column determines another, and the pairs of labels that then can't occur."""

from dataclasses import dataclass

import numpy as np

from censussyn.models.protocol import Rows, Target

_DETERMINES = 0.9
_MIN_RECORDS = 30


def explained_share(first: np.ndarray, second: np.ndarray) -> float:
    """Goodman and Kruskal's tau for two arrays of codes, in the direction in which it is greater."""
    of_first, of_second = np.bincount(first), np.bincount(second)
    joint = first * len(of_second) + second
    if len(of_first) * len(of_second) <= len(joint):
        held = (counts := np.bincount(joint))[cells := counts.nonzero()[0]]
    else:
        cells, held = np.unique(joint, return_counts=True)
    (in_first, in_second), squares = np.divmod(cells, len(of_second)), held**2
    return max(_tau(of_first, of_second, in_second, squares), _tau(of_second, of_first, in_first, squares))


def _tau(of_labels: np.ndarray, of_groups: np.ndarray, groups: np.ndarray, squares: np.ndarray) -> float:
    """From the margins, and each cell's group and squared count. It is less what so many groups explain by chance."""
    count = int(of_groups.sum())
    freedom = count - np.count_nonzero(of_groups)
    if freedom < _MIN_RECORDS or np.count_nonzero(of_labels) == 1:
        return 0.0
    within, total = count - squares @ (1 / of_groups[groups]), count - of_labels @ of_labels / count
    return float(1 - within / freedom / (total / (count - 1)))


@dataclass(frozen=True)
class Twin:
    """A predictor that determines a column of labels, or that the column determines, for nearly all records."""

    position: int
    labels: int
    """0 for a number, which counts only as zero or not."""

    @property
    def levels(self) -> int:
        """The last is for an unknown value."""
        return (self.labels or 2) + 1

    def codes(self, rows: Rows) -> np.ndarray:
        values = rows.column(self.position)
        return np.where(np.isnan(values), self.levels - 1, values if self.labels else values != 0).astype(np.intp)


def twins_of(target: Target, rows: Rows) -> list[Twin]:
    own, found = rows.column(target.position).astype(np.intp), []
    for twin in (Twin(at, len(target.columns[at].labels)) for at in target.predictors):
        if explained_share(own, twin.codes(rows)) >= _DETERMINES:
            found.append(twin)
    return found
