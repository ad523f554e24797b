"""One model for whether a number takes a special value, such as zero, and another for its amount if not."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from censussyn.models.protocol import Method, Rows, Sampler, Statistics, Target, prepared, refined
from censussyn.randomness import Stream
from censussyn.spec.columns import Column


class TwoPart:
    def __init__(self, special: float, whether: Method, amount: Method, target: Target, subsample: Rows) -> None:
        self._special, self._at = special, target.position
        flagged, others = self._parts(subsample)
        self._whether = whether(target.with_column(Column(target.column.name, "category", ("no", "yes"))), flagged)
        column = target.column
        if special == column.low and column.decimals is not None:
            step = 10.0**-column.decimals
            target = replace(
                target.with_column(replace(column, low=special + step)), low=max(target.low, special + step)
            )
        self._amount = amount(target, subsample.take(others)) if others.any() else None

    def _parts(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        others = rows.column(self._at) != self._special
        return rows.with_column(self._at, 1.0 - others), others

    def summarize(self, rows: Rows, keep: np.ndarray) -> tuple[Statistics, Statistics]:
        flagged, others = self._parts(rows)
        return self._whether.summarize(flagged, keep), self._amount and self._amount.summarize(
            rows.take(others), keep[others]
        )

    def merge(
        self, first: tuple[Statistics, Statistics], second: tuple[Statistics, Statistics]
    ) -> tuple[Statistics, Statistics]:
        return self._whether.merge(first[0], second[0]), self._amount and self._amount.merge(first[1], second[1])

    def refined(self, summary: tuple[Statistics, Statistics]) -> Self:
        better = copy(self)
        better._whether = refined(self._whether, summary[0])
        better._amount = self._amount and refined(self._amount, summary[1])
        return better

    def finish(self, summary: tuple[Statistics, Statistics], posterior: np.random.Generator | None) -> "TwoPartSampler":
        amount = self._amount.finish(summary[1], posterior) if self._amount else None
        return TwoPartSampler(self._special, self._whether.finish(summary[0], posterior), amount)


@dataclass(frozen=True, repr=False)
class TwoPartSampler:
    special: float
    whether: Sampler
    amount: Sampler | None

    def prepared(self, rows: Rows) -> Sampler:
        return replace(self, whether=prepared(self.whether, rows), amount=self.amount and prepared(self.amount, rows))

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        drawn = np.full(len(rows), self.special)
        others = self.whether.draw(rows, stream.child("whether")) == 0
        if self.amount and others.any():
            drawn[others] = self.amount.draw(rows.take(others), stream.child("amount"))
        return drawn
