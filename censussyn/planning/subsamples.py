"""Training subsamples: Poisson samples of the census, small enough for memory, on which models take their shape."""

from collections.abc import Iterator
from itertools import islice
from operator import getitem
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, checkpointed, map_tasks
from censussyn.ingest.census import Census, Records, Span, join
from censussyn.packing import packed, unpacked
from censussyn.planning.features import Features
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream

SUBSAMPLE_RECORDS = (100_000, 500_000)
_SUBSAMPLE_CELLS = 12_000_000
_SUBSAMPLES_PER_PASS = 5
_MIN_OBSERVED = 2_000
_LEAST_FITTED, _TIMES_THE_RELEASE, _ADDED_VARIANCE = 150_000, 4, 0.01
_LEAST_FOR_REPLACING, _TIMES_FOR_ONE_L, _TIMES_FOR_ALL_L = 1_000_000, 10, 50


def subsample_size(plan: Plan) -> int:
    """As many records as the release has, within bounds that keep a subsample in memory."""
    return int(min(np.clip(plan.sample_size, *SUBSAMPLE_RECORDS), _SUBSAMPLE_CELLS // len(plan.columns)))


def share_for_imputation(plan: Plan) -> float:
    """The share of the census from which each `l` draws its imputation models' parameters.

    Their variance reaches an estimate through the gaps alone, so beside a small sample's it hardly counts. Each `l` has
    its own records, which lets the combining rule measure what is added.
    """
    sampled, usable = plan.sample_size / plan.records, {name: max(1, plan.usable.get(name, 0)) for name in plan.columns}
    # Every rate of `EvenRates` is below this, so a model meets again whatever it was shaped on.
    least = [_TIMES_THE_RELEASE * sampled, _MIN_OBSERVED / min(usable.values())]
    for name in filter(plan.gaps.get, plan.columns):
        missing = plan.gaps[name] / (plan.gaps[name] + usable[name])
        least += [_LEAST_FITTED / usable[name], sampled * missing**2 / (1 - missing) / _ADDED_VARIANCE]
    return min(1.0, max(least))


def share_for_replacement(plan: Plan) -> float:
    """The share of the census from which each `l` estimates step 3's parameters.

    The portions of all `l` together are so much larger than the release that they add at most 2% to its variance.
    """
    design = plan.sample_design
    most_sampled = float((design.sizes / design.cells.population).max())
    times = max(_TIMES_FOR_ONE_L, _TIMES_FOR_ALL_L / plan.copies[0])
    fewest = min((plan.counts.donors[name] for name in plan.spec.replaced), default=0)
    return min(1.0, max(times * most_sampled, _LEAST_FOR_REPLACING / max(1, fewest)))


class Portion(NamedTuple):
    """A Poisson sample of households for each `l`. It holds the training subsample that `stream` gives that `l`."""

    share: float
    stream: Stream

    def read(self, census: Census, span: Span, l: int) -> Iterator[Records]:
        """The records, in blocks of about the usual size."""
        if self.share >= 1:
            yield from census.read(span)
            return
        blocks = census.read(span, lambda units: self.stream.child(l).uniforms(units)[0] < self.share)
        while parts := list(islice(blocks, int(1 / self.share))):
            yield join(*parts) if len(parts) > 1 else parts[0]


class EvenRates:
    """Equal inclusion probabilities, raised for the records that have a value of a rarely observed column."""

    def __init__(self, plan: Plan) -> None:
        self.base = subsample_size(plan) / plan.records
        rates = {at: _MIN_OBSERVED / max(1, plan.usable.get(name, 0)) for at, name in enumerate(plan.columns)}
        self._raised = {at: rate for at, rate in rates.items() if rate > self.base}
        self._columns = list(plan.columns.values())

    def __call__(self, records: Records) -> np.ndarray:
        rates = np.full(len(records.numbers), self.base)
        for at, rate in self._raised.items():
            values = records.values[:, at]
            rates = np.maximum(rates, rate * (~np.isnan(values) & (values != self._columns[at].absent)))
        return rates


class SelectedRates:
    """Inclusion probabilities that are zero but for the selected records and their households."""

    def __init__(self, plan: Plan, size: int | None = None) -> None:
        self.base = (size or subsample_size(plan)) / plan.affected
        self._least = _MIN_OBSERVED / np.maximum(1, [plan.counts.donors[name] for name in plan.spec.replaced])
        self._features = Features.of(plan)

    def __call__(self, records: Records) -> np.ndarray:
        work = Workspace.of(records, self._features)
        rates = self.base * work.affected
        for (at, chosen), least in zip(work.chosen.items(), self._least, strict=True):
            rows = work.training_rows(at, chosen).index
            rates[rows] = np.maximum(rates[rows], least)
        return rates


Rates = EvenRates | SelectedRates


def training_subsample(census: Census, rates: Rates, stream: Stream) -> Delayed:
    """The `Records` of one subsample."""
    return call(Subsample.records, *training_subsamples(census, rates, stream, 1))


def training_subsamples(census: Census, rates: Rates, stream: Stream, count: int) -> list[Delayed]:
    """A `Subsample` for each of `count` fits. The combining rules would miss the error of one that all shared."""
    if rates.base >= 1 and count > 1:
        return training_subsamples(census, rates, stream, 1) * count
    found = []
    for first in range(0, count, _SUBSAMPLES_PER_PASS):
        streams = [stream.child(number) for number in range(first, min(count, first + _SUBSAMPLES_PER_PASS))]
        parts = checkpointed(_sample_span, [(span,) for span in census.spans], census, rates, streams)
        found += [call(Subsample, *map_tasks(getitem, [(part, at) for part in parts])) for at in range(len(streams))]
    return found


class _Packed(NamedTuple):
    """Most columns are codes, which need only a few of their 64 bits."""

    values: bytes
    columns: int
    numbers: np.ndarray

    @classmethod
    def of(cls, records: Records) -> "_Packed":
        return cls(packed(records.values.T), records.values.shape[1], records.numbers)

    def unpacked(self) -> Records:
        return Records(unpacked(self.values, float).reshape(self.columns, len(self.numbers)).T, self.numbers)


class Subsample:
    """Records that wait for their `l`'s turn, in little memory."""

    def __init__(self, *parts: _Packed) -> None:
        self._parts = parts

    def records(self) -> Records:
        return join(*(part.unpacked() for part in self._parts))


def _sample_span(span: Span, census: Census, rates: Rates, streams: list[Stream]) -> list[_Packed]:
    taken = []
    for records in census.read(span):
        chance, units = rates(records), census.unit_numbers(records)
        if households := census.households(records):
            chance = np.maximum.reduceat(chance, households.firsts)[households.household] if len(chance) else chance
        taken.append([records.take(stream.uniforms(units)[0] < chance) for stream in streams])
    return [_Packed.of(join(*parts)) for parts in zip(*taken, strict=True)]
