"""Counting the released values that a rule forced from their model, onto the overall distribution or the range."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from censussyn.planning.workspace import Workspace

_WORTH_A_WARNING = 0.001


class FallbackRow(TypedDict):
    rule: str
    column: str
    count: int
    draws: int


def is_frequent(row: FallbackRow) -> bool:
    return row["count"] > _WORTH_A_WARNING * row["draws"]


@dataclass(repr=False)
class Fallbacks:
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By rule and column."""
    draws: Counter[str] = field(default_factory=Counter)

    def count(self, work: Workspace) -> None:
        """Add one finished copy."""
        columns, rules = work.features.columns, work.features.logic.rules
        for at in {*work.gaps, *work.chosen, *work.fallbacks}:
            forced = work.fallbacks.get(at, np.full(len(work.values), -1))
            drawn = work.gaps.get(at, np.False_) | work.chosen.get(at, np.False_) | (forced >= 0)
            self.draws[columns[at].name] += len(work.training_rows(at, drawn))
            for number, count in zip(*np.unique(forced[forced >= 0], return_counts=True), strict=True):
                self.counts[rules[number].name, columns[at].name] += int(count)

    def __add__(self, other: "Fallbacks") -> "Fallbacks":
        return Fallbacks(self.counts + other.counts, self.draws + other.draws)

    def rows(self) -> list[FallbackRow]:
        return [
            FallbackRow(rule=rule, column=column, count=count, draws=max(count, self.draws[column]))
            for (rule, column), count in sorted(self.counts.items())
        ]

    def warnings(self) -> Iterator[str]:
        for row in self.rows():
            if is_frequent(row):
                yield (
                    f"To meet {row['rule']}, {row['count']:,} of {row['draws']:,} draws of {row['column']!r} "
                    f"({row['count'] / row['draws']:.1%}) fell back from its model to its overall distribution or its "
                    "range. Let its predictors include the rule's columns, or relax the rule."
                )
