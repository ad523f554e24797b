"""What reading a column shows about it, and how that is checked against the specification."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from censussyn.ingest.findings import Findings
from censussyn.ingest.label_checks import label_warnings, unmatched_warning
from censussyn.io.readers.cells import MAX_DECIMALS, Parsed, decimals_of
from censussyn.io.readers.protocol import Coding, plain_text
from censussyn.spec.columns import (
    CATEGORICAL,
    MAX_CLUSTERS,
    NOT_APPLICABLE,
    OTHER,
    Column,
    as_number,
    label_of,
    label_order,
    not_applicable_label,
)
from censussyn.spec.model import ColumnSpec, Spec

_UNLISTED = "a label that is not among its levels. Add it there, or under missing"
_BAND = re.compile(r"[\[(]([^,]+), ?([^,]+)[\])]")
_PERIOD = re.compile(r"\d{4}(Q\d|-\d\d(-\d\d.*)?)")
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
    matched: frozenset[str] = frozenset()
    """Those of the codes for missing and not applicable that some cell holds."""

    @classmethod
    def of(cls, parsed: Parsed, spec: ColumnSpec) -> "Profile":
        """The profile of `parsed`. Cells that don't fit the specification are added to its faults."""
        values = parsed.values
        if spec.type in CATEGORICAL:
            counts = np.bincount(values[values >= 0], minlength=len(parsed.labels)).tolist()
            if spec.levels is not None:
                levels = {*map(plain_text, spec.levels), not_applicable_label(spec.not_applicable)}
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
        profile.matched = frozenset(parsed.matched)
        return profile

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(
            self.observed + other.observed,
            self.labels if len(self.labels) > MAX_CLUSTERS else self.labels + other.labels,
            min(self.low, other.low),
            max(self.high, other.high),
            max(self.decimals, other.decimals),
            self.assumed_western or other.assumed_western,
            self.matched | other.matched,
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
        levels = list(map(plain_text, settings.levels or ()))
        findings.warnings += [f"columns.{name}: {text}" for text in label_warnings(self.labels, levels)]
        for key, codes in (("missing", settings.missing), ("not_applicable", settings.not_applicable)):
            findings.warnings += [
                unmatched_warning(f"columns.{name}.{key}", code, self.spellings(coding), self.extremes)
                for code in codes
                if not self.accounts_for(code, coding)
            ]
        if settings.type not in CATEGORICAL:
            return self._number_column(name, settings)
        return self._label_column(name, settings, coding or Coding(), findings)

    def accounts_for(self, code: str, coding: Coding | None) -> bool:
        """Whether a declared code is in some cell, or else in the file's codebook, and so is no slip."""
        coding = coding or Coding()
        forms = set(coding.with_codes([code]))
        in_notes = re.search(rf"(?<![\w.-]){re.escape(code)}(?!\.?\w)", coding.notes)
        return not code or bool(in_notes or forms & {*self.matched, *coding.labels, *coding.not_applicable})

    def spellings(self, coding: Coding | None) -> list[str]:
        """The labels and codes that a declared code could have matched."""
        return [*self.labels, *self.matched, *(coding.labels if coding else ())]

    @property
    def extremes(self) -> list[str]:
        return [label_of(end) for end in (self.low, self.high) if math.isfinite(end)]

    def _number_column(self, name: str, settings: ColumnSpec) -> Column:
        least, most = settings.bounds
        low, high = least if math.isfinite(least) else self.low, most if math.isfinite(most) else self.high
        decimals = self.decimals if self.decimals <= MAX_DECIMALS else None
        return Column(name, settings.type, (), low, high, decimals, bool(settings.not_applicable or settings.universe))

    def _label_column(self, name: str, settings: ColumnSpec, coding: Coding, findings: Findings) -> Column:
        absent = [not_applicable_label(settings.not_applicable)] if settings.not_applicable or settings.universe else []
        codes = {plain_text(label): code for code, label in coding.labels.items()}
        ordered = list(map(plain_text, settings.levels or ())) or [label for label in codes if label in self.labels]
        others = sorted(self.labels.keys() - {*ordered, *absent}, key=label_order)
        if settings.type == "ordinal" and others and not settings.levels:
            ordered, known = _scale(ordered, others, codes)
            if not known:
                findings.warnings.append(
                    f"columns.{name}: its labels are ordered alphabetically where the file gives no order. "
                    "Give their real order as levels."
                )
        least = settings.pool_below or 0
        rare = frozenset(label for label, count in self.labels.items() if count < least) - set(absent)
        pooled = [OTHER] if rare else []
        if rare:
            findings.decisions.append(f"Pooled {len(rare):,} rare label(s) of {name!r} as {OTHER!r}.")
        kept = [label for label in (*ordered, *others) if label not in rare and label not in absent]
        labels = tuple(dict.fromkeys([*kept, *pooled, *absent]))
        return Column(name, settings.type, labels, absent=len(labels) - 1 if absent else NOT_APPLICABLE, pooled=rare)


def _scale(labelled: list[str], others: list[str], codes: dict[str, str]) -> tuple[list[str], bool]:
    """An ordinal's labels in order, and whether that order is known. The `others` have no value label."""
    places = {label: label_order(codes.get(label, label)) for label in (*labelled, *others)}
    by_code = sorted(places, key=places.__getitem__)
    if [label for label in by_code if label in codes] != labelled:  # the file's order is not that of its codes
        return [*labelled, *others], False
    bands = [_BAND.fullmatch(label) for label in by_code]
    ends = {band[0]: _ends(band[1], band[2]) for band in bands if band}
    if len(ends) == len(by_code) and all(ends.values()):
        return sorted(by_code, key=ends.__getitem__), True
    return by_code, all(as_number(label) is not None or _PERIOD.fullmatch(label) for label in others)


def _ends(low: str, high: str) -> tuple[float, ...]:
    try:
        return float(low), float(high)
    except ValueError:
        return ()
