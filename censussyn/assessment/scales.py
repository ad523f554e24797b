"""How each column's values are grouped, ranked and compared, as fixed on a sample of the census."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from censussyn.spec.columns import Column

_BINS, _SCORED_LABELS, _KNOTS = 10, 8, 257
_TOLERANCE_IN_DEVIATIONS = 0.1


def _range_names(ends: np.ndarray, *, whole: bool) -> list[str]:
    def shown(number: float) -> str:
        return f"{number:,.0f}" if abs(number) >= 1_000 else f"{number:.4g}"

    step = 1 if whole else 0
    middle = (" to ".join(dict.fromkeys([shown(start + step), shown(end)])) for start, end in pairwise(ends))
    return [f"up to {shown(ends[0])}", *middle, f"over {shown(ends[-1])}"] if len(ends) else ["any"]


@dataclass(frozen=True, repr=False)
class Scale:
    """One column's groups for tables, its scores for regressions, and its tolerance for matching."""

    column: Column
    names: list[str]
    """The name of each group."""
    grouping: np.ndarray
    """The upper ends of a number's groups. Each label is a group of its own."""
    order: np.ndarray
    """The commonest labels, or a number's quantiles."""
    commonest: float
    tolerance: float

    @classmethod
    def of(cls, column: Column, values: np.ndarray, tolerance: float | None = None) -> "Scale":
        return cls._of_labels(column, values) if column.categorical else cls._of_numbers(column, values, tolerance)

    @classmethod
    def _of_labels(cls, column: Column, values: np.ndarray) -> "Scale":
        counts = np.bincount(values[~np.isnan(values)].astype(np.intp), minlength=len(column.labels))
        common = np.argsort(-counts, kind="stable")
        return cls(column, list(column.labels), np.zeros(0), common[:_SCORED_LABELS], float(common[0]), 0.0)

    @classmethod
    def _of_numbers(cls, column: Column, values: np.ndarray, tolerance: float | None) -> "Scale":
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        distinct, counts = np.unique(values, return_counts=True)
        commonest, spiked = distinct[counts.argmax()], counts.max() > len(values) / _BINS
        # A spike, such as zero, would swallow most of the quantiles.
        rest = values[values != commonest] if spiked and len(distinct) > 1 else values
        ends = np.quantile(rest, np.arange(1, _BINS) / _BINS, method="inverted_cdf")
        ends = np.union1d(ends, distinct[max(0, counts.argmax() - 1) : counts.argmax() + 1] if spiked else [])
        ends = ends[ends < distinct[-1]]
        names = _range_names(ends, whole=column.decimals == 0)
        if tolerance is None:
            low, high = np.quantile(rest, [0.16, 0.84])  # a standard deviation each way, if normal
            tolerance = float(f"{_TOLERANCE_IN_DEVIATIONS * (high - low) / 2:.1g}")
            tolerance = float(np.floor(tolerance)) if column.decimals == 0 else tolerance
        knots = np.quantile(values, np.linspace(0, 1, _KNOTS))
        return cls(column, ["not applicable", *names], np.append(-np.inf, ends), knots, float(commonest), tolerance)

    def groups(self, values: np.ndarray) -> np.ndarray:
        """The index of each value's group. That of a gap is arbitrary."""
        if self.column.categorical:
            return np.fmax(values, 0).astype(np.intp)
        return np.searchsorted(self.grouping, values)

    @property
    def width(self) -> int:
        """The number of columns that `scores` returns. A number that may not apply has an indicator of that too."""
        if self.column.categorical:
            return len(self.order)
        return 2 if self.column.partial else 1

    def among(self, values: np.ndarray) -> "Scale":
        """This scale with the ranks and commonest labels of the selected values, which may be rare in the census."""
        theirs = Scale.of(self.column, values)
        return replace(self, order=theirs.order, commonest=theirs.commonest)

    def scores(self, copies: np.ndarray) -> np.ndarray:
        """Means over the copies, for a regression: of the common labels' indicators, or of a number's rank."""
        if self.column.categorical:
            return np.column_stack([(copies == code).mean(axis=0) for code in self.order])
        return np.column_stack([its.mean(axis=0) for its in (self.ranks(copies), np.isinf(copies))[: self.width]])

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """A number's mid-ranks, from 0 to 1."""
        distinct, first, counts = np.unique(self.order, return_index=True, return_counts=True)
        return np.interp(values, distinct, (first + counts / 2) / _KNOTS, left=0)

    def close(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (first == second) | (np.abs(first - second) <= self.tolerance * (1 + 1e-9))

    def typical(self, copies: np.ndarray, share: float = 1 / 3) -> np.ndarray:
        """Each record's mode over the copies or, for a number whose mode has no more than this share, its median."""
        ordered = np.sort(copies, axis=0)
        mode, most, run = ordered[0].copy(), np.ones(copies.shape[1]), np.ones(copies.shape[1])
        for previous, row in pairwise(ordered):
            run = np.where(row == previous, run + 1, 1)
            mode, most = np.where(run > most, row, mode), np.maximum(most, run)
        if self.column.categorical:
            return mode
        return np.where(most > max(1, share * len(copies)), mode, ordered[len(copies) // 2])
