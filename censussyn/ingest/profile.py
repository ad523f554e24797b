"""What reading a column shows about it, and how that is checked against the specification."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from censussyn.ingest.findings import Findings
from censussyn.io.readers.cells import MAX_DECIMALS, Parsed, decimals_of
from censussyn.io.readers.protocol import Coding
from censussyn.spec.columns import (
    CATEGORICAL,
    MAX_CLUSTERS,
    NOT_APPLICABLE,
    OTHER,
    Column,
    as_number,
    label_order,
    not_applicable_label,
)
from censussyn.spec.model import ColumnSpec, Spec

_UNLISTED = "a label that is not among its levels. Add it there, or under missing"
_TOTALS = ("total", "totals", "total:", "grand total", "sum")
_FRACTION = 'a fraction in an integer column. Make the column a "number"'


@dataclass(repr=False)
class Profile:
    """The labels, range and precision seen in some records of one column. Profiles of parts add up."""

    observed: int = 0
    labels: Counter[str] = field(default_factory=Counter)
    low: float = math.inf
    high: float = -math.inf
    decimals: int = 0
    assumed_western: bool = False

    @classmethod
    def of(cls, parsed: Parsed, spec: ColumnSpec) -> "Profile":
        """The profile of `parsed`. Cells that don't fit the specification are added to its faults."""
        values = parsed.values
        if spec.type in CATEGORICAL:
            counts = np.bincount(values[values >= 0], minlength=len(parsed.labels)).tolist()
            if spec.levels is not None:
                levels = {*spec.levels, not_applicable_label(spec.not_applicable)}
                parsed.faults[_UNLISTED] = np.array([*(label not in levels for label in parsed.labels), False])[values]
            labels = Counter(dict(zip(parsed.labels, counts, strict=True)))
            profile = cls(labels.total(), labels, assumed_western=parsed.assumed_western)
        else:
            finite = values[np.isfinite(values)]
            low, high = float(finite.min(initial=math.inf)), float(finite.max(initial=-math.inf))
            profile = cls(len(finite), low=low, high=high, decimals=decimals_of(finite))
            if spec.type == "integer":
                parsed.faults[_FRACTION] = np.floor(values) < values
        profile.observed += sum(int(rows.sum()) for rows in parsed.faults.values())
        return profile

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(
            self.observed + other.observed,
            self.labels if len(self.labels) > MAX_CLUSTERS else self.labels + other.labels,
            min(self.low, other.low),
            max(self.high, other.high),
            max(self.decimals, other.decimals),
            self.assumed_western or other.assumed_western,
        )

    def checked_column(self, name: str, spec: Spec, coding: Coding | None, findings: Findings) -> Column | None:
        """The column that the profile describes, or None if it can't be used."""
        settings = spec.columns[name]
        if len(self.labels) > spec.max_levels(name):
            findings.add_problem(
                f"Column {name!r} has more than {spec.max_levels(name):,} different labels. Leave an identifier out of "
                '[columns], and make an amount an "integer" or a "number".'
            )
            return None
        if not self.observed:
            findings.add_problem(
                f"Column {name!r} has no observed value, so nothing to impute from. Leave it out of [columns]."
            )
            return None
        if self.assumed_western:
            findings.warnings.append(
                f"columns.{name}: its labels were read as Windows-1252. Set input.encoding if that is wrong."
            )
        if any(count == 1 and label.casefold() in _TOTALS for label, count in self.labels.items()):
            findings.warnings.append(
                f"columns.{name}: one record is labelled as a total. If it is one, delete its row."
            )
        if name in self.labels:
            findings.warnings.append(f"columns.{name}: its own name is among its labels. Is the header repeated?")
        if settings.type not in CATEGORICAL:
            return self._number_column(name, settings)
        return self._label_column(name, settings, list(coding.labels.values()) if coding else [], findings)

    def _number_column(self, name: str, settings: ColumnSpec) -> Column:
        least, most = settings.bounds
        low, high = least if math.isfinite(least) else self.low, most if math.isfinite(most) else self.high
        decimals = self.decimals if self.decimals <= MAX_DECIMALS else None
        return Column(name, settings.type, (), low, high, decimals, bool(settings.not_applicable or settings.universe))

    def _label_column(self, name: str, settings: ColumnSpec, by_code: list[str], findings: Findings) -> Column:
        absent = [not_applicable_label(settings.not_applicable)] if settings.not_applicable or settings.universe else []
        ordered = settings.levels or [label for label in by_code if label in self.labels]
        others = sorted(self.labels.keys() - {*ordered, *absent}, key=label_order)
        if settings.type == "ordinal" and not ordered and None in map(as_number, others):
            findings.warnings.append(
                f"columns.{name}: its labels are ordered alphabetically. Give their real order as levels."
            )
        least = settings.pool_below or 0
        rare = frozenset(label for label, count in self.labels.items() if count < least) - set(absent)
        pooled = [OTHER] if rare else []
        if rare:
            findings.decisions.append(f"Pooled {len(rare):,} rare label(s) of {name!r} as {OTHER!r}.")
        kept = [label for label in (*ordered, *others) if label not in rare and label not in absent]
        labels = tuple(dict.fromkeys([*kept, *pooled, *absent]))
        return Column(name, settings.type, labels, absent=len(labels) - 1 if absent else NOT_APPLICABLE, pooled=rare)
