"""How nearly one column determines another, and the pairs of labels that then can't occur."""

from dataclasses import dataclass

import numpy as np

from censussyn.models.protocol import Rows, Target

_DETERMINES = 0.9
_MIN_RECORDS = 30


def explained_share(labels: np.ndarray, groups: np.ndarray) -> float:
    """Goodman and Kruskal's tau for two arrays of codes, less what so many groups would explain by chance."""
    count, sizes = len(labels), np.bincount(groups)
    freedom = count - np.count_nonzero(sizes)
    if freedom < _MIN_RECORDS or labels.min() == labels.max():
        return 0.0
    width = labels.max() + 1
    cells, held = np.unique(groups * width + labels, return_counts=True)
    within = count - (held**2 / sizes[cells // width]).sum()
    total = count - (np.bincount(labels) ** 2).sum() / count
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
        codes = twin.codes(rows)
        if max(explained_share(own, codes), explained_share(codes, own)) >= _DETERMINES:
            found.append(twin)
    return found
