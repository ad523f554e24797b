"""Choosing the margins of several columns that each model is calibrated to.

A predictor with many labels, such as the area, is crossed with the few small predictors that tell most about the
modelled column. Areas then keep their own gaps between groups, and not only their levels.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from censussyn.ingest.findings import Findings
from censussyn.models.tree.groups import normal_scores
from censussyn.models.tree.margins import BINS_WHEN_CROSSED, MOST_VALUES, RECORDS_PER_CELL
from censussyn.spec.columns import MAX_LEVELS, Column
from censussyn.spec.model import Spec

RECORDS_TO_CHOOSE_FROM = 60_000
_GAPS_WORTH_CROSSING = 0.15
"""With a smaller share of gaps, a difference that their model flattens is lost in the observed values."""
MAX_CELLS = 1_000_000
_MANY_LABELS, _FEW_LABELS, _CROSSED_WITH, _LABELS_SCORED = 33, 16, 3, 8

Pairs = list[tuple[str, str]]
"""Each a predictor with many labels, and a small one."""


class CrossedMargins(NamedTuple):
    """By the modelled column."""

    imputation: dict[str, Pairs]
    replacement: dict[str, Pairs]


def has_many_labels(column: Column) -> bool:
    return _MANY_LABELS <= len(column.labels) <= MAX_LEVELS


def choose_crossed_margins(
    spec: Spec,
    columns: Mapping[str, Column],
    sample: np.ndarray,
    gaps: Mapping[str, int],
    usable: Mapping[str, int],
    replaced: Mapping[str, int],
) -> CrossedMargins:
    """`usable` and `replaced` have the records that each column's model learns from. `sample` has some of all."""
    if not len(sample) or not spec.calibration.automatic:
        return CrossedMargins({}, {})
    values = dict(zip(columns, sample.T, strict=True))

    def pairs(name: str, records: int, replacing: bool) -> Pairs:
        later = spec.replaced[spec.replaced.index(name) :] if replacing else []
        predictors = [other for other in spec.predictors_of(name, replacing) if other in columns and other not in later]
        return list(_pairs(columns[name], [columns[other] for other in predictors], values, records))

    imputed = {
        name: count for name, count in usable.items() if gaps[name] > _GAPS_WORTH_CROSSING * (gaps[name] + count)
    }
    return CrossedMargins(
        {name: pairs(name, records, replacing=False) for name, records in imputed.items()},
        {name: pairs(name, records, replacing=True) for name, records in replaced.items()},
    )


def _pairs(
    target: Column, predictors: list[Column], values: Mapping[str, np.ndarray], records: int
) -> Iterator[tuple[str, str]]:
    known = np.isfinite(values[target.name]) & (values[target.name] != target.absent)
    if not known.any():
        return
    distinct, counts = np.unique(values[target.name][known], return_counts=True)
    if len(distinct) > MOST_VALUES:
        # What tells who has an amount at all is seldom what areas differ in.
        known &= values[target.name] != distinct[counts.argmax()]
    scores = _scores(target, values[target.name][known])
    small = {c.name: _bins(c, values[c.name][known]) for c in predictors if len(c.labels) <= _FEW_LABELS}
    ranked = sorted(small, key=lambda name: -explained_squares(scores, small[name]))
    for many in filter(has_many_labels, predictors):
        labels = _bins(many, values[many.name][known])
        # Crossing an area with its own state gives no new cell.
        useful = [name for name in ranked if len(np.unique(labels * 32 + small[name])) > 1.2 * (labels.max() + 1)]
        for name in useful[:_CROSSED_WITH]:
            if len(many.labels) * (small[name].max() + 1) * RECORDS_PER_CELL * _CROSSED_WITH <= records:
                yield many.name, name


def _scores(column: Column, values: np.ndarray) -> np.ndarray:
    if not column.categorical:
        return normal_scores(values)[None]
    common = np.argsort(-np.bincount(values.astype(np.intp)), kind="stable")[:_LABELS_SCORED]
    return (values == common[:, None]).astype(float)


def _bins(column: Column, values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
    if not column.categorical and np.isfinite(values).any():
        ends = np.quantile(values[np.isfinite(values)], np.arange(1, BINS_WHEN_CROSSED) / BINS_WHEN_CROSSED)
        values = np.searchsorted(np.append(-np.inf, ends), values)
    return np.unique(values, return_inverse=True)[1]


def explained_squares(scores: np.ndarray, bins: np.ndarray) -> float:
    """The sum of squares between the bins, less what chance gives."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    between = sum((np.bincount(bins, score) ** 2 / np.bincount(bins)).sum() for score in centred)
    return float(between - bins.max() * centred.var(axis=1).sum())


def check_asked_margins(spec: Spec, columns: Mapping[str, Column], findings: Findings) -> None:
    for number, names in enumerate(spec.calibration.margins, 1):
        if math.prod(len(columns[name].labels) or MOST_VALUES for name in names if name in columns) > MAX_CELLS:
            findings.add_problem(
                f"its table could have over {MAX_CELLS:,} cells. Use fewer or coarser columns.",
                key=f"calibration.margins, margin {number}",
            )
