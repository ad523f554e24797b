"""Step 4 of Si and Reiter: draw one sample of records, the same for every copy `(l, i, j)`.

The sample is stratified, and is gathered here in the release's random order. A draw depends on its record and not on
its block, so drawing steps 2 and 3 for these records alone gives the values that they have in the populations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import Compute, checkpointed, map_tasks
from censussyn.ingest.census import Census, Records, Span
from censussyn.io.paths import AnyPath
from censussyn.io.scratch import Spill
from censussyn.planning.plan import Plan
from censussyn.planning.sample_design import SampleDesign
from censussyn.randomness import Stream
from censussyn.sampling.strata import Chooser

_PLACE, _NUMBER, _VALUES = 0, 1, slice(2, None)


@dataclass(frozen=True, repr=False)
class SampledBlock:
    """One block of the release, before anything is drawn."""

    records: Records
    design: dict[str, np.ndarray]


class Sample(NamedTuple):
    blocks: list[Delayed]
    """Each a `SampledBlock`."""
    lengths: list[int]


def draw_sample(
    census: Census, plan: Plan, stream: Stream, compute: Compute, spills: "AnyPath | None", renumber: bool = True
) -> Sample:
    """Records pass through the folder `spills`, if there is one. Version 0.3.0 did not `renumber` hidden strata."""
    sample_design = plan.released_design(stream, renumber)
    picks = checkpointed(
        _pick, list(enumerate(census.spans)), census, plan, sample_design, stream.child("sample"), spills
    )
    picked: list[Spill] = compute("Drawing the sample", picks)
    lengths = np.diff(np.sum([spill.starts for spill in picked], axis=0)).tolist()
    return Sample(
        map_tasks(_gather, [(number,) for number in range(len(lengths))], picked, plan, sample_design), lengths
    )


def _pick(
    part: int,
    span: Span,
    census: Census,
    plan: Plan,
    sample_design: SampleDesign,
    stream: Stream,
    spills: "AnyPath | None",
) -> Spill:
    chooser, starts = Chooser(sample_design.cells, sample_design.sizes, stream, part), sample_design.starts
    tables = []
    for records in census.read(span):
        chosen, cell, place = chooser.choose(census.unit_keys(records, plan.spec.cell_columns))
        places = starts[cell] + place
        if households := census.households(records):
            chosen, owner = households.members_of(households.firsts[chosen])
            places = places[owner]
        tables.append(np.column_stack([places, records.numbers[chosen], records.values[chosen]]))
    table = _in_release_order(tables)
    cuts = sample_design.block_starts(max(1, int(census.block_size / plan.records_per_unit)))
    return Spill.of(table, np.searchsorted(table[:, _PLACE], cuts), spills and spills / str(part))


def _gather(number: int, spills: list[Spill], plan: Plan, sample_design: SampleDesign) -> SampledBlock:
    table = _in_release_order([spill.slice(number) for spill in spills])
    records = Records(np.asfortranarray(table[:, _VALUES]), table[:, _NUMBER].astype(np.int64))
    weight = plan.spec.survey and plan.spec.survey.weight
    weights = records.values[:, list(plan.columns).index(weight)] if weight else None
    places = table[:, _PLACE].astype(np.int64)
    design = sample_design.design_columns(places, weights)
    if plan.spec.households:
        design = {"_cluster": places, plan.spec.households.key: places + 1} | design
    return SampledBlock(records, design)


def _in_release_order(tables: list[np.ndarray]) -> np.ndarray:
    table = np.concatenate(tables)
    return table[np.argsort(table[:, _PLACE], kind="stable")]
