"""Step 4: gathering the sampled census records, in the release's random order.

Draws depend on the record and not on its block, so drawing for these records alone gives the values that
they have in the populations.
"""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from censussyn.graphs import Compute, each, lasting
from censussyn.io.places import Place
from censussyn.io.scratch import Spill
from censussyn.randomness import Stream
from censussyn.sampling.strata import Chooser
from censussyn.stages.census import Census, Records, Span
from censussyn.stages.layout import Layout
from censussyn.stages.plan import Plan

_PLACE, _NUMBER, _VALUES = 0, 1, slice(2, None)


@dataclass(frozen=True, repr=False)
class Sampled:
    """One block of the release, before anything is drawn."""

    records: Records
    design: dict[str, np.ndarray]


def sampled_blocks(
    census: Census, plan: Plan, stream: Stream, compute: Compute, spills: "Place | None"
) -> tuple[list[Delayed], list[int]]:
    """Each block as `Sampled`, and its length. Records pass through the folder `spills`, if there is one."""
    layout = plan.layout.shuffled(stream.child("clusters"))
    picks = lasting(_pick, list(enumerate(census.spans)), census, plan, layout, stream.child("sample"), spills)
    picked: list[Spill] = compute("Drawing the sample", picks)
    lengths = np.diff(np.sum([spill.starts for spill in picked], axis=0)).tolist()
    return each(_gather, [(number,) for number in range(len(lengths))], picked, plan, layout), lengths


def _pick(
    part: int, span: Span, census: Census, plan: Plan, layout: Layout, stream: Stream, spills: "Place | None"
) -> Spill:
    chooser, starts = Chooser(layout.cells, layout.sizes, stream, part), layout.starts
    tables = []
    for records in census.read(span):
        chosen, cell, place = chooser.choose(census.unit_keys(records, plan.spec.cell_columns))
        places = starts[cell] + place
        if homes := census.homes(records):
            chosen, owner = homes.members_of(homes.firsts[chosen])
            places = places[owner]
        tables.append(np.column_stack([places, records.numbers[chosen], records.values[chosen]]))
    table = _in_release_order(tables)
    cuts = layout.block_starts(max(1, int(census.block_size / plan.records_per_unit)))
    return Spill.of(table, np.searchsorted(table[:, _PLACE], cuts), spills and spills / str(part))


def _gather(number: int, spills: list[Spill], plan: Plan, layout: Layout) -> Sampled:
    table = _in_release_order([spill.slice(number) for spill in spills])
    records = Records(np.ascontiguousarray(table[:, _VALUES]), table[:, _NUMBER].astype(np.int64))
    weight = plan.spec.survey and plan.spec.survey.weight
    weights = records.values[:, list(plan.columns).index(weight)] if weight else None
    places = table[:, _PLACE].astype(np.int64)
    design = layout.design_columns(places, weights)
    if plan.spec.households:
        design = {"_cluster": places, plan.spec.households.key: places + 1} | design
    return Sampled(records, design)


def _in_release_order(tables: list[np.ndarray]) -> np.ndarray:
    table = np.concatenate(tables)
    return table[np.argsort(table[:, _PLACE], kind="stable")]
