"""What reading a column shows about it, and how that is checked against the specification."""

import math
from dataclasses import dataclass, field

import numpy as np

from censussyn.io.cells import MAX_DECIMALS, Parsed, decimals_of
from censussyn.spec.columns import CATEGORICAL, MAX_CLUSTERS, Column, as_number, label_order
from censussyn.spec.model import ColumnSpec


@dataclass(repr=False)
class Profile:
    gaps: int = 0
    observed: int = 0
    labels: set[str] = field(default_factory=set)
    low: float = math.inf
    high: float = -math.inf
    decimals: int = 0
    assumed_western: bool = False

    @classmethod
    def of(cls, parsed: Parsed, spec: ColumnSpec) -> "Profile":
        """Also adds the faults that the specification finds to those of `parsed`."""
        values = parsed.values
        unusable = np.logical_or.reduce(list(parsed.faults.values()))
        if spec.type in CATEGORICAL:
            profile = cls(labels=set(parsed.labels), assumed_western=parsed.assumed_western)
            absent = values < 0
            if spec.levels is not None:
                levels = set(spec.levels)
                unlisted = np.array([*(label not in levels for label in parsed.labels), False])
                parsed.faults["a label that is not among its levels. Add it there, or under missing"] = unlisted[values]
        else:
            absent = np.isnan(values)
            finite = values[np.isfinite(values)]
            low, high = float(finite.min(initial=math.inf)), float(finite.max(initial=-math.inf))
            profile = cls(low=low, high=high, decimals=decimals_of(finite))
            parsed.faults |= _number_faults(values, spec)
        profile.gaps = int((absent & ~unusable).sum())
        profile.observed = len(values) - profile.gaps
        return profile

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(
            self.gaps + other.gaps,
            self.observed + other.observed,
            self.labels if len(self.labels) > MAX_CLUSTERS else self.labels | other.labels,
            min(self.low, other.low),
            max(self.high, other.high),
            max(self.decimals, other.decimals),
            self.assumed_western or other.assumed_western,
        )

    def problem(self, max_levels: int) -> str | None:
        if len(self.labels) > max_levels:
            return (
                f"more than {max_levels:,} different labels. Leave an identifier out of [columns], "
                'and make an amount an "integer" or a "number"'
            )
        if not self.observed:
            return "no observed value, so nothing to impute from. Leave it out of [columns]"
        return None

    def warning(self, spec: ColumnSpec) -> str | None:
        if self.assumed_western:
            return "its labels are not UTF-8, and were read as Windows-1252. Set input.encoding if that is wrong"
        if spec.type == "ordinal" and spec.levels is None and None in map(as_number, self.labels):
            return "its labels are ordered alphabetically. List them under levels to give their real order"
        return None

    def column(self, name: str, spec: ColumnSpec) -> Column:
        if spec.type in CATEGORICAL:
            unlisted = sorted(self.labels - set(spec.levels or ()), key=label_order)
            return Column(name, spec.type, (*(spec.levels or ()), *unlisted))
        low = self.low if spec.min is None else spec.min
        high = self.high if spec.max is None else spec.max
        decimals = self.decimals if self.decimals <= MAX_DECIMALS else None
        return Column(name, spec.type, (), low, high, decimals, partial=bool(spec.not_applicable))


def _number_faults(values: np.ndarray, spec: ColumnSpec) -> dict[str, np.ndarray]:
    faults = {}
    remedy = "If it is a code for a gap, list it under missing"
    if spec.type == "integer":
        faults['a fraction in an integer column. Make the column a "number"'] = np.floor(values) < values
    if spec.min is not None:
        faults[f"a value below its min. {remedy}"] = (values < spec.min) & np.isfinite(values)
    if spec.max is not None:
        faults[f"a value above its max. {remedy}"] = values > spec.max
    return faults
