"""Bounded random samples of the census, on which models take their shape."""

from collections.abc import Callable
from operator import getitem

import numpy as np
from dask.delayed import Delayed

from censussyn.graphs import call, each, lasting
from censussyn.randomness import Stream
from censussyn.stages.census import Census, Records, Span, join
from censussyn.stages.plan import Plan
from censussyn.stages.recipe import Recipe
from censussyn.stages.workspace import Workspace

_PILOTS_PER_PASS = 5
_MIN_OBSERVED = 2_000

Rates = Callable[[Records], np.ndarray]


class ChainRates:
    """An even sample, topped up with the records that have a rarely observed column."""

    def __init__(self, plan: Plan, recipe: Recipe) -> None:
        self.base = recipe.pilot_size / plan.records
        rates = {at: _MIN_OBSERVED / max(1, plan.usable.get(name, 0)) for at, name in enumerate(plan.columns)}
        self._raised = {at: rate for at, rate in rates.items() if rate > self.base}
        self._columns = list(plan.columns.values())

    def __call__(self, records: Records) -> np.ndarray:
        rates = np.full(len(records.numbers), self.base)
        for at, rate in self._raised.items():
            rates = np.maximum(
                rates, rate * (~np.isnan(values := records.values[:, at]) & (values != self._columns[at].absent))
            )
        return rates


class SelectedRates:
    def __init__(self, plan: Plan, recipe: Recipe, size: int | None = None) -> None:
        self.base = (size or recipe.pilot_size) / plan.affected
        self._least = _MIN_OBSERVED / np.maximum(1, [plan.counts.donors[name] for name in plan.spec.replaced])
        self._recipe = recipe

    def __call__(self, records: Records) -> np.ndarray:
        work = Workspace.of(records, self._recipe)
        rates = self.base * work.affected
        for (at, chosen), least in zip(work.chosen.items(), self._least, strict=True):
            rows = work.training_rows(at, chosen).index
            rates[rows] = np.maximum(rates[rows], least)
        return rates


def pilots(census: Census, rates: ChainRates | SelectedRates, stream: Stream, count: int) -> list[Delayed]:
    """`count` independent samples. Sampling error that the copies shared would escape the variance."""
    if rates.base >= 1 and count > 1:
        return pilots(census, rates, stream, 1) * count
    found = []
    for first in range(0, count, _PILOTS_PER_PASS):
        streams = [stream.child(number) for number in range(first, min(count, first + _PILOTS_PER_PASS))]
        parts = lasting(_sample_span, [(span,) for span in census.spans], census, rates, streams)
        found += [call(join, *each(getitem, [(part, at) for part in parts])) for at in range(len(streams))]
    return found


def _sample_span(span: Span, census: Census, rates: Rates, streams: list[Stream]) -> list[Records]:
    taken = []
    for records in census.read(span):
        chance, units = rates(records), census.unit_numbers(records)
        if homes := census.homes(records):
            chance = np.maximum.reduceat(chance, homes.firsts)[homes.home] if len(chance) else chance
        taken.append([records.take(stream.uniforms(units)[0] < chance) for stream in streams])
    return [join(*parts) for parts in zip(*taken, strict=True)]
